"""Compile stencils quickly. They are bound by memory, so deep optimisation buys them nothing."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
from jax import Array

# Together these cut compilation to under half, and the code runs little slower.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 2,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, for a function that is called from Python and not from other compiled code."""

    @cache
    def jitted() -> Any:
        return jax.jit(function, compiler_options=_accepted_options())

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return jitted()(*arguments)

    return call


def each_step(function: Callable[..., Any], *arrays: Array) -> Any:
    """Map over the first axis in turn. A step stays in the cache, which `vmap` would overflow."""
    return jax.lax.map(lambda step: function(*step), arrays)


@cache
def _accepted_options() -> dict[str, Any] | None:
    """The options, on a CPU and with a version of XLA that knows them."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: ()).lower().compile(_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return None
    return _OPTIONS
