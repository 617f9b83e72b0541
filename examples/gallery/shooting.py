"""A reference by direct single shooting: CasADi integrates and differentiates, SciPy minimises.

The controls are constant over each of N intervals, which leaves an error of order 1/N² in the cost.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import Bounds, minimize


def least_cost(
    step: Callable[[float], ca.Function],
    start: np.ndarray,
    terminal_cost: Callable[[Any], Any],
    horizon: float,
    intervals: int,
    weight: float,
    bounds: tuple[float, float],
) -> tuple[float, float]:
    """The least of ∫ weight |u|²/2 dt + terminal_cost, and an estimate of its error.

    `step`(Δt) maps a state and a control to the next state. The cost is extrapolated from
    `intervals` and twice as many, and the size of that correction is taken as its error.
    """
    controls, costs = np.zeros((intervals, step(horizon).numel_in(1))), []
    for count in (intervals, 2 * intervals):
        u, dt = ca.MX.sym("u", controls.size), horizon / count
        path = step(dt).mapaccum(count)(start, ca.reshape(u, -1, count))
        cost = weight * dt * ca.sumsqr(u) / 2 + terminal_cost(path[:, -1])
        both = ca.Function("cost", [u], [cost, ca.gradient(cost, u)])
        found = minimize(
            lambda x, both=both: tuple(part.full().squeeze() for part in both(x)),
            controls.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(*bounds),
            options={"ftol": 1e-9, "gtol": 0},
        )
        if not (found.success and np.isfinite(found.fun)):
            raise RuntimeError(f"the reference did not converge: {found.message}")
        controls = np.repeat(found.x.reshape(count, -1), 2, axis=0)
        costs.append(float(found.fun))
    correction = (costs[1] - costs[0]) / 3
    return costs[1] + correction, abs(correction)
