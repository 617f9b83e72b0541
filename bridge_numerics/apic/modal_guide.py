"""A guide for many unknowns: one small Riccati equation for each mode.

    f = f*(t) − (G S)ᵀ Bᵀ K(t) B (x − x*(t))/γ,    for the basis B and a block diagonal K

On a grid the feedback costs two transforms. It is optimal if the modes are independent. Otherwise
each mode is given the worst growth and stiffness that its couplings allow, so that the feedback
also holds a path that is unstable only in places.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

from bridge_numerics.apic.guide import StepLaw, forcings_on
from bridge_numerics.apic.modes import Modes, block_product
from bridge_numerics.apic.scheme import Scheme
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.system import Basis
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.riccati import Expansion, Feedback, sweep

# The search for the mean stops when its excess cost is small beside θ, or when it gains little.
_SETTLED, _STALLED, _WINDOW, _MOST_ITERATIONS = 0.1, 2e-3, 5, 60
# A mode is guarded against this many times the r.m.s. of its couplings.
_MARGIN = 2.0


class ModalGuide(NamedTuple):
    """`gain` is K. The noise is narrowed by I + Ĝᵀ Bᵀ `narrowing` B Ĝ, with Ĝ = G S/√γ.

    `log_volume` is the log determinant of a step's spread. It is exact if the modes diagonalise
    A, and otherwise good to `volume_error`, which affects the value alone.
    """

    path: Any
    forcing: Any
    gain: Any
    narrowing: Any
    log_volume: Any
    volume_error: Any
    basis: Basis

    def on_step(self, k: Array, scheme: Scheme, t: Array, dt: Array) -> StepLaw:
        """The law of one copy's forcing on step k."""
        weights, basis, frozen = scheme.system.weights, self.basis, (t + dt / 2, self.path[k])

        def filtered(blocks: Array, x: Array) -> Array:
            costate = basis.backward_covector(block_product(blocks, basis.forward(x)))
            return scheme.best_forcing(*frozen, costate)

        def spread(normal: Array) -> Array:
            white = normal / jnp.sqrt(dt * weights)
            return white - filtered(self.narrowing[k], scheme.push(*frozen, white))

        def mean(x: Array) -> Array:
            return self.forcing[k] + filtered(self.gain[k], x - self.path[k])

        return StepLaw(mean, spread, None, self.log_volume[k])


def modal_guide(
    task: Task, scheme: Scheme, modes: Modes, path: np.ndarray, costate: np.ndarray
) -> ModalGuide:
    """The guide of each copy of `task` about this `path` and its `costate`."""
    margin, identity = _MARGIN * (not modes.local), np.eye(modes.jacobian.blocks.shape[-1])
    growth, hessian = (m.blocks + margin * m.as_blocks(m.rest) for m in modes.operators[:2])
    response, terminal = modes.response.upper, modes.terminal.upper
    least = 1e-12 * response.max()
    root = _of_blocks(lambda a: np.sqrt(np.where(a > least, a, 0.0)), response)
    inverse = _of_blocks(lambda a: np.where(a > least, a, np.inf) ** -0.5, response)
    # The scheme's own step, for variables that are their own modes.
    frozen = (replace(scheme, basis=Basis(), probes=None), task.times, growth, root)
    swept = np.asarray(_sweeps(*frozen, hessian, terminal))
    minimum = np.isfinite(swept).all(axis=(0, 2, 4, 5), keepdims=True)
    if not minimum.all():
        convex = (_of_blocks(lambda w: w.clip(0), each) for each in (hessian, terminal))
        swept = np.where(minimum, swept, _sweeps(*frozen, *convex))
    gain, stiffening = np.nan_to_num(swept, posinf=0, neginf=0)
    narrowing = inverse @ _of_blocks(lambda q: (1 + q) ** -0.5 - 1, stiffening) @ inverse
    logs = [
        np.linalg.slogdet(identity + narrowing @ a)[1] for a in (modes.response.blocks, response)
    ]
    plain = np.log(np.diff(task.times)[:, None] * task.system.weights).sum(axis=1) / 2
    return ModalGuide(
        path[:, :-1],
        np.asarray(forcings_on(scheme, task.times, path, costate)),
        -inverse @ gain,
        narrowing,
        logs[0].sum(axis=2) - plain,
        np.abs(logs[0] - logs[1]).sum(axis=2),
        modes.basis,
    )


def _of_blocks(function: Callable[[np.ndarray], np.ndarray], blocks: np.ndarray) -> np.ndarray:
    """`function` of the symmetric part of each block."""
    if blocks.shape[-1] == 1:
        return function(blocks)
    values, vectors = np.linalg.eigh((blocks + blocks.swapaxes(-1, -2)) / 2)
    return vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2)


@compiled
@partial(jax.vmap, in_axes=(None, None, 0, 0, 0, 0), out_axes=1)
def _sweeps(
    scheme: Scheme, times: Array, growth: Array, root: Array, hessian: Array, terminal: Array
) -> Array:
    """The gain and Q_uu/Δt − I on each step, where a mode obeys ẋ = `growth` x + `root` v."""
    (count, fields, _), dt = terminal.shape, jnp.diff(times)
    zero, identity = jnp.zeros(fields), jnp.eye(2 * fields)

    @partial(jax.vmap, in_axes=(0, 0, None))
    @partial(jax.vmap, in_axes=(None, None, 0), out_axes=2)
    def step(dt: Array, blocks: Array, column: Array) -> Array:
        start, force = jnp.repeat(column, count).reshape(2, -1)
        end = scheme.integrate(lambda _, x: block_product(blocks, x) + force, 0 * dt, dt, start)
        return end.reshape(fields, count).T

    def expand(dt: Array, flow: Array, root: Array, w: Array) -> Any:
        jacobian = jnp.hstack([flow[:, :fields], flow[:, fields:] @ root])
        state, control = identity[:fields], identity[fields:]
        running = (jacobian.T @ w @ jacobian + state.T @ w @ state) / 2
        second = dt * (running + control.T @ control)

        def factors(feedback: Feedback) -> Array:
            stiffening = feedback.root @ feedback.root.T / dt - jnp.eye(fields)
            return jnp.stack([feedback.gain, stiffening])

        return Expansion(jacobian, jnp.zeros(2 * fields), second, zero, zero), factors

    def mode(rows: tuple[Array, ...], end: Array) -> Array:
        return sweep(expand, (dt, *rows), jnp.ones_like(dt), (zero, end)).swapaxes(0, 1)

    return jax.vmap(mode, (1, 0), 2)((step(dt, growth, identity), root, hessian), terminal)


def descended(
    task: Task, scheme: Scheme, guide: ModalGuide, theta: float
) -> tuple[ModalGuide, Any]:
    """`guide`, with its mean made nearly optimal for the sampler's own scheme by L-BFGS.

    The bridge's midpoint rule leaves stiff modes unresolved, so its control is not quite the best
    for this finer scheme. The feedback stays on during the search, which keeps it well conditioned.
    Also gives the mean path and its costate.
    """
    fixed = jax.device_put((scheme, task.times, task.first, guide, task.initial, task.goal))
    costs: list[float] = []

    def follow(flat: np.ndarray) -> Any:
        return jax.device_get(_rollout(*fixed, (flat.reshape(guide.forcing.shape), 0 * guide.path)))

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        (cost, _), (gradient, _) = follow(flat)
        if not np.isfinite(gradient).all():  # Makes the line search retreat.
            return 2 * abs(start) + 1, 0 * flat
        return float(cost.sum()), gradient.ravel()

    def after_iteration(intermediate_result: Any) -> None:
        costs.append(intermediate_result.fun)
        if len(costs) > _WINDOW and costs[-_WINDOW - 1] - costs[-1] < _STALLED * abs(costs[-1]):
            raise StopIteration

    start, best = np.inf, np.zeros(guide.forcing.size)
    start, gradient = objective(best)
    if gradient @ gradient > _SETTLED * theta:
        least = np.sqrt(_SETTLED * theta / best.size)
        options = {"maxiter": _MOST_ITERATIONS, "ftol": 0, "gtol": least}
        best = minimize(
            objective, best, (), "L-BFGS-B", True, callback=after_iteration, options=options
        ).x
    (_, (after, forcing)), (_, costate) = follow(best)
    path = np.concatenate([task.initial[:, None], after], axis=1)
    return guide._replace(path=path[:, :-1], forcing=forcing), (
        path,
        np.insert(costate, 0, costate[:, 0], axis=1),
    )


@compiled
@partial(jax.vmap, in_axes=(None, None, None, 0, 0, 0, 0))
@partial(jax.value_and_grad, argnums=6, has_aux=True)
def _rollout(
    scheme: Scheme,
    times: Array,
    first: Array,
    guide: ModalGuide,
    x: Array,
    goal: Array,
    shifts: Any,
) -> tuple[Array, tuple[Array, Array]]:
    """The noise-free cost, and each step's end and forcing. `shifts` move its normals and end."""

    @jax.checkpoint
    def step(x: Array, k: Array) -> tuple[Array, tuple[Array, ...]]:
        t, dt = times[k], times[k + 1] - times[k]
        law = guide.on_step(k, scheme, t, dt)
        forcing = law.mean(x) + law.spread(shifts[0][k])
        after, cost = scheme.advance(t, dt, x, forcing)
        cost += dt / 2 * scheme.system.weights @ forcing**2
        after = jnp.where(k >= first, after, x) + shifts[1][k]
        return after, (jnp.where(k >= first, cost, 0.0), after, forcing)

    end, (costs, path, forcing) = jax.lax.scan(step, x, jnp.arange(len(times) - 1))
    return costs.sum() + scheme.system.terminal_cost(times[-1], end, goal), (path, forcing)
