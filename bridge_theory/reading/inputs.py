"""The tables [inputs.NAME] and [walls.FIELD]."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from bridge_theory.errors import STATE_CONSTRAINT, suggestion
from bridge_theory.models import Input, Wall
from bridge_theory.models.controls import NEGATIVE_WEIGHT
from bridge_theory.models.field_types import TypedField
from bridge_theory.models.symbols import HORIZON, real
from bridge_theory.models.walls import KINDS, SIDES
from bridge_theory.reading.expressions import Scope
from bridge_theory.reading.fields import typed_entry
from bridge_theory.reading.horizon import read_horizon
from bridge_theory.reading.parameters import Normal, read_parameters
from bridge_theory.reading.table import Table
from bridge_theory.reading.text import plain_signs, spelled

_INFINITE = ("inf", "infinity", "oo", "∞")


def input_tables(root: Table, states: Sequence[str]) -> dict[str, Table]:
    """Each input's table, by its name and in the file's order."""
    inputs, found = root.table("inputs"), {}
    for key in inputs.values:
        name, table = inputs.as_name(key, key), inputs.table(key)
        table.only("weight", "bounds", "uniform", "sparsity", "gradient_weight", "static")
        if name in states and "bounds" in table:
            raise inputs.error(key, f"'{name}' is part of the state. {STATE_CONSTRAINT}")
        if name in found:
            raise inputs.error(key, f"declares '{name}' a second time. Rename one.")
        found[name] = table
    return found


def read_input(root: Table, table: Table, variable: sp.Expr, scope: Scope) -> Input:
    """One input. Its weight and bounds are checked at the parameters' values."""
    parameters = read_parameters(root.table("parameters"))
    values = {real(name): x for name, x in parameters.items() if not isinstance(x, Normal)}
    if "T" in root.scope().names and "T" not in parameters:
        values[HORIZON] = read_horizon(root.table("control")).fixed or HORIZON
    weights = {}
    for key, default in (("weight", 1), ("sparsity", 0), ("gradient_weight", 0)):
        weights[key] = table.as_expression(key, table.values.get(key, default), scope)
        value = sp.sympify(weights[key].xreplace(values))
        if value.is_nonpositive and not value.is_zero:
            raise table.error(key, NEGATIVE_WEIGHT)
    given = table.values.get("bounds", [-math.inf, math.inf])
    ends = table.as_list("bounds", given, 2, "end, as [low, high]")
    low, high = (_bound(table, end, scope) for end in ends)
    if sp.sympify((low - high).xreplace(values)).is_extended_nonnegative:
        raise table.error(
            "bounds", "leave no room. Put the lower bound first, below the upper one."
        )
    uniform, static = table.flag("uniform", False), table.flag("static", False)
    return Input(variable, bounds=(low, high), uniform=uniform, static=static, **weights)


def read_walls(root: Table, declared: Sequence[TypedField], scope: Scope) -> tuple[Wall, ...]:
    """The conditions of every field or component, on every side that has one."""
    fields = {each.name: each.value for field in declared for each in (field, *field.scalars)}
    sides = {
        f"{x.name}_{word}": (axis, side)
        for axis, x in enumerate(scope.coordinates)
        for side, word in enumerate(SIDES)
    }
    walls, found = root.table("walls"), []
    for name in walls.values:
        if spelled(name) not in fields:
            raise walls.error(name, f"is not a field. {suggestion(spelled(name), fields)}")
        table = walls.table(name)
        for key, entry in table.values.items():
            if spelled(key) not in sides:
                raise table.error(key, f"is not a side. {suggestion(spelled(key), sides)}")
            if not isinstance(entry, Mapping) or len(entry) != 1 or set(entry) - set(KINDS):
                raise table.error(
                    key,
                    "needs one condition: { value = 0 }, or { gradient = 0 } along the outward "
                    f'normal. A Robin condition is {{ gradient = "-2*{name}" }}. For no flux, '
                    "leave the side out.",
                )
            ((kind, value),) = entry.items()
            expr = typed_entry(table, key, value, scope)
            found.append(Wall(fields[spelled(name)], *sides[spelled(key)], kind, expr))
    return tuple(found)


def _bound(table: Table, end: Any, scope: Scope) -> sp.Expr:
    word = plain_signs(str(end)).replace(" ", "").lower()
    if word.lstrip("+-") in _INFINITE and str(end).lstrip("+- ") not in scope.names:
        return -sp.oo if word.startswith("-") else sp.oo
    return table.as_expression("bounds", end, scope)
