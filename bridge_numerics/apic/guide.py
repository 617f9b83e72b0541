"""The guide: a Gaussian law for each step's forcing, from Riccati feedback about a bridge.

    f = u*(t) + K(t) (x − x*(t)) + √θ C(t) ξ,    C Cᵀ = Q_uu⁻¹

It is the exact law of the optimally controlled paths if the problem is linear-quadratic. Any
other guide gives the same limit, at a larger variance.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from bridge_numerics.apic.scheme import Scheme, step_plant, terminal_costs
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import midpoints
from bridge_numerics.optimise.descent import terminal_curvature
from bridge_numerics.optimise.jacobians import with_jacobian
from bridge_numerics.optimise.local import Bridge
from bridge_numerics.optimise.riccati import Expansion, Feedback, sweep

_RIDGES = (0.0, 0.1, 1.0, 10.0, 1e3)
_POWER_ITERATIONS = 20
_STEPS_TO_AN_ANCHOR = 8


class StepLaw(NamedTuple):
    """f = mean(x) + √θ spread(ξ) for a standard normal ξ. `log_volume` is log det `spread`.

    `whiten` inverts `spread`. Only a law that has it can be part of a mixture.
    """

    mean: Callable[[Array], Array]
    spread: Callable[[Array], Array]
    whiten: Callable[[Array], Array] | None
    log_volume: Array


class Guide(NamedTuple):
    """Dense matrices for each copy and step: `gain` is K, `spread` is C, `whitening` is C⁻¹."""

    path: Any
    forcing: Any
    gain: Any
    spread: Any
    whitening: Any
    log_volume: Any

    def on_step(self, k: Array, scheme: Scheme, t: Array, dt: Array) -> StepLaw:
        """The law of one copy's forcing on step k."""
        return StepLaw(
            lambda x: self.forcing[k] + self.gain[k] @ (x - self.path[k]),
            partial(jnp.matmul, self.spread[k]),
            partial(jnp.matmul, self.whitening[k]),
            self.log_volume[k],
        )


def blank_guide(task: Task) -> Guide:
    """Zeros, shaped like a guide of `task`."""
    (copies, d), m = task.initial.shape, len(task.system.weights)
    shapes = ((d,), (m,), (m, d), (m, m), (m, m), ())
    return Guide(*(np.zeros((copies, task.steps, *shape)) for shape in shapes))


@compiled
@partial(jax.vmap, in_axes=(0, None, None, None, 0))
def forcing_of(guide: Any, scheme: Scheme, times: Array, k: Array, x: Array) -> Array:
    """The mean forcing of each copy on step k."""
    return guide.on_step(k, scheme, times[k], times[k + 1] - times[k]).mean(x)


@compiled
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def forcings_on(scheme: Scheme, times: Array, path: Array, costate: Array) -> Array:
    """A bridge's forcing on each step."""
    rows = (midpoints(times), midpoints(path), midpoints(costate))
    return jax.lax.map(lambda row: scheme.best_forcing(*row), rows)


def guide_about(
    task: Task, scheme: Scheme, path: np.ndarray, costate: np.ndarray, loose: bool = False
) -> Guide | None:
    """The guide of each copy about this `path` and its `costate`, unless the sweep breaks down.

    A `loose` one takes second derivatives on a few steps, and interpolates them in time.
    """
    count = max(2, task.steps // _STEPS_TO_AN_ANCHOR)
    centres = task.first + (np.arange(count) + 0.5) / count * (task.steps - task.first)
    anchors = centres.astype(int) if loose else None
    unknown = np.full((*path[:, 1:].shape[:2], len(task.system.weights)), np.nan)
    for ridge in _RIDGES:
        guide = _swept(task, scheme, path, unknown, costate, ridge, anchors)
        if np.isfinite(guide.forcing).all() and np.isfinite(guide.spread).all():
            return guide
    return None


def refined(task: Task, scheme: Scheme, costate: np.ndarray, guide: Guide) -> Guide:
    """`guide` after another Newton step, for each copy whose mean path that makes cheaper.

    With little noise, even a fourth-order error in the mean collapses the weights.
    """
    path, forcing, before = _followed(task, scheme, guide)
    new = _swept(task, scheme, path, forcing, costate, 0.0, None)
    cheaper = _followed(task, scheme, new)[2] <= before
    return Guide(*(np.where(cheaper, a.T, b.T).T for a, b in zip(new, guide, strict=True)))


def _followed(task: Task, scheme: Scheme, guide: Guide) -> tuple[np.ndarray, ...]:
    """The path, the forcing and the cost of each copy that follows `guide` with no noise."""
    path, forcing = np.repeat(task.initial[:, None], task.steps + 1, axis=1), 0 * guide.forcing
    cost = np.zeros(len(path))
    for k in range(task.first, task.steps):
        dt = task.times[k + 1] - task.times[k]
        offset = (path[:, k] - guide.path[:, k])[..., None]
        forcing[:, k] = guide.forcing[:, k] + (guide.gain[:, k] @ offset)[..., 0]
        path[:, k + 1], paid = step_plant(scheme, task.times[k], dt, path[:, k], forcing[:, k])
        cost += dt * forcing[:, k] ** 2 @ task.system.weights / 2 + np.asarray(paid)
    cost += np.asarray(terminal_costs(task.system, task.horizon, path[:, -1], task.goal)[0])
    return path, forcing, cost


def _swept(task: Task, scheme: Scheme, *arrays: Any) -> Guide:
    active = 1.0 * (np.arange(task.steps) >= task.first)
    return Guide(*map(np.asarray, _riccati(scheme, task.times, active, task.goal, *arrays)))


@compiled
@partial(jax.vmap, in_axes=(None, None, None, 0, 0, 0, 0, None, None))
def _riccati(
    scheme: Scheme,
    times: Array,
    active: Array,
    goal: Array,
    path: Array,
    forcing: Array,
    costate: Array,
    ridge: Array,
    anchors: Array | None,
) -> Guide:
    """One Newton step for the sampler's own scheme, taken from `path`.

    The two schemes differ at second order, so the bridge leaves a small defect on each step. The
    recursion carries it, and the guide's mean is then optimal to fourth order. A `ridge` stiffens
    the recursion where it is not positive definite. A `forcing` of NaN stands for the bridge's.
    If there are `anchors`, only those steps are differentiated twice.
    """
    system, size = scheme.system, path.shape[1]
    dts, identity = jnp.diff(times), jnp.eye(size, size + forcing.shape[1])

    def step(k: Array) -> tuple[Callable[[Array], Any], Array]:
        """The map from z = (x, f) to the gradient of ℓ + p·F and to F, and the path's own z."""
        middle = (midpoints(values)[k] for values in (times, path, costate))
        f = jnp.where(jnp.isnan(forcing[k]), scheme.best_forcing(*middle), forcing[k])

        def advance(z: Array) -> tuple[Array, Array]:
            return scheme.advance(times[k], dts[k], z[:size], z[size:])

        def slopes(z: Array) -> Any:
            (end, _), pull_back = jax.vjp(advance, z)
            return (*pull_back((costate[k + 1], jnp.ones(()))), end), None

        return slopes, jnp.append(path[k], f)

    def per_unit_time(k: Array) -> Array:
        second, jacobian = with_jacobian(*step(k))[0]
        return jnp.vstack([second, jacobian - identity]) / dts[k]

    known = None if anchors is None else jax.lax.map(per_unit_time, anchors)

    def expand(k: Array) -> Any:
        slopes, z = step(k)
        if anchors is None or known is None:
            (second, jacobian), (first, end), _ = with_jacobian(slopes, z)
        else:
            place = jnp.interp(k, anchors, jnp.arange(len(known)))
            blend = jnp.tensordot((1 - abs(place - jnp.arange(len(known)))).clip(0), known, 1)
            second, jacobian = dts[k] * blend[:-size], identity + dts[k] * blend[-size:]
            first, end = slopes(z)[0]

        def guide(feedback: Feedback) -> Guide:
            root, f = feedback.root, z[size:]
            spread = solve_triangular(root, jnp.eye(len(f)), lower=True).T
            log_volume = -jnp.log(jnp.diag(root)).sum()
            return Guide(path[k], f + feedback.shift, feedback.gain, spread, root.T, log_volume)

        stiffness = jnp.append(jnp.zeros(size), dts[k] * system.weights)
        second += jnp.diag((1 + ridge) * stiffness)
        defect = end - path[k + 1]
        return Expansion(jacobian, first + stiffness * z, second, costate[k + 1], defect), guide

    def terminal(x: Array) -> tuple[Array, Array]:
        return (jax.grad(system.terminal_cost, 1)(times[-1], x, goal),) * 2

    hessian, gradient = jax.jacfwd(terminal, has_aux=True)(path[-1])
    return sweep(expand, (jnp.arange(len(dts)),), active, (gradient, hessian))


def terminal_stiffness(bridge: Bridge) -> float:
    """The largest eigenvalue of Hess Ψ/γ at the end of `bridge`, by power iteration."""
    direction = np.random.default_rng(0).standard_normal(bridge.path.shape[2])
    for _ in range(_POWER_ITERATIONS):
        image = terminal_curvature(bridge.action, bridge.path[:, -1], direction)
        direction = np.asarray(image).mean(axis=0) / bridge.action.system.weights
        stiffness = float(np.linalg.norm(direction) + np.finfo(float).tiny)
        direction /= stiffness
    return stiffness
