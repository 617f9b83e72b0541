"""The progress, the checkpoints and the time limit of a long solve."""

import math
import sys
import time
import zipfile
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bridge_theory.errors import InputError
from bridge_theory.files import atomic

SECONDS_BETWEEN_WRITES = 10.0
# Often enough to show in a log that a solve is alive. A quick one stays silent.
SECONDS_BETWEEN_LINES = 10.0
# The name of a thread that may outlive its time limit.
LATE_WORK = "hbridge-timed"


class _Silent:
    """Stands in for a progress bar, at no cost."""

    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def update(self, count: int = 1) -> None:
        return None


class Monitor:
    """Shows a solver's progress on a terminal, and keeps its state in the file `checkpoint`.

    A solver calls `save` after each unit of work, and starts from `saved` if that holds anything.
    `identity` describes the solve, so that one is never resumed from another's checkpoint.
    `time_limit` is in seconds from now. A solver returns its best path once it has `expired`.
    """

    def __init__(
        self,
        progress: bool = False,
        checkpoint: Path | None = None,
        identity: str = "",
        time_limit: float = math.inf,
    ) -> None:
        self.progress, self.checkpoint, self.identity = progress, checkpoint, identity
        self._stages: dict[str, np.ndarray] = {}
        self._began = self._written = self._reported = time.monotonic()
        self._deadline = self._began + time_limit
        if checkpoint is not None and checkpoint.exists():
            self._stages = self._read(checkpoint)

    @property
    def seconds_left(self) -> float:
        """The time until the limit, which is infinite if there is none."""
        return self._deadline - time.monotonic()

    @property
    def expired(self) -> bool:
        """Whether the time limit has come."""
        return self.seconds_left <= 0

    def expire(self) -> None:
        """Bring the time limit forward to now."""
        self._deadline = time.monotonic()

    def report(self, label: str, cost: float, residual: float) -> None:
        """Where no bar can be drawn, print a line now and then. Call it after each iteration."""
        now = time.monotonic()
        if self.progress and now - self._reported >= SECONDS_BETWEEN_LINES:
            self._reported = now
            if not sys.stderr.isatty():
                line = (
                    f"{label}: {now - self._began:.0f} s, cost {cost:.7g}, residual {residual:.2g}"
                )
                print(line, file=sys.stderr, flush=True)

    def bar(self, label: str, total: int | None = None) -> Any:
        """A context manager with `update()`. It draws only when standard error is a terminal."""
        if not self.progress or not (sys.stderr.isatty() or "IPython" in sys.modules):
            return _Silent()
        from tqdm.auto import tqdm

        return tqdm(desc=label, total=total, leave=False, disable=None)

    def saved(self, stage: str) -> dict[str, np.ndarray]:
        """What `stage` last saved, or nothing."""
        own = f"{stage}/"
        return {
            k.removeprefix(own): value for k, value in self._stages.items() if k.startswith(own)
        }

    def save(self, stage: str, arrays: dict[str, ArrayLike]) -> None:
        """Record the state of `stage`. It reaches the disk within a few seconds."""
        if self.checkpoint is None:
            return
        self._stages |= {f"{stage}/{name}": np.array(value) for name, value in arrays.items()}
        if time.monotonic() - self._written > SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> bool:
        """Write the checkpoint now. Returns whether there was anything to write."""
        if self.checkpoint is None or not self._stages:
            return False
        with atomic(self.checkpoint) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, identity=self.identity, **self._stages)
        self._written = time.monotonic()
        return True

    def _read(self, path: Path) -> dict[str, np.ndarray]:
        try:
            with np.load(path, allow_pickle=False) as file:
                stages = dict(file)
        except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile):
            stages = {}
        if str(stages.pop("identity", "")) != self.identity:
            raise InputError(
                f"{path}: is not a checkpoint of this problem with these options, or a data file "
                "that the problem names has changed since. Repeat the interrupted command exactly, "
                "with the same files, or delete the checkpoint to start afresh."
            )
        return stages


def checked_time_limit(seconds: object, name: str = "time_limit") -> float:
    """`seconds` as a number, which is infinite if there is no limit."""
    if seconds is None:
        return math.inf
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not float(seconds) > 0:
        raise InputError(f"{name}: is {seconds!r}. Give a number of seconds above zero.")
    return float(seconds)


def until_the_limit(work: Callable[[], None], monitor: Monitor) -> None:
    """Wait for `work`, but no longer than the monitor's limit.

    Compiling cannot be interrupted, so under a limit the work gets a thread. If it is late, it is
    left to end when it next looks at the monitor.
    """
    if math.isinf(monitor.seconds_left):
        return work()
    from concurrent.futures import ThreadPoolExecutor, wait

    executor = ThreadPoolExecutor(1, LATE_WORK)
    future = executor.submit(work)
    executor.shutdown(wait=False)
    try:
        wait([future], max(monitor.seconds_left, 0))
    except KeyboardInterrupt:
        monitor.expire()
        raise
    return future.result() if future.done() else None
