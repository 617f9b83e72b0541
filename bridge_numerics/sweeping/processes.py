"""Local worker processes, of which one may die without harm to the work of the others."""

import gc
import multiprocessing
import os
import signal
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from threading import Thread, local
from typing import Any

from bridge_numerics.errors import SolveError
from bridge_numerics.runtime import OBJECTS_BETWEEN_COLLECTIONS
from bridge_theory.errors import InputError

_NO_START = (
    "workers: a worker process could not start. It imports the main script, so put that in a file, "
    'with its work under `if __name__ == "__main__":`. Or leave out `workers`.'
)


class NoWorkerError(InputError):
    """No process can start, which is no fault of one point."""


class Processes(Executor):
    """A death breaks a whole `ProcessPoolExecutor`, so each worker is a pool of its own.

    A thread feeds each one, and starts another in its place. Leaving the context ends them all.
    """

    def __init__(self, count: int) -> None:
        self._threads, self._own = ThreadPoolExecutor(count), local()
        self._pools: dict[ProcessPoolExecutor, int] = {}
        self._closed = False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._call, fn, args, kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for pid in list(self._pools.values()):
            with suppress(OSError):
                os.kill(pid, signal.SIGTERM)
        self._threads.shutdown(wait)
        for pool in self._pools:
            pool.shutdown(wait)

    def _call(self, fn: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if getattr(self._own, "pool", None) not in self._pools:
            self._own.pool = self._started()
        if self._closed:  # The process was not yet there to be ended.
            raise SolveError("the sweep has ended.")
        try:
            return self._own.pool.submit(fn, *args, **kwargs).result()
        except BrokenProcessPool:
            if not self._closed:
                del self._pools[self._own.pool]
            raise SolveError(
                "its worker process died, most likely for lack of memory. Repeat the sweep, with "
                "fewer workers."
            ) from None

    def _started(self) -> ProcessPoolExecutor:
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare)
        try:
            self._pools[pool] = pool.submit(os.getpid).result()
        except (BrokenProcessPool, RuntimeError):  # The second is raised inside such a worker.
            raise NoWorkerError(_NO_START) from None
        return pool


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends its workers.
    Thread(target=_end_with_parent, daemon=True).start()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
