"""The landscape cases beside scipy.integrate.solve_bvp, one at a time and in a batch.

Each side takes its cheapest setting that meets the case's tolerance on the cost.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from benchmarks.harness import CASES, Row, costs, fresh, gains, timed

ANSWERS = {
    "relaxation": (1.15651764, 1e-4),
    "double-well": (2.58772016, 1e-4),
    "bent-path": (2.33523138, 1e-4),
    "spiral": (1.66054717, 1e-4),
    "maier-stein": (0.34409, 1e-3),
}
BATCH, BATCH_CASE = 1000, "bent-path"
STEPS = (12, 18, 25, 35, 50, 70, 100, 140, 200, 280, 400)
TOLERANCES = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5)


def _problem(name: str) -> Any:
    import bridge_numerics as bn

    return bn.load_problem(CASES / f"{name}.toml")


def _ends(problem: Any, count: int) -> np.ndarray:
    spread = 0.5 if count > 1 else 0.0
    return problem.target + np.random.default_rng(0).uniform(
        -spread, spread, (count, len(problem.target))
    )


def _ours(name: str, count: int, steps: int) -> Callable[[], float]:
    import bridge_numerics as bn

    problem = _problem(name).replace({"control.steps": steps})
    if count > 1:  # Bodies that do not interact are solved as a batch.
        bodies = {"model.kind": "particles", "model.potential": None}
        bodies["model.energy"] = problem.document.root.values["model"]["potential"]
        states = {
            "states.initial": np.tile(problem.initial, (count, 1)),
            "states.target": _ends(problem, count),
        }
        problem = problem.replace(bodies | states)
    return lambda: bn.solve(problem).cost


def _theirs(name: str, count: int, tolerance: float) -> Callable[[], float]:
    """Hamilton's equations with their exact Jacobian. Maier-Stein starts off its saddle."""
    import sympy as sp
    from scipy.integrate import simpson, solve_bvp

    problem = _problem(name)
    x, size = problem.model.coordinates, len(problem.initial)
    p = sp.symbols(f"p:{size}")
    drift = sp.Matrix(problem.model.passive_drift()).subs(
        zip(problem.parameter_symbols, problem.parameter_values, strict=True)
    )
    rates = sp.Matrix([drift - sp.Matrix(p) / problem.gamma_u, -drift.jacobian(x).T * sp.Matrix(p)])
    rate, slopes = (
        sp.lambdify([[*x, *p]], list(m), cse=True) for m in (rates, rates.jacobian([*x, *p]))
    )
    share, dense = np.linspace(0, 1, 11), np.linspace(0, problem.horizon, 201)
    detour = 0.3 * np.sin(np.pi * share) * (name == "maier-stein")

    def filled(entries: list[Any], nodes: int) -> np.ndarray:
        values = np.empty((len(entries), nodes))
        for row, entry in enumerate(entries):
            values[row] = entry
        return values

    weight = problem.terminal_weight

    def solve(end: np.ndarray) -> float:
        def ends(first: np.ndarray, last: np.ndarray) -> np.ndarray:
            miss = last[:size] - end - (last[size:] / weight if weight else 0)
            return np.append(first[:size] - problem.initial, miss)

        guess = np.vstack(
            [np.linspace(problem.initial, end, len(share)).T, np.zeros((size, len(share)))]
        )
        guess[size - 1] += detour
        found = solve_bvp(
            lambda t, y: filled(rate(y), len(t)),
            ends,
            problem.horizon * share,
            guess,
            fun_jac=lambda t, y: filled(slopes(y), len(t)).reshape(2 * size, 2 * size, -1),
            tol=tolerance,
        )
        effort = np.sum(found.sol(dense)[size:] ** 2, axis=0) / 2 / problem.gamma_u
        return simpson(effort, x=dense) + (effort[-1] * problem.gamma_u / weight if weight else 0)

    return lambda: sum(map(solve, _ends(problem, count)))


SIDES: dict[str, tuple[Callable[..., Callable[[], float]], Iterable[float]]] = {
    "ours": (_ours, STEPS),
    "theirs": (_theirs, TOLERANCES),
}


def settings(name: str, count: int) -> dict[str, Any]:
    """Each side's cheapest setting that is accurate enough."""
    answer, within = ANSWERS[name]
    answer = answer if count == 1 else _theirs(name, count, 1e-5)()
    return {
        side: next(s for s in ladder if abs(pose(name, count, s)() / answer - 1) < within)
        for side, (pose, ladder) in SIDES.items()
    }


def measure(side: str, name: str, count: int, setting: float) -> dict[str, Any]:
    """One side's times."""
    return timed(SIDES[side][0](name, count, setting), 11 if count == 1 else 3)._asdict()


def rows() -> Iterable[Row]:
    """The table's rows."""
    for name, count in [*((name, 1) for name in ANSWERS), (BATCH_CASE, BATCH)]:
        chosen = fresh(settings, name, count)
        ours, theirs = (fresh(measure, side, name, count, chosen[side]) for side in SIDES)
        work = name if count == 1 else f"{name}, {count:,} end points"
        yield Row(work, "solve_bvp", costs(ours), costs(theirs), gains(ours, theirs))
