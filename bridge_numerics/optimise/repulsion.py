"""The range in which a model holds, such as that of a density, by multipliers in shooting.

The constraints lie a margin inside the bounds and have fixed weights, so a few updates bring every
node strictly inside. Stated constraints have no margin, and must converge: see `penalty`.
"""

from dataclasses import dataclass

import numpy as np

from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.multipliers import Multipliers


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
class Shifts(Multipliers):
    """The multipliers of the lower and the upper bounds, and the `count` of their updates."""

    count: int = 0


class Repulsion:
    """The penalty on a path, (nodes, d), at each node but the first. It is zero until it begins."""

    def __init__(self, task: Task) -> None:
        self.region, self.initial = task.region, task.initial[0]
        self.sizes = task.sizes(task.initial)
        count = task.initial.size // len(self.region.lower)
        levels = np.repeat([self.region.lower, self.region.upper], count, axis=1)
        sides = np.isfinite(levels).any(axis=1)
        self.signs, self.levels = np.array([-1.0, 1.0])[sides, None, None], levels[sides, None]
        self.margin = REPULSION.margin * self.sizes * task.elapsed[1:]
        self.state = Shifts(np.zeros(()), np.zeros(task.initial.size), np.zeros(()))

    def begin(self, scale: float) -> None:
        """Count shifts afresh. The first call sets the weight, from the `scale` of the cost."""
        self.state.count = 0
        if not self.state.weights.any():
            filled = max(np.sum((self.initial / self.sizes) ** 2), 1.0)
            self.state.weights = REPULSION.weight * scale / (filled * self.sizes**2)

    def value(self, path: np.ndarray) -> float:
        """The penalty."""
        return self.state.cost(self._constraints(path))

    def gradient(self, path: np.ndarray) -> np.ndarray:
        """Its gradient."""
        return np.sum(self.signs * self.state.estimates(self._constraints(path)), axis=0)

    def curvature(self, path: np.ndarray) -> np.ndarray:
        """Its diagonal Hessian."""
        return self.state.curvature(self._constraints(path)).sum(axis=0)

    def is_inside(self, path: np.ndarray) -> bool:
        """Whether `path` keeps the true bounds."""
        return all(gap.min() >= 0 for gap in self.region.gaps(path[1:]))

    def shift(self, path: np.ndarray) -> int:
        """Update the multipliers, and return how often that has been done."""
        self.state.update(self._constraints(path))
        self.state.count += 1
        return self.state.count

    def _constraints(self, path: np.ndarray) -> np.ndarray:
        """How far each entry is beyond its margin. It is 0 where there is no bound."""
        return np.nan_to_num(self.signs * (path[1:] - self.levels) + self.margin, neginf=0)
