"""`solve`: one verb for every problem and method."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from bridge_numerics.discretise.build import run_of, task_of
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.accuracy import step_errors
from bridge_numerics.optimise.local import Bridge, is_dense
from bridge_numerics.optimise.solver import find_bridge
from bridge_numerics.precision import in_float64
from bridge_numerics.problem import Problem
from bridge_numerics.problem.jumps import jump_near, jump_on
from bridge_numerics.problem.problem import depends_on_time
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
    if not run.converged:
        warnings.warn(f"not converged: {run.message}", SolveWarning, stacklevel=4)
    yield run
    if checkpoint is not None:
        Path(checkpoint).unlink(missing_ok=True)


def bridge_run(problem: Problem, task: Task, bridge: Bridge) -> Run:
    """Package a bridge, with an estimate of the error that the time steps leave in its cost."""
    if not np.isfinite(bridge.cost) and not is_dense(task):
        raise SolveError(bridge.failure)
    error, failure = (
        float(step_errors(bridge, depends_on_time(problem.model)).sum()),
        bridge.failure,
    )
    size = abs(bridge.cost) + _typical_effort(task, bridge)
    doubt = f"{task.steps} steps leave an error of about {abs(error):.2g} in the cost of "
    doubt += f"{bridge.cost:.4g}. Raise control.steps, or smooth the end states."
    if not abs(error) <= size:  # The estimate is a series in Δt, which then means nothing.
        error, failure = (
            np.nan,
            failure
            or (
                f"{task.steps} steps do not resolve the fastest modes of this path: their error is "
                "more than the cost itself. Raise control.steps, or smooth the end states. If that "
                "does not help, the path runs through a singularity."
            ),
        )
    if not failure and not abs(error) <= _NOTABLE_COST_ERROR * abs(bridge.cost) + 1e-12:
        warnings.warn(doubt, SolveWarning, stacklevel=2)
    details = {"cost_error": error, "saddles_left": bridge.saddles} | bridge.details
    trajectory = (bridge.path, None, bridge.costate)
    return _guarded(run_of(problem, task, "bridge", trajectory, bridge.cost, failure, details))


def _guarded(run: Run) -> Run:
    """`run`, marked as not converged if it meets a jump of the model."""
    jump = (jump_near if run.method == "apic" else jump_on)(run.problem, run.t, run.state)
    return replace(run, converged=False, message=jump) if jump else run


def _typical_effort(task: Task, bridge: Bridge) -> float:
    """A small share of the path's kinetic term, by which to judge a cost that is near zero."""
    kinetic = np.sum(task.metric * np.ptp(bridge.path, axis=1) ** 2) / (2 * task.horizon)
    return _NOTABLE_COST_ERROR * float(kinetic) + 1e-12


def _dispatch(problem: Problem, method: str, monitor: Monitor) -> Run:
    if method == "apic":
        from bridge_numerics.apic.closed_loop import solve_apic

        return _guarded(solve_apic(problem, monitor))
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
