"""Complex, vector and nematic fields, and the real components that stand for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import sympy as sp


class FieldType(StrEnum):
    """What a field's value is. A nematic is a symmetric and traceless tensor in a plane."""

    SCALAR = "scalar"
    COMPLEX = "complex"
    VECTOR = "vector"
    NEMATIC = "nematic"

    def component_names(self, name: str, axes: Sequence[str]) -> tuple[str, ...]:
        """The real components of the field `name`, in the order in which arrays hold them."""
        if self is FieldType.COMPLEX:
            return f"{name}_re", f"{name}_im"
        if self is FieldType.VECTOR:
            return tuple(f"{name}_{x}" for x in axes)
        if self is FieldType.NEMATIC:
            return tuple(f"{name}_{axes[0]}{x}" for x in axes)
        return (name,)


@dataclass(frozen=True)
class TypedField:
    """A field as the user declared it. Its `components` are real functions of time and place."""

    name: str
    type: FieldType
    components: tuple[sp.Expr, ...]
