"""Jacobians of gradients, for Newton's method and the guide. Neither's limit depends on them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_SMALLEST_DIFFERENCED = 20
_RELATIVE_STEP = 2.0**-24


def with_jacobian(function: Callable[[Array], tuple[Any, Any]], x: Array) -> tuple[Any, Any, Any]:
    """For `function`(x) = (y, extra), the Jacobian of y, then y and extra.

    A large model is differenced, to about seven digits: that runs as fast as forward mode and
    compiles in a third of the time.
    """
    if x.size < _SMALLEST_DIFFERENCED:
        jacobian, values = jax.jacfwd(
            lambda x: (lambda both: (both[0], both))(function(x)), has_aux=True
        )(x)
        return jacobian, *values
    size = jnp.abs(x).mean()
    steps = _RELATIVE_STEP * (jnp.abs(x) + jnp.where(size > 0, size, 1.0))
    ys, extras = jax.vmap(function)(x + jnp.eye(x.size + 1, x.size, -1) * steps)
    jacobian = jax.tree.map(lambda y: (y[1:] - y[0]).T / steps, ys)
    return jacobian, *jax.tree.map(lambda y: y[0], (ys, extras))
