"""The inner solver for large states with few or bounded controls: single shooting.

The unknowns are the controls, scaled so that their cost is |c|²/2. The Hessian is then the identity
plus a compact operator, and the iterations do not grow as the grid is refined. Steps are those of a
projected trust-region Newton method, so bounds hold exactly. An exact target needs multipliers.
The midpoint rule would let a density's nodes fall below zero, so bounds on the state have them too.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.stiffness import jacobian_sizes
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise import sweeps
from bridge_numerics.optimise.action import Action, Slope, first_copy, midpoints
from bridge_numerics.optimise.inner import InnerSolver, Stationary
from bridge_numerics.optimise.lanczos import Lanczos

# Shares of the cost. The search ends when a whole Newton step would gain less.
_TOLERANCE, _ROUGH_TOLERANCE, _TRACKING_TOLERANCE = 1e-10, 1e-5, 1e-2
_MOST_STEPS, _MOST_TRACKING_STEPS, _LEAST_RADIUS = 300, 5, 1e-3
# Penalties on missing an exact target and on leaving a first path, in units of metric/T and /T².
_END_PENALTY, _TRACKING_PENALTY = 1e3, 1e3
_LANCZOS_ACCURACY = 1e-4
# The state aims to stay this share of the initial state's size inside its bounds.
_MARGIN, _FIRMNESS, _MOST_SHIFTS = 5e-4, 100, 12
# In a vacuum a control is free, so its weight gets this floor, as a share of the mean weight.
_LEAST_WEIGHT = 0.25


class Trial(NamedTuple):
    """Scaled controls, where they lead, and the cost with its penalties."""

    scaled: np.ndarray
    shot: sweeps.Shot
    cost: float
    effort: float


class Shooting(InnerSolver):
    """It solves for one copy. `pull` is the multiplier of an exact target."""

    now: Trial
    steps = iterations = 0
    radius = np.inf
    tracked: Any = 0.0
    tracking = penalty = pull = end_costate = firmness = 0.0

    def start(self, action: Action, paths: np.ndarray, costate: np.ndarray | None) -> np.ndarray:
        """The controls that `costate` implies, or else those that follow `paths` fairly well."""
        task, system, action = self.task, self.task.system, first_copy(action)
        self.unit = np.sqrt(action.dt * system.weights)
        self.limits = [self.unit * x for x in system.bounds or (-np.inf, np.inf)]
        self.stiffness = jacobian_sizes(system, task.start, paths[0, [0, -1]]).mean(axis=0)
        self.last_multipliers, self.thresholds = action.multipliers, _margins(task)
        self.negligible = (
            _ROUGH_TOLERANCE if self.effort.rough or task.region.bounds else _TOLERANCE
        )
        if costate is not None:
            self.pull = costate[0, -1]
            controls = _optimal(action, midpoints(paths[0]), midpoints(costate[0]))
            return (self.unit * np.asarray(controls))[None]
        scaled = np.clip(0 * self.unit, *self.limits)
        if self.effort.warm:
            self.tracked, self.tracking = midpoints(paths[0]), _TRACKING_PENALTY / task.horizon**2
            self.now = self._evaluate(action, scaled)
            self._converge(_TRACKING_TOLERANCE, _MOST_TRACKING_STEPS)
            scaled, self.tracking = self.now.scaled, 0.0
        return scaled[None]

    def minimise(self, action: Action, scaled: np.ndarray) -> Stationary:
        task, action = self.task, first_copy(action)
        if not np.array_equal(action.multipliers, self.last_multipliers):
            self.pull, self.last_multipliers = self.end_costate, action.multipliers
        tightening = task.slack.max() / action.slack.max() if task.slack.any() else 1.0
        self.penalty = _END_PENALTY * tightening * task.metric / task.horizon
        self.now = self._evaluate(action, scaled[0])
        converged = self._converge_inside(min(self.effort.most, _MOST_STEPS))
        starts, now = self._costate()[0], self.now
        middles, residual = now.shot.costate, np.zeros_like(starts)
        self.end_costate = 2 * middles[-1] - starts[-1]
        residual[-1] = self._miss(now.shot.path) / action.dt[-1]
        force = 2 * (starts - middles) / action.dt
        slope = Slope(
            now.cost - self._repulsion(now.shot.path)[0],
            now.effort,
            np.zeros_like(now.shot.path),
            middles,
            force,
            residual,
        )
        path = now.shot.path.copy()
        path[-1] -= self._miss(path) * converged
        path, slope = jax.tree.map(lambda x: np.asarray(x)[None], (path, slope))
        return Stationary(path, slope, converged, unknowns=now.scaled[None])

    def negative_curvature(self, action: Action, seed: int) -> np.ndarray | None:
        free = self._free(self._costate()[1])
        if not free.any():
            return None
        start = (free > 0) * np.random.default_rng(seed).standard_normal(free.shape)
        flat = np.sqrt(self.negligible)
        try:
            value, vector = self._lanczos(free, start).lowest(max(_LANCZOS_ACCURACY, 3 * flat))
        except FloatingPointError:
            return None
        direction = np.sqrt(self._scale) * free * vector.reshape(1, *free.shape)
        return direction if value < -flat else None

    def merit(self, action: Action, scaled: np.ndarray) -> np.ndarray:
        return np.array([self._evaluate(first_copy(action), scaled[0]).cost])

    def moved(self, scaled: np.ndarray, change: np.ndarray) -> np.ndarray:
        return np.clip(scaled + change, *self.limits)

    def details(self) -> dict[str, float]:
        return {"newton_steps": self.steps, "inner_iterations": self.iterations}

    def _converge_inside(self, most: int) -> bool:
        """Converge, and move the penalty's thresholds until the path keeps within the bounds."""
        task = self.task
        if not task.region.bounds:
            return self._converge(self.negligible, most)
        size, tolerance = np.sum(task.initial**2) + 1e-300, 100 * self.negligible
        self.firmness, low, high = self.firmness or _FIRMNESS * self._scale / size, *_margins(task)
        for _ in range(_MOST_SHIFTS):
            self.now = self._evaluate(self.now.shot.action, self.now.scaled)
            if not self._converge(tolerance, most):
                break
            path = self.now.shot.path
            inside = min(gap.min() for gap in task.region.gaps(path[1:])) >= 0
            if inside and tolerance == self.negligible:
                return True
            depth = path[1:] - path[1:].clip(*self.thresholds)
            self.thresholds = [low - depth.clip(None, 0), high - depth.clip(0)]
            tolerance = max(self.negligible, tolerance / 10)
        return False

    def _repulsion(self, path: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The penalty on later nodes beyond the thresholds, and its two derivatives."""
        depth = path[1:] - path[1:].clip(*self.thresholds)
        force = self.firmness * depth
        return np.sum(force * depth) / 2, force, self.firmness * (depth != 0)

    def _converge(self, tolerance: float, most: int) -> bool:
        """Step until a whole Newton step would gain under `tolerance` of the scale."""
        accuracy, radius = 0.1, min(2 * np.sqrt(self._scale), 4 * self.radius)
        for _ in range(most if np.isfinite(self.now.cost) else 0):
            gradient = self._costate()[1]
            free, enough = self._free(gradient), tolerance * self._scale
            if not np.isfinite(gradient).all() or np.sum((free * gradient) ** 2) <= 1e-6 * enough:
                return bool(np.isfinite(gradient).all())
            space, now = self._lanczos(free, free * gradient), self.now
            self.steps += 1
            while True:
                try:
                    step, predicted, whole = space.step(radius, accuracy)
                except FloatingPointError:
                    return False
                change = free * step.reshape(free.shape)
                trial = self._evaluate(now.shot.action, now.scaled + change)
                gain, length = now.cost - trial.cost, float(np.linalg.norm(step))
                if max(predicted, 2 * (predicted / length) ** 2 * (not whole)) <= enough:
                    self.now = trial if gain > 0 else now
                    return True
                # A step that a bound cuts short owes only a share of its first-order gain.
                cut = not np.array_equal(trial.scaled, now.scaled + change)
                if gain > (1e-4 if cut else 0.1) * predicted:
                    radius = max(radius, 2 * length) if cut or gain > 0.6 * predicted else length
                    break
                radius = length / 4
                if radius < _LEAST_RADIUS * np.sqrt(enough):
                    return space.size**2 / 2 <= 100 * enough  # Round-off hides so small a gain.
            self.now, self.rugged = trial, self.rugged or min(space.diagonal) < 0
            self.radius = radius if self.task.region.bounds else np.inf
            self.report(trial.shot.path[None])
            accuracy = float(
                np.clip((gain / self._scale) ** 0.5, min(0.1, 30 * tolerance**0.5), 0.1)
            )
        return False

    def _evaluate(self, action: Action, scaled: np.ndarray) -> Trial:
        scaled = np.clip(scaled, *self.limits)
        shot = sweeps.Shot(action, self.stiffness, scaled / self.unit)
        path, running, effort = map(np.asarray, sweeps.forward(shot, self.task.initial[0]))
        miss, apart = self._miss(path), midpoints(path) - self.tracked
        cost = running + _terminal(action, path[-1], path[-1])[0]
        cost += miss @ (self.pull + self.penalty * miss / 2) + self._repulsion(path)[0]
        cost += self.tracking * np.sum(action.dt * action.metric * apart**2) / 2
        cost = float(cost) if np.isfinite(cost) else np.inf
        return Trial(scaled, shot._replace(path=path), cost, float(effort))

    def _costate(self) -> tuple[np.ndarray, np.ndarray]:
        """The costate at the start of each step, and the gradient in the scaled controls."""
        shot = self.now.shot._replace(costate=0 * self.now.shot.path[1:])
        slopes = sweeps.cost_slopes(shot, shot.path, shot.controls)[0]
        end = _terminal(shot.action, shot.path[-1], shot.path[-1])[1]
        end += (1 - shot.action.free[-1]) * self.pull + self.penalty * self._miss(shot.path)
        jumps, apart = self._repulsion(shot.path)[1], midpoints(shot.path) - self.tracked
        jumps[-1] += end
        starts, middles, gradient = self._swept_back(shot, slopes, apart, jumps, 1e-12)
        self.now = self.now._replace(shot=shot._replace(costate=middles))
        return starts, gradient

    def _lanczos(self, free: np.ndarray, start: np.ndarray) -> Lanczos:
        shot, precision = self.now.shot, min(10 * self.negligible, 1e-5)
        stiffness = self._repulsion(shot.path)[2]
        stiffness[-1] += (1 - shot.action.free[-1]) * self.penalty

        def hessian(vector: np.ndarray) -> np.ndarray:
            self.iterations += 1
            change = free * vector.reshape(free.shape) / self.unit
            moved = np.asarray(sweeps.tangent(shot, change, precision))
            jumps = stiffness * moved[1:]
            jumps[-1] += _terminal(shot.action, shot.path[-1], moved[-1])[2]
            slopes = sweeps.cost_slopes(shot, moved, change)[1]
            return free * self._swept_back(shot, slopes, midpoints(moved), jumps, precision)[2]

        return Lanczos(hessian, start)

    def _swept_back(
        self, shot: sweeps.Shot, slopes: Any, apart: np.ndarray, jumps: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, ...]:
        by_state, by_control = map(np.asarray, slopes)
        sources = by_state + self.tracking * shot.action.metric * apart
        *costates, forces = map(np.asarray, sweeps.backward(shot, sources, jumps, tolerance))
        return *costates, shot.action.dt * (by_control + forces) / self.unit

    def _free(self, gradient: np.ndarray) -> np.ndarray:
        """Each control's step of unit cost at its present weight, or 0 if a bound holds it."""
        scaled, (low, high), shot = self.now.scaled, self.limits, self.now.shot
        held = ((scaled <= low) & (gradient >= 0)) | ((scaled >= high) & (gradient <= 0))
        weights = np.asarray(_weights(shot.action, midpoints(shot.path))) / self.task.system.weights
        return ~held * np.maximum(weights, _LEAST_WEIGHT * weights.mean()) ** -0.5

    def _miss(self, path: np.ndarray) -> np.ndarray:
        return (1 - self.task.free[-1]) * (path[-1] - self.task.ends[0][0])

    @property
    def _scale(self) -> float:
        task = self.task
        typical = np.nanmean(self.now.shot.path**2, axis=0) @ task.metric / task.horizon
        return float(self.now.effort + abs(self.now.cost) + 1e-10 * typical + 1e-300)


def _margins(task: Task) -> list[np.ndarray]:
    """The least and the greatest value that bears no penalty. The margin widens from 0 in time."""
    region, width = task.region, _MARGIN * np.abs(task.initial).max() * task.elapsed[1:]
    count = task.initial.size // len(region.lower)
    return [np.repeat(region.lower, count) + width, np.repeat(region.upper, count) - width]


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
