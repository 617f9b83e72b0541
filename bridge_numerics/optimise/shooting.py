"""The inner solver for large states with few or bounded controls: single shooting.

The unknowns are the controls, scaled so that their cost is |c|²/2. The Hessian is then the identity
plus a compact operator, and the iterations do not grow as the grid is refined. Steps are those of a
projected trust-region Newton method, so bounds hold exactly. An exact target needs multipliers.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.stiffness import jacobian_sizes
from bridge_numerics.optimise import sweeps
from bridge_numerics.optimise.action import Action, Slope, first_copy, midpoints
from bridge_numerics.optimise.inner import InnerSolver, Stationary
from bridge_numerics.optimise.lanczos import Lanczos

# Shares of the cost. The search ends when a whole Newton step would gain less.
_TOLERANCE, _ROUGH_TOLERANCE, _TRACKING_TOLERANCE = 1e-10, 1e-5, 1e-2
_MOST_STEPS, _MOST_TRACKING_STEPS, _MOST_REJECTIONS = 300, 5, 12
# Penalties on missing an exact target and on leaving a first path, in units of metric/T and /T².
_END_PENALTY, _TRACKING_PENALTY = 1e3, 1e3
_LANCZOS_ACCURACY, _FLAT = 1e-4, 1e-5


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
    tracked: Any = 0.0
    tracking = penalty = pull = end_costate = 0.0

    def start(self, action: Action, paths: np.ndarray, costate: np.ndarray | None) -> np.ndarray:
        """The controls that `costate` implies, or else those that follow `paths` fairly well."""
        task, system, action = self.task, self.task.system, first_copy(action)
        self.unit = np.sqrt(action.dt * system.weights)
        self.limits = [self.unit * x for x in system.bounds or (-np.inf, np.inf)]
        self.stiffness = jacobian_sizes(system, task.start, paths[0, [0, -1]]).mean(axis=0)
        self.last_multipliers = action.multipliers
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
        tolerance = _ROUGH_TOLERANCE if self.effort.rough else _TOLERANCE
        converged = self._converge(tolerance, min(self.effort.most, _MOST_STEPS))
        nodes, now = self._costate()[0], self.now
        self.end_costate, residual = nodes[-1], np.zeros_like(nodes[1:])
        residual[-1] = self._miss(now.shot.path) / action.dt[-1]
        force = -np.diff(nodes, axis=0) / action.dt
        slope = Slope(now.cost, now.effort, 0 * nodes, midpoints(nodes), force, residual)
        path = now.shot.path.copy()
        path[-1] -= self._miss(path) * converged
        path, slope = jax.tree.map(lambda x: np.asarray(x)[None], (path, slope))
        return Stationary(path, slope, converged, unknowns=now.scaled[None])

    def negative_curvature(self, action: Action, seed: int) -> np.ndarray | None:
        free = self._free(self._costate()[1])
        if not free.any():
            return None
        start = free * np.random.default_rng(seed).standard_normal(free.shape)
        try:
            value, vector = self._lanczos(free, start).lowest(_LANCZOS_ACCURACY)
        except FloatingPointError:
            return None
        return np.sqrt(self._scale) * vector.reshape(1, *free.shape) if value < -_FLAT else None

    def merit(self, action: Action, scaled: np.ndarray) -> np.ndarray:
        return np.array([self._evaluate(first_copy(action), scaled[0]).cost])

    def moved(self, scaled: np.ndarray, change: np.ndarray) -> np.ndarray:
        return np.clip(scaled + change, *self.limits)

    def details(self) -> dict[str, float]:
        return {"newton_steps": self.steps, "inner_iterations": self.iterations}

    def _converge(self, tolerance: float, most: int) -> bool:
        """Step until a whole Newton step would gain under `tolerance` of the scale."""
        radius, accuracy = 2 * np.sqrt(self._scale), 0.1
        for _ in range(most if np.isfinite(self.now.cost) else 0):
            gradient = self._costate()[1]
            free, enough = self._free(gradient), tolerance * self._scale
            if not np.isfinite(gradient).all() or np.sum(free * gradient**2) <= 1e-6 * enough:
                return bool(np.isfinite(gradient).all())
            space, now = self._lanczos(free, free * gradient), self.now
            self.steps += 1
            for _ in range(_MOST_REJECTIONS):
                try:
                    step, predicted, whole = space.step(radius, accuracy)
                except FloatingPointError:
                    return False
                trial = self._evaluate(now.shot.action, now.scaled + step.reshape(free.shape))
                gain, length = now.cost - trial.cost, float(np.linalg.norm(step))
                if whole and predicted <= enough:
                    self.now = trial if gain > 0 else now
                    return True
                # A step that a bound cuts short owes only a share of its first-order gain.
                cut = np.linalg.norm(trial.scaled - now.scaled) < (1 - 1e-9) * length
                if gain > (1e-4 if cut else 0.1) * predicted:
                    radius = max(radius, 2 * length) if cut or gain > 0.6 * predicted else length
                    break
                radius = length / 4
            else:
                return bool(
                    predicted <= enough and not whole and length < 1e-4 * np.sqrt(self._scale)
                )
            self.now, self.rugged = trial, self.rugged or min(space.diagonal) < 0
            self.report(trial.shot.path[None])
            accuracy = float(np.clip((gain / self._scale) ** 0.5, 1e-3, 0.1))
        return False

    def _evaluate(self, action: Action, scaled: np.ndarray) -> Trial:
        scaled = np.clip(scaled, *self.limits)
        shot = sweeps.Shot(action, self.stiffness, scaled / self.unit)
        path, running, effort = map(np.asarray, sweeps.forward(shot, self.task.initial[0]))
        miss, apart = self._miss(path), midpoints(path) - self.tracked
        cost = running + _terminal(action, path[-1], path[-1])[0]
        cost += miss @ (self.pull + self.penalty * miss / 2)
        cost += self.tracking * np.sum(action.dt * action.metric * apart**2) / 2
        cost = float(cost) if np.isfinite(cost) else np.inf
        return Trial(scaled, shot._replace(path=path), cost, float(effort))

    def _costate(self) -> tuple[np.ndarray, np.ndarray]:
        """The costate at the nodes, and the gradient in the scaled controls."""
        shot = self.now.shot._replace(costate=0 * self.now.shot.path[1:])
        slopes = sweeps.cost_slopes(shot, shot.path, shot.controls)[0]
        end = _terminal(shot.action, shot.path[-1], shot.path[-1])[1]
        end += (1 - shot.action.free[-1]) * self.pull + self.penalty * self._miss(shot.path)
        apart = midpoints(shot.path) - self.tracked
        nodes, gradient = self._swept_back(shot, slopes, apart, end, 1e-12)
        self.now = self.now._replace(shot=shot._replace(costate=midpoints(nodes)))
        return nodes, gradient

    def _lanczos(self, free: np.ndarray, start: np.ndarray) -> Lanczos:
        shot = self.now.shot

        def hessian(vector: np.ndarray) -> np.ndarray:
            self.iterations += 1
            change = vector.reshape(free.shape) / self.unit
            moved = np.asarray(sweeps.tangent(shot, change))
            end = _terminal(shot.action, shot.path[-1], moved[-1])[2]
            end += (1 - shot.action.free[-1]) * self.penalty * moved[-1]
            slopes = sweeps.cost_slopes(shot, moved, change)[1]
            return free * self._swept_back(shot, slopes, midpoints(moved), end, 1e-9)[1]

        return Lanczos(hessian, start)

    def _swept_back(
        self, shot: sweeps.Shot, slopes: Any, apart: np.ndarray, end: Any, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        by_state, by_control = map(np.asarray, slopes)
        sources = by_state + self.tracking * shot.action.metric * apart
        nodes, forces = map(np.asarray, sweeps.backward(shot, sources, np.asarray(end), tolerance))
        return nodes, shot.action.dt * (by_control + forces) / self.unit

    def _free(self, gradient: np.ndarray) -> np.ndarray:
        """Which controls no bound holds."""
        scaled, (low, high) = self.now.scaled, self.limits
        return ~(((scaled <= low) & (gradient >= 0)) | ((scaled >= high) & (gradient <= 0)))

    def _miss(self, path: np.ndarray) -> np.ndarray:
        return (1 - self.task.free[-1]) * (path[-1] - self.task.ends[0][0])

    @property
    def _scale(self) -> float:
        task = self.task
        typical = np.nanmean(self.now.shot.path**2, axis=0) @ task.metric / task.horizon
        return float(self.now.effort + abs(self.now.cost) + 1e-10 * typical + 1e-300)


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
