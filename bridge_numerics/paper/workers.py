"""Run jobs in worker processes, with a progress bar for each."""

import gc
import multiprocessing
import os
import signal
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, NamedTuple

from bridge_numerics.errors import SolveError
from bridge_numerics.runtime import OBJECTS_BETWEEN_COLLECTIONS

if TYPE_CHECKING:  # A worker must limit its threads before NumPy is imported.
    from bridge_numerics.monitor import Monitor

# Tracing and drawing hold Python's lock, so threads would not do. Each worker needs about 1 GB.
_WORKERS, _POLL_SECONDS = 2, 0.2
_ticks: Any = None


class Job(NamedTuple):
    """`work`(tick, *results) calls tick() `stages` times. It and its own result must pickle.

    It waits for the jobs that it `needs`, which stand before it, and is given their results.
    """

    work: Callable[..., Any]
    stages: int
    needs: tuple[str, ...] = ()


def run_jobs(
    jobs: Mapping[str, Job], prepare: Callable[[], None], monitor: "Monitor"
) -> dict[str, Any]:
    """Each job's result. Jobs start in order, and each worker first calls `prepare`."""
    context = multiprocessing.get_context("spawn")
    ticks, others = context.SimpleQueue(), set(multiprocessing.active_children())
    waiting, running, results = dict(jobs), dict[Any, str](), dict[str, Any]()
    with ExitStack() as stack:
        bars = {
            name: stack.enter_context(monitor.bar(name, job.stages)) for name, job in jobs.items()
        }
        pool = stack.enter_context(ProcessPoolExecutor(_WORKERS, context, _start, (ticks, prepare)))
        try:
            while waiting or running:
                for name in [x for x in waiting if results.keys() >= set(jobs[x].needs)]:
                    given = [results[need] for need in jobs[name].needs]
                    running[pool.submit(_work, name, waiting.pop(name), *given)] = name
                for future in wait(running, _POLL_SECONDS).done:
                    results[running.pop(future)] = future.result()
                while not ticks.empty():
                    bars[ticks.get()].update()
        except BrokenProcessPool:
            raise SolveError("a worker was killed, most likely for memory. Free 2 GB.") from None
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise
    return {name: results[name] for name in jobs}


def _start(ticks: Any, prepare: Callable[[], None]) -> None:
    global _ticks
    _ticks = ticks
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent stops its workers.
    for name in ("OPENBLAS_NUM_THREADS", "PJRT_NPROC"):  # Idle threads spin on the other's core.
        os.environ.setdefault(name, "1")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Workers share one GPU.
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    prepare()

    import jax

    jax.config.update("jax_cpu_enable_async_dispatch", False)  # JAX reads no variable for this.


def _work(name: str, job: Job, *given: Any) -> Any:
    return job.work(lambda: _ticks.put(name), *given)
