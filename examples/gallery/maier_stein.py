"""The Maier-Stein instanton, against SciPy's collocation of Hamilton's equations."""

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import simpson, solve_bvp

from examples.gallery.study import Comparison, solved, stated_error

_TOLERANCE = 1e-7


def drift(x: np.ndarray, y: np.ndarray, beta: float) -> np.ndarray:
    """The flow."""
    return np.array([x - x**3 - beta * x * y**2, -(1 + x**2) * y])


def collocated(t: np.ndarray, guess: np.ndarray, beta: float) -> tuple[float, np.ndarray]:
    """The cost and the path of the stationary point that is near `guess`, which holds x and p."""

    def rates(_: np.ndarray, z: np.ndarray) -> np.ndarray:
        x, y, p, q = z
        costate = [
            (3 * x**2 + beta * y**2 - 1) * p + 2 * x * y * q,
            2 * beta * x * y * p + (1 + x**2) * q,
        ]
        return np.vstack([drift(x, y, beta) - z[2:], costate])

    def ends(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.array([first[0] + 1, first[1], last[0] - 1, last[1]])

    found = solve_bvp(rates, ends, t, guess, tol=_TOLERANCE, max_nodes=10**5)
    if not found.success:
        raise RuntimeError(found.message)
    return simpson((found.y[2:] ** 2).sum(axis=0), x=found.x) / 2, found.y[:2]


def study(figure: Figure) -> list[Comparison]:
    """Draw the path over the flow, and where its cost is paid."""
    run = solved("maier-stein")
    beta = run.problem.parameters["beta"]
    cost, path = collocated(run.t, np.hstack([run.state, run.costate]).T, beta)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    x, y = np.meshgrid(np.linspace(-1.2, 1.2), np.linspace(-0.6, 0.6))
    left.streamplot(x, y, *drift(x, y, beta), color="0.75", linewidth=0.6, arrowsize=0.7)
    (line,) = left.plot(*run.state.T, lw=2, label="solved")
    left.plot(path[0], -path[1], color=line.get_color(), ls=":", label="mirror image")
    left.plot([-1, 0], [0, 0], "--", label="stationary, but a saddle")
    left.plot([-1, 1], [0, 0], "ko")
    left.set(xlabel="$x$", ylabel="$y$", xlim=(-1.2, 1.2), ylim=(-0.6, 0.6))
    left.legend(loc="lower right", frameon=True, framealpha=1)
    right.plot(run.t, (run.control**2).sum(axis=1) / 2)
    right.set(xlabel="$t$", ylabel="running cost $|u|^2/2$")
    return [Comparison("Cost", run.cost, cost, _TOLERANCE + stated_error(run, "cost_error"))]
