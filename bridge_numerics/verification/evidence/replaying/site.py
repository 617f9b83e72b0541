"""The equations on which a user's arrays are replayed, and those arrays as its vectors.

A field is replayed on cells of the user's own resolution, whatever the problem's grid is. Our error
in space is then like that of the user's scheme, and a second grid measures it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bridge_numerics.evidence.dynamics import Dynamics
from bridge_numerics.evidence.equations import dynamics_at_rest
from bridge_numerics.io import Trajectory
from bridge_numerics.io.grids import resampled
from bridge_numerics.problem import Domain, Problem
from bridge_numerics.problem.rasters import regridded
from bridge_theory.models import FieldModel

# The degree of the spline between walls. Its error is then far below that of our differences.
_DEGREE = 5
# A point within this fraction of a cell from a wall lies on it.
_ON_THE_WALL = 1e-6
# A second grid is twice as fine if it then has at most so many values, and otherwise half as fine.
_LARGEST_REFINED = 20_000


@dataclass(frozen=True, eq=False)
class Site:
    """`path` is the `trajectory`'s, as vectors of `dynamics` or else as the user's own fields."""

    trajectory: Trajectory
    dynamics: Dynamics
    path: np.ndarray

    @property
    def domain(self) -> Domain | None:
        """The grid of the replay, if there is one."""
        return self.dynamics.problem.domain if self.dynamics.problem.on_grid else None

    @property
    def points(self) -> Sequence[np.ndarray]:
        """Where the user's fields lie."""
        domain = self.trajectory.problem.domain
        assert domain is not None
        return self.trajectory.points or domain.axes()

    @cached_property
    def state(self) -> np.ndarray:
        """The path as vectors, (nodes, d).

        Where an input sets a wall's value and jumps, a point on that wall may hold the value from
        before the jump or from after it. So such points are left out.
        """
        model, path = self.dynamics.problem.model, self.path
        if self.domain is None or not isinstance(model, FieldModel):
            return path.reshape(len(path), -1)
        points, inputs = list(self.points), [each.variable for each in model.inputs]
        for wall in (x for x in model.walls if x.kind == "value" and x.expr.has(*inputs)):
            apart = np.abs(points[wall.axis] - self.domain.bounds[wall.axis][wall.side])
            kept = apart > _ON_THE_WALL * self.domain.spacing[wall.axis]
            path = np.compress(kept, path, wall.axis - len(points))
            points[wall.axis] = points[wall.axis][kept]
        return moved(path, points, self.domain.axes(), self.domain).reshape(len(path), -1)

    def on_cells(self, values: np.ndarray) -> np.ndarray:
        """`values`, whose last axes lie at the user's points, at the replay's cell centres."""
        if self.domain is None:
            return values
        return moved(values, self.points, self.domain.axes(), self.domain)

    @cached_property
    def other(self) -> "Site":
        """The same on a second grid."""
        assert self.domain is not None
        finer = self.state.shape[1] * 2 ** len(self.domain.shape) <= _LARGEST_REFINED
        shape = [2 * n if finer else max((n + 1) // 2, min(n, 4)) for n in self.domain.shape]
        return grid_site(self.trajectory, tuple(shape))

    def taken_from(self, other: "Site", vectors: np.ndarray) -> np.ndarray:
        """Rows of the `other` grid's vectors, on this one."""
        assert self.domain is not None and other.domain is not None
        fields = vectors.reshape(len(vectors), -1, *other.domain.shape)
        fields = moved(fields, other.domain.axes(), self.domain.axes(), self.domain)
        return fields.reshape(len(vectors), -1)


def site_of(trajectory: Trajectory) -> Site:
    """The site of bodies or of a field on a grid, which needs no target."""
    if trajectory.problem.on_grid:
        return grid_site(trajectory)
    return Site(trajectory, dynamics_at_rest(trajectory.problem, None), trajectory.state)


def grid_site(trajectory: Trajectory, shape: tuple[int, ...] | None = None) -> Site:
    """A field's site, with this many cells, or else as many as the user has."""
    from bridge_numerics.discretise.build import task_of  # It needs JAX, as only fields do.

    problem = _on_grid(trajectory.problem, shape or own_shape(trajectory))
    dynamics = dynamics_at_rest(problem, task_of(problem, steered=False))
    return Site(trajectory, dynamics, trajectory.state)


def own_shape(trajectory: Trajectory) -> tuple[int, ...]:
    """The number of cells along each axis that are as wide as the user's, on average."""
    domain = trajectory.problem.domain
    assert domain is not None
    if not trajectory.points:
        return domain.shape
    sides = zip(trajectory.points, domain.lengths, strict=True)
    return tuple(
        max(2, round((len(x) - 1) * length / (np.ptp(x) or length))) for x, length in sides
    )


def moved(
    values: np.ndarray, source: Sequence[np.ndarray], target: Sequence[np.ndarray], domain: Domain
) -> np.ndarray:
    """`values`, whose last axes lie at `source`, at `target`. It is one matrix for each axis."""
    from scipy.interpolate import make_interp_spline

    for axis, (old, new) in enumerate(zip(source, target, strict=True)):
        if old.shape == new.shape and np.allclose(old, new, 0, 1e-12 * domain.lengths[axis]):
            continue
        if domain.periodic[axis]:
            places = [np.zeros(1)] * len(source)
            lone = (
                [*places[:axis], old, *places[axis + 1 :]],
                [*places[:axis], new, *places[axis + 1 :]],
            )
            units = np.eye(len(old)).reshape(len(old), *map(len, lone[0]))
            matrix = resampled(units, *lone, domain)[0].reshape(len(old), -1)
        else:
            matrix = make_interp_spline(old, np.eye(len(old)), min(_DEGREE, len(old) - 1))(new).T
        place = axis - len(source)
        values = np.moveaxis(np.moveaxis(values, place, -1) @ matrix, -1, place)
    return values


def _on_grid(problem: Problem, shape: tuple[int, ...]) -> Problem:
    """The same dynamics on other cells. The replay needs no target, and starts from no state."""
    assert problem.domain is not None
    if shape == problem.domain.shape:
        return problem
    start = problem.start._replace(values=regridded(problem.start.values, shape))
    data = {name: x if x.ndim == 1 else regridded(x, shape) for name, x in problem.data.items()}
    domain = replace(problem.domain, shape=shape)
    return replace(problem, domain=domain, start=start, end=None, data=data, guess=None)
