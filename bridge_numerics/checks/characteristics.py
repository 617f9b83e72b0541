"""The solution of ẍ = a(t, x, ẋ) between two given ends, by collocation.

With the derived acceleration it is the optimum, found with no cost minimised and no noise sampled.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_bvp
from scipy.interpolate import CubicSpline

from bridge_numerics.errors import SolveError

_COLLOCATION_TOLERANCE, _FIRST_MESH, _FINEST_MESH = 1e-3, 13, 400
_SLOPE_NODES, _SLOPE_STEP = 9, 1e-5


def characteristic(
    acceleration: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    t: np.ndarray,
    guess: np.ndarray,
) -> np.ndarray:
    """Solve ẍ = `acceleration`(t, x, ẋ) between the ends of `guess`, (nodes, d), by collocation."""
    size, span = guess.shape[1], t[-1] - t[0]

    def rates(s: np.ndarray, y: np.ndarray) -> np.ndarray:
        found = acceleration(t[0] + span * s, y[:size].T, y[size:].T / span)
        return np.concatenate([y[size:], span**2 * found.T])

    def slopes(s: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Newton's method needs only a rough Jacobian, so it is differenced at a few nodes."""
        few = np.unique(np.linspace(0, len(s) - 1, _SLOPE_NODES).round().astype(int))
        step = _SLOPE_STEP * np.abs(y).max()
        nearby = y[:, None, few] + step * np.eye(len(y), len(y) + 1)[..., None]
        found = rates(np.tile(s[few], len(y) + 1), nearby.reshape(len(y), -1)).reshape(nearby.shape)
        return CubicSpline(s[few], (found[:, :-1] - found[:, -1:]) / step, axis=2)(s)

    def ends(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.append(first[:size] - guess[0], last[:size] - guess[-1])

    share = (t - t[0]) / span
    nodes = np.unique(np.linspace(0, len(t) - 1, _FIRST_MESH).round().astype(int))
    start = np.column_stack([guess, np.gradient(guess, share, axis=0)])[nodes].T
    solution = solve_bvp(
        rates,
        ends,
        share[nodes],
        start,
        fun_jac=slopes,
        tol=_COLLOCATION_TOLERANCE,
        max_nodes=_FINEST_MESH,
    )
    if not solution.success:
        raise SolveError(f"Hamilton's equations were not solved: {solution.message}")
    return solution.sol(share)[:size].T
