"""Newton steps for large states with few, bounded or general controls, by single shooting.

The unknowns are the controls, scaled so that their cost is |c|²/2. The Hessian is then the identity
plus a compact operator, and the iterations do not grow as the grid is refined. Steps are projected,
so bounds on the controls hold exactly. An exact target needs multipliers. The midpoint rule would
let a density's nodes fall below zero, so bounds on the state have them too.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.stiffness import jacobian_sizes
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise import penalty, sweeps
from bridge_numerics.optimise.action import Action, Slope, first_copy, midpoints
from bridge_numerics.optimise.active_set import free_steps, in_an_orthant
from bridge_numerics.optimise.faces import BoxModel, Face, Map
from bridge_numerics.optimise.lanczos import Lanczos
from bridge_numerics.optimise.nodes import Adjoined
from bridge_numerics.optimise.repulsion import Repulsion
from bridge_numerics.optimise.scale import Scale, scale_of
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
from bridge_numerics.optimise.unknowns import Unknowns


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
    # The tolerance if some unknown has no weight, as the Hessian may then be singular.
    unweighted_tolerance: float = 1e-8
    # A step then has at most this many vectors. More only fit modes that hardly cost anything.
    most_unweighted_vectors: int = 60
    # A stage then has this many products with the Hessian. It needs more to resolve an impulse.
    most_unweighted_iterations: int = 1500
    # Such a search is long after this many products with the Hessian.
    long_iterations: int = 200
    # The least gain that is then worth a step. The steps in time err by far more at a switch.
    long_resolution: float = 1e-6
    # Its test of curvature adds this, and so passes over a smaller negative one.
    unweighted_curvature: float = 1e-3
    # A fit may cost nothing, so its scale is at least this fraction of the first path's.
    least_unweighted_scale: float = 1e-2
    # An unknown recedes if the cost is lower at this multiple of its distance from rest.
    recession: float = 4.0


SHOOTING = ShootingSettings()


@dataclass
class Aim:
    """The multiplier of an exact target, the penalty on leaving the first path, and its scale.

    `earlier_work` is the iterations before the present multipliers.
    """

    multiplier: np.ndarray
    tracking: float = 0.0
    first_scale: float = 0.0
    earlier_work: int = 0


class Shooting(StepSolver):
    """It solves for one copy. An iterate's detail is its `Shot`."""

    has_multipliers = True
    # The model of the last step. Its basis is large, so it is dropped before another is made.
    _model: BoxModel | None = None

    def __init__(self, task: Task, effort: Effort) -> None:
        super().__init__(task, effort)
        self.unknowns = Unknowns(task)
        self.unit, self.limits = self.unknowns.unit, self.unknowns.limits
        self.singular = bool(self.unknowns.unweighted.any())
        if self.singular:
            self.tolerance = max(self.tolerance, SHOOTING.unweighted_tolerance)
        self.aim, self.repulsion = Aim(np.zeros(task.initial.size)), Repulsion(task)
        self.held = 1 - task.free[-1]
        if task.region.bounds:  # The penalty has corners, at which convergence is only linear.
            self.tolerance = NEWTON.loose_tolerance

    @property
    def scale(self) -> Scale:
        least = SHOOTING.least_unweighted_scale * self.aim.first_scale
        return scale_of(self.task, self.now.path, np.abs(self.now.cost) + self.now.effort + least)

    @property
    def controls(self) -> np.ndarray:
        return self.now.detail.controls

    def step_controls(self) -> np.ndarray:
        return self.controls

    def start(
        self, paths: np.ndarray, costate: np.ndarray | None, known: Adjoined | None
    ) -> np.ndarray:
        """The controls that are known or implied, or else none, which will first track `paths`."""
        super().start(paths, costate, known)
        task, self.tracked = self.task, midpoints(paths[0])
        # The ends of a path are its least typical states: a soft target may end in a vacuum.
        self.typical = self.tracked[[task.steps // 4, 3 * task.steps // 4]]
        self.stiffness = self._stiffness(task.system)
        controls: Any = 0.0 if task.system.inputs is None else task.system.inputs.rest
        if costate is not None:
            self.aim.multiplier = costate[0, -1]
        if known is not None:
            controls = known.controls
            if not np.array_equal(known.times, task.times):
                controls = known.controls_at(task.system, midpoints(task.times))
        elif costate is not None and task.system.quadratic:
            controls = _optimal(first_copy(self.action), self.tracked, midpoints(costate[0]))
        elif self.effort.warm:
            self.aim.tracking = SHOOTING.tracking_penalty / task.duration**2
        return self.unknowns.scaled(np.asarray(controls), paths[0, 0])[None, None]

    def rehearse(self, paths: np.ndarray) -> None:
        super().rehearse(paths)
        shot, _, gradient = self._swept()
        self._hessian(shot)[0](gradient)

    def begin(self, unknowns: np.ndarray, watch: Watch) -> None:
        self._first_stage(unknowns)
        self.aim.earlier_work = self.stage.iterations
        if self.singular and not self.aim.first_scale and np.isfinite(self.now.cost[0]):
            inflation = SHOOTING.end_penalty if self.held.any() else 1.0
            self.aim.first_scale = abs(self.now.cost[0]) / inflation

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
        (controls, initial), stiffness = self.unknowns.point(unknowns[0, 0]), self.stiffness
        if not action.system.quadratic:  # An input may be a diffusivity.
            stiffness = self._stiffness(action.system.resting_at(controls.mean(axis=0)))
        shot = sweeps.Shot(action, stiffness, controls)
        path, running, effort = map(np.asarray, sweeps.forward(shot, initial))
        shot = shot._replace(path=path)
        miss, apart = self._miss(path), midpoints(path) - self.tracked
        cost = running + sweeps.ending(shot, path, controls)[0]
        cost += miss @ (self.aim.multiplier + self._end_weights * miss / 2)
        cost += self.aim.tracking * np.sum(action.dt * action.metric * apart**2) / 2
        constraints = None
        if self.penalty:
            constraints = self.penalty.values(path, controls)
            cost += self.penalty.multipliers.cost(constraints)
        values = np.array([[cost + self.repulsion.value(path)], [cost], [effort]])
        merit, cost, effort = np.where(np.isfinite(values), values, np.inf)
        return Iterate(unknowns, path[None], merit, cost, effort, shot, constraints)

    def moved(self, unknowns: np.ndarray, change: np.ndarray) -> np.ndarray:
        return np.clip(unknowns + change, *self.limits)

    def step(self, request: Request) -> Step:
        enough, now, nothing = request.enough[0], self.now.unknowns[0, 0], 0 * self.now.unknowns
        if self._model is None or not request.retry[0]:
            self._model = None
            shot, _, gradient = self._swept()
            gradient, box = in_an_orthant(self.unknowns, self.now, gradient)
            free = free_steps(self.unknowns, self.now, gradient, box)
            size = np.sum((free * gradient) ** 2)
            if not size > SHOOTING.negligible_gradient * enough:
                return Step(nothing, np.zeros(1), np.full(1, size), np.True_)
            limits = box[0] - now, box[1] - now
            self._model = BoxModel(*self._hessian(shot), gradient, free, limits)

        finest = SHOOTING.finest_accuracy * np.sqrt(self.stage.tolerance)
        accuracy = min(max(np.sqrt(request.excess[0]), finest), SHOOTING.coarsest_accuracy)
        most = SHOOTING.most_unweighted_vectors if self.singular else np.inf
        try:
            step = self._model.step(request.radius[0], accuracy, most, self.task.is_general)
        except FloatingPointError:
            return Step(nothing, np.zeros(1), np.full(1, np.nan), np.False_)
        self.stage.nonconvex |= min(self._model.space.diagonal) < 0
        resolution = 0.0
        if self.singular and self.stage.iterations > SHOOTING.long_iterations:
            resolution = SHOOTING.long_resolution
            if self.stage.iterations > self.aim.earlier_work + SHOOTING.most_unweighted_iterations:
                self.stage.most_steps = 0
        # The curvature is about 1, so the slope along a step bounds the gain of a longer one.
        level = 2 * (step.gain / step.length) ** 2 <= max(enough, resolution * self.scale.size[0])
        noisy = self._model.space.size**2 <= SHOOTING.noisy_gradient * enough
        noisy &= bool(request.retry[0]) and step.gain <= SHOOTING.noisy_gain * enough
        # A sparse control stops exactly at zero. Any other aims past the bound that it meets.
        (low, high), change = self._model.limits, step.change.clip(*self._model.limits)
        change = np.where(
            ((change == low) | (change == high)) & (change != -now), 2 * change, change
        )
        length, gain = np.full(1, step.length), np.full(1, step.gain)
        whole = step.whole or level or noisy
        return Step(change[None, None], length, gain, whole, cut=step.cut, resolution=resolution)

    def lowest_curvature(self, flat: float, accuracy: float, seed: int) -> LowestCurvature:
        self._model = None
        shot, _, gradient = self._swept()
        gradient, box = in_an_orthant(self.unknowns, self.now, gradient)
        # A bound on which the cost has no slope does not hold its control.
        free = free_steps(self.unknowns, self.now, np.where(gradient == 0, np.nan, gradient), box)
        if not free.any():
            return LowestCurvature(None)
        start = (free > 0) * np.random.default_rng(seed).standard_normal(free.shape)
        shift = SHOOTING.unweighted_curvature * self.singular
        try:
            face = Face(*self._hessian(shot), free)
            space = Lanczos(lambda vector: face.product(vector) + shift * vector, start)
            value, vector, decided = space.lowest(accuracy)
        except FloatingPointError:
            return LowestCurvature(None, decided=False)
        if value < -flat:
            return LowestCurvature(face.change(vector)[None, None])
        return LowestCurvature(None, decided)

    def recedes(self) -> bool:
        now, scale, (low, high) = self.now, self.scale, self.limits
        moved = now.unknowns[0, 0] - self.unknowns.rest
        endless = self.unknowns.unweighted & np.isinf(np.where(moved > 0, high, low))
        channels = self.unknowns.spread(self.task.control_channels + 1, 0).round()
        for channel in np.unique(channels[endless]):
            sizes = np.abs(moved / self.unit) * (endless & (channels == channel))
            change = (SHOOTING.recession - 1) * moved * (2 * sizes > sizes.max())
            # One that is all but at rest has merely not been found exactly.
            if change @ change > np.sqrt(self.tolerance) * scale.size[0]:
                further = self.evaluate(now.unknowns + change, np.ones(1, bool))
                if further.merit[0] < now.merit[0] - scale.noise[0]:
                    return True
        return False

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
    def _end_weights(self) -> np.ndarray:
        """The weight on each entry's miss of an exact target."""
        strength = 0.0 if self.aim.tracking else SHOOTING.end_penalty * self.stage.tightening
        return strength * self.held * self.task.metric / self.task.duration

    def _miss(self, path: np.ndarray) -> np.ndarray:
        return self.held * (path[-1] - self.task.ends[0][0])

    def _stiffness(self, system: System) -> np.ndarray:
        return jacobian_sizes(system, self.task.start, self.typical, self.task.unit).mean(axis=0)

    def _swept(self) -> tuple[sweeps.Shot, np.ndarray, np.ndarray]:
        """The shot at `now` with its costate, p where each step starts, and the gradient."""
        shot = self.now.detail
        shot = shot._replace(costate=0 * shot.path[1:])
        slopes = sweeps.cost_slopes(shot, shot.path, shot.controls)[0]
        pushes = [sweeps.ending(shot, shot.path, shot.controls)[1]]
        if self.penalty:
            pushes.append(penalty.gradient(self.expansion()))
        jumps, apart = self.repulsion.gradient(shot.path), midpoints(shot.path) - self.tracked
        jumps[-1] += self.held * self.aim.multiplier + self._end_weights * self._miss(shot.path)
        starts, middles, gradient = self._back(
            shot, slopes, apart, jumps, pushes, SHOOTING.gradient_precision
        )
        return shot._replace(costate=middles), starts, gradient

    def _hessian(self, shot: sweeps.Shot) -> tuple[Map, Map]:
        """The Hessian in the unknowns, and the map that smooths steps."""
        precision = SHOOTING.product_precision * self.tolerance
        precision = min(precision, SHOOTING.coarsest_product_precision)
        stiffness = self.repulsion.curvature(shot.path)
        stiffness[-1] += self._end_weights
        expansion = jax.device_put(self.expansion()) if self.penalty else None

        def hessian(vector: np.ndarray) -> np.ndarray:
            self.stage.iterations += 1
            change, start = self.unknowns.parts(vector / self.unit)
            moved = np.asarray(sweeps.tangent(shot, change, start, precision))
            pushes = [sweeps.ending(shot, moved, change)[2]]
            if expansion:
                pushes.append(penalty.product(expansion, moved, change))
            slopes, jumps = sweeps.cost_slopes(shot, moved, change)[1], stiffness * moved[1:]
            return self._back(shot, slopes, midpoints(moved), jumps, pushes, precision)[2]

        return hessian, self.unknowns.smoothing(shot.path[len(shot.path) // 2], hessian)

    def _back(
        self,
        shot: sweeps.Shot,
        slopes: Any,
        apart: np.ndarray,
        jumps: np.ndarray,
        pushes: list[Any],
        precision: float,
    ) -> tuple[np.ndarray, ...]:
        """The costates and the gradient. `pushes` are more gradients in the path and controls."""
        by_state, by_control = map(np.asarray, slopes)
        on_nodes, on_steps = (reduce(np.add, each) for each in zip(*pushes, strict=True))
        sources = by_state + self.aim.tracking * shot.action.metric * apart
        swept = sweeps.backward(shot, sources, jumps + on_nodes[1:], precision)
        starts, middles, forces = map(np.asarray, swept)
        on_steps = on_steps + shot.action.dt * (by_control + forces)
        return starts, middles, self.unknowns.summed(on_steps, starts[0] + on_nodes[0]) / self.unit


@compiled
def _optimal(action: Action, states: Array, costates: Array) -> Array:
    def optimal(t: Array, x: Array, p: Array) -> Array:
        return action.system.actuation(t, x).optimal(p)

    return action.each_step(optimal, midpoints(action.times), states, costates)
