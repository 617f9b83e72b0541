"""Bounds on the state in shooting, by Powell's shifted penalty, which is the method of multipliers.

A node pays  weight · depth²/2  for its depth beyond a threshold. After each stage the thresholds
move inward by that depth, until every node is within its bounds.
"""

from dataclasses import dataclass

import numpy as np

from bridge_numerics.discretise.task import Task


@dataclass(frozen=True)
class RepulsionSettings:
    """Both are relative to the size of each field's initial state."""

    # The state aims to end this far inside its bounds, so that a few shifts bring it inside.
    margin: float = 5e-4
    # A depth of that size throughout one node costs this multiple of the scale. A stiffer penalty
    # needs fewer shifts, but more Lanczos iterations.
    weight: float = 100.0


REPULSION = RepulsionSettings()


@dataclass
class Thresholds:
    """The least and the greatest value that bears no penalty, at each node but the first."""

    low: np.ndarray
    high: np.ndarray
    weight: np.ndarray
    shifts: int = 0


class Repulsion:
    """The penalty on a path, (nodes, d). It is zero until it has begun."""

    def __init__(self, task: Task) -> None:
        self.region, self.initial = task.region, task.initial[0]
        self.sizes = task.sizes(task.initial)
        count = task.initial.size // len(self.region.lower)
        margin = REPULSION.margin * self.sizes * task.elapsed[1:]
        self.low = np.repeat(self.region.lower, count) + margin
        self.high = np.repeat(self.region.upper, count) - margin
        self.state = Thresholds(self.low, self.high, np.zeros(task.initial.size))

    def begin(self, scale: float) -> None:
        """Count shifts afresh. The first call sets the weight, from the `scale` of the cost."""
        self.state.shifts = 0
        if not self.state.weight.any():
            filled = max(np.sum((self.initial / self.sizes) ** 2), 1.0)
            self.state.weight = REPULSION.weight * scale / (filled * self.sizes**2)

    def value(self, path: np.ndarray) -> float:
        """The penalty."""
        return float(np.sum(self.state.weight * self._depth(path) ** 2) / 2)

    def gradient(self, path: np.ndarray) -> np.ndarray:
        """Its gradient at each node but the first."""
        return self.state.weight * self._depth(path)

    def curvature(self, path: np.ndarray) -> np.ndarray:
        """Its diagonal Hessian there."""
        return self.state.weight * (self._depth(path) != 0)

    def is_inside(self, path: np.ndarray) -> bool:
        """Whether `path` keeps the true bounds."""
        return all(gap.min() >= 0 for gap in self.region.gaps(path[1:]))

    def shift(self, path: np.ndarray) -> int:
        """Update the multipliers, and return how often that has been done."""
        state, depth = self.state, self._depth(path)
        state.low, state.high = self.low - depth.clip(None, 0), self.high - depth.clip(0)
        state.shifts += 1
        return state.shifts

    def _depth(self, path: np.ndarray) -> np.ndarray:
        return path[1:] - path[1:].clip(self.state.low, self.state.high)
