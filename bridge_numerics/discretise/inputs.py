"""The bounds and the weights of a problem's named inputs, as numbers."""

from collections.abc import Sequence

import numpy as np

from bridge_numerics.problem import Problem
from bridge_theory.models.symbols import BODY_COUNT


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
                f"inputs.{each.name}.bounds", f"are {low:g} and {high:g}. Put the lower one first."
            )
    return bounds


def require_input_weights(problem: Problem, weights: Sequence[np.ndarray]) -> None:
    """Refuse an input whose weight is not positive. `weights` has values of each, from t = 0 on."""
    for each, values in zip(problem.model.inputs, weights, strict=True):
        if not (values[0] >= 0).all() or not (values > 0).any():
            raise problem.error(
                f"inputs.{each.name}.weight",
                "is negative or undefined at the start, or is zero throughout, so the input has no "
                "least cost. Make it positive.",
            )
