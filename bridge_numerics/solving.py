"""`solve`: one verb for every problem and method."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

from bridge_numerics.errors import SolveWarning
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.bridging import solve_bridge
from bridge_numerics.problem import Problem
from bridge_numerics.problem.fingerprint import fingerprint
from bridge_numerics.problem.jumps import jump_near
from bridge_numerics.problem.unused import warn_of_unused_keys
from bridge_numerics.runs import Run
from bridge_numerics.runtime import with_runtime
from bridge_theory.errors import InputError, suggestion
from bridge_theory.files import check_writable

METHODS = ("bridge", "apic")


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
    warn_of_unused_keys(problem, method, stacklevel=5)
    monitor = _monitor(problem, method, progress, checkpoint)
    try:
        run = with_runtime(_dispatch)(problem, method, monitor)
    except KeyboardInterrupt:
        if monitor.flush():
            raise KeyboardInterrupt(f"Repeat it to resume from {checkpoint}.") from None
        raise
    if not run.converged:
        warnings.warn(f"not converged: {run.message}", SolveWarning, stacklevel=4)
    yield run
    if checkpoint is not None:
        Path(checkpoint).unlink(missing_ok=True)


def _dispatch(problem: Problem, method: str, monitor: Monitor) -> Run:
    if method == "bridge":
        return solve_bridge(problem, monitor)
    from bridge_numerics.apic.closed_loop import solve_apic

    run = solve_apic(problem, monitor)
    jump = jump_near(problem, run.t, run.state)
    return replace(run, converged=False, message=jump) if jump else run


def _monitor(
    problem: Problem, method: str, progress: bool, checkpoint: str | PathLike[str] | None
) -> Monitor:
    if checkpoint is None:
        return Monitor(progress)
    return Monitor(progress, check_writable(checkpoint), f"{method} {fingerprint(problem)}")
