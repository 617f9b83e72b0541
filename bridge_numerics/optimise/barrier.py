"""Bounds on the state, by a primal-dual interior-point method.

The search minimises  cost − μ Σ log(distance to a bound),  and lowers the weight μ in stages. The
barrier raises the cost by at most the duality gap, which is μ times the number of distances. On a
grid each logarithm is weighted by the volume of its cell over the mean, as the cost is.
"""

from dataclasses import dataclass, field

import numpy as np

from bridge_numerics.discretise.task import Task


@dataclass(frozen=True)
class BarrierSettings:
    """The central path. A gap is a fraction of the scale of the cost."""

    # The first gap from a mere guess, which may cross a vacuum at any cost.
    cold_gap: float = 1.0
    # The first gap from a warm start, or from one that is clear of the bounds.
    warm_gap: float = 1e-3
    # One stage's gap over the last one's. A few Newton steps then reach the next centre.
    gap_ratio: float = 0.1
    # Under this gap, which is far below the error of a grid, only cheap stages follow.
    sufficient_gap: float = 1.1e-4
    # The same with a sparse factorisation, which the barrier's stiffness does not trouble.
    sufficient_gap_if_factored: float = 1.1e-6
    # The last gap, which is just above the tolerance of the Newton loop.
    last_gap: float = 1.1e-9
    # A stage is cheap if it took no more CG iterations than about two Newton steps do.
    cheap_iterations: int = 60
    # A path is clear of a bound if its least distance is this fraction of the mean. From the
    # warm gap on, such a path goes straight to the last gap.
    clearance: float = 0.02
    # A stage repeats if the scale fell under this fraction, since its weight was then too great.
    stale_scale: float = 0.3
    # A stage's tolerance over its gap. Its centre is only a start for the next stage.
    centring: float = 0.03
    # No stage has a looser tolerance, or the duals would lose the central path.
    loosest_tolerance: float = 1e-2
    # The last stage's tolerance over its gap, so that the gap bounds the error.
    last_centring: float = 1e-3
    # One step leaves a dual at least this fraction of itself, as it does a distance.
    least_dual_left: float = 0.1
    # A dual stays within this factor of its value on the central path, as in IPOPT.
    dual_spread: float = 1e3


BARRIER = BarrierSettings()


@dataclass
class CentralPath:
    """The barrier's `weight` was set to give this `gap` at this `scale`, after this much `work`."""

    gap: float = 0.0
    scale: float = 0.0
    work: int = 0
    weight: float = 0.0
    is_last: bool = False
    duals: np.ndarray = field(default_factory=lambda: np.zeros(0))


class Barrier:
    """One distance for each free entry of a path, (nodes, d), and each bound on it."""

    def __init__(self, task: Task) -> None:
        region, free = task.region, task.free
        places, movable = region.parts(np.arange(free.size).reshape(free.shape)), region.parts(free)
        rows = [places[:, part][movable[:, part] > 0] for part, _, _ in region.bounds]
        self.bound = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
        _, self.signs, self.levels = np.array(region.bounds)[self.bound].T
        self.places, self.shape, self.state = np.concatenate(rows), free.shape, CentralPath()
        self.volumes = task.relative_volumes[self.places % free.shape[1]]

    @property
    def weights(self) -> np.ndarray:
        """The weight of each logarithm."""
        return self.state.weight * self.volumes

    @property
    def duality_gap(self) -> float:
        """The most by which the barrier raises the cost."""
        return self.state.weight * len(self.places)

    def distances(self, path: np.ndarray) -> np.ndarray:
        """How far inside its bound each entry is."""
        return self.signs * (path.ravel()[self.places] - self.levels)

    def value(self, path: np.ndarray) -> float:
        """The barrier, which is infinite beyond a bound."""
        distances = self.distances(path)
        return -np.sum(self.weights * np.log(distances)) if distances.min() > 0 else np.inf

    def gradient(self, path: np.ndarray) -> np.ndarray:
        """Its gradient, shaped as the path."""
        return self._scattered(-self.weights * self.signs / self.distances(path))

    def curvature(self, path: np.ndarray) -> np.ndarray:
        """Its diagonal Hessian, in the primal-dual form."""
        return self._scattered(self.state.duals / self.distances(path))

    def follow(self, before: np.ndarray, after: np.ndarray) -> None:
        """Take the Newton step of the duals that goes with this step of the path."""
        state, old, new = self.state, self.distances(before), self.distances(after)
        duals = (self.weights - state.duals * (new - old)) / old
        duals, central = (
            np.maximum(duals, BARRIER.least_dual_left * state.duals),
            self.weights / new,
        )
        state.duals = np.clip(duals, central / BARRIER.dual_spread, central * BARRIER.dual_spread)

    def first_stage(self, path: np.ndarray, scale: float, warm: bool) -> float:
        """Set the first weight, and return the tolerance that suits it."""
        gap = BARRIER.warm_gap if warm or self._is_clear(path) else BARRIER.cold_gap
        tolerance = self._set(gap, scale)
        self.state.duals = self.weights / self.distances(path)
        return tolerance

    def next_stage(self, path: np.ndarray, scale: float, work: int, factored: bool) -> float:
        """Lower the weight or else make it the last, and return the tolerance that suits it."""
        state = self.state
        if scale < BARRIER.stale_scale * state.scale:
            return self._set(state.gap, scale)
        cheap, state.work = work - state.work <= BARRIER.cheap_iterations, work
        sufficient = BARRIER.sufficient_gap_if_factored if factored else BARRIER.sufficient_gap
        if state.gap <= BARRIER.last_gap or (state.gap <= sufficient and not cheap):
            state.is_last = True
            return BARRIER.last_centring * state.gap
        if state.gap < 2 * BARRIER.warm_gap and self._is_clear(path):
            return self._set(BARRIER.last_gap, scale)
        return self._set(state.gap * BARRIER.gap_ratio, scale)

    def _set(self, gap: float, scale: float) -> float:
        state = self.state
        state.gap, state.scale, state.weight = gap, scale, gap * scale / len(self.places)
        return min(BARRIER.centring * gap, BARRIER.loosest_tolerance)

    def _is_clear(self, path: np.ndarray) -> bool:
        distances = self.distances(path)
        each = (distances[self.bound == bound] for bound in np.unique(self.bound))
        return all(values.min() > BARRIER.clearance * values.mean() for values in each)

    def _scattered(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.places, values, np.prod(self.shape)).reshape(self.shape)
