"""The grid on which a field that comes on a grid of its own is judged, and its walls."""

import numpy as np

from bridge_numerics.io import Trajectory
from bridge_numerics.io.grids import Points, resampled
from bridge_numerics.problem import Problem
from bridge_numerics.problem.variants import has_formulas_as_ends
from bridge_numerics.verification.arrays import spread_rows
from bridge_theory.models import FieldModel

# A grid is finer than the problem's if it has this many times the points.
_FINER = 1.2
# It shows detail if the problem's grid loses this fraction of rtol.
_DETAIL = 0.2
# With so many cells to a mesh's spacing, the cells hold the error of each node.
_CELLS_PER_POINT = 1.3
# That loss is measured on at most so many values.
_MOST_VALUES = 2**21
# The layer beside a wall is this fraction of its axis. A corner's error has faded beyond it, and
# since it is not counted in cells, a finer grid does not make the norm stricter.
_LAYER = 1 / 8


def cell_size(trajectory: Trajectory) -> float:
    """The widest mean spacing of a field's points, to twelve digits."""
    domain = trajectory.problem.domain
    assert domain is not None
    if trajectory.resolution:
        return float(max(domain.lengths / trajectory.resolution))
    return max(float(f"{np.diff(x).mean():.12g}") for x in trajectory.points or domain.axes())


def on_its_resolution(trajectory: Trajectory, study: bool, rtol: float) -> Problem:
    """A run gets a grid of its own in a `study`, or if the problem's loses its detail."""
    if trajectory.resolution:
        return _for_scattered(trajectory, rtol)
    if study or (is_finer(trajectory) and _loses(trajectory, rtol)):
        return with_its_cells(trajectory)
    return trajectory.problem


def _for_scattered(trajectory: Trajectory, rtol: float) -> Problem:
    """Cells finer than the mesh, if the problem's lose its detail."""
    problem, domain = trajectory.problem, trajectory.problem.domain
    assert domain is not None
    grid = tuple(range(-len(domain.shape), 0))
    lost, span = trajectory.interpolation.max(grid), np.ptp(trajectory.state, axis=0).max(grid)
    if not np.any(lost > _DETAIL * rtol * span) or not has_formulas_as_ends(problem):
        return problem
    finer = np.maximum(domain.shape, np.ceil(_CELLS_PER_POINT * np.array(trajectory.resolution)))
    shape = tuple(map(int, finer))
    return problem if shape == domain.shape else problem.replace({"domain.shape": list(shape)})


def is_finer(trajectory: Trajectory) -> bool:
    """Whether the user's grid is clearly finer than the problem's."""
    domain, count = trajectory.problem.domain, np.prod([len(x) for x in trajectory.points])
    return bool(domain and count > _FINER * np.prod(domain.shape))


def with_its_cells(trajectory: Trajectory) -> Problem:
    """The problem with as many cells as the user has points, if it can be put on another grid."""
    problem, shape = trajectory.problem, [len(x) for x in trajectory.points]
    if not shape or not problem.domain or tuple(shape) == problem.domain.shape:
        return problem
    return problem.replace({"domain.shape": shape}) if has_formulas_as_ends(problem) else problem


def wall_layer(problem: Problem, points: Points = ()) -> np.ndarray:
    """Which of a grid's `points`, or else of the problem's cells, lie beside a stated wall."""
    return np.any(_beside(problem, points, stated=True), axis=0)


def wall_corners(problem: Problem, points: Points) -> np.ndarray:
    """Which of them lie beside a second wall too."""
    return wall_layer(problem, points) & (np.sum(_beside(problem, points, stated=False), 0) > 1)


def _beside(problem: Problem, points: Points, stated: bool) -> np.ndarray:
    """For each axis, the points beside one of its walls, or only beside one that is `stated`."""
    model, domain = problem.model, problem.domain
    assert isinstance(model, FieldModel) and domain is not None
    places = np.meshgrid(*(points or domain.axes()), indexing="ij")
    walls = [(axis, side) for axis, x in enumerate(domain.periodic) if not x for side in (0, 1)]
    found = np.zeros(np.shape(places), bool)
    for axis, side in [(wall.axis, wall.side) for wall in model.walls] if stated else walls:
        if domain.reaches_axis and (axis, side) == (0, 0):  # Nothing is singular on the axis.
            continue
        apart = np.abs(places[axis] - domain.bounds[axis][side]) / domain.lengths[axis]
        found[axis] |= np.round(apart, 9) < _LAYER
    return found


def _loses(trajectory: Trajectory, rtol: float) -> bool:
    """Whether any field loses detail on the way to the problem's cells and back."""
    domain, state = trajectory.problem.domain, trajectory.state
    assert domain is not None
    state = state[spread_rows(len(state), max(9, _MOST_VALUES // state[0].size))]
    again = resampled(trajectory.on_centres(state), domain.axes(), trajectory.points, domain)[0]
    grid, clear = (
        tuple(range(-len(domain.shape), 0)),
        ~wall_layer(trajectory.problem, trajectory.points),
    )
    lost = (clear * np.abs(again - state)).max(axis=(0, *grid))
    span = np.ptp(state, axis=0).max(axis=grid)
    return bool(np.any((lost > _DETAIL * rtol * span) & (span > 0)))
