"""The Schrödinger bridge between two Gaussians, against its closed form."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from examples.gallery.study import Comparison, solved, stated_error


def study(figure: Figure) -> list[Comparison]:
    """Draw the density and its width, beside the exact ones."""
    run = solved("schrodinger-bridge")
    diffusion, m, s0, s1 = (run.problem.parameters[name] for name in ("D", "m", "s_0", "s_1"))
    (x,), share = run.problem.domain.axes(), run.t / run.t[-1]
    spread = 2 * diffusion * run.t[-1]
    covariance = (np.hypot(2 * s0 * s1, spread) - spread) / 2
    cost = 4 * m**2 + s0**2 + s1**2 - 2 * covariance - spread * (1 + np.log(covariance / s0**2))
    mean = m * (2 * share - 1)
    variance = (1 - share) ** 2 * s0**2 + share**2 * s1**2
    variance += share * (1 - share) * (2 * covariance + spread)

    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    for k in np.linspace(0, len(run.t) - 1, 5).astype(int):
        exact = np.exp(-((x - mean[k]) ** 2) / (2 * variance[k])) / np.sqrt(2 * np.pi * variance[k])
        colour = colormaps["viridis"](0.85 * share[k])
        left.plot(x, exact, color=colour, label=f"$t$ = {run.t[k]:g}")
        left.plot(x[::2], run.state[k, ::2], "o", color=colour, ms=3, mfc="w", mew=0.8)
    left.set(xlabel="$x$", ylabel=r"density $\rho$", xlim=(-2.6, 3))
    left.legend()
    weights = run.state / run.state.sum(axis=1, keepdims=True)
    right.plot(run.t, np.sqrt(variance), label="closed form")
    right.plot(run.t, s0 + (s1 - s0) * share, "--", label="without diffusion")
    width = np.sqrt(weights @ x**2 - (weights @ x) ** 2)
    right.plot(run.t[::3], width[::3], "ko", ms=4, mfc="w", label="solved")
    right.set(xlabel="$t$", ylabel="standard deviation")
    right.legend()
    allowed = stated_error(run, "cost_error", "space_error")
    return [Comparison("Cost", run.cost, cost / (2 * run.t[-1]), allowed)]
