"""The grid on which a field that comes on a grid of its own is judged, and its walls."""

import numpy as np

from bridge_numerics.io import Trajectory
from bridge_numerics.io.grids import Points, resampled
from bridge_numerics.problem import Problem
from bridge_numerics.verification.arrays import spread_rows
from bridge_theory.models import FieldModel

# A grid is finer than the problem's if it has this many times the points.
_FINER = 1.2
# It shows detail if the problem's grid loses this fraction of rtol.
_DETAIL = 0.2
# That loss is measured on at most so many values.
_MOST_VALUES = 2**21
# The layer beside a stated wall is so many cells thick. A corner's error has faded beyond it.
_LAYER_CELLS = 2.0
# It is within these fractions of its axis. The first keeps a finer grid from making the norm
# stricter, and the second lets most of a small grid count pointwise.
_THINNEST_LAYER, _THICKEST_LAYER = 1 / 16, 1 / 8


def cell_size(trajectory: Trajectory) -> float:
    """The widest mean spacing of a field's points, to twelve digits."""
    domain = trajectory.problem.domain
    assert domain is not None
    return max(float(f"{np.diff(x).mean():.12g}") for x in trajectory.points or domain.axes())


def on_its_resolution(trajectory: Trajectory, study: bool, rtol: float) -> Problem:
    """A run gets a grid of its own in a `study`, or if the problem's loses its detail."""
    problem, points = trajectory.problem, trajectory.points
    domain, shape = problem.domain, [len(x) for x in points]
    if not points or domain is None or tuple(shape) == domain.shape or not has_formulas(problem):
        return problem
    if study or (np.prod(shape) > _FINER * np.prod(domain.shape) and _loses(trajectory, rtol)):
        return problem.replace({"domain.shape": shape})
    return problem


def wall_layer(trajectory: Trajectory, points: Points) -> np.ndarray:
    """Which of a grid's `points`, or else of the problem's cells, lie beside a stated wall."""
    model, domain = trajectory.problem.model, trajectory.problem.domain
    assert isinstance(model, FieldModel) and domain is not None
    places = np.meshgrid(*(points or domain.axes()), indexing="ij")
    layer = np.zeros(places[0].shape, bool)
    for wall in model.walls:
        axis = wall.axis
        cells = min(domain.shape[axis], len((trajectory.points or domain.axes())[axis]))
        thickness = np.clip(_LAYER_CELLS / cells, _THINNEST_LAYER, _THICKEST_LAYER)
        apart = np.abs(places[axis] - domain.bounds[axis][wall.side]) / domain.lengths[axis]
        layer |= apart < thickness * (1 - 1e-9)
    return layer


def has_formulas(problem: Problem) -> bool:
    """Whether the end states are formulas."""

    def is_formula(value: object) -> bool:
        if isinstance(value, list):
            return len(value) == len(problem.start.values) and all(map(is_formula, value))
        return isinstance(value, str | int | float)

    states = problem.document.root.table("states").values
    return all(is_formula(states[key]) for key in ("initial", "target") if key in states)


def _loses(trajectory: Trajectory, rtol: float) -> bool:
    """Whether any field loses detail on the way to the problem's cells and back."""
    domain, state = trajectory.problem.domain, trajectory.state
    assert domain is not None
    state = state[spread_rows(len(state), max(9, _MOST_VALUES // state[0].size))]
    again = resampled(trajectory.on_centres(state), domain.axes(), trajectory.points, domain)[0]
    grid, clear = tuple(range(-len(domain.shape), 0)), ~wall_layer(trajectory, trajectory.points)
    lost = (clear * np.abs(again - state)).max(axis=(0, *grid))
    span = np.ptp(state, axis=0).max(axis=grid)
    return bool(np.any((lost > _DETAIL * rtol * span) & (span > 0)))
