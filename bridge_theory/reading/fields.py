"""The types of a file's fields, and the entries that it gives for each field."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from bridge_theory.calculus.typed.fitting import fitted
from bridge_theory.calculus.typed.nodes import rank
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel
from bridge_theory.models.field_types import FieldType, TypedField, paired
from bridge_theory.reading.expressions import Scope
from bridge_theory.reading.table import Table


def read_fields(model: Table, coordinates: Sequence[sp.Symbol]) -> list[TypedField]:
    """The fields that `fields` lists, or maps to their types."""
    if not isinstance(model.values.get("fields"), Mapping):
        return [TypedField.on(coordinates, x, FieldType.SCALAR) for x in model.names("fields")]
    if not (table := model.table("fields")).values:
        raise model.error("fields", 'is empty. Name a field, as in { psi = "complex" }.')
    return [
        TypedField.on(coordinates, table.as_name(key, key), read_type(table, key))
        for key in table.values
    ]


def read_type(table: Table, key: str) -> FieldType:
    """The type under `key`. The default is a scalar."""
    return FieldType(table.as_choice(key, table.values.get(key, "scalar"), map(str, FieldType)))


def field_entries(
    table: Table, key: str, value: Any, fields: Sequence[TypedField]
) -> list[tuple[TypedField, Any]]:
    """The entries of the list `value`, each with its field or component. One needs no brackets."""
    try:
        return paired(fields, value if isinstance(value, list) else [value])
    except InputError as error:
        raise table.error(key, str(error)) from None


def typed_entry(table: Table, key: str, value: Any, scope: Scope) -> Any:
    """An expression of any type, or a list of them. The model tests that it fits its field."""
    if isinstance(value, list):
        return [typed_entry(table, key, entry, scope) for entry in value]
    return table.as_expression(key, value, scope, None)


def formula_components(
    table: Table, key: str, value: Any, scope: Scope, kind: FieldType, model: FieldModel
) -> tuple[sp.Expr, ...]:
    """The real components of a formula in time and place, such as an end state."""
    scope = replace(scope, coordinates=model.coordinates, is_complex=has_complex(model.types))
    expr = table.as_expression(key, value, scope, None)
    if kind is FieldType.VECTOR and len(model.coordinates) == 1 and rank(expr) == 0:
        kind = FieldType.SCALAR
    try:
        found = tuple(map(model.space.explicit, fitted(expr, kind, model.space).components))
    except InputError as error:
        raise table.error(key, str(error)) from None
    if sp.Tuple(*found).has(sp.Derivative, sp.Integral):
        raise table.error(key, "holds an integral, or a derivative of data. Write it out.")
    return found


def has_complex(fields: Sequence[TypedField]) -> bool:
    """Whether one of the `fields` is complex, so that expressions have the imaginary unit."""
    return any(field.type is FieldType.COMPLEX for field in fields)
