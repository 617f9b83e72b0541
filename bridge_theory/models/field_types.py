"""Complex, vector and nematic fields, and the real components that stand for each."""

from dataclasses import dataclass

import sympy as sp

from bridge_theory.calculus.typed.nodes import FieldType as FieldType
from bridge_theory.calculus.typed.nodes import FieldValue


@dataclass(frozen=True)
class TypedField:
    """A field as the user declared it. Its `components` are real functions of time and place."""

    name: str
    type: FieldType
    components: tuple[sp.Expr, ...]

    @property
    def value(self) -> sp.Expr:
        """What stands for it in a typed expression."""
        if self.type is FieldType.SCALAR:
            return self.components[0]
        return FieldValue(self.name, self.type, *self.components)
