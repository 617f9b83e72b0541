"""`solve`: one verb for every problem and method."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

from bridge_numerics.bridge.methods import solve_bridge
from bridge_numerics.discretise.jumps import jump_near
from bridge_numerics.errors import SolveWarning
from bridge_numerics.monitor import Monitor, checked_time_limit
from bridge_numerics.problem import Problem
from bridge_numerics.problem.faithful import require_faithful
from bridge_numerics.problem.fingerprint import fingerprint
from bridge_numerics.problem.unused import warn_of_unused_keys
from bridge_numerics.run import Run, public_run
from bridge_numerics.runs import RunData
from bridge_numerics.runs.inputs import input_values
from bridge_numerics.runtime import rare_collections, with_runtime
from bridge_numerics.status import Status
from bridge_theory.errors import InputError, suggestion
from bridge_theory.files import check_writable
from bridge_theory.reading.stated import steady_ends

METHODS = ("bridge", "apic")


def solve(
    problem: Problem,
    method: str = "bridge",
    *,
    paths: int | None = None,
    seed: int | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    time_limit: float | None = None,
) -> Run:
    """Steer `problem` from its initial state to its target.

    "bridge" finds the noise-free optimum. It is a local minimum of the cost: the cheapest of those
    reached from a few starts. "apic" steers the noisy system in closed loop, sampling `paths`
    paths at each step. `seed` draws the noise, and draws any random state or coefficient afresh.

    With `checkpoint`, the solver keeps its state in that file and resumes from it if it exists.
    After `time_limit` seconds it returns its best path so far, and keeps that file. Read `status`
    and `checks` on the result: a solve that falls short warns, and says why in `message`.
    """
    require_solvable(problem, method)
    if paths is not None or seed not in (None, problem.seed):
        problem = problem.replace({} if paths is None else {"apic.paths": paths}, seed=seed)
    limit = checked_time_limit(time_limit)
    with rare_collections, solved(problem, method, progress, checkpoint, limit) as run:
        return run


def require_solvable(problem: Problem, method: str) -> None:
    """Refuse a `problem` that has not been read, or an unknown `method`."""
    if method not in METHODS:
        raise InputError(f"method: unknown value {method!r}. {suggestion(str(method), METHODS)}")
    if not isinstance(problem, Problem):
        raise InputError("problem: is not a Problem. Read it first, with load_problem(...).")


@contextmanager
def solved(
    problem: Problem,
    method: str,
    progress: bool,
    checkpoint: str | PathLike[str] | None,
    time_limit: float = math.inf,
) -> Iterator[Run]:
    """The run. Its checkpoint stays until the block has ended well, so a failed save can resume."""
    warn_of_unused_keys(problem, method, stacklevel=5)
    monitor = Monitor(progress, time_limit=time_limit)
    require_faithful(problem)
    if problem.on_grid:
        from bridge_numerics.discretise.grid.layer_search import warn_of_uncounted_layers

        problem.require_central("solve")
        warn_of_uncounted_layers(problem, stacklevel=4)
    if checkpoint is not None:
        identity = f"{method} {fingerprint(problem)}"
        monitor = Monitor(progress, check_writable(checkpoint), identity, time_limit)
    try:
        run = (solve_bridge if method == "bridge" else _solve_apic)(problem, monitor)
    except KeyboardInterrupt:
        if monitor.flush():
            raise KeyboardInterrupt(f"Repeat it to resume from {checkpoint}.") from None
        raise
    run = _with_auxiliary(_with_stability(run))
    resumable = run.status == Status.TIME_LIMIT and monitor.flush()
    if resumable:
        run = replace(run, message=f"{run.message} The same solve resumes from {checkpoint}.")
    if not run.converged:
        warnings.warn(f"not converged: {run.message}", SolveWarning, stacklevel=4)
    yield public_run(run)
    if checkpoint is not None and not resumable:
        Path(checkpoint).unlink(missing_ok=True)


def _with_auxiliary(run: RunData) -> RunData:
    """`run`, with its auxiliary fields and their check."""
    if not getattr(run.problem.model, "auxiliary", ()):
        return run
    from bridge_numerics.evidence.auxiliary import with_checked_auxiliary  # It needs JAX.

    return with_checked_auxiliary(run)


def _with_stability(run: RunData) -> RunData:
    """`run`, with the stability of each steady end state in its details."""
    if not steady_ends(run.problem.document.root.table("states")):
        return run
    from bridge_numerics.problem.steady.ends import stability_details  # It is slow to import.

    return replace(run, details={**run.details, **stability_details(run.problem)})


@with_runtime
def _solve_apic(problem: Problem, monitor: Monitor) -> RunData:
    from bridge_numerics.apic.closed_loop import solve_apic

    run = solve_apic(problem, monitor)
    jump = jump_near(problem, run.t, run.state, input_values(run).values())
    return run.failed(Status.DISCONTINUOUS, jump) if jump else run
