"""Read what a problem file states beyond its model, as far as it is numbers and formulas.

A derivation needs only [model], so nothing here is required, and patterns that are images, files
or random draws are left to the solver's reader.
"""

import math
from collections.abc import Mapping
from typing import Any

import sympy as sp

from bridge_theory.models import FieldModel, Model, ParticleModel, StatedProblem
from bridge_theory.models.symbols import TIME, real
from bridge_theory.reading.expressions import Scope
from bridge_theory.reading.parameters import Normal, read_parameters
from bridge_theory.reading.table import Table

FREE = "free"
_INFINITY = ("inf", "+inf", "infinity", "oo", "∞")


def read_stated(root: Table, model: Model) -> StatedProblem | None:
    """The problem in [control], [states] and [domain], or None if the file has only a model."""
    control, states = root.table("control"), root.table("states")
    box = _box(root.table("domain"), model)
    if not (box or states.values or set(control.values) - {"running_cost", "terminal_cost"}):
        return None
    parameters = read_parameters(root.table("parameters"))
    names = {name: real(name) for name in parameters}
    if is_field := isinstance(model, FieldModel):
        names |= {x.name: x for x in model.coordinates}
    horizon = control.positive("horizon") if "horizon" in control else None
    target = states.values.get("target")

    def formulas(key: str, time: float | None) -> tuple[sp.Expr | None, ...] | None:
        if key not in states:
            return None
        scope = Scope(names | {"t": TIME if time is None else sp.Rational(repr(time))})
        entries = _entries(given := states.values[key], model)
        if isinstance(given, list) and not isinstance(model, ParticleModel):
            states.as_list(key, given, len(entries), "field" if is_field else "coordinate")
        return tuple(_formula(states, key, entry, scope, model) for entry in entries)

    weight = read_terminal_weight(control)
    free = tuple(is_free(entry) and FREE not in names for entry in _entries(target, model))
    return StatedProblem(
        horizon=horizon,
        gamma_u=control.weight("gamma_u"),
        gamma_v=control.weight("gamma_v"),
        terminal_weight=None if weight == math.inf else weight,
        noise=_noise(control, "noise"),
        reaction_noise=_noise(control, "reaction_noise") if "reaction_noise" in control else None,
        has_target=target is not None
        or model.terminal_cost is None
        or "terminal_weight" in control,
        initial=formulas("initial", 0.0),
        target=formulas("target", horizon),
        free=free,
        nearest_site=isinstance(target, Mapping) and "nearest" in target,
        box=box,
        parameters={name: x for name, x in parameters.items() if not isinstance(x, Normal)},
        holds_target=weight == math.inf and not all(free),
    )


def read_terminal_weight(control: Table) -> float | None:
    """The weight on the distance from the target. It is infinite if that is held exactly."""
    if "terminal_weight" not in control:
        return None
    value = control.values["terminal_weight"]
    if value == math.inf or (isinstance(value, str) and value.strip().lower() in _INFINITY):
        return math.inf
    remedy = "For an exact target, write terminal_weight = inf."
    if isinstance(value, float) and not math.isfinite(value):
        raise control.error("terminal_weight", f"must be positive, not {value:g}. {remedy}")
    return control.positive("terminal_weight", remedy=remedy)


def is_free(entry: Any) -> bool:
    """Whether an entry of the target is the word that leaves it unconstrained."""
    return isinstance(entry, str) and entry.strip().lower() == FREE


def _entries(value: Any, model: Model) -> list[Any]:
    """One entry for each unknown. A variable of bodies is "free" if it is so on every body."""
    if isinstance(model, ParticleModel):
        count, axes = len(model.variables), len(model.coordinates)
        if isinstance(value, Mapping):
            layout, states = value.get("layout"), value.get("states")
            value = [[layout] * axes + (states if isinstance(states, list) else [states])]
        rows = [x if isinstance(x, list) else [x] for x in value] if isinstance(value, list) else []
        return [
            FREE if rows and all(k < len(row) and is_free(row[k]) for row in rows) else None
            for k in range(count)
        ]
    count = len(model.fields if isinstance(model, FieldModel) else model.coordinates)
    if isinstance(value, list):
        return value if len(value) == count else [None] * count
    return [value] * count


def _formula(states: Table, key: str, entry: Any, scope: Scope, model: Model) -> sp.Expr | None:
    if isinstance(entry, bool) or not isinstance(entry, str | int | float):
        return None
    if is_free(entry) and FREE not in scope.names:
        return None
    if isinstance(model, FieldModel):
        scope = Scope({x.func.__name__: x for x in model.data} | dict(scope.names))
    return states.as_expression(key, entry, scope)


def _noise(control: Table, key: str) -> float:
    value = control.number(key, 0.0)
    if value < 0:
        raise control.error(key, f"is a diffusion constant, not {value:g}. Make it zero or more.")
    return value


def _box(domain: Table, model: Model) -> tuple[tuple[sp.Expr, sp.Expr], ...] | None:
    if not isinstance(model, FieldModel) or "bounds" not in domain:
        return None
    rows, count = domain.values["bounds"], len(model.coordinates)
    if count == 1 and isinstance(rows, list) and not any(isinstance(row, list) for row in rows):
        rows = [rows]
    box = []
    for row in domain.as_list("bounds", rows, count, "coordinate, as [low, high]"):
        ends = domain.as_list("bounds", row, 2, "end")
        low, high = (domain.as_expression("bounds", end, Scope({})) for end in ends)
        if not low < high:
            raise domain.error("bounds", f"{low} is not below {high}. Put the lower end first.")
        box.append((low, high))
    return tuple(box)
