"""Explicit time in a model, and whether even steps can see it.

Two solves can agree because both step over a short pulse, or both meet a fast wave at its crests.
"""

import numpy as np

from bridge_numerics.problem.problem import depends_on_time
from bridge_numerics.verification.arrays import accumulated, column, joined, middles
from bridge_numerics.verification.subject.space import PathSpace

# Odd, so that the samples do not keep step with the solves, whose steps are powers of two.
_SAMPLES, _MOST_VALUES = 4099, 5e6


class Forcing:
    """The passive velocity, sampled finely in time at two fixed states of `path`."""

    def __init__(self, space: PathSpace, path: np.ndarray) -> None:
        self.space = space
        self.rates: list[np.ndarray] = []
        self.t = space.times(max(min(_SAMPLES, int(_MOST_VALUES / path[0].size)), len(path)) | 1)
        if depends_on_time(space.problem.model):
            for state in (path[len(path) // 2], path[-1]):
                with np.errstate(all="ignore"):
                    rates = space.drift(np.repeat(state[None], len(self.t), axis=0))
                self.rates += [rates] if np.isfinite(rates).all() else []

    def unseen(self, steps: int) -> np.ndarray:
        """The displacement of each entry that `steps` miss, where half as many do not betray it."""
        found = np.zeros(self.space.costate_shape)
        for rates in self.rates:
            coarse, fine = (self._moved(rates, count) for count in (steps // 2, steps))
            missed, shown = fine - accumulated(self.t, middles(rates)), fine - coarse
            # A control may cancel a steady error, and then only the rest betrays anything.
            for ramp in (0.0, column(self.t / self.t[-1], rates)):
                gap, sign = (np.abs(x - ramp * x[-1]).max(axis=0) for x in (missed, shown))
                found = np.maximum(found, np.where(gap > sign, gap, 0.0))
        return found

    def _moved(self, rates: np.ndarray, steps: int) -> np.ndarray:
        """The integral of `rates` by the midpoint rule, at the fine times."""
        nodes = self.space.times(steps)
        return joined(nodes, accumulated(nodes, joined(self.t, rates, middles(nodes))), self.t)
