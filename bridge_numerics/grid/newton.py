"""Trust-region Newton iteration on the action, with a primal-dual barrier at any bounds."""

from collections.abc import Callable

import numpy as np

from bridge_numerics.discretise.grid.admissible import Region, masses
from bridge_numerics.discretise.grid.probing import Linear
from bridge_numerics.grid import krylov, preconditioners
from bridge_numerics.grid.action import Action, Point, dot
from bridge_numerics.grid.krylov import Step, newton_step

_MOST_STEPS = 1500
_MOST_IDLE_STEPS = 10
_MOST_INNER = 1000
_CORRECTIONS, _INNER_IN_A_CORRECTION = 3, 4
# A dear step that gains under this share is the last. It leaves about a hundredth of its gain.
_INNER_IN_A_DEAR_STEP, _DEAR_TOLERANCE = 100, 1e-7
_ROUND_OFF = 1e-13
_PROBE_ACCURACY = 1e-4
# A factorisation in space and time costs as much as this many inner iterations: at least, and for
# each square of the unknowns that must be removed to cut the grid in two.
_INNER_WORTH_FACTORING, _INNER_PER_SQUARED_CUT = 60, 1 / 400
_MOST_FACTOR_WORK = 3e9
_DUAL_SPREAD = 1e3


Solver = Callable[[np.ndarray, float, float, int], Step]


class Search:
    """The search for one local minimum. `barrier` is the weight of −Σ log(distance to a wall)."""

    def __init__(
        self, action: Action, region: Region, path: np.ndarray, report: Callable[[np.ndarray], None]
    ) -> None:
        self.region, self.report = region, report
        self.point = Point(action, path)
        self.barrier, self.radius = 0.0, np.inf
        self.duals: list[np.ndarray] = []
        self.steps = self.inner = 0
        self.factoring = False
        self.first_slack = action.slack.max()
        self._reach: int | None = None

    @property
    def scale(self) -> float:
        """The size against which a change of value is judged. It is positive at zero cost too."""
        point, action = self.point, self.point.action
        price = point.metric.symbol()
        price = price[price > 0].min()
        typical = dot(point.path, point.path) / (price * (action.times[-1] - action.times[0]) ** 2)
        return abs(dot(point.costate, point.rate)) / 2 + abs(point.value) + 1e-10 * typical + 1e-300

    def set_barrier(self, barrier: float) -> None:
        """Change the barrier's weight."""
        self.barrier = barrier
        self.duals = self.duals or [barrier / gap for gap in self._gaps(self.point)]

    def minimise(self, tolerance: float) -> bool:
        """Step until a full Newton step would gain under `tolerance` of the scale."""
        accuracy, idle = 0.3, 0
        while self.steps < _MOST_STEPS:
            scale, gradient = self.scale, self.gradient(self.point)
            if not np.isfinite(gradient).all():
                return False
            self.radius = (
                min(self.radius, 1e3 * np.sqrt(scale)) if self.steps else 2 * np.sqrt(scale)
            )
            solve, price = self._solver(), self._factoring_price()
            step = solve(gradient, self.radius, accuracy, int(min(price, _MOST_INNER)))
            self.steps += 1
            self.factoring |= price < np.inf and step.outcome == krylov.UNFINISHED
            self._advance(step, -dot(gradient, step.change), solve)
            self.report(self.point.path)
            dear = step.iterations > _INNER_IN_A_DEAR_STEP
            enough = max(tolerance, _DEAR_TOLERANCE * dear) * scale
            if step.outcome == krylov.SOLVED and step.gain <= enough:
                return True
            idle = idle + 1 if step.gain <= 100 * _ROUND_OFF * scale else 0
            if idle > _MOST_IDLE_STEPS:
                return False
            accuracy = float(np.clip((step.gain / scale) ** 0.25, 0.1 if dear else 0.02, 0.3))
        return False

    def leave_saddle(self, seed: int) -> bool:
        """Look for negative curvature, and say whether a step along it lowered the value.

        Conjugate gradients cannot shrink a residual's part along a negative eigenvector, so they
        cannot solve for a random right-hand side without meeting one.
        """
        right = np.random.default_rng(seed).standard_normal(self.point.gradient.shape)
        step = self._solver()(right, np.inf, _PROBE_ACCURACY, _MOST_INNER // 3)
        if step.outcome != krylov.CONCAVE:
            return False
        scale, merit = self.scale, self._merit(self.point)
        for length in np.sqrt(scale) * 0.3 ** np.arange(1, 9):
            for sign in (1, -1):
                trial = self._shifted(self.point, sign * length * step.change)
                if self._merit(trial) < merit - 1e3 * _ROUND_OFF * scale:
                    self.point, self.radius = trial, 4 * length
                    return True
        return False

    def gradient(self, point: Point) -> np.ndarray:
        """The gradient of the value and the barrier."""
        gradient = point.gradient.copy()
        for (field, sign, _), gap in zip(self.region.walls, self._gaps(point), strict=True):
            gradient[:, field] -= sign * self.barrier / gap
        return gradient

    def _factoring_price(self) -> float:
        """A sparse factorisation, in inner iterations. It is infinite if in use or unaffordable."""
        steps, _, *grid = self.point.middles.shape
        size = self.point.middles.size
        cut = size / max(steps, *grid)
        dense = self.point.action.equation.value_gradient is not None
        if self.factoring or dense or cut**2 * size > _MOST_FACTOR_WORK:
            return np.inf
        return max(_INNER_WORTH_FACTORING, _INNER_PER_SQUARED_CUT * (cut * (self._reach or 1)) ** 2)

    def _solver(self) -> Solver:
        """A function that finds Newton steps from here, among the paths that keep their masses."""
        point, (curvature, inverse) = self.point, self._model()
        shares = self.region.shares(point.path[point.action.free])
        conserving = self.region.conserved.any()

        def level(force: np.ndarray) -> np.ndarray:
            if conserving:
                force -= np.einsum("kfi,kfi->kf", *map(_flat, (shares, force))).reshape(column)
            return force

        def massless(change: np.ndarray) -> np.ndarray:
            if conserving:
                change -= shares * masses(change)
            return change

        def solve(gradient: np.ndarray, radius: float, accuracy: float, most: int) -> Step:
            operators = (lambda x: level(curvature(x)), lambda x: massless(inverse(x)))
            step = newton_step(level(gradient.copy()), *operators, radius, accuracy, most)
            self.inner += step.iterations
            return step

        column = masses(shares).shape
        return solve

    def _model(self) -> tuple[Linear, Linear]:
        """The Hessian and its preconditioner."""
        point = self.point
        if self._reach is None:
            self._reach = preconditioners.operator_reach(point)
        build = preconditioners.factored if self.factoring else preconditioners.spectral
        if not self.duals:
            return point.curvature, build(point, None, self._reach)
        stiffening = np.zeros_like(point.gradient)
        for wall, gap, dual in zip(self.region.walls, self._gaps(point), self.duals, strict=True):
            stiffening[:, wall[0]] += dual / gap
        return lambda x: point.curvature(x) + stiffening * x, build(point, stiffening, self._reach)

    def _advance(self, step: Step, slope: float, solve: Solver) -> None:
        """Take `step`, or a part of it, and adapt the trust region.

        Stiff physics makes the valley curved and steep. A straight step climbs its side, so a few
        more iterations bring it back to the floor before it is judged.
        """
        merit = self._merit(self.point) + _ROUND_OFF * self.scale
        for share in (1.0, 0.5, 0.2, 0.05):
            trial = self._shifted(self.point, share * step.change)
            predicted = share * slope + share**2 * (step.gain - slope)
            gain = merit - self._merit(trial)
            for _ in range(_CORRECTIONS):
                if not -np.inf < gain < 0.6 * predicted:
                    break
                back = solve(
                    self.gradient(trial), share * step.length / 2, 0.3, _INNER_IN_A_CORRECTION
                )
                corrected = self._shifted(trial, back.change)
                recovered = merit - self._merit(corrected) - gain
                if recovered > 0:
                    trial, gain = corrected, gain + recovered
                if not recovered > 0.1 * predicted - gain:
                    break
            if gain >= 0.1 * predicted:
                if share < 1 or gain < 0.25 * predicted:
                    self.radius = min(share, 0.5) * step.length
                elif gain > 0.6 * predicted:
                    self.radius = max(self.radius, 2 * step.length)
                self._accept(trial)
                return
        self.radius = 0.02 * step.length

    def _accept(self, trial: Point) -> None:
        pairs = zip(self.duals, self._gaps(self.point), self._gaps(trial), strict=True)
        self.duals = [
            np.clip(
                np.maximum((self.barrier - dual * (new - old)) / old, 0.1 * dual),
                self.barrier / new / _DUAL_SPREAD,
                self.barrier / new * _DUAL_SPREAD,
            )
            for dual, old, new in pairs
        ]
        self.point = trial

    def _shifted(self, point: Point, change: np.ndarray) -> Point:
        action, path = point.action, point.path.copy()
        path[action.free] = self.region.moved(path[action.free], change, path[0])
        return Point(action, path)

    def _gaps(self, point: Point) -> list[np.ndarray]:
        return self.region.gaps(point.path[point.action.free])

    def _merit(self, point: Point) -> float:
        gaps = self._gaps(point)
        if any(gap.min() <= 0 for gap in gaps):
            return np.inf
        return point.value - self.barrier * sum(np.log(gap).sum() for gap in gaps)


def _flat(nodes: np.ndarray) -> np.ndarray:
    return nodes.reshape(*nodes.shape[:2], -1)
