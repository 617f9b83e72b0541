"""Damped Newton iteration on the action, which tells a minimum from a saddle.

The exact Hessian is damped by μ times the kinetic metric γ∫|ẋ|². A path has converged only when
the Newton decrement is negligible and the Hessian is positive definite with μ at its floor.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.bridge.action import COPY_AXES, Action, Curvature, expand
from bridge_numerics.bridge.tridiagonal import solve_definite

RUNNING, MINIMUM, SADDLE, STALLED = range(4)

# The floor admits the zero modes of a continuous symmetry, and no curvature more negative.
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-8, 1e-3, 1e14
_DECREMENT_TOLERANCE = 1e-15
_ROUND_OFF = 1e-13
_INVERSE_ITERATIONS = 30


class Iterate(NamedTuple):
    """Where the iteration stands.

    `settled` records that the last step was negligible, and `indefinite` that some Hessian on the
    way was not positive definite, in which case there may be other minima.
    """

    path: Any
    costate: Any
    cost: Any
    damping: Any
    settled: Any
    indefinite: Any
    status: Any


def begin(paths: np.ndarray) -> Iterate:
    """The iterates that start from `paths`, one for each copy."""
    count = len(paths)
    return Iterate(
        path=paths,
        costate=np.zeros_like(paths),
        cost=np.full(count, np.nan),
        damping=np.full(count, _LEAST_DAMPING),
        settled=np.zeros(count, bool),
        indefinite=np.zeros(count, bool),
        status=np.full(count, RUNNING, np.int32),
    )


@jax.jit
def iterate(action: Action, iterates: Iterate, most: int) -> Iterate:
    """Take up to `most` steps on each copy."""

    def run(inputs: tuple[Array, Array, Iterate]) -> Iterate:
        goal, multipliers, start = inputs
        own = action._replace(goal=goal, multipliers=multipliers)
        return jax.lax.while_loop(
            lambda carry: (carry[1].status == RUNNING) & (carry[0] < most),
            lambda carry: (carry[0] + 1, _step(own, carry[1])),
            (0, start),
        )[1]

    # In turn rather than in lockstep: each copy stops when it is done, and stays in the cache.
    return jax.lax.map(run, (action.goal, action.multipliers, iterates))


def _step(action: Action, now: Iterate) -> Iterate:
    (cost, gradient, costate), hessian = expand(action, now.path)
    span = action.times[-1] - action.times[0]
    scale = jnp.abs(cost) + 1e-6 * jnp.mean(now.path**2, axis=0) @ action.system.weights / span

    def attempt(trial: tuple[Any, ...]) -> tuple[Any, ...]:
        damping, tried, _, indefinite, *_ = trial
        damping = jnp.where(tried, jnp.maximum(4 * damping, _FIRST_DAMPING / 1000), damping)
        damping = jnp.where(tried & (damping < _FIRST_DAMPING), 8 * damping, damping)
        step = -solve_definite(_damped(action, hessian, damping), gradient)
        decrement = -jnp.vdot(gradient, step)
        gain = cost - action.cost(now.path + step)
        accepted = gain >= 0.1 * decrement - _ROUND_OFF * scale
        return damping, True, accepted, indefinite | jnp.isnan(decrement), step, decrement

    relaxed = jnp.where(now.settled, _LEAST_DAMPING, jnp.maximum(now.damping / 8, _LEAST_DAMPING))
    damping, _, accepted, indefinite, step, decrement = jax.lax.while_loop(
        lambda trial: ~trial[2] & (trial[0] < _MOST_DAMPING),
        attempt,
        (relaxed, False, False, now.indefinite, jnp.zeros_like(gradient), jnp.zeros(())),
    )
    settled = decrement * (1 + damping) <= _DECREMENT_TOLERANCE * scale
    status = jnp.select(
        [~accepted, settled & (damping <= _LEAST_DAMPING), settled & now.settled],
        [STALLED, MINIMUM, SADDLE],
        RUNNING,
    ).astype(jnp.int32)
    path = jnp.where(status == RUNNING, now.path + step, now.path)
    return Iterate(path, costate, cost, damping, settled, indefinite, status)


def _stiffness(action: Action) -> Array:
    """The kinetic metric's weight on each step."""
    return action.active[:, None] * action.system.weights / action.dt


def _damped(action: Action, hessian: Curvature, damping: Array) -> Curvature:
    stiffness, free = damping * _stiffness(action), action.free[:, None]
    diagonal = jnp.pad(stiffness, ((0, 1), (0, 0))) + jnp.pad(stiffness, ((1, 0), (0, 0)))
    identity = jnp.eye(stiffness.shape[1])
    return Curvature(
        hessian.diagonal + diagonal[:, :, None] * identity,
        hessian.upper - (free[:-1] * free[1:] * stiffness)[:, :, None] * identity,
    )


@jax.jit
@partial(jax.vmap, in_axes=(COPY_AXES, 0, None))
def leave_saddle(action: Action, now: Iterate, seed: Array) -> Array:
    """The cheapest path along the direction of most negative curvature.

    The direction comes from inverse iteration on `seed`, shifted by the damping that just made
    the Hessian positive definite.
    """
    shifted = _damped(action, expand(action, now.path)[1], now.damping)

    def refine(_: int, direction: Array) -> Array:
        flow = _stiffness(action) * jnp.diff(direction, axis=0)
        weighted = -jnp.diff(jnp.pad(flow, ((1, 1), (0, 0))), axis=0) * action.free[:, None]
        direction = solve_definite(shifted, weighted)
        return direction / jnp.abs(direction).max()

    direction = jax.lax.fori_loop(0, _INVERSE_ITERATIONS, refine, seed * action.free[:, None])
    reach = jnp.maximum(jnp.ptp(now.path, axis=0).max(), 1.0) * 0.5 ** jnp.arange(-2, 22)
    lengths = jnp.concatenate([reach, -reach])
    costs = jax.lax.map(lambda length: action.cost(now.path + length * direction), lengths)
    return now.path + lengths[jnp.nanargmin(costs)] * direction
