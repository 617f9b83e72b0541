"""A boundary-value solver with a wrong costate equation, and the same solver mended."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import simpson, solve_bvp

import bridge_numerics as bn
from examples.gallery.study import Comparison, solved, stated_error

A, B, EPS = 0.7, 0.8, 0.3
_TOLERANCE = 1e-7


def faulty(t: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """−Jp, where −Jᵀp belongs."""
    return np.array([(x[0] ** 2 - 1) * p[0] + p[1], -EPS * p[0] + EPS * B * p[1]])


def mended(t: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """−Jᵀp."""
    return np.array([(x[0] ** 2 - 1) * p[0] - EPS * p[1], p[0] + EPS * B * p[1]])


def their_solver(problem: bn.Problem, adjoint: Callable) -> tuple[np.ndarray, np.ndarray, float]:
    """Times, states and cost, by SciPy's collocation of the state and costate equations."""

    def rates(t: np.ndarray, z: np.ndarray) -> np.ndarray:
        v, w = z[:2]
        drift = np.array([v - v**3 / 3 - w, EPS * (v + A - B * w)])
        return np.vstack([drift - z[2:], adjoint(t, z[:2], z[2:])])

    def ends(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.concatenate([first[:2] - problem.initial, last[:2] - problem.target])

    t = np.linspace(0, problem.horizon, 201)
    guess = np.vstack([np.linspace(problem.initial, problem.target, len(t)).T, 0 * t, 0 * t])
    found = solve_bvp(rates, ends, t, guess, tol=_TOLERANCE, max_nodes=10**4)
    if not found.success:
        raise RuntimeError(found.message)
    return t, found.sol(t)[:2].T, simpson((found.y[2:] ** 2).sum(axis=0), x=found.x) / 2


def study(figure: Figure) -> list[Comparison]:
    """Draw both paths beside the optimum."""
    run = solved("adjoint-hunt")
    left, right = figure.subplots(1, 2)
    for adjoint, colour in ((faulty, "C1"), (mended, "C0")):
        t, state, cost = their_solver(run.problem, adjoint)
        left.plot(*state.T, colour, label=f"{adjoint.__name__}, cost {cost:.4f}")
        right.semilogy(t[1:-1], np.linalg.norm(state - run.state, axis=1)[1:-1], colour)
    left.plot(*run.state[::10].T, "ko", ms=4, mfc="w", label="solved")
    left.set(xlabel="voltage $v$", ylabel="recovery $w$")
    left.legend()
    right.set(xlabel="$t$", ylabel="distance from the optimum")
    allowed = _TOLERANCE + stated_error(run, "cost_error")
    return [Comparison("Cost, beside the mended solver's", run.cost, cost, allowed)]
