"""Jacobians of gradients, for Newton's method and the guide. Neither's limit depends on them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_SMALLEST_DIFFERENCED = 20
_BATCH = 4  # More at once overflow the cache.
_RELATIVE_STEP = 2.0**-24


def with_jacobian(function: Callable[[Array], tuple[Any, Any]], x: Array) -> tuple[Any, Any, Any]:
    """For `function`(x) = (y, extra), the Jacobian of y, then y and extra.

    A large model is differenced, to about seven digits: that runs as fast as forward mode and
    compiles in a third of the time.
    """
    if x.size < _SMALLEST_DIFFERENCED:

        def twice(x: Array) -> tuple[Any, Any]:
            values = function(x)
            return values[0], values

        jacobian, values = jax.jacfwd(twice, has_aux=True)(x)
        return jacobian, *values
    size = jnp.abs(x).mean()
    steps = _RELATIVE_STEP * (jnp.abs(x) + jnp.where(size > 0, size, 1.0))
    rows = x.size // _BATCH * _BATCH + _BATCH
    ys, extras = jax.lax.map(function, x + jnp.eye(rows, x.size, -1) * steps, batch_size=_BATCH)
    jacobian = jax.tree.map(lambda y: (y[1 : x.size + 1] - y[0]).T / steps, ys)
    return jacobian, *jax.tree.map(lambda y: y[0], (ys, extras))
