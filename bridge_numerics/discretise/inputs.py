"""A problem's named inputs and its constraints, as a system holds them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.discretise.descriptions import Condition, Inputs
from bridge_numerics.problem import Problem
from bridge_theory.models.auxiliary_structure import underlying
from bridge_theory.models.constraints import is_local
from bridge_theory.models.symbols import BODY_COUNT

# The keys of the features that leave the dynamics affine in the controls, and the cost quadratic.
_BESIDE_THE_INPUTS = ("constraints.", "control.horizon", "control.terminal_weight", "states.")


def is_quadratic(problem: Problem) -> bool:
    """Whether the system of `problem` is `quadratic`."""
    plain = all(each.key.startswith(_BESIDE_THE_INPUTS) for each in problem.features)
    return plain and not any(each.mixed for each in conditions(problem))


def conditions(problem: Problem) -> tuple[Condition, ...]:
    """The model's constraints, without their expressions."""
    model = problem.model
    inputs = [each.variable for each in model.inputs if not each.static]
    return tuple(
        Condition(
            x.name,
            x.kind,
            x.is_equality,
            is_local(x, model),
            underlying(model, x.expr).has(*inputs),
        )
        for x in model.constraints
    )


def general_fields(problem: Problem, size: int) -> dict[str, Any]:
    """The fields of a system of this `size` that every kind of model fills alike."""
    found = {"constraints": conditions(problem), "names_horizon": problem.names_horizon}
    if problem.listed_weights is None:
        return found | {"terminal_weight": np.float64(problem.terminal_weight or 0)}
    weights = problem.terminal_weights.ravel()[:size]
    return found | {"terminal_weight": np.float64(1), "end_weights": weights}


def general_inputs(problem: Problem, spread: Callable[[Any, np.ndarray], Any]) -> Inputs | None:
    """None for a quadratic system. `spread`(built-in channels' value, each input's) gives a u."""
    if is_quadratic(problem):
        return None
    inputs, rest = problem.model.inputs, resting_inputs(problem)
    flags = (
        [each.static for each in inputs],
        [_is_zero(problem, each.weight) for each in inputs],
        [not _is_zero(problem, each.gradient_weight) for each in inputs],
    )
    return Inputs(spread(0.0, rest), *(spread(0.0, np.array(each, float)) > 0 for each in flags))


def resting_inputs(problem: Problem) -> np.ndarray:
    """An input rests at zero if that is within its bounds.

    Otherwise it rests between them, since a parameter such as a diffusivity is often singular on a
    bound.
    """
    inputs, bounds = problem.model.inputs, input_bounds(problem)
    rest = np.zeros(len(inputs))
    for index, (low, high) in enumerate(() if bounds is None else bounds):
        if np.isinf(high - low):
            rest[index] = 2 * np.clip(0, low, high)
        elif not low < 0 < high and inputs[index].sparsity == 0:
            rest[index] = (low + high) / 2
        else:
            rest[index] = np.clip(0, low, high)
    return rest


def _is_zero(problem: Problem, expr: sp.Expr) -> bool:
    numbers = dict(zip(problem.parameter_symbols, problem.parameter_values, strict=True))
    return bool(sp.sympify(expr.xreplace(numbers)).is_zero)


def input_bounds(problem: Problem) -> np.ndarray | None:
    """A row (low, high) for each input, or None if none is bounded."""
    if not any(each.bounded for each in problem.model.inputs):
        return None
    numbers = dict(zip(problem.parameter_symbols, problem.parameter_values, strict=True))
    numbers[BODY_COUNT] = problem.count or 1
    bounds = np.array(
        [[float(end.xreplace(numbers)) for end in each.bounds] for each in problem.model.inputs]
    )
    for each, (low, high) in zip(problem.model.inputs, bounds, strict=True):
        if not low < high:
            raise problem.error(
                f"inputs.{each.name}.bounds",
                f"are {low:.12g} and {high:.12g}. Put the lower one first.",
            )
    return bounds


def require_input_weights(problem: Problem, weights: Sequence[np.ndarray]) -> None:
    """Refuse an input whose weight is negative. `weights` has values of each, from t = 0 on."""
    for each, values in zip(problem.model.inputs, weights, strict=True):
        if not (values[0] >= 0).all() or not ((values > 0).any() or _is_zero(problem, each.weight)):
            raise problem.error(
                f"inputs.{each.name}.weight",
                "is negative or undefined at the start, or is zero throughout, so the input has no "
                "least cost. Make it positive, or write 0 for an input that costs nothing.",
            )
