"""What a user would write without this toolkit: `python benchmarks/plain_casadi.py NAME`.

Radau collocation of degree 3 on 60 even steps, from the straight line, with each problem typed in
units of order one. It has no refinement, no test for a saddle, no further starts and no checks.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np

STEPS, DEGREE = 60, 3


class Plain(NamedTuple):
    """`terms` maps (t, x, u) to the rates and the running cost. A target of None is free."""

    terms: Callable[..., tuple[list[Any], Any]]
    horizon: float
    initial: list[float]
    target: list[float | None]
    bounds: list[tuple[float, float]]
    terminal: Callable[[Any], Any] = lambda x: 0


def _rocket(t: Any, x: Any, u: Any) -> tuple[list[Any], Any]:
    drag = 310 * x[1] ** 2 * casadi.exp(-500 * (x[0] - 1))
    return [x[1], (u - drag) / x[2] - 1 / x[0] ** 2, -2 * u], 1e-5 * u**2 / 2


def _catalyst(t: Any, x: Any, u: Any) -> tuple[list[Any], Any]:
    flow = u * (10 * x[1] - x[0])
    return [flow, -flow - (1 - u) * x[1]], 1e-5 * u**2 / 2


FREE = (-np.inf, np.inf)
PROBLEMS = {
    "bent-path": Plain(
        lambda t, x, u: ([u[0] - 2 * x[0] * x[1], u[1] - x[0] ** 2], casadi.sumsqr(u) / 2),
        1, [1, 0], [1, 1], [FREE, FREE],
    ),
    "chattering": Plain(
        lambda t, x, u: ([u], (x - casadi.sin(t)) ** 2 / 2 + 1e-6 * u**2 / 2),
        5, [1], [None], [(-2, 2)],
    ),
    "singular-arc": Plain(_catalyst, 1, [1, 0], [None, None], [(0, 1)], lambda x: x[0] + x[1] - 1),
    "rocket": Plain(_rocket, 0.19886, [1, 0, 1], [None, None, 0.6], [(0, 3.5)], lambda x: 1 - x[0]),
}  # fmt: skip


def solve(problem: Plain) -> float:
    """The least cost."""
    points = casadi.collocation_points(DEGREE, "radau")
    slopes, _, weights = casadi.collocation_coeff(points)
    opti, dt, size = casadi.Opti(), problem.horizon / STEPS, len(problem.initial)
    ends = [a if b is None else b for a, b in zip(problem.initial, problem.target, strict=True)]
    line = np.linspace(problem.initial, ends, STEPS + 1)
    node, cost = casadi.MX(casadi.DM(problem.initial)), 0
    for step in range(STEPS):
        x, u = opti.variable(size, DEGREE), opti.variable(len(problem.bounds), DEGREE)
        opti.set_initial(x, np.tile(line[step + 1, :, None], DEGREE))
        for k, point in enumerate(points):
            rates, running = problem.terms((step + point) * dt, x[:, k], u[:, k])
            opti.subject_to(casadi.horzcat(node, x) @ slopes[:, k] == dt * casadi.vertcat(*rates))
            cost += dt * weights[k] * running
        for row, (low, high) in enumerate(problem.bounds):
            if np.isfinite(low):
                opti.subject_to(opti.bounded(low, u[row, :], high))
        node = x[:, -1]
    for row, value in enumerate(problem.target):
        if value is not None:
            opti.subject_to(node[row] == value)
    opti.minimize(cost + problem.terminal(node))
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    return float(opti.solve().value(opti.f))


if __name__ == "__main__":
    print(solve(PROBLEMS[sys.argv[1]]))
