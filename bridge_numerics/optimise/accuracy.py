"""How far a discrete optimum's cost is from the continuum's."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.optimise.action import COPY_AXES, Action


@compiled
@partial(jax.vmap, in_axes=(COPY_AXES, 0))
def refined_cost(action: Action, path: Array) -> Array:
    """The cost of `path` on halved steps, with new nodes from cubic interpolation.

    The path is stationary, so this is the finer optimum's cost up to O(Δt⁴), and Richardson's rule
    gives the error of the coarse cost as 4/3 of the difference.
    """
    first, last = jnp.argmax(action.active), len(path) - 3
    bends = jnp.diff(path, 2, axis=0)[jnp.clip(jnp.arange(len(path)) - 1, first, last)]
    middles = (path[1:] + path[:-1]) / 2 - (bends[1:] + bends[:-1]) / 16
    nodes = jnp.stack([path[:-1], middles], axis=1).reshape(-1, path.shape[1])
    finer = action._replace(
        times=jnp.linspace(action.times[0], action.times[-1], 2 * len(path) - 1),
        active=jnp.repeat(action.active, 2),
        penalty=0.0,
        multipliers=jnp.repeat(action.multipliers, 2, axis=0),
    )
    return finer.cost(jnp.concatenate([nodes, path[-1:]]))
