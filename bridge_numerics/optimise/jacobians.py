"""Jacobians of gradients, for Newton's method and the guide. Neither's limit depends on them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@dataclass(frozen=True)
class JacobianSettings:
    """When and how to take differences in place of derivatives."""

    # From this many variables, differences run as fast as forward mode and compile much faster.
    smallest_differenced: int = 20
    # The columns that are evaluated at once. More overflow the cache.
    batch: int = 4
    # The step over the size of a variable. It balances truncation against round-off.
    relative_step: float = 2.0**-24


JACOBIAN = JacobianSettings()


def with_jacobian(
    function: Callable[[Array], tuple[Any, Any]], x: Array, typical: Array | None = None
) -> tuple[Any, Any, Any]:
    """For `function`(x) = (y, extra), the Jacobian of y, then y and extra.

    A large model is differenced, to about seven digits. `typical` is then the size of each
    variable, which is by default the mean of all.
    """
    if x.size < JACOBIAN.smallest_differenced:

        def twice(x: Array) -> tuple[Any, Any]:
            values = function(x)
            return values[0], values

        jacobian, values = jax.jacfwd(twice, has_aux=True)(x)
        return jacobian, *values
    size = jnp.abs(x).mean() if typical is None else typical
    steps = JACOBIAN.relative_step * (jnp.abs(x) + jnp.where(size > 0, size, 1.0))
    rows = x.size // JACOBIAN.batch * JACOBIAN.batch + JACOBIAN.batch
    ys, extras = jax.lax.map(
        function, x + jnp.eye(rows, x.size, -1) * steps, batch_size=JACOBIAN.batch
    )
    jacobian = jax.tree.map(lambda y: (y[1 : x.size + 1] - y[0]).T / steps, ys)
    return jacobian, *jax.tree.map(lambda y: y[0], (ys, extras))
