"""The same problem on another grid."""

import numpy as np

from bridge_numerics.io import grids
from bridge_numerics.problem import Domain, Problem
from bridge_numerics.problem.variants import has_formulas_as_ends, on_another_grid
from bridge_numerics.verification.arrays import largest

# Samples are smooth if the upper half of their spectrum holds under this share of their range.
_ROUGH = 1e-2


def has_smooth_ends(problem: Problem) -> bool:
    """Whether the end states are formulas, or samples that their grid resolves."""
    if has_formulas_as_ends(problem):
        return True
    domain = problem.domain
    assert domain is not None
    ends = np.concatenate([end.values for end in (problem.start, problem.end) if end is not None])
    return all(
        largest(grids.series(np.moveaxis(field, axis, -1), x, x, domain, axis, above=0.5))
        <= _ROUGH * np.ptp(field) + 1e-12 * largest(field)
        for field in ends
        for axis, x in enumerate(domain.axes())
    )


def on_other_grid(problem: Problem, domain: Domain) -> Problem:
    """End states from arrays are continued by their Fourier or cosine series."""

    def continued(given: np.ndarray) -> np.ndarray:
        assert problem.domain is not None
        values = given
        for axis, (old, new) in enumerate(zip(problem.domain.axes(), domain.axes(), strict=True)):
            line = grids.series(np.moveaxis(values, axis + 1, -1), old, new, domain, axis)
            values = np.moveaxis(line, -1, axis + 1)
        for field, own in zip(values, given, strict=True):
            field.clip(0 if own.min() >= 0 else -np.inf, out=field)  # A density stays one.
        return values

    return on_another_grid(problem, domain.shape, continued)
