"""The guide: a Gaussian law for each step's forcing, from Riccati feedback about a bridge.

    f = u*(t) + K(t) (x − x*(t)) + √θ C(t) ξ,    C Cᵀ = Q_uu⁻¹

It is the exact law of the optimally controlled paths if the problem is linear-quadratic. Any
other guide gives the same limit, at a larger variance.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from bridge_numerics.apic.scheme import advance, step_plant, terminal_costs
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import COPY_AXES, Action, step_controls
from bridge_numerics.optimise.descent import terminal_curvature
from bridge_numerics.optimise.jacobians import with_jacobian
from bridge_numerics.optimise.local import Bridge, is_dense
from bridge_numerics.optimise.riccati import Expansion, Feedback, sweep

_RIDGES = (0.0, 0.1, 1.0, 10.0, 1e3)
_POWER_ITERATIONS = 20


class Guide(NamedTuple):
    """On step k, f = forcing[k] + gain[k] (x − path[k]) + √θ spread[k] ξ for a standard normal ξ.

    `whitening` is the inverse of `spread`, and `log_volume` is log det `spread`. The three
    matrices are stored as diagonals for a system that is too large for dense ones.
    """

    path: Any
    forcing: Any
    gain: Any
    spread: Any
    whitening: Any
    log_volume: Any


def times(matrix: Array, vector: Array) -> Array:
    """A dense or diagonal matrix times a vector."""
    return matrix @ vector if matrix.ndim == 2 else matrix * vector


def blank_guide(task: Task) -> Guide:
    """Zeros, shaped like a guide of `task`."""
    (copies, d), m = task.initial.shape, len(task.system.weights)
    gain, square = ((m, d), (m, m)) if is_dense(task) else ((m,), (m,))
    shapes = ((d,), (m,), gain, square, square, ())
    return Guide(*(np.zeros((copies, task.steps, *shape)) for shape in shapes))


def forcing_of(guide: Guide, k: int, x: np.ndarray) -> np.ndarray:
    """The mean forcing of each copy on step k."""
    path, forcing, gain = (np.asarray(part)[:, k] for part in guide[:3])
    return forcing + (
        (gain @ (x - path)[..., None])[..., 0] if gain.ndim == 3 else gain * (x - path)
    )


def guide_about(task: Task, bridge: Bridge) -> Guide:
    """The guide of each copy of `task`."""
    if is_dense(task):
        unknown = np.full_like(bridge.path[:, 1:], np.nan)
        for ridge in _RIDGES:
            found = _riccati(bridge.action, bridge.path, unknown, bridge.costate, ridge)
            guide = Guide(*map(np.asarray, found))
            if np.isfinite(guide.forcing).all() and np.isfinite(guide.spread).all():
                return guide
    return _isotropic(task, bridge)


def refined(task: Task, bridge: Bridge, guide: Guide) -> Guide:
    """`guide` after another Newton step, for each copy whose mean path that makes cheaper.

    With little noise, even a fourth-order error in the mean collapses the weights.
    """
    if guide.gain.ndim < 4:
        return guide
    path, forcing, before = _followed(task, guide)
    new = Guide(*map(np.asarray, _riccati(bridge.action, path, forcing, bridge.costate, 0.0)))
    cheaper = _followed(task, new)[2] <= before
    return Guide(*(np.where(cheaper, a.T, b.T).T for a, b in zip(new, guide, strict=True)))


def _followed(task: Task, guide: Guide) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The path, the forcing and the cost of each copy that follows `guide` with no noise."""
    path, forcing = np.repeat(task.initial[:, None], task.steps + 1, axis=1), 0 * guide.forcing
    cost = np.zeros(len(path))
    for k in range(task.first, task.steps):
        forcing[:, k] = forcing_of(guide, k, path[:, k])
        path[:, k + 1], paid = step_plant(
            task.system, task.times[k], task.dt, path[:, k], forcing[:, k]
        )
        cost += task.dt * forcing[:, k] ** 2 @ task.system.weights / 2 + np.asarray(paid)
    return (
        path,
        forcing,
        cost + np.asarray(terminal_costs(task.system, task.horizon, path[:, -1], task.goal)[0]),
    )


@compiled
@partial(jax.vmap, in_axes=(COPY_AXES, 0, 0, 0, None))
def _riccati(action: Action, path: Array, forcing: Array, costate: Array, ridge: Array) -> Guide:
    """One Newton step for the sampler's own scheme, taken from `path`.

    The two schemes differ at second order, so the bridge leaves a small defect on each step. The
    recursion carries it, and the guide's mean is then optimal to fourth order. A `ridge` stiffens
    the recursion where it is not positive definite. A `forcing` of NaN stands for the bridge's.
    """
    system, dt, size = action.system, action.dt[-1, 0], path.shape[1]
    stiffness = jnp.append(jnp.zeros(size), dt * system.weights)

    def expand(t: Array, x: Array, after: Array, given: Array, p: Array) -> Any:
        f = action.control(t + dt / 2, (x + after) / 2, (after - x) / dt, 0 * x)
        f = jnp.where(jnp.isnan(given), f, given)

        def slopes(z: Array) -> Any:
            (end, _), pull_back = jax.vjp(lambda z: advance(system, t, dt, z[:size], z[size:]), z)
            return (*pull_back((p, jnp.ones(()))), end), None

        def guide(feedback: Feedback) -> Guide:
            root = feedback.root
            spread = solve_triangular(root, jnp.eye(len(f)), lower=True).T
            log_volume = -jnp.log(jnp.diag(root)).sum()
            return Guide(x, f + feedback.shift, feedback.gain, spread, root.T, log_volume)

        z = jnp.append(x, f)
        (second, jacobian), (first, end), _ = with_jacobian(slopes, z)
        second += jnp.diag((1 + ridge) * stiffness)
        return Expansion(jacobian, first + stiffness * z, second, p, end - after), guide

    def terminal(x: Array) -> tuple[Array, Array]:
        return (jax.grad(action.terminal)(x),) * 2

    hessian, gradient = jax.jacfwd(terminal, has_aux=True)(path[-1])
    steps = (action.times[:-1], path[:-1], path[1:], forcing, costate[1:])
    return sweep(expand, steps, action.active, (gradient, hessian))


def terminal_stiffness(bridge: Bridge) -> float:
    """The largest eigenvalue of Hess Ψ/γ at the end of `bridge`, by power iteration."""
    direction = np.random.default_rng(0).standard_normal(bridge.path.shape[2])
    for _ in range(_POWER_ITERATIONS):
        image = terminal_curvature(bridge.action, bridge.path[:, -1], direction)
        direction = np.asarray(image).mean(axis=0) / bridge.action.system.weights
        stiffness = float(np.linalg.norm(direction) + np.finfo(float).tiny)
        direction /= stiffness
    return stiffness


def _isotropic(task: Task, bridge: Bridge) -> Guide:
    """The feedback of a free system whose terminal cost is as stiff everywhere as Ψ is at most."""
    system, stiffness = task.system, terminal_stiffness(bridge)
    remaining = task.horizon - task.times[:-1, None]
    forcing = system.driven * np.asarray(step_controls(bridge.action, bridge.path))
    gain = -system.driven * stiffness / (1 + stiffness * remaining) * np.ones_like(forcing)
    spread = np.sqrt((1 + task.dt * gain).clip(1e-12) / (task.dt * system.weights))
    return Guide(bridge.path[:, :-1], forcing, gain, spread, 1 / spread, np.log(spread).sum(axis=2))
