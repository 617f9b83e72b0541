"""A path on a mesh, as the collocation solver holds it."""

from typing import NamedTuple

import numpy as np

from bridge_numerics.collocation import radau
from bridge_numerics.evidence.refinement import linear_at


class Path(NamedTuple):
    """The state at the Radau points, (steps, 3, d), and the control at the nodes, (nodes, m)."""

    times: np.ndarray
    initial: np.ndarray
    stages: np.ndarray
    control: np.ndarray

    @property
    def state(self) -> np.ndarray:
        """The state at the nodes."""
        return np.vstack([self.initial, self.stages[:, -1]])

    def state_at(self, times: np.ndarray) -> np.ndarray:
        """The state at any times."""
        return radau.state_at(self.times, self.initial, self.stages, times)

    def on(self, times: np.ndarray) -> "Path":
        """The same path on other nodes.

        A cubic may overshoot where its step is too long, and leave the model's domain. So each
        variable is kept within the range that it has on the points.
        """
        points = np.vstack([self.initial, *self.stages])
        stages = self.state_at(radau.point_times(times).ravel()).clip(points.min(0), points.max(0))
        stages = stages.reshape(len(times) - 1, radau.STAGES, -1)
        return Path(times, self.initial, stages, linear_at(self.times, self.control, times))
