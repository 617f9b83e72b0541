"""The types of a file's fields, and the entries that it gives for each field."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from bridge_theory.calculus.operators import Vector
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


def auxiliary_tables(root: Table) -> list[tuple[str, Table]]:
    """Each auxiliary field's name and table, in the file's order."""
    tables = root.table("auxiliary")
    found = [(tables.as_name(key, key), tables.table(key)) for key in tables.values]
    for _, table in found:
        table.only("equation", "type")
    return found


def read_per_field(table: Table, key: str, scope: Scope, fields: Sequence[TypedField]) -> Any:
    """An entry for each field. One mobility or weight may stand for all, without brackets."""
    if key not in table:
        return None if key == "reaction" else ()
    value = table.values[key]
    if isinstance(value, list) or key == "reaction":
        field_entries(table, key, value, fields)
    return typed_entry(table, key, value, scope)


def read_velocities(
    table: Table, scope: Scope, fields: Sequence[TypedField]
) -> tuple[sp.Expr, ...] | None:
    """A vector is a list of components or an expression in grad(). Give one, or one per field."""
    if "velocity" not in table:
        return None

    def directed(value: Any) -> bool:
        if isinstance(value, list):
            return True
        try:
            return table.as_expression("velocity", value, scope, rank=1) != 0
        except ValueError:
            return False

    def is_zero(value: Any) -> bool:
        return not directed(value) and table.as_expression("velocity", value, scope) == 0

    def vector(value: Any) -> sp.Expr:
        if not isinstance(value, list) and (directed(value) or is_zero(value)):
            return table.as_expression("velocity", value, scope, rank=1)
        parts = table.as_list("velocity", value, len(scope.coordinates), "coordinate")
        return Vector(*(table.as_expression("velocity", part, scope) for part in parts))

    value = table.values["velocity"]
    is_per_field = isinstance(value, list) and len(value) == len(fields)
    if is_per_field and len(value) != len(scope.coordinates) and all(map(is_zero, value)):
        return (sp.S.Zero,) * len(fields)
    if isinstance(value, list) and any(map(directed, value)):
        if len(value) != sum(len(field.components) for field in fields):
            table.as_list("velocity", value, len(fields), "field")
        return tuple(map(vector, value))
    return (vector(value),) * len(fields)


def formula_components(
    table: Table, key: str, value: Any, scope: Scope, kind: FieldType, model: FieldModel
) -> tuple[sp.Expr, ...]:
    """The real components of a formula in time and place, such as an end state."""
    scope = replace(scope, coordinates=model.coordinates, is_complex=has_complex(model.types))
    declared = [x.name for x in model.declared(model.all_fields)] + [x.name for x in model.inputs]
    shadowed = {"I": sp.Dummy("I")} if "I" in declared else {}
    expr = table.as_expression(key, value, replace(scope, names=shadowed | {**scope.names}), None)
    if shadowed and expr.has(shadowed["I"]):
        raise table.error(
            key, "'I' is a field or an input, and cannot stand here. The imaginary unit is 1j."
        )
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
