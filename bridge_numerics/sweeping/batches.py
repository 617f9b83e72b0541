"""Solve a batch of problems on an executor, and keep each run so that it is never solved again."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bridge_numerics.problem import Problem
from bridge_numerics.problem.fingerprint import fingerprint
from bridge_numerics.run import Run, load_run
from bridge_numerics.runs.data import library_versions
from bridge_numerics.status import Status
from bridge_numerics.sweeping.jobs import Job, Outcome, work
from bridge_numerics.sweeping.processes import NoWorkerError
from bridge_theory.errors import InputError
from bridge_theory.files import check_writable


@dataclass(frozen=True)
class BatchSolver:
    """With no `executor` it solves in this process, and with no `folder` it keeps nothing."""

    method: str
    time_limit: float | None
    executor: Executor | None
    folder: Path | None

    def outcomes(self, problems: Sequence[Problem]) -> Iterator[tuple[int, Outcome]]:
        """Each problem's index and outcome, as they become known."""
        if problems and self.folder is not None:
            check_writable(self.folder / "run.npz")
        running: dict[Future[Any], int] = {}
        try:
            for index, problem in enumerate(problems):
                job = Job.of(problem, self.method, self.time_limit)
                if stored := self._stored(problem):
                    yield index, stored
                elif self.executor is None:
                    yield index, self._received(problem, partial(work, job))
                else:
                    try:
                        running[self.executor.submit(work, job)] = index
                    except RuntimeError as error:  # The executor is broken or shut down.
                        yield index, Outcome.of_error(error)
            for future in as_completed(running):
                index = running.pop(future)
                yield index, self._received(problems[index], future.result)
        finally:
            for future in running:
                future.cancel()

    def _received(self, problem: Problem, result: Callable[[], Any]) -> Outcome:
        try:
            record, warned = result()
        except NoWorkerError:
            raise
        except Exception as error:
            return Outcome.of_error(error)
        run = Run(problem.at_horizon(record["t"][-1]), **record)
        file = None if run.status == Status.TIME_LIMIT else self._file(problem)
        if file is not None:
            replace(run, details={**run.details, "warnings": np.array(warned, str)}).save(file)
        return Outcome.of_run(run, warned, file)

    def _stored(self, problem: Problem) -> Outcome | None:
        if (file := self._file(problem)) is None:
            return None
        try:
            run = load_run(file)
        except InputError:  # It is absent or damaged.
            return None
        details = dict(run.details)
        warned = tuple(map(str, details.pop("warnings", ())))
        run = replace(run, problem=problem.at_horizon(run.t[-1]), details=details)
        return Outcome.of_run(run, warned, file)

    def _file(self, problem: Problem) -> Path | None:
        """The name holds all that the run depends on, so a changed problem finds no stale run."""
        if self.folder is None:
            return None
        identity = f"{self.method} {fingerprint(problem)} {library_versions()}"
        return self.folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:20]}.npz"
