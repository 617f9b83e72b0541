"""Float64 and one BLAS thread for the length of a call. The host's settings are then restored.

The solvers factor many small blocks, which gain nothing from threads. While another process uses
the cores, as in a sweep, threads that spin in wait make those factorisations several times slower.
"""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, wraps
from threading import Lock
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from bridge_numerics.compilation_cache import replacing_damaged_entries
from bridge_numerics.errors import plain_memory_errors

P = ParamSpec("P")
R = TypeVar("R")

# Imports and tracing make many objects and few cycles. At Python's own threshold, the search for
# cycles takes a tenth of a first solve.
OBJECTS_BETWEEN_COLLECTIONS = 50_000


@cache
def _libraries(has_scipy: bool) -> ThreadpoolController:
    """The BLAS libraries that are loaded. SciPy brings one of its own, which JAX calls too."""
    return ThreadpoolController()


class _WhileCalled:
    """A setting that holds for the whole process, so the last caller to leave restores it."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self.setting, self.applied = setting, ExitStack()
        self.lock, self.callers = Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.callers:
                self.applied.enter_context(self.setting())
            self.callers += 1

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.callers -= 1
            if not self.callers:
                self.applied.close()


@contextmanager
def _rare_collections() -> Iterator[None]:
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and max(thresholds[0], OBJECTS_BETWEEN_COLLECTIONS))
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


rare_collections = _WhileCalled(_rare_collections)
_repairs = _WhileCalled(replacing_damaged_entries)
_one_thread = _WhileCalled(
    lambda: _libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")
)


@contextmanager
def one_thread() -> Iterator[None]:
    """One BLAS thread, and a plain error if memory runs out. It needs no JAX."""
    with plain_memory_errors(), rare_collections, _one_thread:
        yield


def with_runtime(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with both settings. It must return NumPy arrays, which stay in float64."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with plain_memory_errors(), rare_collections:
            import jax
            import scipy.linalg  # noqa: F401  Its BLAS must be loaded before it can be limited.

        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), one_thread(), _repairs:
            return function(*args, **kwargs)

    return wrapped
