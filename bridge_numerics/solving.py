"""`solve`: one verb for every problem and method."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from bridge_numerics.discretise.build import run_of, task_of
from bridge_numerics.discretise.system import Task
from bridge_numerics.errors import SolveWarning
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.accuracy import refined_cost
from bridge_numerics.optimise.solver import Bridge, find_bridge
from bridge_numerics.precision import in_float64
from bridge_numerics.problem import Problem
from bridge_numerics.problem.jumps import jump_near, jump_on
from bridge_numerics.runs import Run
from bridge_theory.errors import InputError, suggestion
from bridge_theory.files import check_writable

METHODS = ("bridge", "apic")
_NOTABLE_COST_ERROR = 0.01


def solve(
    problem: Problem,
    method: str = "bridge",
    *,
    paths: int | None = None,
    seed: int | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
) -> Run:
    """Steer `problem` from its initial state to its target.

    "bridge" finds the noise-free optimum. It is a local minimum of the cost: the cheapest of those
    reached from a few starts. "apic" steers the noisy system in closed loop, sampling `paths`
    paths at each step. `seed` draws the noise, and draws any random state or coefficient afresh.

    With `checkpoint`, the solver keeps its state in that file and resumes from it if it exists.
    Read `converged` on the result: a solve that falls short warns, and says why in `message`.
    """
    if method not in METHODS:
        raise InputError(f"method: unknown value {method!r}. {suggestion(str(method), METHODS)}")
    if not isinstance(problem, Problem):
        raise InputError("problem: is not a Problem. Read it first, with load_problem(...).")
    if paths is not None or seed not in (None, problem.seed):
        problem = problem.replace({} if paths is None else {"apic.paths": paths}, seed=seed)
    with solved(problem, method, progress, checkpoint) as run:
        return run


@contextmanager
def solved(
    problem: Problem, method: str, progress: bool, checkpoint: str | PathLike[str] | None
) -> Iterator[Run]:
    """The run. Its checkpoint stays until the block has ended well, so a failed save can resume."""
    monitor = _monitor(problem, method, progress, checkpoint)
    try:
        run = in_float64(_dispatch)(problem, method, monitor)
    except KeyboardInterrupt:
        if monitor.flush():
            raise KeyboardInterrupt(f"Repeat it to resume from {checkpoint}.") from None
        raise
    if jump := (jump_near if method == "apic" else jump_on)(problem, run.t, run.state):
        run = replace(run, converged=False, message=jump)
    if not run.converged:
        warnings.warn(f"not converged: {run.message}", SolveWarning, stacklevel=4)
    yield run
    if checkpoint is not None:
        Path(checkpoint).unlink(missing_ok=True)


def bridge_run(problem: Problem, task: Task, bridge: Bridge) -> Run:
    """Package a bridge, with an estimate of the error that the time step leaves in its cost."""
    error = 4 / 3 * (bridge.cost - np.asarray(refined_cost(bridge.action, bridge.path)).sum())
    failure, size = bridge.failure, abs(bridge.cost) + _typical_effort(task, bridge)
    if not failure and not abs(error) <= size:
        failure = (
            f"the time step leaves an error of about {abs(error):.2g}, more than the cost itself. "
            "Raise control.steps. If that does not help, the path runs through a singularity."
        )
    if not failure and not abs(error) <= _NOTABLE_COST_ERROR * abs(bridge.cost) + 1e-12:
        warnings.warn(
            f"{task.steps} steps leave an error of about {abs(error):.2g} in the cost of "
            f"{bridge.cost:.4g}. Raise control.steps.",
            SolveWarning,
            stacklevel=2,
        )
    details = {"cost_error": np.array(error), "saddles_left": np.array(bridge.saddles)}
    trajectory = (bridge.path, None, bridge.costate)
    return run_of(problem, task, "bridge", trajectory, bridge.cost, failure, details)


def _typical_effort(task: Task, bridge: Bridge) -> float:
    """A small share of the path's kinetic term, by which to judge a cost that is near zero."""
    kinetic = np.sum(task.system.weights * np.diff(bridge.path, axis=1) ** 2) / (2 * task.dt)
    return _NOTABLE_COST_ERROR * float(kinetic) + 1e-12


def _dispatch(problem: Problem, method: str, monitor: Monitor) -> Run:
    if method == "apic":
        from bridge_numerics.apic.closed_loop import solve_apic

        return solve_apic(problem, monitor)
    if problem.on_grid:
        from bridge_numerics.grid import solve_on_grid

        return solve_on_grid(problem, monitor)
    task = task_of(problem)
    return bridge_run(problem, task, find_bridge(task, monitor))


def _monitor(
    problem: Problem, method: str, progress: bool, checkpoint: str | PathLike[str] | None
) -> Monitor:
    if checkpoint is None:
        return Monitor(progress)
    import hashlib

    digest = hashlib.sha256(repr((problem.document.root.values, problem.seed, method)).encode())
    for state in (problem.start, problem.end):
        digest.update(b"" if state is None else state.values.tobytes())
    return Monitor(progress, check_writable(checkpoint), digest.hexdigest())
