"""Read what a problem file states beyond its model, as far as it is numbers and formulas.

A derivation needs only [model], so nothing here is required, and patterns that are images, files
or random draws are left to the solver's reader.
"""

import difflib
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import sympy as sp

from bridge_theory.errors import InputError, suggestion
from bridge_theory.models import FieldModel, Model, ParticleModel, StatedProblem
from bridge_theory.models.field_types import FieldType, for_each_component
from bridge_theory.models.symbols import HORIZON, TIME, real
from bridge_theory.reading.expressions import Scope
from bridge_theory.reading.fields import field_entries, formula_components
from bridge_theory.reading.horizon import is_infinite, names_horizon, read_horizon
from bridge_theory.reading.mentions import parameters_in, texts
from bridge_theory.reading.parameters import Normal, read_parameters
from bridge_theory.reading.table import Table

FREE = "free"
# Newton's method from a guess, and the flow from a start.
STEADY_METHODS = ("steady", "relax")
# A key that is this much like one of these words was meant to be one of those two.
_LIKE_STEADY = (*STEADY_METHODS, "steady_state", "equilibrium", "fixed_point", "stationary")
_MISSPELT = 0.75
# The keys that the least cost depends on, and that a derivation holds only as numbers.
NUMBER_KEYS = (
    *("control.horizon", "control.gamma_u", "control.gamma_v", "control.terminal_weight"),
    "domain.bounds",
)


def read_stated(root: Table, model: Model) -> StatedProblem | None:
    """The problem in [control], [states] and [domain], or None if the file has only a model."""
    control, states = root.table("control"), root.table("states")
    box = read_box(root.table("domain"), model)
    if not (box or states.values or set(control.values) - {"running_cost", "terminal_cost"}):
        return None
    parameters = read_parameters(root.table("parameters"))
    names = {name: real(name) for name in parameters}
    if isinstance(model, FieldModel):
        names |= {x.name: x for x in model.coordinates}
    horizon, holds_horizon = read_horizon(control), names_horizon(root)
    if holds_horizon:
        names["T"] = HORIZON
    target = states.values.get("target")

    def formulas(key: str, time: float | None) -> tuple[sp.Expr | None, ...] | None:
        if key not in states:
            return None
        data = {x.func.__name__: x for x in model.data}
        scope = states.scope(
            data | names | {"t": TIME if time is None else sp.Rational(repr(time))}
        )
        table, name = end_entry(states, key)
        given = table.values[name]
        if isinstance(model, FieldModel):
            found = _field_formulas(table, name, given, scope, model)
        else:
            entries = _entries(given, model)
            if isinstance(given, list) and not isinstance(model, ParticleModel):
                table.as_list(name, given, len(entries), "coordinate")
            found = tuple(
                table.as_expression(name, x, scope) if _is_formula(x, scope) else None
                for x in entries
            )
        return found if table is states else (None,) * len(found)

    values = {name: x for name, x in parameters.items() if not isinstance(x, Normal)}
    if holds_horizon and horizon.fixed is not None:
        values["T"] = horizon.fixed
    weights = read_terminal_weights(control, model)
    weight = weights[0] if weights and len(set(weights)) == 1 else None
    free = tuple(is_free(entry) and FREE not in names for entry in _entries(target, model))
    return StatedProblem(
        horizon=horizon.fixed,
        gamma_u=control.weight("gamma_u"),
        gamma_v=control.weight("gamma_v"),
        terminal_weight=None if weight == math.inf else weight,
        noise=read_noise(control, "noise"),
        reaction_noise=read_noise(control, "reaction_noise")
        if "reaction_noise" in control
        else None,
        has_target=target is not None
        or model.terminal_cost is None
        or "terminal_weight" in control,
        initial=formulas("initial", 0.0),
        target=formulas("target", horizon.fixed),
        free=free,
        nearest_site=isinstance(target, Mapping) and "nearest" in target,
        box=box,
        parameters=values,
        holds_target=weight == math.inf and not all(free),
        terminal_weights=weights if weight is None else None,
        horizon_limits=horizon.limits,
        infinite_horizon=horizon.infinite,
        names_horizon=holds_horizon,
        in_numbers=parameters_in(root, NUMBER_KEYS),
        steady_ends=tuple(steady_ends(states)),
        free_initial=tuple(
            is_free(entry) and FREE not in names
            for entry in _entries(states.values.get("initial"), model, any)
        ),
    )


def read_terminal_weights(control: Table, model: Model) -> tuple[float, ...] | None:
    """Each unknown's weight on its distance from the target. It is inf where that is held."""
    key, count = "terminal_weight", _unknown_count(model)
    if key not in control:
        return None
    given = control.values[key]
    if isinstance(given, list) and isinstance(model, FieldModel) and model.types:
        pairs = field_entries(control, key, given, model.declared(model.fields))
        given = [entry for field, entry in pairs for _ in field.components]
    entries = control.as_list(key, given, count, "unknown") if isinstance(given, list) else [given]
    weights = []
    for entry in entries:
        if is_infinite(entry):
            weights.append(math.inf)
        else:
            weights.append(entry if isinstance(entry, float) else control.as_number(key, entry))
    if not (all(weight >= 0 for weight in weights) and any(weights)):
        shown = ", ".join(f"{weight:g}" for weight in weights)
        some = " Some entries of a list may be 0." if len(weights) > 1 else ""
        raise control.error(
            key,
            f"must be positive, not {shown}.{some} For an exact target, write "
            "terminal_weight = inf.",
        )
    return tuple(weights) * (count // len(weights))


def _unknown_count(model: Model) -> int:
    if isinstance(model, ParticleModel):
        return len(model.variables)
    return len(model.fields if isinstance(model, FieldModel) else model.coordinates)


def is_free(entry: Any) -> bool:
    """Whether an entry of an end state is the word that leaves it unconstrained."""
    return isinstance(entry, str) and entry.strip().lower() == FREE


def steady_ends(states: Table) -> dict[str, str]:
    """The end states that are to be found as steady states, each with its method."""
    methods = {key: end_entry(states, key)[1] for key in ("initial", "target")}
    return {key: method for key, method in methods.items() if method != key}


def end_entry(states: Table, key: str) -> tuple[Table, str]:
    """The table and the key that state an end state, or the guess from which it is found."""
    value = states.values.get(key)
    methods = [x for x in STEADY_METHODS if isinstance(value, Mapping) and x in value]
    if not methods:
        for name in value if isinstance(value, Mapping) else ():
            if difflib.get_close_matches(name, _LIKE_STEADY, cutoff=_MISSPELT):
                hint = suggestion(name, STEADY_METHODS)
                raise states.table(key).error(name, f"unknown key. {hint}")
        return states, key
    table, method = states.table(key), methods[0]
    if others := [name for name in table.values if name != method]:
        raise table.error(
            others[0],
            f"cannot stand beside {method}. Keep one of them, or put it in the guess, as in "
            f'{{ {method} = {{ file = "a.npy" }} }}.',
        )
    if any(map(is_free, texts(table.values))):
        raise table.error(method, 'a steady state has no "free" entry. Give a guess for each.')
    return table, method


def _entries(value: Any, model: Model, on: Callable[[Iterable[bool]], bool] = all) -> list[Any]:
    """One entry for each unknown. A variable of bodies is "free" if it is so `on` all or any."""
    count = _unknown_count(model)
    if isinstance(model, ParticleModel):
        axes = len(model.coordinates)
        if isinstance(value, Mapping):
            layout, states = value.get("layout"), value.get("states")
            value = [[layout] * axes + (states if isinstance(states, list) else [states])]
        rows = [x if isinstance(x, list) else [x] for x in value] if isinstance(value, list) else []
        return [
            FREE if rows and on(k < len(row) and is_free(row[k]) for row in rows) else None
            for k in range(count)
        ]
    if isinstance(value, list) and isinstance(model, FieldModel):
        with suppress(InputError):  # A wrong count is reported where the state is read.
            value = for_each_component(model.declared(model.fields), value)
    if isinstance(value, list):
        return value if len(value) == count else [None] * count
    return [value] * count


def _is_formula(entry: Any, scope: Scope) -> bool:
    if isinstance(entry, bool) or not isinstance(entry, str | int | float):
        return False
    return not is_free(entry) or FREE in scope.names


def _field_formulas(
    table: Table, key: str, given: Any, scope: Scope, model: FieldModel
) -> tuple[sp.Expr | None, ...]:
    """The formula of each component, where there is one."""
    fields, found = model.declared(model.fields), list[sp.Expr | None]()
    given = given if isinstance(given, list) else [given] * len(fields)
    for field, entry in field_entries(table, key, given, fields):
        if _is_formula(entry, scope) or (
            field.type is FieldType.NEMATIC and isinstance(entry, list)
        ):
            found += formula_components(table, key, entry, scope, field.type, model)
        else:
            found += [None] * len(field.components)
    return tuple(found)


def read_noise(control: Table, key: str, default: float = 0.0) -> float:
    """A diffusion constant D."""
    value = control.number(key, default)
    if value < 0:
        raise control.error(key, f"is a diffusion constant, not {value:g}. Make it zero or more.")
    return value


def read_box(domain: Table, model: Model) -> tuple[tuple[sp.Expr, sp.Expr], ...] | None:
    """The ends of a field's domain along each axis, if they are stated."""
    if not isinstance(model, FieldModel) or "bounds" not in domain:
        return None
    rows, count = domain.values["bounds"], len(model.coordinates)
    if count == 1 and isinstance(rows, list) and not any(isinstance(row, list) for row in rows):
        rows = [rows]
    box = []
    for row in domain.as_list("bounds", rows, count, "coordinate, as [low, high]"):
        ends = domain.as_list("bounds", row, 2, "end")
        low, high = (domain.as_constant("bounds", end) for end in ends)
        if not low < high:
            raise domain.error("bounds", f"{low} is not below {high}. Put the lower end first.")
        box.append((low, high))
    return tuple(box)
