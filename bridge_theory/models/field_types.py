"""Complex, vector and nematic fields, and the real components that stand for each."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from bridge_theory.calculus.typed.nodes import FieldType as FieldType
from bridge_theory.calculus.typed.nodes import FieldValue
from bridge_theory.errors import InputError
from bridge_theory.models.symbols import TIME, name_of


@dataclass(frozen=True)
class TypedField:
    """A field as the user declared it. Its `components` are real functions of time and place."""

    name: str
    type: FieldType
    components: tuple[sp.Expr, ...]

    @classmethod
    def on(cls, coordinates: Sequence[sp.Symbol], name: str, kind: FieldType) -> "TypedField":
        """The field of this name and type, as a function of time and the `coordinates`."""
        names = kind.component_names(name, [x.name for x in coordinates])
        return cls(name, kind, tuple(sp.Function(x, real=True)(TIME, *coordinates) for x in names))

    @property
    def value(self) -> sp.Expr:
        """What stands for it in a typed expression."""
        if self.type is FieldType.SCALAR:
            return self.components[0]
        return FieldValue(self.name, self.type, *self.components)

    @property
    def scalars(self) -> tuple["TypedField", ...]:
        """Each component, as a field of its own."""
        return tuple(TypedField(name_of(x), FieldType.SCALAR, (x,)) for x in self.components)


def declared(types: Iterable[TypedField], components: Iterable[sp.Expr]) -> tuple[TypedField, ...]:
    """The fields that have these `components`. One that is of none of the `types` is a scalar."""
    typed = {part: each for each in types for part in each.components}
    found = (typed.get(x) or TypedField(name_of(x), FieldType.SCALAR, (x,)) for x in components)
    return tuple(dict.fromkeys(found))


def paired(fields: Sequence[TypedField], entries: Sequence[Any]) -> list[tuple[TypedField, Any]]:
    """Each entry of a list over the `fields`, with the field or the component that it is for.

    An entry may list its field's components, and the whole list may run over all components.
    The rows of a nematic stay together, as one entry.
    """
    scalars = [part for field in fields for part in field.scalars]
    if len(entries) == len(scalars) != len(fields):
        return list(zip(scalars, entries, strict=True))
    if len(entries) != len(fields):
        raise InputError(
            f"has {len(entries)} entries but needs {len(fields)}. Give one for each field."
        )
    found: list[tuple[TypedField, Any]] = []
    for field, entry in zip(fields, entries, strict=True):
        if field.type is FieldType.SCALAR or not is_list(entry) or _is_matrix(field, entry):
            found.append((field, entry))
        elif len(parts := list(entry)) == len(field.components):
            found.extend(zip(field.scalars, parts, strict=True))
        else:
            names = ", ".join(part.name for part in field.scalars)
            raise InputError(f"lists {len(parts)} components of '{field.name}'. Give {names}.")
    return found


def for_each_component(fields: Sequence[TypedField], entries: Sequence[Any]) -> list[Any]:
    """The same list, with an entry for a whole field repeated for each of its components."""
    return [entry for field, entry in paired(fields, entries) for _ in field.components]


def is_list(value: Any) -> bool:
    """Whether `value` is a sequence of entries, and no text, class or table."""
    is_sequence = isinstance(value, Iterable | sp.MatrixBase)
    return is_sequence and not isinstance(value, str | type | dict)


def _is_matrix(field: TypedField, entry: Any) -> bool:
    if field.type is not FieldType.NEMATIC:
        return False
    if isinstance(entry, sp.MatrixBase):
        return entry.is_square
    if not isinstance(entry, Collection):  # An iterator can be read only once.
        return False
    return all(is_list(row) and not any(map(is_list, row)) for row in entry)
