"""`sweep`: the cost of one problem against one or two of its keys."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import nullcontext
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

from bridge_numerics.errors import SolveWarning
from bridge_numerics.monitor import checked_time_limit
from bridge_numerics.problem import Problem
from bridge_numerics.solving import require_solvable
from bridge_numerics.status import Status
from bridge_numerics.sweeping.batches import BatchSolver
from bridge_numerics.sweeping.continuation import Continuation
from bridge_numerics.sweeping.jobs import BAD_INPUT
from bridge_numerics.sweeping.keys import checked_keys, place
from bridge_numerics.sweeping.processes import Processes
from bridge_numerics.sweeping.result import Sweep
from bridge_theory.errors import InputError


def sweep(
    problem: Problem,
    over: Mapping[str, Iterable[Any]],
    method: str = "bridge",
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Sweep:
    """Solve `problem` at each value of one or two keys, as in {"control.horizon": [1, 2, 4]}.

    Each point is solved on its own and from its neighbours, and keeps the cheapest minimum. One
    that fails is marked and warned of. `method` and `time_limit` go to each `solve`.

    The solves run in this process, in `workers` new ones, or on any `concurrent.futures` executor.
    With `checkpoint`, each run is kept in that folder, and a later sweep takes it from there.
    """
    require_solvable(problem, method)
    checked_time_limit(time_limit)
    if workers is not None and executor is not None:
        raise InputError("workers: an executor has its own. Give one or the other.")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            "executor: is not a concurrent.futures executor. For Dask, give client.get_executor()."
        )
    keys = checked_keys(over, problem.document)
    folder = None if checkpoint is None else Path(checkpoint)
    with nullcontext(executor) if workers is None else local_processes(workers) as pool:
        solver = BatchSolver(method, time_limit, pool, folder)
        return swept(keys, problem.replace, solver, progress)


def local_processes(count: int, name: str = "workers") -> Executor:
    """An executor of `count` processes, which start when they are first needed."""
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise InputError(f"{name}: is {count!r}. Give a whole number of processes, 1 or more.")
    return Processes(count)


def swept(
    over: dict[str, list[Any]],
    pose: Callable[[dict[str, Any]], Problem],
    solver: BatchSolver,
    progress: bool,
) -> Sweep:
    """The sweep of the problems that `pose` makes. If it refuses them all, that is bad input."""
    search = Continuation(over, pose, solver, progress)
    try:
        search.solve()
    except KeyboardInterrupt:
        if solver.folder is None:
            raise
        raise KeyboardInterrupt(f"Repeat it to resume from {solver.folder}.") from None
    outcomes = tuple(point.outcome for point in search.points)
    if all(each.status == BAD_INPUT for each in outcomes):
        raise InputError(outcomes[0].message)

    places: dict[str, list[str]] = {}
    for point, outcome in zip(search.points, outcomes, strict=True):
        failed = outcome.status != Status.CONVERGED
        failures = [f"{outcome.status}: {outcome.message}"] if failed else []
        for message in (*failures, *outcome.warnings):
            places.setdefault(message, []).append(place(over, point.values))
    for message, names in places.items():
        where = "every point" if len(names) == len(outcomes) else "; ".join(names)
        warnings.warn(f"at {where}: {message}", SolveWarning, stacklevel=3)
    for reason in search.unjudged():
        warnings.warn(f"a change of branch may not show: {reason}.", SolveWarning, stacklevel=3)
    return Sweep(over, tuple(search.branch_changes()), outcomes)
