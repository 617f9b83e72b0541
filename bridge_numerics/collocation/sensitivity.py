"""The derivative of the least cost in each of the file's parameters, without solving again."""

from dataclasses import replace

import numpy as np

from bridge_numerics.collocation.extremal import Extremal
from bridge_numerics.collocation.posing import Posing
from bridge_numerics.problem import variants
from bridge_numerics.problem.difference_step import difference_step
from bridge_theory.errors import InputError


def sensitivities(posing: Posing, extremal: Extremal) -> np.ndarray:
    """A parameter may act through the model, the end states, the bounds or the switching times.

    The derivative is NaN where the cost does not follow it smoothly.
    """
    problem, programme = posing.problem, extremal.programme
    change, unseen = (
        programme.change_of_cost(extremal.outcome),
        variants.parameters_of_edges(problem),
    )

    def slope(name: str, value: float) -> float:
        def terms(value: float) -> np.ndarray:
            try:
                other = variants.with_parameter(problem, name, value)
                if other is None:
                    return np.array(np.nan)
                if (times := variants.following_switches(problem, other, programme.times)) is None:
                    return np.array(np.nan)
                posed = replace(programme.problem, **type(posing)(other).numbers())
            except InputError:  # The value is out of the model's range.
                return np.array(np.nan)
            return np.append(
                change(replace(programme, problem=posed, times=times)), extremal.cost_size
            )

        if (
            name in unseen
            or np.isnan(terms(value)).any()
            or np.isnan(step := difference_step(terms, value))
        ):
            return np.nan
        return float(np.sum(terms(value + step) - terms(value - step)) / (2 * step))

    return np.array([slope(*entry) for entry in problem.parameters.items()])
