"""What takes a problem out of the standard class.

A standard problem has dynamics that are affine in the controls, a cost that is quadratic in them,
no constraint but their bounds, a given start and a fixed horizon. APIC, the closed forms and the
fastest solvers hold only for that class. Any other problem is called general.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import sympy as sp

from bridge_theory.calculus.switches import switches
from bridge_theory.models.auxiliary_structure import driven_fields, underlying
from bridge_theory.models.inputs import is_affine
from bridge_theory.models.stated import StatedProblem
from bridge_theory.models.symbols import real

_NONLINEAR = "an input that enters the dynamics nonlinearly"


class Feature(NamedTuple):
    """The dotted `key` that makes a problem general, and `what` it states, as a noun phrase."""

    key: str
    what: str


def general_features(model: Any, stated: StatedProblem | None = None) -> tuple[Feature, ...]:
    """Every feature of a model, and of the problem that is `stated` for it. None is standard."""
    found = _of_model(model)
    return found if stated is None else (*found, *_of_problem(model, stated))


def admits_noise(model: Any, stated: StatedProblem | None = None) -> bool:
    """Whether noise in the controls only adds a diffusion term to the equation of the value."""
    if stated is not None and (stated.horizon_limits is not None or stated.infinite_horizon):
        return False
    if model.constraints or any(each.static for each in model.inputs):
        return False
    return not any(each.what == _NONLINEAR for each in _of_model(model))


def kinked_inputs(model: Any) -> list[str]:
    """The name of each input in which the dynamics, a cost or a constraint has a kink or a jump."""
    if not model.inputs:
        return []
    rates = (rate for exprs in model.input_rates().values() for rate in exprs)
    costs = model.running_cost, model.terminal_cost or 0
    places = sp.Tuple(*switches(sp.Tuple(*rates, *costs, *(x.expr for x in model.constraints))))
    places = underlying(model, places)
    return [each.name for each in model.inputs if places.has(each.variable)]


@lru_cache(maxsize=64)
def _of_model(model: Any) -> tuple[Feature, ...]:
    constraints = (Feature(x.key, f"the constraint '{x.name}'") for x in model.constraints)
    return (*_of_inputs(model), *constraints) if model.inputs else tuple(constraints)


def _of_inputs(model: Any) -> Iterator[Feature]:
    variables = [*(each.variable for each in model.inputs), *driven_fields(model)]
    for key, exprs in model.input_rates().items():
        if not is_affine(exprs, variables):
            key = key if key.startswith(("walls.", "auxiliary.")) else f"model.{key}"
            yield Feature(key, _NONLINEAR)
    for each in model.inputs:
        table, name = f"inputs.{each.name}", f"'{each.name}'"
        if each.static:
            yield Feature(f"{table}.static", f"the static input {name}")
        if each.weight.is_zero:
            yield Feature(f"{table}.weight", f"the zero weight of {name}")
        if each.sparsity != 0:
            yield Feature(f"{table}.sparsity", f"the cost on the magnitude of {name}")
        if each.gradient_weight != 0:
            yield Feature(f"{table}.gradient_weight", f"the cost on the gradient of {name}")
        if underlying(model, model.running_cost).has(each.variable):
            yield Feature("control.running_cost", f"the input {name} in the running cost")


def _of_problem(model: Any, stated: StatedProblem) -> Iterator[Feature]:
    values = {real(name): value for name, value in stated.parameters.items()}
    for each in model.inputs:
        if not each.weight.is_zero and sp.sympify(each.weight.xreplace(values)).is_zero:
            yield Feature(f"inputs.{each.name}.weight", f"the zero weight of '{each.name}'")
    if stated.horizon_limits is not None:
        yield Feature("control.horizon", "a free horizon")
    if stated.infinite_horizon:
        yield Feature("control.horizon", "an infinite horizon")
    if any(stated.free_initial):
        yield Feature("states.initial", "a free initial entry")
    if stated.terminal_weights is not None:
        yield Feature("control.terminal_weight", "unequal terminal weights")
