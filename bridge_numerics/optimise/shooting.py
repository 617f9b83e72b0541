"""Newton steps for large states with few or bounded controls, by sweeps: single shooting.

The unknowns are the controls, scaled so that their cost is |c|²/2. The Hessian is then the identity
plus a compact operator, and the iterations do not grow as the grid is refined. Steps are projected,
so bounds on the controls hold exactly. An exact target needs multipliers. The midpoint rule would
let a density's nodes fall below zero, so bounds on the state have them too.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.stiffness import jacobian_sizes
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise import sweeps
from bridge_numerics.optimise.action import Action, Slope, first_copy, midpoints
from bridge_numerics.optimise.lanczos import Lanczos
from bridge_numerics.optimise.repulsion import Repulsion
from bridge_numerics.optimise.settings import NEWTON
from bridge_numerics.optimise.step_solver import (
    Effort,
    Iterate,
    LowestCurvature,
    Request,
    Step,
    StepSolver,
    Watch,
)


@dataclass(frozen=True)
class ShootingSettings:
    """The penalties, and how closely to sweep and to solve."""

    # The steps in one stage. Shooting that needs more is following unstable physics.
    most_steps: int = 300
    # The first penalty on missing an exact target, over M/T. An update then gains three digits.
    end_penalty: float = 1e3
    # A warm start's controls first track its path, under this penalty over M/T².
    tracking_penalty: float = 1e3
    # That stage's tolerance. It need only bring the path into the right valley.
    tracking_tolerance: float = 1e-2
    # That stage's steps. Tracking is nearly linear least squares.
    most_tracking_steps: int = 5
    # With bounds on the state, the first stage's tolerance over the last one's.
    first_shift_tolerance: float = 100.0
    # Each shift of the penalty on those bounds divides the tolerance by this.
    shift_tightening: float = 10.0
    # Shifts in all. Each cuts the depth by the penalty's weight, so a few are enough.
    most_shifts: int = 12
    # Lanczos cuts the residual at least by this factor, and by the root of the excess cost.
    coarsest_accuracy: float = 0.1
    # The finest accuracy over the root of the tolerance. One step then gains all that is left.
    finest_accuracy: float = 30.0
    # A gradient whose square is this fraction of a sufficient gain needs no step at all.
    negligible_gradient: float = 1e-6
    # A gradient whose square is within this multiple of a sufficient gain may be round-off.
    noisy_gradient: float = 200.0
    # It is, if steps are still rejected when they promise this fraction of a sufficient gain.
    noisy_gain: float = 1e-2
    # The relative error of a sweep for a gradient, which is near round-off.
    gradient_precision: float = 1e-12
    # That of a sweep for a product with the Hessian, over the tolerance.
    product_precision: float = 10.0
    # It is never coarser than this, or the Lanczos process would lose its symmetry.
    coarsest_product_precision: float = 1e-5
    # In a vacuum a control is free, so the norm gives its weight this fraction of the mean weight.
    least_weight: float = 0.25


SHOOTING = ShootingSettings()


@dataclass
class Aim:
    """The multiplier of an exact target, and the penalty on leaving the first path."""

    multiplier: np.ndarray
    tracking: float = 0.0


class Shooting(StepSolver):
    """It solves for one copy. An iterate's detail is its `Shot`."""

    has_multipliers = True

    def __init__(self, task: Task, effort: Effort) -> None:
        super().__init__(task, effort)
        self.unit = np.sqrt(self.action.dt * task.system.weights)
        self.limits = [self.unit * x for x in task.system.bounds or (-np.inf, np.inf)]
        self.aim, self.repulsion = Aim(np.zeros(task.initial.size)), Repulsion(task)
        self.held = 1 - task.free[-1]
        if task.region.bounds:  # The penalty has corners, at which convergence is only linear.
            self.tolerance = NEWTON.loose_tolerance

    def start(self, paths: np.ndarray, costate: np.ndarray | None) -> np.ndarray:
        """The controls that `costate` implies, or else none, which will first track `paths`."""
        super().start(paths, costate)
        task, self.tracked = self.task, midpoints(paths[0])
        sizes = jacobian_sizes(task.system, task.start, paths[0, [0, -1]], task.unit)
        self.stiffness = sizes.mean(axis=0)
        if costate is not None:
            self.aim.multiplier = costate[0, -1]
            controls = _optimal(first_copy(self.action), self.tracked, midpoints(costate[0]))
            return (self.unit * np.asarray(controls))[None]
        if self.effort.warm:
            self.aim.tracking = SHOOTING.tracking_penalty / task.duration**2
        return 0 * self.unit[None]

    def begin(self, unknowns: np.ndarray, watch: Watch) -> None:
        self._first_stage(unknowns)

    def next_stage(self) -> bool:
        """Stop tracking, or move the penalty's thresholds until the path keeps its bounds."""
        stage, path = self.stage, self.now.path[0]
        if self.aim.tracking:
            self.aim.tracking = 0.0
            self._first_stage(self.now.unknowns)
            return True
        if self.repulsion.is_inside(path) and stage.tolerance <= self.tolerance:
            return False
        if self.repulsion.shift(path) >= SHOOTING.most_shifts:
            stage.most_steps = 0
        stage.tolerance = max(self.tolerance, stage.tolerance / SHOOTING.shift_tightening)
        self.stand_at(self.now.unknowns)
        return True

    def tighten(self, slope: Slope, factor: float) -> None:
        super().tighten(slope, factor)
        self.aim.multiplier = slope.costate[0, -1] - self.action.dt[-1] / 2 * slope.force[0, -1]

    def evaluate(self, unknowns: np.ndarray, wanted: np.ndarray) -> Iterate:
        action, unknowns = first_copy(self.action), np.clip(unknowns, *self.limits)
        shot = sweeps.Shot(action, self.stiffness, unknowns[0] / self.unit)
        path, running, effort = map(np.asarray, sweeps.forward(shot, self.task.initial[0]))
        miss, apart = self._miss(path), midpoints(path) - self.tracked
        cost = running + np.asarray(_terminal(action, path[-1], path[-1])[0])
        cost += miss @ (self.aim.multiplier + self._penalty * miss / 2)
        cost += self.aim.tracking * np.sum(action.dt * action.metric * apart**2) / 2
        values = np.array([[cost + self.repulsion.value(path)], [cost], [effort]])
        merit, cost, effort = np.where(np.isfinite(values), values, np.inf)
        return Iterate(unknowns, path[None], merit, cost, effort, shot._replace(path=path))

    def moved(self, unknowns: np.ndarray, change: np.ndarray) -> np.ndarray:
        return np.clip(unknowns + change, *self.limits)

    def step(self, request: Request) -> Step:
        enough, nothing = request.enough[0], 0 * self.now.unknowns
        if not request.retry[0]:
            shot, _, gradient = self._swept()
            self._free = self._free_steps(gradient)
            size = np.sum((self._free * gradient) ** 2)
            if not size > SHOOTING.negligible_gradient * enough:
                return Step(nothing, np.zeros(1), np.full(1, size), np.True_)
            self._space = self._lanczos(shot, self._free, self._free * gradient)

        finest = SHOOTING.finest_accuracy * np.sqrt(self.stage.tolerance)
        accuracy = min(max(np.sqrt(request.excess[0]), finest), SHOOTING.coarsest_accuracy)
        try:
            step, gain, whole = self._space.step(request.radius[0], accuracy)
        except FloatingPointError:
            return Step(nothing, np.zeros(1), np.full(1, np.nan), np.False_)
        self.stage.nonconvex |= min(self._space.diagonal) < 0
        change, length = (self._free * step.reshape(self.unit.shape))[None], np.linalg.norm(step)
        # The curvature is about 1, so the slope along a step bounds the gain of a longer one.
        level = 2 * (gain / length) ** 2 <= enough
        noisy = self._space.size**2 <= SHOOTING.noisy_gradient * enough
        noisy &= bool(request.retry[0]) and gain <= SHOOTING.noisy_gain * enough
        cut = not np.array_equal(self.moved(self.now.unknowns, change), self.now.unknowns + change)
        return Step(change, np.full(1, length), np.full(1, gain), whole or level or noisy, cut=cut)

    def lowest_curvature(self, flat: float, accuracy: float, seed: int) -> LowestCurvature:
        shot, _, gradient = self._swept()
        free = self._free_steps(gradient)
        if not free.any():
            return LowestCurvature(None)
        start = (free > 0) * np.random.default_rng(seed).standard_normal(free.shape)
        try:
            value, vector, decided = self._lanczos(shot, free, start).lowest(accuracy)
        except FloatingPointError:
            return LowestCurvature(None, decided=False)
        if value < -flat:
            return LowestCurvature(free * vector.reshape(1, *free.shape))
        return LowestCurvature(None, decided)

    def result(self, converged: bool) -> tuple[np.ndarray, Slope]:
        shot, starts, _ = self._swept()
        path, dt, residual = shot.path.copy(), shot.action.dt, np.zeros_like(starts)
        residual[-1] = self._miss(path) / dt[-1]
        if converged:
            path[-1] -= self._miss(path)
        force = 2 * (starts - shot.costate) / dt
        on_steps = (x[None] for x in (np.zeros_like(path), shot.costate, force, residual))
        return path[None], Slope(self.now.cost, self.now.effort, *on_steps)

    def records(self) -> list[Any]:
        return [self.stage, self.aim, self.repulsion.state]

    def _first_stage(self, unknowns: np.ndarray) -> None:
        stage, tracking = self.stage, bool(self.aim.tracking)
        stage.provisional, stage.tolerance = tracking, self.tolerance
        stage.most_steps = min(self.effort.most, SHOOTING.most_steps)
        self.stand_at(unknowns)
        if tracking:
            stage.tolerance = SHOOTING.tracking_tolerance
            stage.most_steps = SHOOTING.most_tracking_steps
        elif self.task.region.bounds:
            stage.tolerance *= SHOOTING.first_shift_tolerance
            self.repulsion.begin(self.scale.size[0])
            self.stand_at(unknowns)

    @property
    def _penalty(self) -> np.ndarray:
        """The weight on each entry's miss of an exact target."""
        strength = 0.0 if self.aim.tracking else SHOOTING.end_penalty * self.stage.tightening
        return strength * self.held * self.task.metric / self.task.duration

    def _miss(self, path: np.ndarray) -> np.ndarray:
        return self.held * (path[-1] - self.task.ends[0][0])

    def _swept(self) -> tuple[sweeps.Shot, np.ndarray, np.ndarray]:
        """The shot at `now` with its costate, p where each step starts, and the gradient."""
        shot = self.now.detail
        shot = shot._replace(costate=0 * shot.path[1:])
        slopes = sweeps.cost_slopes(shot, shot.path, shot.controls)[0]
        jumps, apart = self.repulsion.gradient(shot.path), midpoints(shot.path) - self.tracked
        jumps[-1] += np.asarray(_terminal(shot.action, shot.path[-1], shot.path[-1])[1])
        jumps[-1] += self.held * self.aim.multiplier + self._penalty * self._miss(shot.path)
        starts, middles, gradient = self._back(
            shot, slopes, apart, jumps, SHOOTING.gradient_precision
        )
        return shot._replace(costate=middles), starts, gradient

    def _lanczos(self, shot: sweeps.Shot, free: np.ndarray, start: np.ndarray) -> Lanczos:
        precision = SHOOTING.product_precision * self.tolerance
        precision = min(precision, SHOOTING.coarsest_product_precision)
        stiffness = self.repulsion.curvature(shot.path)
        stiffness[-1] += self._penalty

        def hessian(vector: np.ndarray) -> np.ndarray:
            self.stage.iterations += 1
            change = free * vector.reshape(free.shape) / self.unit
            moved = np.asarray(sweeps.tangent(shot, change, precision))
            jumps = stiffness * moved[1:]
            jumps[-1] += np.asarray(_terminal(shot.action, shot.path[-1], moved[-1])[2])
            slopes = sweeps.cost_slopes(shot, moved, change)[1]
            return free * self._back(shot, slopes, midpoints(moved), jumps, precision)[2]

        return Lanczos(hessian, start)

    def _back(
        self, shot: sweeps.Shot, slopes: Any, apart: np.ndarray, jumps: np.ndarray, precision: float
    ) -> tuple[np.ndarray, ...]:
        by_state, by_control = map(np.asarray, slopes)
        sources = by_state + self.aim.tracking * shot.action.metric * apart
        *costates, forces = map(np.asarray, sweeps.backward(shot, sources, jumps, precision))
        return *costates, shot.action.dt * (by_control + forces) / self.unit

    def _free_steps(self, gradient: np.ndarray) -> np.ndarray:
        """Each control's step of unit cost at its present weight, or 0 if a bound holds it."""
        scaled, (low, high), shot = self.now.unknowns[0], self.limits, self.now.detail
        held = ((scaled <= low) & (gradient >= 0)) | ((scaled >= high) & (gradient <= 0))
        weights = np.asarray(_weights(shot.action, midpoints(shot.path))) / self.task.system.weights
        channels = self.task.control_channels
        means = np.bincount(channels, weights.mean(axis=0)) / np.bincount(channels)
        weights = np.maximum(weights, SHOOTING.least_weight * means[channels])
        return np.where(held | (weights == 0), 0.0, weights**-0.5)


@compiled
def _weights(action: Action, states: Array) -> Array:
    def weights(t: Array, x: Array) -> Array:
        return action.system.actuation(t, x).weights

    return action.each_step(weights, midpoints(action.times), states)


@compiled
def _terminal(action: Action, x: Array, change: Array) -> tuple[Array, Array, Array]:
    """Ψ, its gradient, and its Hessian times `change`."""
    (value, gradient), (_, bent) = jax.jvp(jax.value_and_grad(action.terminal), (x,), (change,))
    return value, gradient, bent


@compiled
def _optimal(action: Action, states: Array, costates: Array) -> Array:
    def optimal(t: Array, x: Array, p: Array) -> Array:
        return action.system.actuation(t, x).optimal(p)

    return action.each_step(optimal, midpoints(action.times), states, costates)
