"""Products with the action's Hessian, which is never formed.

Hessian = BᵀA⁻¹B + Q,    B = ∂_t − J,    J = ∂²H/∂p∂x,    Q = ∂²H/∂x²
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bridge_numerics.discretise.actuation import LinearMap
from bridge_numerics.optimise.action import Action, midpoints


class Point(NamedTuple):
    """One copy's `path`, with the costate and A⁻¹ on each step."""

    action: Action
    path: Any
    costate: Any
    inverse: LinearMap


def end_curvature(point: Point) -> LinearMap:
    """δx → Hess Ψ δx."""
    return jax.linearize(jax.grad(point.action.terminal), point.path[-1])[1]


def hessian(point: Point) -> LinearMap:
    """The Hessian, on changes of the path that vanish where it is held."""
    action, system, ending = point.action, point.action.system, end_curvature(point)
    here = (midpoints(action.times), midpoints(point.path), point.costate)

    def push(t: Array, x: Array, p: Array, change: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: system.flow(t, x, p), (x,), (change,))[1]

    def pull(t: Array, x: Array, p: Array, change: Array) -> Array:
        return jax.jvp(lambda p: system.flow(t, x, p)[0], (p,), (change,))[1]

    def times(change: Array) -> Array:
        force, rate = action.each_step(push, *here, midpoints(change))
        unmet = rate - jnp.diff(change, axis=0) / action.dt
        costate = jax.vmap(lambda inverse, r: inverse(r))(point.inverse, unmet)
        force += action.each_step(pull, *here, costate)
        return action.on_nodes(force, costate, ending(change[-1]))

    return times
