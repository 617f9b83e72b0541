"""Whether an uncontrolled field misses what the costs ask in the continuum, if only a little."""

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
# The fractions of the horizon at which the running cost is looked at. No period fits them all.
_TIMES = np.linspace(0, 1, 5) ** 1.1


@lru_cache(maxsize=4)
def misses_its_target(problem: Problem, least: float) -> bool:
    """Whether a field is shown to miss by the fraction `least` of its range, or more.

    Richardson's rule is applied on three grids. A miss that is only their error falls sixteenfold
    from the first extrapolation to the second, and a real one stays.
    """
    domain = problem.domain
    assert domain is not None
    if problem.initial.size * 4 ** len(domain.shape) > _MOST_VALUES:
        return False
    t, misses = problem.horizon * _TIMES, []
    for factor in (1, 2, 4):
        finer = replace(domain, shape=tuple(factor * n for n in domain.shape))
        try:
            space = GridPaths(on_other_grid(problem, finer) if factor > 1 else problem)
        except InputError:
            return False
        if not np.isfinite(path := uncontrolled_path(space, t, least / _CLEAR)).all():
            return False
        if factor == 1:  # One scale serves all grids, or its change would pass for their error.
            span = np.ptp(path, axis=0).max(axis=space.grid_axes, keepdims=True)
        misses.append(
            resampled(_misses(space, t, path, span), finer.axes(), domain.axes(), domain)[0]
        )
    first, second = ((4 * fine - coarse) / 3 for coarse, fine in pairwise(misses))
    size, change = (np.abs(each).max(axis=space.grid_axes) for each in (second, second - first))
    return bool(np.any((size > _CLEAR * change) & (size > least)))


def _misses(space: GridPaths, t: np.ndarray, path: np.ndarray, span: np.ndarray) -> np.ndarray:
    """The slopes of the costs along `path`, over their change when each field moves by `span`.

    For a target or a quadratic cost, that is the miss as a fraction of `span`.
    """
    problem, axes = space.problem, space.grid_axes

    def slopes(states: np.ndarray) -> np.ndarray:
        x = space.packed(states).swapaxes(0, 1)
        running = space.derived.costate(t[:, None], x, 0 * x).reshape(states.shape)
        if problem.exact_target:
            last = (states[-1] - space.ends()[1]) * problem.constrained
        else:
            last = space.terminal_slope(x[-1]).reshape(states.shape[1:])
        return np.concatenate([running, last[None]])

    own = slopes(path)
    shifted = slopes(path + span)
    scale = np.abs(shifted - own).max(axis=axes, keepdims=True)
    return np.nan_to_num(own / np.where(scale > 0, scale, np.inf))
