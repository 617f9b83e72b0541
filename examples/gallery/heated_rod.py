"""A rod heated through one end, against the controllability Gramian of its Fourier modes."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import bridge_numerics as bn
from examples.gallery.study import Comparison, solved, stated_error


def reference(problem: bn.Problem, t: np.ndarray, modes: int = 400) -> tuple[float, np.ndarray]:
    """The cost, and the input at the times `t`, from the modes √2 cos(kx) with k = (n + ½)π."""
    k, kappa = (np.arange(modes) + 0.5) * np.pi, problem.parameters["kappa"]
    decay, gain = kappa * k**2, np.sqrt(2) * kappa
    target = np.pi / (np.sqrt(2) * (np.pi**2 - k**2))  # The coefficients of sin(πx)/2.
    rates = decay[:, None] + decay
    gramian = -(gain**2) * np.expm1(-rates * problem.horizon) / rates
    pull = np.linalg.solve(gramian + np.eye(modes) / problem.terminal_weight, target)
    return target @ pull / 2, gain * np.exp(-np.outer(problem.horizon - t, decay)) @ pull


def study(figure: Figure) -> list[Comparison]:
    """Draw the temperature and the input."""
    run = solved("heated-rod")
    (x,), (cost, heat) = run.problem.domain.axes(), reference(run.problem, run.t)
    left, right = figure.subplots(1, 2)
    for order, time in enumerate((0.25, 0.5, 0.75, 1.0)):
        profile = [np.interp(time, run.t, cell) for cell in run.state.T]
        left.plot(x, profile, color=colormaps["viridis"](order / 3.5), label=f"$t$ = {time:g}")
    left.plot(x, run.problem.target, "k:", label="target")
    left.set(xlabel="$x$", ylabel="temperature $c$")
    right.plot(run.t, heat, label="Gramian")
    right.plot(run.t[::3], run.control[::3, 0], "ko", ms=3.5, mfc="w", mew=0.8, label="solved")
    right.set(xlabel="$t$", ylabel="heat")
    left.legend()
    right.legend()
    return [Comparison("Cost", run.cost, cost, stated_error(run, "cost_error", "space_error"))]
