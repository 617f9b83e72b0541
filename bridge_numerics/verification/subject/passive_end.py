"""Whether an uncontrolled field misses its target in the continuum, if only by a little."""

from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from bridge_numerics.io.grids import resampled
from bridge_numerics.problem import Problem
from bridge_numerics.verification.subject.cells import GridPaths
from bridge_numerics.verification.subject.flow import uncontrolled_path
from bridge_numerics.verification.subject.other_grids import on_other_grid
from bridge_theory.errors import InputError

# A miss is real if it is this many times the change between two extrapolations, or their accuracy.
_CLEAR = 10.0
# The finest of the three grids has at most so many values, which keeps this to a few seconds.
_MOST_VALUES = 70_000


@lru_cache(maxsize=4)
def misses_its_target(problem: Problem, least: float) -> bool:
    """Whether a field is shown to miss by the fraction `least` of its range, or more.

    Richardson's rule is applied on three grids. A miss that is only their error falls sixteenfold
    from the first extrapolation to the second, and a real one stays.
    """
    domain = problem.domain
    assert domain is not None
    if problem.end is None or problem.model.terminal_cost is not None:
        return False
    if problem.initial.size * 4 ** len(domain.shape) > _MOST_VALUES:
        return False
    t, misses = np.linspace(0, problem.horizon, 3), []
    for factor in (1, 2, 4):
        finer = replace(domain, shape=tuple(factor * n for n in domain.shape))
        try:
            space = GridPaths(on_other_grid(problem, finer) if factor > 1 else problem)
        except InputError:
            return False
        path = uncontrolled_path(space, t, least / _CLEAR)
        miss = (path[-1] - space.ends()[1]) * space.problem.constrained
        misses.append(resampled(miss, finer.axes(), domain.axes(), domain)[0])
    first, second = ((4 * fine - coarse) / 3 for coarse, fine in pairwise(misses))
    size, change, span = (
        np.abs(each).max(axis=space.grid_axes)
        for each in (second, second - first, np.ptp(path, axis=0))
    )
    return bool(np.any((size > _CLEAR * change) & (size > least * span)))
