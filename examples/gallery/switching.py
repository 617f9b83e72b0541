"""Allen-Cahn switching by one moving interface, against the sharp-interface law."""

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

from examples.gallery.study import Comparison, solved, stated_error

# The interface is tanh(x/√2). It has the energy σ, and a wall at a distance z draws it at the speed
# PULL · exp(−DECAY · z).
SIGMA, PULL, DECAY = 2 * np.sqrt(2) / 3, 12 * np.sqrt(2), 2 * np.sqrt(2)


def sharp_interface(length: float, horizon: np.ndarray) -> np.ndarray:
    """The cost of making one interface, and of moving it across at an even speed."""
    return 2 * SIGMA + SIGMA * length**2 / (2 * horizon)


def with_walls(length: float, horizon: float) -> tuple[float, float]:
    """The same with the pull of the two walls, and the interface's speed between them."""

    def cost(speed: float) -> float:
        reach = (np.log(PULL / (2 * speed)) + 1) / DECAY
        return 2 * SIGMA + SIGMA * (speed * (length - 2 * reach) - speed**2 * horizon / 2)

    found = minimize_scalar(lambda speed: -cost(speed), bounds=(1e-3, 2))
    return cost(found.x), found.x


def study(figure: Figure) -> list[Comparison]:
    """Draw one switch in space and time, and the cost against the horizon."""
    run = solved("switching")
    runs, (length,) = (
        [run, solved("switching", {"control.horizon": 110})],
        run.problem.domain.lengths,
    )
    left, right = figure.subplots(1, 2)
    image = left.pcolormesh(*run.problem.domain.axes(), run.t, run.state, cmap="RdBu_r")
    figure.colorbar(image, label=r"$\phi$")
    left.set(xlabel="$x$", ylabel="$t$")
    horizons = np.linspace(45, 130)
    right.plot(horizons, sharp_interface(length, horizons), "--", label="sharp interface")
    right.plot(horizons, [with_walls(length, x)[0] for x in horizons], label="with the walls' pull")
    right.plot([x.t[-1] for x in runs], [x.cost for x in runs], "ko", mfc="w", label="solved")
    right.set(xlabel="horizon $T$", ylabel="cost")
    right.legend()
    rows = []
    for run in runs:
        cost, speed = with_walls(length, run.t[-1])
        # The law leaves out the time that the interface takes to form and to vanish. Each is an
        # approach at the rate 2 to within speed², and each unit of time lost costs σ speed²/2.
        lost = 2 * (1 + np.log(1 / speed**2))
        allowed = lost * SIGMA * speed**2 / 2 + stated_error(run, "cost_error", "space_error")
        rows.append(Comparison(f"Cost at T = {run.t[-1]:g}", run.cost, cost, allowed))
    return rows
