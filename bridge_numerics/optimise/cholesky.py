"""The inner solver for small states: Levenberg-Marquardt steps by block Cholesky elimination.

    (Hessian + μ M) δx = −gradient

The exact Hessian is damped by μ times the kinetic metric M of γ∫|ẋ|². A path has converged only
when the Newton decrement is negligible and the Hessian is positive definite with μ negligible too.

Over a long horizon the time at which a barrier is crossed hardly changes the cost, which leaves a
curved, flat valley. There the iteration may leap uphill, settle back to the floor in a few damped
steps, and keep the result only if it is cheaper.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.optimise.action import Action, Curvature, Slope, each_copy, expand
from bridge_numerics.optimise.descent import descend, is_costly, slopes
from bridge_numerics.optimise.inner import InnerSolver, Stationary
from bridge_numerics.optimise.tridiagonal import solve_definite

RUNNING, MINIMUM, SADDLE, STALLED = range(4)

# Curvature within _FLAT of zero counts as flat: symmetries and long horizons give such modes.
_LEAST_DAMPING, _FLAT, _SETTLING_DAMPING, _MOST_DAMPING = 1e-8, 2e-5, 1e-3, 1e14
# Decrements, as shares of the cost: at a minimum, in a flat valley, and near a stationary path.
_NEGLIGIBLE, _NEGLIGIBLE_IF_FLAT, _SMALL = 1e-15, 1e-10, 1e-4
_HIGHEST_LEAP, _SETTLING_STEPS = 1e-2, 3
_ROUND_OFF = 1e-13
_INVERSE_ITERATIONS, _DESCENT_STEPS = 30, 1000
_SMALLEST_REPORTED = 16


class Iterate(NamedTuple):
    """Where the iteration stands.

    `settled` records that the last step was negligible, and `indefinite` that some Hessian on the
    way was not positive definite, in which case there may be other minima. After a leap,
    `settling` counts the steps left, and `anchor` holds the path, cost and damping before it.
    """

    path: Any
    slope: Any
    damping: Any
    settled: Any
    indefinite: Any
    status: Any
    settling: Any
    anchor: Any


class Cholesky(InnerSolver):
    """The whole iteration runs on the device, for each copy in turn."""

    def minimise(self, action: Action, paths: np.ndarray) -> Stationary:
        costly = is_costly(self.task)
        if costly:
            paths, converged = descend(action, paths, 1e-11, _DESCENT_STEPS, self.report)
            if converged and not self.effort.newton:
                self.last = _begin(paths)
                return Stationary(paths, jax.tree.map(np.asarray, slopes(action, paths)), True)
        # A long solve returns after every step, so that it can report and be interrupted.
        stride = 1 if paths.shape[2] >= _SMALLEST_REPORTED else self.effort.most
        now = _begin(paths)
        for _ in range(self.effort.most // (10 if costly else stride)):
            now = jax.tree.map(np.asarray, iterate(action, now, np.full(len(paths), stride)))
            self.report(now.path)
            if (now.status != RUNNING).all():
                break
        self.last, self.rugged = now, self.rugged or bool(now.indefinite.any())
        saddle = bool((now.status == SADDLE).any())
        return Stationary(now.path, now.slope, saddle or (now.status == MINIMUM).all(), saddle)

    def negative_curvature(self, action: Action, seed: int) -> np.ndarray | None:
        now = self.last
        if not (now.status == SADDLE).any():
            return None
        start = np.random.default_rng(seed).standard_normal(now.path.shape).cumsum(axis=1)
        direction = np.asarray(_lowest_mode(action, now.path, now.damping, start))
        reach = np.ptp(now.path, axis=1).max(axis=1).clip(1.0)
        return np.where(now.status == SADDLE, reach * direction.T, 0).T


def _begin(paths: np.ndarray) -> Iterate:
    """The iterates that start from `paths`, one for each copy."""
    count, steps = len(paths), np.zeros_like(paths[:, 1:])
    unknown = np.full(count, np.nan)
    return Iterate(
        path=paths,
        slope=Slope(unknown, unknown, np.zeros_like(paths), steps, steps, steps),
        damping=np.full(count, _LEAST_DAMPING),
        settled=np.zeros(count, bool),
        indefinite=np.zeros(count, bool),
        status=np.full(count, RUNNING, np.int32),
        settling=np.zeros(count, np.int32),
        anchor=(paths, np.zeros(count), np.zeros(count)),
    )


@compiled
@each_copy
def iterate(action: Action, start: Iterate, most: Array) -> Iterate:
    """Take up to `most` steps."""
    return jax.lax.while_loop(
        lambda carry: (carry[1].status == RUNNING) & (carry[0] < most),
        lambda carry: (carry[0] + 1, _step(action, carry[1])),
        (0, start),
    )[1]


class _Trial(NamedTuple):
    damping: Any
    tried: Any
    accepted: Any
    indefinite: Any
    step: Any
    decrement: Any
    gain: Any


def _search(
    action: Action, now: Iterate, slope: Slope, hessian: Curvature, scale: Array
) -> tuple[_Trial, Array]:
    """Raise the damping until a step goes downhill or may leap. Also returns whether it leaps."""

    def downhill(decrement: Array, gain: Array) -> Array:
        return gain >= 0.1 * decrement - _ROUND_OFF * scale

    def attempt(last: _Trial) -> _Trial:
        growth = jnp.where(last.damping < _SETTLING_DAMPING, 32.0, 4.0)
        damping = last.damping * jnp.where(last.tried, growth, 1.0)
        step = -solve_definite(_damped(action, hessian, damping), slope.gradient)
        decrement = -jnp.vdot(slope.gradient, step)
        gain = slope.cost - action.cost(now.path + step)
        may_leap = (now.settling == 0) & (damping < _SETTLING_DAMPING / 4)
        may_leap &= (decrement < 10 * _SMALL * scale) & (-gain < _HIGHEST_LEAP * scale)
        accepted = downhill(decrement, gain) | may_leap
        indefinite = last.indefinite | jnp.isnan(decrement)
        return _Trial(damping, True, accepted, indefinite, step, decrement, gain)

    relaxed = jnp.where(now.settled, _LEAST_DAMPING, jnp.maximum(now.damping / 8, _LEAST_DAMPING))
    first = jnp.where(now.settling > 0, _SETTLING_DAMPING, relaxed)
    trial = jax.lax.while_loop(
        lambda last: ~last.accepted & (last.damping < _MOST_DAMPING),
        attempt,
        _Trial(first, False, False, False, jnp.zeros_like(now.path), jnp.zeros(()), jnp.zeros(())),
    )
    return trial, ~downhill(trial.decrement, trial.gain)


def _step(action: Action, now: Iterate) -> Iterate:
    slope, hessian = expand(action, now.path)
    span = action.times[-1] - action.times[0]
    scale = jnp.abs(slope.cost) + 1e-6 * jnp.mean(now.path**2, axis=0) @ action.metric / span
    trial, leaps = _search(action, now, slope, hessian, scale)
    share = trial.decrement * (1 + trial.damping) / jnp.maximum(scale, 1e-300)
    steady, flat = now.settling == 0, trial.damping <= _FLAT
    settled = steady & (share <= _NEGLIGIBLE_IF_FLAT)
    minimum = steady & flat & ((share <= _NEGLIGIBLE) | (settled & now.settled))
    curves_down = trial.indefinite & (share <= _SMALL) & (trial.damping > 100 * _SETTLING_DAMPING)
    saddle = steady & ~flat & (curves_down | (settled & now.settled))
    status = jnp.select([~trial.accepted, minimum, saddle], [STALLED, MINIMUM, SADDLE], RUNNING)

    path, damping = now.path + trial.step, trial.damping
    before, before_cost, before_damping = now.anchor
    landed, in_vain = now.settling == 1, slope.cost - trial.gain >= before_cost
    path = jnp.where(landed & in_vain, before, path)
    damping = jnp.where(landed, before_damping * jnp.where(in_vain, 64.0, 1.0), damping)
    here = (now.path, slope.cost, trial.damping)
    return Iterate(
        path=jnp.where(status == RUNNING, path, now.path),
        slope=slope,
        damping=damping,
        settled=settled,
        indefinite=now.indefinite | trial.indefinite,
        status=status.astype(jnp.int32),
        settling=jnp.where(leaps & ~settled, _SETTLING_STEPS, jnp.maximum(now.settling - 1, 0)),
        anchor=jax.tree.map(partial(jnp.where, steady), here, now.anchor),
    )


def _stiffness(action: Action) -> Array:
    """The kinetic metric's weight on each step."""
    return action.active[:, None] * action.metric / action.dt


def _damped(action: Action, hessian: Curvature, damping: Array) -> Curvature:
    stiffness, free = damping * _stiffness(action), action.free
    diagonal = jnp.pad(stiffness, ((0, 1), (0, 0))) + jnp.pad(stiffness, ((1, 0), (0, 0)))
    identity = jnp.eye(stiffness.shape[1])
    return Curvature(
        hessian.diagonal + diagonal[:, :, None] * identity,
        hessian.upper - (free[:-1] * free[1:] * stiffness)[:, :, None] * identity,
    )


@compiled
@each_copy
def _lowest_mode(action: Action, path: Array, damping: Array, start: Array) -> Array:
    """Inverse iteration, shifted by the damping that just made the Hessian positive definite."""
    shifted = _damped(action, expand(action, path)[1], damping)

    def refine(_: int, direction: Array) -> Array:
        flow = _stiffness(action) * jnp.diff(direction, axis=0)
        weighted = -jnp.diff(jnp.pad(flow, ((1, 1), (0, 0))), axis=0) * action.free
        direction = solve_definite(shifted, weighted)
        return direction / jnp.abs(direction).max()

    return jax.lax.fori_loop(0, _INVERSE_ITERATIONS, refine, start * action.free)
