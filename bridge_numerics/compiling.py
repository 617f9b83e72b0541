"""Compile quickly. At the sizes in use XLA's deepest optimisation costs more than it saves."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

# Together these cut compilation to a third, and the code runs no slower.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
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
