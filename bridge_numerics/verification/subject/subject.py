"""A trajectory together with the paths among which its optimum is sought."""

from dataclasses import dataclass

import numpy as np

from bridge_numerics.io import Trajectory
from bridge_numerics.io.grids import Points, resampled
from bridge_numerics.io.shapes import state_shape
from bridge_numerics.problem import Problem
from bridge_numerics.verification.arrays import interpolated, joined, largest, span_of
from bridge_numerics.verification.subject.cells import GridPaths
from bridge_numerics.verification.subject.particles import (
    CoefficientPaths,
    ParticlePaths,
    particle_rows,
)
from bridge_numerics.verification.subject.space import Minimum, PathSpace

_MOST_FIELDS_TRACKED = 17


class SampledGridPaths(GridPaths):
    """Paths on the problem's grid that are compared with the user's at the user's own `points`."""

    def __init__(self, problem: Problem, points: Points) -> None:
        super().__init__(problem)
        self.points = points

    def sampled(self, path: np.ndarray) -> tuple[np.ndarray, float]:
        """`path` at the points, and the error of that interpolation."""
        domain = self.problem.domain
        assert domain is not None
        return resampled(path, domain.axes(), self.points, domain)

    def observed(self, path: np.ndarray) -> np.ndarray:
        return self.sampled(path)[0]


@dataclass(frozen=True, eq=False)
class Subject:
    """`state` is what is judged, at the trajectory's times. `path` at `t` is its form in `space`.

    The two differ for a field on another grid, and for particles that are known by their field.
    """

    trajectory: Trajectory
    space: PathSpace
    state: np.ndarray
    t: np.ndarray
    path: np.ndarray

    @property
    def whole(self) -> bool:
        """Whether the times run from 0 to the horizon."""
        return bool(self.t[0] == 0 and self.t[-1] == self.space.problem.horizon)

    @property
    def resampled(self) -> bool:
        """Whether `state` lies on a grid of the user's own."""
        return isinstance(self.space, SampledGridPaths)

    @property
    def fixed_end(self) -> np.ndarray:
        """Which entries of the last `state` the problem fixes."""
        grid = self.space.grid_axes if isinstance(self.space, GridPaths) else ()
        return np.asarray(self.space.fixed_end.any(axis=grid, keepdims=True))

    def interpolation_error(self, path: np.ndarray) -> float:
        """How far `path` is uncertain at the user's own points."""
        return self.space.sampled(path)[1] if isinstance(self.space, SampledGridPaths) else 0.0

    def start(self, steps: int) -> np.ndarray:
        """The path on `steps` steps, joined to the problem's ends where it stops short of them."""
        problem, (first, last) = self.space.problem, self.space.ends()
        t, path = self.t, self.path
        if t[0] > 0:
            t, path = np.append(0, t), np.concatenate([first[None], path])
        if t[-1] < problem.horizon:
            last = np.where(self.space.fixed_end, last, path[-1])
            t, path = np.append(t, problem.horizon), np.concatenate([path, last[None]])
        return joined(t, path, self.space.times(steps))

    def distance(self, found: Minimum) -> float:
        """The largest departure from `found`, as a share of its span."""
        seen = self.space.observed(found.path)
        return largest(self.state - interpolated(found.t, seen, self.trajectory.t)) / span_of(seen)


def subject_of(trajectory: Trajectory) -> Subject:
    """Choose the space, and what in the trajectory is judged."""
    problem, t, state = trajectory.problem, trajectory.t, trajectory.state
    reaches, centred = t[-1] >= 0.9 * problem.horizon, trajectory.on_centres(state)
    if problem.on_grid:
        points = trajectory.points
        grid = SampledGridPaths(problem, points) if points else GridPaths(problem)
        return Subject(trajectory, grid, state, t, centred)
    if problem.smoothing is None:
        bodies = PathSpace(problem, state[-1] if reaches else None)
        return Subject(trajectory, bodies, state, t, state)
    if problem.smoothing.closure == "consistent":
        space = CoefficientPaths(problem)
        return Subject(trajectory, space, centred, t, space.coefficients(centred))
    if (rows := particle_rows(problem, trajectory)) is not None:
        particles = ParticlePaths(problem, rows[-1] if reaches else None, False)
        return Subject(trajectory, particles, rows, t, rows)
    assert centred.shape[1:] == state_shape(problem)
    some = np.unique(np.linspace(0, len(t) - 1, _MOST_FIELDS_TRACKED).round().astype(int))
    rows = ParticlePaths(problem, None, True).tracked(t[some], centred[some])
    particles = ParticlePaths(problem, rows[-1] if reaches else None, True)
    return Subject(trajectory, particles, centred, t[some], rows)
