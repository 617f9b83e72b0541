"""Compile quickly. At the sizes in use XLA's deepest optimisation costs more than it saves."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

# Together these halve compilation or better, and the code runs no slower. JAX 0.12 lacks the first.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": "cse_barrier_expander",  # It would remove what `stored` marks.
}


def compiled(
    function: Callable[..., Any], level: int = 1, stores: bool = True
) -> Callable[..., Any]:
    """`jax.jit`, for a function that is called from Python and not from other compiled code."""

    @cache
    def jitted() -> Any:
        options = _OPTIONS | {"xla_backend_optimization_level": level}
        if not stores:
            del options["xla_disable_hlo_passes"]
        return jax.jit(
            function, compiler_options={k: v for k, v in options.items() if _is_known(k)}
        )

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return jitted()(*arguments)

    return call


def compiled_plainly(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same without the marks of `stored`, which XLA cannot emit inside every fused loop."""
    return compiled(function, stores=False)


def compiled_stencil(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `compiled`, for loops over a grid, which repay one more level of optimisation."""
    return compiled(function, level=2)


def compiled_by_size(function: Callable[..., Any], least: int = 10_000) -> Callable[..., Any]:
    """The same for a function that is called seldom.

    Unless an argument has `least` numbers, it compiles in a third of the time and runs slower.
    """
    plain, optimised = compiled(function, level=0), compiled_stencil(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        largest = max(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
        return (plain if largest < least else optimised)(*arguments)

    return call


def stored(values: Any) -> Any:
    """`values`, written to memory at this point.

    Otherwise XLA fuses a stencil into the next one, computes it again for each neighbour, and
    vectorises neither.
    """
    return jax.lax.optimization_barrier(values)


@cache
def _is_known(option: str) -> bool:
    """Whether this is a CPU, with a version of XLA that has the option."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: ()).lower().compile({option: _OPTIONS[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True
