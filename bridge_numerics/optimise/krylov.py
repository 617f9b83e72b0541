"""The inner solver for large states: trust-region Newton steps by conjugate gradients.

Bounds on the state are kept by a primal-dual interior-point method: the search minimises
cost − μ Σ log(distance to a bound), and lowers the barrier's weight μ in stages.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from bridge_numerics.compiling import compiled_by_size
from bridge_numerics.optimise import conjugate_gradients as cg
from bridge_numerics.optimise import preconditioners
from bridge_numerics.optimise.action import Action, Slope, first_copy, slope
from bridge_numerics.optimise.descent import descend, is_costly
from bridge_numerics.optimise.hessian import Assembled, Point, linearised
from bridge_numerics.optimise.inner import InnerSolver, Stationary

# Shares of the cost. The search ends when a whole Newton step would gain less.
_TOLERANCE, _ROUGH_TOLERANCE, _ROUND_OFF = 1e-11, 1e-5, 1e-13
# It also ends when a step needs over 100 CG iterations and lowers the cost by under 1e-7 of it.
_MANY_ITERATIONS, _EXPENSIVE_TOLERANCE = 100, 1e-7
# With many unknowns, and after many iterations in all, it ends at a gain that is still far under
# the error of the grid.
_MANY_UNKNOWNS, _LONG_SEARCH, _LARGE_TOLERANCE = 50_000, 300, 1e-5
_MOST_IDLE_STEPS, _DESCENT_STEPS = 10, 5000
_CORRECTIONS, _ITERATIONS_IN_A_CORRECTION = 3, 4
# A factorisation in space and time costs as much as this many CG iterations: at least, and for
# each square of the unknowns that must be removed to cut the grid in two.
_ITERATIONS_WORTH_FACTORING, _ITERATIONS_PER_SQUARED_CUT, _MOST_FACTOR_WORK = 60, 1 / 400, 3e9
# The barrier raises the cost by at most the duality gap, a share of the cost that falls in stages.
_FIRST_GAP, _GAP_RATIO, _SUFFICIENT_GAP, _LAST_GAP = 1.0, 0.1, 1.1e-4, 1.1e-9
_ITERATIONS_IN_A_CHEAP_STAGE, _DUAL_SPREAD = 60, 1e3
_FLAT, _LANCZOS_STEPS = 1e-5, 300

_slope = compiled_by_size(slope)


class Trial(NamedTuple):
    """A path that has been evaluated, and the distances of its free entries from each bound."""

    point: Point
    slope: Slope
    gaps: list[np.ndarray]


class Krylov(InnerSolver):
    """It solves for one copy."""

    now: Trial
    barrier, radius, tolerance = 0.0, np.inf, 0.0
    steps = iterations = 0
    factoring = False

    def minimise(self, action: Action, paths: np.ndarray) -> Stationary:
        if is_costly(self.task):
            paths, _ = descend(action, paths, 1e-10, _DESCENT_STEPS, self.report)
        self.now, self.radius = self._evaluate(first_copy(action), paths[0]), np.inf
        converged = bool(np.isfinite(self.now.slope.cost))
        if converged and not self.tolerance:
            self.duals: list[np.ndarray] = []
            self.sparsity = self.task.space.stencil
            tolerance = self._lower_barrier() if self.now.gaps else _TOLERANCE
            self.tolerance = max(tolerance, _ROUGH_TOLERANCE * self.effort.rough)
        converged = converged and self._converge(self.tolerance)
        found = (self.now.point.path, self.now.slope._replace(gradient=self._gradient(self.now)))
        path, found_slope = jax.tree.map(lambda x: x[None], found)
        return Stationary(path, found_slope, converged)

    def negative_curvature(self, action: Action, seed: int) -> np.ndarray | None:
        start = action.free * np.random.default_rng(seed).standard_normal(action.free.shape)
        most = _LANCZOS_STEPS // (1 + self._is_long)
        direction, count = cg.lowest_curvature(*self._model(), start, -_FLAT, most)
        self.iterations += count
        return None if direction is None else np.sqrt(self._scale) * direction[None]

    def merit(self, action: Action, paths: np.ndarray) -> np.ndarray:
        return np.array([self._merit(self._evaluate(first_copy(action), paths[0]))])

    def moved(self, paths: np.ndarray, change: np.ndarray) -> np.ndarray:
        return np.where(self.task.free, self.task.region.moved(paths[0], change[0]), paths)

    def details(self) -> dict[str, float]:
        gap = self.barrier * sum(gap.size for gap in self.now.gaps)
        counts = {"newton_steps": self.steps, "inner_iterations": self.iterations}
        return counts | ({"barrier_gap": gap} if gap else {})

    def _lower_barrier(self) -> float:
        """Follow the central path, and return the tolerance that suits its end.

        Beyond a sufficient gap, it goes on only while the stages are cheap.
        """

        def is_clear() -> bool:
            return all(gap.min() > 0.02 * gap.mean() for gap in self.now.gaps)

        gap = _FIRST_GAP * (_GAP_RATIO**3 if self.effort.warm or is_clear() else 1)
        while True:
            before, scale = self.iterations, np.inf
            # The cost of a first path through a vacuum is no guide, so a stage repeats as it falls.
            while self._scale < 0.3 * scale:
                scale = self._scale
                self.barrier = gap * scale / sum(gap.size for gap in self.now.gaps)
                self.duals = self.duals or [self.barrier / gap for gap in self.now.gaps]
                if not self._converge(min(0.03 * gap, 1e-2)):
                    return _TOLERANCE
            cheap = self.iterations - before <= _ITERATIONS_IN_A_CHEAP_STAGE
            sufficient = _SUFFICIENT_GAP * (1e-2 if self.factoring else 1)
            if gap <= _LAST_GAP or (gap <= sufficient and not cheap):
                return max(_TOLERANCE, 1e-3 * gap)
            gap = _LAST_GAP if gap < _FIRST_GAP / 500 and is_clear() else gap * _GAP_RATIO

    def _converge(self, tolerance: float) -> bool:
        """Step until a whole Newton step would gain under `tolerance` of the scale."""
        accuracy, idle = 0.3, 0
        while self.steps < self.effort.most:
            scale, gradient = self._scale, self._gradient(self.now)
            if not np.isfinite(gradient).all():
                return False
            self.radius = min(self.radius, (1e3 if self.steps else 2) * np.sqrt(scale))
            model, worth = self._model(), self._factoring_work()

            def solve(force: np.ndarray, *settings: float, model: Any = model) -> cg.Progress:
                step = cg.solve(model[0], model[1], -force, cg.Settings(*settings))
                self.iterations += int(step.iterations)
                return step

            step = solve(gradient, self.radius, accuracy, min(worth, cg.MOST_ITERATIONS))
            self.steps += 1
            self.factoring |= worth < np.inf and step.outcome == cg.UNFINISHED
            self.rugged |= bool(step.outcome == cg.CONCAVE)
            self._advance(step, -float(np.sum(gradient * step.change)), solve)
            self.report(self.now.point.path[None])
            expensive = step.iterations > _MANY_ITERATIONS
            least = _LARGE_TOLERANCE * self._is_long
            enough = max(tolerance, _EXPENSIVE_TOLERANCE * expensive, least) * scale
            if step.outcome == cg.SOLVED and step.gain <= enough:
                return True
            idle = idle + 1 if step.gain <= 100 * _ROUND_OFF * scale else 0
            if idle > _MOST_IDLE_STEPS:
                return False
            finest = 0.1 if expensive or self._is_long else 0.02
            accuracy = float(np.clip((step.gain / scale) ** 0.25, finest, 0.3))
        return False

    def _advance(self, step: cg.Progress, descent: float, solve: Callable[..., Any]) -> None:
        """Take `step`, or a part of it, and adapt the trust region.

        Stiff physics makes the valley curved and steep. A straight step climbs its side, so a few
        more iterations, a second-order correction, bring it back to the floor before it is judged.
        """
        merit, length = self._merit(self.now) + _ROUND_OFF * self._scale, np.sqrt(step.length2)
        for share in (1.0, 0.5, 0.2, 0.05):
            trial = self._shifted(self.now, share * step.change)
            predicted = share * descent + share**2 * (step.gain - descent)
            gain = merit - self._merit(trial)
            for _ in range(_CORRECTIONS):
                if not -np.inf < gain < 0.6 * predicted:
                    break
                settings = (share * length / 2, 0.3, _ITERATIONS_IN_A_CORRECTION)
                corrected = self._shifted(trial, solve(self._gradient(trial), *settings).change)
                recovered = merit - self._merit(corrected) - gain
                if recovered > 0:
                    trial, gain = corrected, gain + recovered
                if not recovered > 0.1 * predicted - gain:
                    break
            if gain >= 0.1 * predicted:
                if share < 1 or gain < 0.25 * predicted:
                    self.radius = min(share, 0.5) * length
                elif gain > 0.6 * predicted:
                    self.radius = max(self.radius, 2 * length)
                self._accept(trial)
                return
        self.radius = 0.02 * length

    def _accept(self, trial: Trial) -> None:
        self.duals = [
            np.clip(
                np.maximum((self.barrier - dual * (new - old)) / old, 0.1 * dual),
                self.barrier / new / _DUAL_SPREAD,
                self.barrier / new * _DUAL_SPREAD,
            )
            for dual, old, new in zip(self.duals, self.now.gaps, trial.gaps, strict=True)
        ]
        self.now = trial

    def _model(self) -> tuple[cg.Model, Any]:
        """The quadratic model about the present path, and its preconditioner."""
        task, point, stiffening, shares = self.task, self.now.point, None, None
        if self.duals:
            stiffening = self._scattered(list(map(np.divide, self.duals, self.now.gaps)), False)
        if task.region.conserved.any():
            shares = task.region.shares(point.path) * task.region.parts(point.action.free)
        hessian = linearised(point, self.sparsity)
        self.sparsity = hessian.jacobian.sparsity if isinstance(hessian, Assembled) else None
        if self.factoring and isinstance(hessian, Assembled):
            inverse: Any = preconditioners.factored(point, hessian, stiffening)
        else:
            inverse = preconditioners.spectral(point, hessian, stiffening)
        return cg.Model(hessian, stiffening, shares), inverse

    def _factoring_work(self) -> float:
        """A sparse factorisation, in CG iterations. It is infinite if in use or unaffordable."""
        sparsity, (steps, size) = self.sparsity, self.now.slope.costate.shape
        if self.factoring or sparsity is None:
            return np.inf
        cut = steps * size / max(steps, *sparsity.shape)
        if cut**2 * steps * size > _MOST_FACTOR_WORK or sparsity.radius is None:
            return np.inf
        work = _ITERATIONS_PER_SQUARED_CUT * (cut * sparsity.radius) ** 2
        return max(_ITERATIONS_WORTH_FACTORING, work)

    @property
    def _is_long(self) -> bool:
        return self.now.point.path.size >= _MANY_UNKNOWNS and self.iterations > _LONG_SEARCH

    @property
    def _scale(self) -> float:
        """The size against which a change of cost is judged. It is positive at zero cost too."""
        point, slope = self.now.point, self.now.slope
        typical = np.mean(point.path**2, axis=0) @ point.action.metric / np.ptp(point.action.times)
        return float(slope.effort + abs(slope.cost) + 1e-10 * typical + 1e-300)

    def _evaluate(self, action: Action, path: np.ndarray) -> Trial:
        found, inverse = _slope(action, path)
        point, gaps = Point(action, path, found.costate, inverse), self.task.region.gaps(path)
        pairs = zip(gaps, self._movable(action), strict=True)
        return Trial(point, Slope(*map(np.asarray, found)), [gap[free] for gap, free in pairs])

    def _shifted(self, trial: Trial, change: np.ndarray) -> Trial:
        return self._evaluate(
            trial.point.action, self.moved(trial.point.path[None], change[None])[0]
        )

    def _merit(self, trial: Trial) -> float:
        if not np.isfinite(trial.slope.cost) or any(gap.min() <= 0 for gap in trial.gaps):
            return np.inf
        return float(trial.slope.cost - self.barrier * sum(np.log(gap).sum() for gap in trial.gaps))

    def _gradient(self, trial: Trial) -> np.ndarray:
        if not self.barrier:
            return trial.slope.gradient
        return trial.slope.gradient - self._scattered([self.barrier / g for g in trial.gaps], True)

    def _movable(self, action: Action) -> list[np.ndarray]:
        """For each bound, which entries of its part are free."""
        region = self.task.region
        return [region.parts(action.free)[:, part] > 0 for part, _, _ in region.bounds]

    def _scattered(self, values: list[np.ndarray], signed: bool) -> np.ndarray:
        """The sum, shaped as a path, of one value for each gap."""
        action, region = self.now.point.action, self.task.region
        total = np.zeros_like(action.free)
        rows = zip(region.bounds, self._movable(action), values, strict=True)
        for (part, sign, _), free, value in rows:
            region.parts(total)[:, part][free] += sign * value if signed else value
        return total
