"""Whether a field's path is the uncontrolled one, where the optimum is not.

The grid's error in the passive motion may be as large as a small manoeuvre, and so excuse any
distance. But it is known, so a path that merely follows that motion is recognised all the same.
"""

from dataclasses import replace

import numpy as np

from bridge_numerics.verification.arrays import interpolated, spread_rows
from bridge_numerics.verification.reference.gauge import GAUGE
from bridge_numerics.verification.reference.reference import Reference
from bridge_numerics.verification.reference.residuals.grids.cells import moved
from bridge_numerics.verification.subject.cells import GridPaths
from bridge_numerics.verification.subject.flow import uncontrolled_path
from bridge_numerics.verification.subject.other_grids import has_smooth_ends, on_other_grid
from bridge_theory.errors import InputError

# An uncontrolled path is a good part of a unit from the optimum. One this near is not tested.
_LEAST_DISTANCE = 0.1
# A path is the uncontrolled one if it is within this fraction of its distance from the optimum.
_COINCIDES = 0.1
# The manoeuvre is real if on every grid it is at least this fraction of that distance.
_REAL = 0.5
# The paths are compared at so many of the user's times, and on at most so many cells.
_TIMES, _MOST_VALUES = 17, 20_000


def is_uncontrolled(reference: Reference) -> bool:
    """It is tried on the problem's grid, at the user's resolution, and in the continuum."""
    subject, distance = reference.subject, reference.distance
    problem, domain = subject.space.problem, subject.space.problem.domain
    if not (domain and problem.on_grid and has_smooth_ends(problem)):
        return False
    if distance < _LEAST_DISTANCE or problem.initial.size * 2 ** len(domain.shape) > _MOST_VALUES:
        return False
    rows, finer = spread_rows(len(subject.t), _TIMES), tuple(2 * n for n in domain.shape)
    t, doubled = subject.t[rows], replace(domain, shape=finer)
    accuracy = GAUGE.first_accuracy * np.min(reference.gauge.unit / reference.gauge.span)
    try:
        other = uncontrolled_path(GridPaths(on_other_grid(problem, doubled)), t, accuracy)
    except InputError:
        return False
    own = uncontrolled_path(subject.space, t, accuracy)
    if not (np.isfinite(own).all() and np.isfinite(other).all()):
        return False
    error = 4 / 3 * (own - moved(other.reshape(len(t), -1), doubled, domain).reshape(own.shape))
    sides = zip(subject.trajectory.points or domain.axes(), domain.spacing, strict=True)
    width = max(np.ptp(x) / max(len(x) - 1, 1) / step for x, step in sides)
    passive = [own - (1 - each**2) * error for each in (1.0, width, 0.0)]
    optimum = interpolated(reference.best.t, reference.best.path, t)
    apart, manoeuvre = (
        min(reference.size(t, path - each) for each in passive)
        for path in (subject.path[rows], optimum)
    )
    return apart <= _COINCIDES * distance and manoeuvre >= _REAL * distance
