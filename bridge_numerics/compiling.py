"""Compile quickly. At the sizes in use XLA's deepest optimisation costs more than it saves."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, wraps
from threading import Semaphore, Thread, main_thread
from typing import Any

import jax
import numpy as np

from bridge_numerics.errors import memory_limits
from bridge_numerics.monitor import LATE_WORK

# Together these halve compilation or better, and the code runs no slower. JAX 0.12 lacks the first.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": "cse_barrier_expander",  # It would remove what `stored` marks.
}
# The programs that compile at once. More would slow Python's tracing of the next, on two cores.
_compilers = Semaphore(2)
_rehearsing = ContextVar("rehearsing", default=False)
_met: set[int] = set()


def compiled(
    function: Callable[..., Any], level: int = 1, stores: bool = True, parts: int = 1
) -> Callable[..., Any]:
    """`jax.jit`, for a function that is called from Python and not from other compiled code."""

    @cache
    def jitted() -> Any:
        options = _OPTIONS | {
            "xla_backend_optimization_level": level,
            "xla_cpu_parallel_codegen_split_count": parts,
        }
        if not stores:
            del options["xla_disable_hlo_passes"]
        known = {name: value for name, value in options.items() if name in _known_options()}
        return jax.jit(function, compiler_options=known)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if not _rehearsing.get():
            return jitted()(*arguments)
        lowered = jitted().lower(*arguments)
        _compile_in_background(lowered)
        return jax.tree.map(lambda result: np.zeros(result.shape, result.dtype), lowered.out_info)

    return call


def compiled_plainly(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same without the marks of `stored`, which XLA cannot emit inside every fused loop."""
    return compiled(function, stores=False)


def compiled_stencil(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `compiled`, for loops over a grid, which repay one more level of optimisation."""
    return compiled(function, level=2)


def compiled_in_parts(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for a solve's longest program. Two cores share the work, which is a sixth more."""
    return compiled(function, level=2, parts=2)


def compiled_by_size(function: Callable[..., Any], least: int = 10_000) -> Callable[..., Any]:
    """As `compiled_stencil`, for a function that is called seldom.

    Unless an argument has `least` numbers, it compiles in a third of the time and runs slower.
    """
    plain, optimised = compiled(function, level=0), compiled_stencil(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        largest = max(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
        return (plain if largest < least else optimised)(*arguments)

    return call


def compiled_for_newton_steps(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for one that runs once in a Newton step. Smaller paths need 50 steps to repay it."""
    return compiled_by_size(function, least=50_000)


def compiled_for_few_calls(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for one that a solve calls only a few times, so that few grids repay optimising."""
    return compiled_by_size(function, least=500_000)


def stored(values: Any) -> Any:
    """`values`, written to memory at this point.

    Otherwise XLA fuses a stencil into the next one, computes it again for each neighbour, and
    vectorises neither.
    """
    return jax.lax.optimization_barrier(values)


@contextmanager
def rehearsal() -> Iterator[None]:
    """Within it a compiled function does not run: it starts to compile, and returns zeros.

    XLA then works on other cores while Python traces the next program, and the true call finds its
    code in JAX's cache. Nothing that is computed here may be kept. An error only ends the
    rehearsal: either the zeros caused it, or the true call will raise it too.
    """
    token = _rehearsing.set(True)
    try:
        with suppress(Exception), np.errstate(all="ignore"):
            yield
    finally:
        _rehearsing.reset(token)


def needs_rehearsal(purpose: str, arguments: Any) -> bool:
    """Whether this is the first time that `purpose` meets arguments of this structure and shape.

    Under a limit on memory nothing is rehearsed, since each thread reserves some of it.
    """
    leaves, structure = jax.tree.flatten(arguments)
    key = hash((purpose, structure, *map(np.shape, leaves)))
    found = key not in _met
    _met.add(key)
    return found and not memory_limits()


def _compile_in_background(lowered: jax.stages.Lowered) -> None:
    # These settings belong to a thread, and are part of the key to JAX's cache.
    x64, rank = jax.enable_x64.value, jax.numpy_rank_promotion.value

    def work() -> None:
        # The true call will raise any error.
        with _compilers, suppress(Exception), jax.enable_x64(x64), jax.numpy_rank_promotion(rank):
            if main_thread().is_alive():  # Otherwise Python is waiting for this thread, to exit.
                lowered.compile()

    Thread(target=work, name=LATE_WORK).start()


@cache
def _known_options() -> set[str]:
    """Those that this version of XLA has, if it compiles for a CPU."""

    def accepts(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: ()).lower().compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu":
        return set()
    if accepts(_OPTIONS):
        return set(_OPTIONS)
    return {name for name, value in _OPTIONS.items() if accepts({name: value})}
