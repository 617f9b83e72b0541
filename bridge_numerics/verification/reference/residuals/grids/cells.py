"""Other grids for a problem, values moved between them, and the size of each field."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from bridge_numerics.problem import Domain
from bridge_numerics.verification.reference.residuals.grids.settings import SETTINGS

# A field that sweeps under this fraction of its size is at rest, but for round-off.
_AT_REST = 1e-8
# No field's span is taken as less than this fraction of another's, in the task's metric.
_LEAST_SPAN = 1e-6


def moved(values: np.ndarray, source: Domain, target: Domain) -> np.ndarray:
    """`values`, whose last axis holds fields on `source`, on `target`, by cubic splines."""
    if source.shape == target.shape:
        return values
    fields = values.reshape(-1, *source.shape)
    for axis, (old, new) in enumerate(zip(source.axes(), target.axes(), strict=True)):
        basis = np.eye(len(old))
        if source.periodic[axis]:
            closed = np.append(old, old[0] + source.lengths[axis])
            basis = CubicSpline(closed, np.vstack([basis, basis[0]]), bc_type="periodic")(new)
        elif len(old) > 1:
            basis = CubicSpline(old, basis)(new)
        fields = np.tensordot(fields, basis, (1, 1))
    return fields.reshape(*values.shape[:-1], -1)


def coarser(domain: Domain, states: np.ndarray, spans: np.ndarray) -> Iterator[Domain]:
    """The grids that resolve the `states`, (nodes, d), from the coarsest to `domain` itself."""
    grids = [domain]
    while np.prod(grids[-1].shape) > SETTINGS.small_grid:
        shape = tuple(n // 2 if n // 2 >= SETTINGS.fewest_cells else n for n in grids[-1].shape)
        if shape == grids[-1].shape:
            break
        grids.append(replace(domain, shape=shape))
    for grid in grids[:0:-1]:
        fields = moved(states, domain, grid).reshape(len(states), len(spans), *grid.shape)
        bends = (
            np.diff(fields, 2, axis) for axis in range(2, fields.ndim) if fields.shape[axis] > 2
        )
        if all(
            relative(each.reshape(len(each), -1), spans) / 8 <= SETTINGS.resolved for each in bends
        ):
            yield grid
    yield domain


def largest_by_field(values: np.ndarray, fields: int) -> np.ndarray:
    """The maximum norm of each field of `values`, (nodes, d)."""
    extremes = np.maximum(values.max(axis=0), -values.min(axis=0))
    return extremes.reshape(fields, -1).max(axis=1)


def relative(values: np.ndarray, sizes: np.ndarray) -> float:
    """The maximum norm of `values`, (nodes, d), with each field over its own size."""
    return float(np.max(largest_by_field(values, len(sizes)) / sizes))


def spans_of(states: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The widest range that a value of each field sweeps. One at rest is measured by its size."""
    spans = largest_by_field(np.ptp(states, axis=0)[None], len(units))
    sizes = largest_by_field(states, len(units))
    spans = np.where(spans > _AT_REST * sizes, spans, sizes)
    return np.maximum(spans, _LEAST_SPAN * units * (np.max(spans / units) or 1.0))
