"""Newton steps for small states, by block Cholesky elimination of the exact Hessian.

    (Hessian + μ M) δx = −gradient

M is the kinetic metric of γ∫|ẋ|², which is also the norm of the trust region. The damping μ climbs
a geometric ladder until the matrix is positive definite and the step is within the radius.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import Action, Curvature, Slope, each_copy, expand, unless_past
from bridge_numerics.optimise.descent import BEFORE_CHOLESKY, descend, has_expensive_hessian
from bridge_numerics.optimise.settings import NEWTON, SEARCH
from bridge_numerics.optimise.step_solver import (
    Effort,
    Iterate,
    LowestCurvature,
    Request,
    Step,
    StepSolver,
    Watch,
)
from bridge_numerics.optimise.tridiagonal import solve_definite


@dataclass(frozen=True)
class CholeskySettings:
    """The ladder of dampings, each a multiple of the kinetic metric."""

    # The first rung. It admits the zero modes of a symmetry, and hardly slows Newton's method.
    least_damping: float = 1e-8
    # The last rung. A Hessian that needs more is not finite.
    most_damping: float = 1e14
    # The ratio of one rung to the last, so that a step is at least a quarter of the longest.
    rung: float = 4.0
    # If the first rung fails, the climb goes on from the last step's damping over this.
    relaxation: float = 8.0
    # A correction's least damping. It holds the flat directions of a valley, and frees the rest.
    # Only a step with less damping has moved along such a valley, and is corrected.
    correction_damping: float = 1e-3
    # A Hessian that is indefinite at this damping curves down beyond doubt.
    clearly_concave: float = 0.025
    # There, a gain under this is near enough to a saddle to leave it along its lowest mode.
    near_saddle: float = 1e-4
    # Inverse iterations for that mode. The shift is within one rung, so thirty separate it.
    inverse_iterations: int = 30
    # Where each Hessian is expensive, L-BFGS goes first and Newton's method gets this many steps.
    most_expensive_steps: int = 200
    # Steps in a row that may gain nothing. Bounds on the inputs give the action a corner on each
    # time step, and the search may cross those one by one.
    most_idle_steps: int = 300


CHOLESKY = CholeskySettings()


@dataclass
class Damping:
    """Each copy's damping in its last step."""

    last: np.ndarray


class Metric(NamedTuple):
    """The kinetic metric's weight on each step, and which entries of the path are free."""

    weights: Any
    free: Any


class Rung(NamedTuple):
    """The `change` that a `damping` gives, which is NaN unless the damped Hessian is definite.

    `indefinite` is the greatest damping at which it was not, or 0.
    """

    damping: Any
    indefinite: Any
    change: Any
    length: Any
    gain: Any


class Cholesky(StepSolver):
    """The unknowns are the paths. Each copy that has yet to end is factored in turn."""

    first_radius = NEWTON.largest_radius  # A rejected step costs only another factorisation.
    most_idle_steps = CHOLESKY.most_idle_steps

    def __init__(self, task: Task, effort: Effort) -> None:
        super().__init__(task, effort)
        action, copies = self.action, len(task.initial)
        self.metric = Metric(action.active[:, None] * action.metric / action.dt, action.free)
        self.damping, self.every = Damping(np.zeros(copies)), np.ones(copies, bool)
        if has_expensive_hessian(task):
            self.stage.most_steps = min(effort.most, CHOLESKY.most_expensive_steps)

    def begin(self, unknowns: np.ndarray, watch: Watch) -> None:
        if has_expensive_hessian(self.task):
            unknowns = descend(self.task, self.action, unknowns, BEFORE_CHOLESKY, watch)[0]
        self.stand_at(unknowns)

    def stand_at(self, unknowns: np.ndarray) -> None:
        self._posed = jax.device_put(self.action)
        self._expansion: tuple[Any, np.ndarray, Any] = (None, self.every, None)
        super().stand_at(unknowns)

    def evaluate(self, unknowns: np.ndarray, wanted: np.ndarray) -> Iterate:
        cost, effort = np.asarray(_costs(self._posed, unknowns, wanted)).T
        return Iterate(unknowns, unknowns, cost, cost, effort)

    def step(self, request: Request) -> Step:
        last, wanted = self.damping.last, request.wanted
        first = np.where(request.retry, CHOLESKY.rung * last, CHOLESKY.least_damping)
        derivatives = self._expanded(wanted)
        rung = self._climb(derivatives, wanted, request.radius, first, last / CHOLESKY.relaxation)
        self.damping.last = np.where(wanted, rung.damping, last)
        self.stage.nonconvex |= bool(rung.indefinite.any())
        least_possible = rung.damping <= CHOLESKY.rung * rung.indefinite
        return Step(
            rung.change,
            rung.length,
            rung.gain,
            whole=least_possible | (rung.damping <= SEARCH.flat_curvature),
            concave=rung.indefinite >= SEARCH.flat_curvature,
            resolution=np.where(
                rung.indefinite > CHOLESKY.clearly_concave, CHOLESKY.near_saddle, 0
            ),
        )

    def correction(self, trial: Iterate, radius: np.ndarray, wanted: np.ndarray) -> Step | None:
        least = CHOLESKY.correction_damping
        wanted = wanted & (self.damping.last < least)
        if not wanted.any():
            return None
        rung = self._climb(_expand(self._posed, trial.path, wanted), wanted, radius, least)
        return Step(rung.change, rung.length, rung.gain, whole=False)

    def lowest_curvature(self, flat: float, accuracy: float, seed: int) -> LowestCurvature:
        derivatives = self._expanded(self.every)
        rung = self._climb(derivatives, self.every, np.inf, flat)
        if not np.isfinite(rung.gain).all():
            return LowestCurvature(None, decided=False)
        if not rung.indefinite.any():
            return LowestCurvature(None)
        start = np.random.default_rng(seed).standard_normal(self.now.path.shape).cumsum(axis=1)
        modes = _lowest_modes(self.metric, derivatives[1], rung.damping, start * self.task.unit)
        return LowestCurvature(np.where(rung.indefinite[:, None, None] > 0, modes, 0.0))

    def result(self, converged: bool) -> tuple[np.ndarray, Slope]:
        return self.now.path, Slope(*map(np.asarray, self._expanded(self.every)[0]))

    def records(self) -> list[Any]:
        return [self.stage, self.damping]

    def details(self) -> dict[str, float]:
        return {}

    def _expanded(self, wanted: np.ndarray) -> tuple[Slope, Curvature]:
        """The derivatives at `now`, which a rejected step and the curvature test use again."""
        point, known, derivatives = self._expansion
        if point is not self.now or (wanted & ~known).any():
            derivatives = _expand(self._posed, self.now.path, wanted)
            self._expansion = (self.now, wanted, derivatives)
        return derivatives

    def _climb(
        self,
        derivatives: tuple[Slope, Curvature],
        wanted: np.ndarray,
        radius: Any,
        first: Any,
        second: Any = 0.0,
    ) -> Rung:
        """Try the damping `first`, and then climb from at least `second`."""
        limits = np.column_stack(np.broadcast_arrays(wanted, radius, first, second))
        slope, hessian = derivatives
        return Rung(*map(np.asarray, _ladders(self.metric, hessian, slope.gradient, limits)))


@compiled
@each_copy
def _costs(action: Action, path: Array, wanted: Array) -> Array:
    return unless_past(wanted, action.cost_and_effort, path)


@compiled
@each_copy
def _expand(action: Action, path: Array, wanted: Array) -> tuple[Slope, Curvature]:
    return unless_past(wanted, lambda path: expand(action, path), path)


@compiled
def _ladders(metric: Metric, hessians: Curvature, gradients: Array, limits: Array) -> Rung:
    """It holds nothing of the model, so its compiled code serves every model of this shape."""
    return jax.lax.map(lambda copy: _ladder(metric, *copy), (hessians, gradients, limits))


def _ladder(metric: Metric, hessian: Curvature, gradient: Array, limits: Array) -> Rung:
    wanted, radius, first, second = limits

    def attempt(last: Rung) -> Rung:
        climbed = jnp.maximum(CHOLESKY.rung * last.damping, second)
        damping = jnp.where(last.damping > 0, climbed, first)
        change = -solve_definite(_damped(metric, hessian, damping), gradient)
        length = _length(metric, change)
        gain = (damping * length**2 - jnp.vdot(gradient, change)) / 2
        return Rung(
            damping, jnp.where(jnp.isnan(gain), damping, last.indefinite), change, length, gain
        )

    def fails(last: Rung) -> Array:
        return (wanted > 0) & ~(last.length <= radius) & (last.damping < CHOLESKY.most_damping)

    zero, unknown = jnp.zeros(()), jnp.full((), jnp.nan, gradient.dtype)
    return jax.lax.while_loop(fails, attempt, Rung(zero, zero, 0 * gradient, unknown, unknown))


def _length(metric: Metric, change: Array) -> Array:
    return jnp.sqrt(jnp.sum(metric.weights * jnp.diff(change, axis=0) ** 2))


def _damped(metric: Metric, hessian: Curvature, damping: Array) -> Curvature:
    weights, free = damping * metric.weights, metric.free
    diagonal = jnp.pad(weights, ((0, 1), (0, 0))) + jnp.pad(weights, ((1, 0), (0, 0)))
    identity = jnp.eye(weights.shape[1])
    return Curvature(
        hessian.diagonal + diagonal[:, :, None] * identity,
        hessian.upper - (free[:-1] * free[1:] * weights)[:, :, None] * identity,
    )


@compiled
def _lowest_modes(metric: Metric, hessians: Curvature, dampings: Array, starts: Array) -> Array:
    """Inverse iteration, shifted by the damping that just makes each Hessian positive definite."""

    def mode(hessian: Curvature, damping: Array, start: Array) -> Array:
        shifted = _damped(metric, hessian, damping)

        def refine(_: int, direction: Array) -> Array:
            flow = metric.weights * jnp.diff(direction, axis=0)
            weighted = -jnp.diff(jnp.pad(flow, ((1, 1), (0, 0))), axis=0) * metric.free
            direction = solve_definite(shifted, weighted)
            return direction / _length(metric, direction)

        return jax.lax.fori_loop(0, CHOLESKY.inverse_iterations, refine, start * metric.free)

    return jax.lax.map(lambda copy: mode(*copy), (hessians, dampings, starts))
