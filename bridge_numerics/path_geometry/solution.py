"""An optimum with or without its physics, seen body by body and in a plane."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bridge_numerics.apic.sampler import Sampler
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.discretise.build import observe
from bridge_numerics.discretise.smoothed import Smoothed
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.local import Bridge
from bridge_numerics.path_geometry.curvature import middles
from bridge_numerics.problem import Problem
from bridge_theory.models import FieldModel

MOST_PATHS = 30  # More cannot be told apart in one panel.


@dataclass(frozen=True, eq=False)
class Solution:
    """The `bridge` of a `task` of `problem`, and a guided `sampler` if APIC is to be drawn."""

    problem: Problem
    task: Task
    bridge: Bridge
    physics: bool
    sampler: Sampler | None

    @property
    def derived(self) -> DerivedEquations:
        """Its equations."""
        return DerivedEquations(self.problem, self.task.system, float(self.physics))

    @property
    def t(self) -> np.ndarray:
        """The nodes."""
        return self.task.times[self.task.first :]

    @property
    def path(self) -> np.ndarray:
        """The states, (nodes, copies, d)."""
        return self.bridge.path[:, self.task.first :].swapaxes(0, 1)

    @cached_property
    def steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """t, x and p in the middle of each step, where a stiff mode does not alternate."""
        costate = self.bridge.costate[:, self.task.first :].swapaxes(0, 1) / self.task.layout.volume
        return middles(self.t)[:, None], middles(self.path), middles(costate)

    def observed(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each copy's squared error, and the values among which sites are chosen, nodes first."""
        padded = np.pad(path.swapaxes(0, 1), ((0, 0), (self.task.first, 0), (0, 0)), "edge")
        _, error, field = observe(self.task, padded, 0 * padded)
        values = padded if field is None else field.reshape(*padded.shape[:2], -1)
        error, values = (a[:, self.task.first :].swapaxes(0, 1) for a in (error, values))
        return error * (np.nan if self.problem.end is None else 1), values

    def by_body(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors (nodes, copies, d) as (nodes, bodies, variables). A grid is one body, in L²."""
        problem, whole = self.problem, vectors.reshape(len(vectors), 1, -1)
        if problem.on_grid:
            return np.sqrt(self.task.layout.volume) * whole[..., self.derived.inside]
        consistent = problem.smoothing and not isinstance(self.task.system, Smoothed)
        return whole if consistent else vectors.reshape(len(vectors), problem.count or 1, -1)

    def plane(self, path: np.ndarray) -> np.ndarray | None:
        """The paths of some bodies in their first two variables, or in one and the time."""
        system, rows = self.task.system, self.by_body(path)
        if isinstance(self.problem.model, FieldModel):
            if not isinstance(system, Smoothed) or system.columns[0]:
                return None
            rows = rows[..., : len(self.problem.model.coordinates)]
        return in_plane(self.t, rows[:, :: -(-rows.shape[1] // MOST_PATHS)])


def in_plane(t: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.dstack([rows, np.broadcast_to(t[:, None], rows.shape[:2])])[..., :2]
