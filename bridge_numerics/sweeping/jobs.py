"""One solve of a sweep, in a form that any process on any machine can take up."""

import gc
import sys
import warnings
from dataclasses import dataclass, fields
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

from bridge_numerics.errors import SolveError
from bridge_numerics.problem import Problem
from bridge_numerics.problem.guess import SampledGuess
from bridge_numerics.problem.loading import Known, build_problem
from bridge_numerics.run import Run
from bridge_numerics.solving import solve
from bridge_theory.errors import InputError
from bridge_theory.reading.document import Document

# The statuses of a point that has no run.
BAD_INPUT, ERROR = "bad_input", "error"
# Linux allows a process 65,530 memory maps, and XLA crashes without them. The code that is compiled
# for one solve holds about 500, so it is released well before that limit.
_MOST_MEMORY_MAPS = 25_000
# Warnings and compiled code belong to the whole process, so its threads take turns.
_turn = Lock()


@dataclass(frozen=True)
class Outcome:
    """How a solve ended. It has no `run` if it raised an error.

    `file` is where the run is kept, and `continued` says whether it came from a neighbour's path.
    """

    status: str
    message: str
    run: Run | None = None
    warnings: tuple[str, ...] = ()
    file: Path | None = None
    continued: bool = False

    @classmethod
    def of_run(cls, run: Run, warned: tuple[str, ...], file: Path | None) -> "Outcome":
        """The outcome of a solve that returned `run`."""
        return cls(str(run.status), run.message, run, warned, file)

    @classmethod
    def of_error(cls, error: BaseException) -> "Outcome":
        """The outcome of a solve that raised `error`."""
        ours = isinstance(error, InputError | SolveError)
        message = str(error) if ours else f"{type(error).__name__}: {error}"
        return cls(BAD_INPUT if isinstance(error, InputError) else ERROR, message)


class Job(NamedTuple):
    """A `Problem` holds functions that do not pickle, so a job has what it is built from."""

    document: Document
    seed: int
    known: Known
    horizon: float
    method: str
    time_limit: float | None

    @classmethod
    def of(cls, problem: Problem, method: str, time_limit: float | None) -> "Job":
        """The job holds all that `problem` has read from files."""
        guess = problem.guess if isinstance(problem.guess, SampledGuess) else None
        drawn = (problem.parameters, problem.start, problem.end)
        known = Known(drawn, problem.data, guess, problem.data_times)
        return cls(problem.document, problem.seed, known, problem.horizon, method, time_limit)


def work(job: Job) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The fields of the job's run but for its problem, and the warnings of the solve."""
    with _turn, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        release_compiled_code()
        problem = build_problem(job.document, job.seed, job.known).at_horizon(job.horizon)
        run = solve(problem, job.method, time_limit=job.time_limit)
    record = {each.name: getattr(run, each.name) for each in fields(run) if each.name != "problem"}
    messages = dict.fromkeys(str(each.message) for each in caught)
    return record, tuple(x for x in messages if run.converged or run.message not in x)


def release_compiled_code() -> None:
    """Drop all that JAX has compiled, if it holds too many of the process's memory maps."""
    maps = Path("/proc/self/maps")
    count = maps.read_bytes().count(b"\n") if maps.exists() else 0
    if count > _MOST_MEMORY_MAPS and "jax" in sys.modules:
        sys.modules["jax"].clear_caches()
        gc.collect()
