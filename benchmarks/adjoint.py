"""The grid bridge beside a JAX adjoint with L-BFGS, at equal accuracy.

The accuracy is the distance of our cost from its limit in many steps. The script is told that
limit, and stops at its first iterate that is as near. A user would not know it, so this favours
the script. An exact target may be missed by the same fraction of the initial distance.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from benchmarks.harness import CASES, Row, costs, fresh, gains, timed

WORK = {
    "allen-cahn-grid, 32² × 32": (str(CASES / "allen-cahn-grid.toml"), 32, 32),
    "allen-cahn-grid, 64² × 64": (str(CASES / "allen-cahn-grid.toml"), 64, 64),
    "pde-allen-cahn, 32² × 64": ("pde-allen-cahn", 32, 64),
}
# The script gets the first of these multiples of our steps on which it is accurate enough.
MORE_STEPS = (1.5, 2, 3)


def _problem(name: str, cells: int, steps: int) -> Any:
    import bridge_numerics as bn

    return bn.load_problem(name, overrides={"domain.shape": [cells, cells], "control.steps": steps})


def ours(name: str, cells: int, steps: int) -> dict[str, Any]:
    """Times to read and solve the problem."""
    import bridge_numerics.bridge.by_newton  # A solve would import it, and JAX, when it needs them.
    import bridge_numerics.solving

    pose = cache(lambda: _problem(name, cells, steps))
    return timed(lambda: bridge_numerics.solve(pose()).cost, 3)._asdict()


def limit(name: str, cells: int, steps: int) -> dict[str, Any]:
    """The cost in many steps, by Richardson's extrapolation."""
    import bridge_numerics as bn

    coarse, fine = (bn.solve(_problem(name, cells, k * steps)).cost for k in (2, 4))
    return {"cost": fine + (fine - coarse) / 3}


def theirs(name: str, cells: int, steps: int, exact: float, within: float) -> dict[str, Any]:
    """The script's times. Reading the problem is not counted."""
    import jax

    from benchmarks import plain_adjoint

    jax.config.update("jax_enable_x64", True)
    stated = _problem(name, cells, steps)
    problem = plain_adjoint.AllenCahn(
        stated.initial,
        stated.target,
        side=np.ptp(stated.domain.bounds[0]),
        periodic=stated.domain.periodic[0],
        eps=stated.parameters["eps"],
        horizon=stated.horizon,
        weight=stated.terminal_weight,
    )
    most_miss = within * np.linalg.norm(problem.target - problem.initial)

    def is_enough(cost: float, miss: np.ndarray) -> bool:
        arrives = problem.weight is not None or np.linalg.norm(miss) <= most_miss
        return bool(arrives and abs(cost / exact - 1) <= within)

    gradient = plain_adjoint.compile_cost(problem, steps)
    return timed(lambda: plain_adjoint.solve(problem, steps, gradient, is_enough), 1)._asdict()


def rows() -> Iterable[Row]:
    """The table's rows."""
    for work, (name, cells, steps) in WORK.items():
        we, exact = fresh(ours, name, cells, steps), fresh(limit, name, cells, steps)["cost"]
        within = abs(we["value"] / exact - 1)
        for more in MORE_STEPS:
            they = fresh(theirs, name, cells, round(more * steps), exact, within)
            cost, gradients = they["value"]
            if np.isfinite(cost):
                break
        spent = f"{gradients} gradients on {round(more * steps)} steps"
        result = f"{gains(we, they)}; to {within:.0e} it takes {spent}"
        if np.isnan(cost):
            result = f"it is not within {within:.0e} after {spent}"
        yield Row(work, "a JAX adjoint with L-BFGS", costs(we), costs(they), result)
