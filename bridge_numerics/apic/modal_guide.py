"""A guide for many unknowns: one scalar Riccati equation for each mode.

    f = f*(t) − (G S)ᵀ Bᵀ K(t) B (x − x*(t))/γ,    for the basis B and a diagonal K

On a grid the feedback costs two transforms. It is optimal if the modes are independent. Otherwise
each mode is given the worst growth and stiffness that its couplings allow, so that the feedback
also holds a path that is unstable only in places.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

from bridge_numerics.apic.guide import StepLaw, forcings_on
from bridge_numerics.apic.modes import Modes
from bridge_numerics.apic.scheme import Scheme
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.actuation import ratio
from bridge_numerics.discretise.system import Basis
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.riccati import Expansion, Feedback, sweep

# The search for the mean stops when its excess cost is small beside θ, or when it gains little.
_SETTLED, _STALLED, _WINDOW, _MOST_ITERATIONS = 0.1, 2e-3, 5, 60
# A mode is guarded against this many times the r.m.s. of its couplings.
_MARGIN = 2.0


class ModalGuide(NamedTuple):
    """`gain` is K. The noise is narrowed by I + Ĝᵀ Bᵀ diag(`narrowing`) B Ĝ, with Ĝ = G S/√γ.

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

        def filtered(factors: Array, x: Array) -> Array:
            return scheme.best_forcing(*frozen, basis.backward(factors * basis.forward(x)))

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
    margin, response = _MARGIN * (not modes.local), modes.response.upper.clip(0)
    response = np.where(response > 1e-12 * response.max(), response, 0.0)
    growth, hessian = (m.diagonal + margin * m.rest for m in (modes.jacobian, modes.hessian))
    # The scheme's own step, for a scalar that is its own mode.
    scalar, terminal = replace(scheme, basis=Basis(), probes=None), modes.terminal.upper
    swept = _sweeps(scalar, task.times, growth, response, hessian, terminal)
    convex = _sweeps(scalar, task.times, growth, response, hessian.clip(0), terminal.clip(0))
    minimum = np.isfinite(swept).all(axis=(0, 2), keepdims=True)
    gain, narrowing = np.nan_to_num(np.where(minimum, swept, convex), posinf=0, neginf=0)
    logs = [np.log1p((narrowing * a).clip(-1 + 1e-12)) for a in (modes.response.diagonal, response)]
    plain = np.log(np.diff(task.times)[:, None] * task.system.weights).sum(axis=1) / 2
    return ModalGuide(
        path[:, :-1],
        np.asarray(forcings_on(scheme, task.times, path, costate)),
        gain,
        narrowing,
        logs[0].sum(axis=2) - plain,
        np.abs(logs[0] - logs[1]).sum(axis=2),
        modes.basis,
    )


@compiled
@partial(jax.vmap, in_axes=(None, None, 0, 0, 0, 0), out_axes=1)
def _sweeps(
    scheme: Scheme, times: Array, growth: Array, response: Array, hessian: Array, terminal: Array
) -> Array:
    """K and the narrowing, (2, steps, d), where each mode obeys ẋ = `growth` x + √`response` v."""
    dt, zero, one = jnp.diff(times), jnp.zeros(1), jnp.ones_like(terminal)

    def step(dt: Array, rate: Array, start: float, force: float) -> Array:
        return scheme.integrate(lambda _, x: rate * x + force, 0 * dt, dt, start * one)

    carried, pushed = (jax.vmap(step, (0, 0, None, None))(dt, growth, s, 1 - s) for s in (1.0, 0.0))

    def expand(dt: Array, carried: Array, pushed: Array, a: Array, w: Array) -> Any:
        jacobian = jnp.stack([carried, pushed * jnp.sqrt(a)])[None]
        running = w / 2 * (jacobian.T @ jacobian + jnp.diag(jnp.array([1.0, 0.0])))
        second = dt * (running + jnp.diag(jnp.array([0.0, 1.0])))

        def factors(feedback: Feedback) -> Array:
            narrowing = ratio(jnp.sqrt(dt) / feedback.root[0, 0] - 1, a)
            return jnp.stack([ratio(-feedback.gain[0, 0], jnp.sqrt(a)), narrowing])

        return Expansion(jacobian, jnp.zeros(2), second, zero, zero), factors

    def mode(rows: tuple[Array, ...], end: Array) -> Array:
        return sweep(expand, (dt, *rows), jnp.ones_like(dt), (zero, end[None, None])).T

    return jax.vmap(mode, (1, 0), 2)((carried, pushed, response, hessian), terminal)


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
    """The cost with no noise, and each step's end and forcing. `shifts` move its normals and end."""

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
