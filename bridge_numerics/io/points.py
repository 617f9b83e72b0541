"""Fields that are listed point by point, as a mesh holds them, put on one grid.

If the state's points are a product of axes, in any order, that is the grid, and nothing is lost.
Otherwise it is the problem's cell centres. Arrays on other points are interpolated to it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bridge_numerics.io import grids
from bridge_numerics.io.coverage import uncovered
from bridge_numerics.io.point_lists import lists_of_points, numbered
from bridge_numerics.io.pool import Pool
from bridge_numerics.io.shapes import Origin, Stored, unreadable
from bridge_numerics.io.vocabulary import (
    LIKE_A_CONTROL,
    LIKE_A_DIAGNOSTIC,
    STATES,
    VECTOR,
    leaf_of,
)
from bridge_numerics.tables import TIME_NAMES
from bridge_theory.errors import InputError

# The values at a repeated point are the same within this fraction of their range: round-off.
_SAME_VALUE = 1e-12


class Scatter(NamedTuple):
    """`doubt` says where the points leave a gap. A grid of shape `resolution` is as fine."""

    doubt: str = ""
    resolution: tuple[int, ...] = ()


class _Listed(NamedTuple):
    """An array whose `axis` runs over a list of points."""

    key: str
    array: Stored
    axis: int

    @property
    def table(self) -> np.ndarray:
        """The values, with a row for each point."""
        values = np.moveaxis(self.array.values, self.axis, 0)
        return values.reshape(len(values), -1)

    def gridded(self, table: np.ndarray) -> np.ndarray:
        """A `table` whose first axes are a grid's, with those in the place of the points."""
        shape, grid = self.array.values.shape, table.shape[:-1]
        values = table.reshape(*grid, *shape[: self.axis], *shape[self.axis + 1 :])
        return np.moveaxis(values, range(len(grid)), range(self.axis, self.axis + len(grid)))

    def dims(self, axes: Sequence[str]) -> tuple[str, ...]:
        """The names of the axes of `gridded`."""
        dims = self.array.dims or ("",) * self.array.values.ndim
        return (*dims[: self.axis], *axes, *dims[self.axis + 1 :])


def to_one_grid(pool: Pool) -> Scatter | None:
    """Put the arrays of `pool` on a grid. None if they are on no list of points."""
    if not pool.axes or not (lists := lists_of_points(pool)):
        return None
    domain, groups = pool.problem.domain, _listed(pool, lists)
    assert domain is not None
    if not groups:
        if fault := next((x.fault for x in pool.left.values() if x.fault), ""):
            raise InputError(fault)
        count = len(next(iter(lists.values())))
        raise InputError(
            f"has {count} points, and no array with a value at each. "
            f"Save each field as (times, {count})."
        )
    names = {*pool.unknowns, *STATES}
    holders = (k for k, group in groups.items() if any(leaf_of(x.key) in names for x in group))
    main = next(holders, next(iter(groups)))
    axes = _as_grid(pool, lists[main], groups[main])
    scatters = {
        dim: _carry(pool, lists[dim], group, axes or domain.axes())
        for dim, group in groups.items()
        if dim != main or not axes
    }
    pool.left |= {k: Stored(x) for k, x in zip(pool.axes, axes or domain.axes(), strict=True)}
    doubt = next((x.doubt for x in scatters.values() if x.doubt), "")
    return scatters.get(main, Scatter())._replace(doubt=doubt)


def _listed(pool: Pool, lists: dict[str, np.ndarray]) -> dict[str, list[_Listed]]:
    """The arrays that may matter, by the list of points on which they lie."""
    groups: dict[str, list[_Listed]] = {}
    for key, array in pool.left.items():
        name = leaf_of(key).lower()
        declared = leaf_of(key) in pool.declared
        matters = declared or LIKE_A_CONTROL.search(name) or name == "field"
        is_time = name in TIME_NAMES and not declared
        if array.fault or array.values.dtype.kind not in "iufc" or is_time:
            continue
        if not matters and LIKE_A_DIAGNOSTIC.search(name):
            continue
        array = _without_padding(pool, array)
        dims = array.dims or ("",) * array.values.ndim
        fits = [
            (dim, axis)
            for dim, points in lists.items()
            for axis in reversed(range(array.values.ndim))
            if array.values.shape[axis] == len(points) and dims[axis].lower() not in TIME_NAMES
        ]
        if fits:
            dim, axis = next((x for x in fits if dims[x[1]] == x[0]), fits[0])
            groups.setdefault(dim, []).append(_Listed(key, array, axis))
    return groups


def _without_padding(pool: Pool, array: Stored) -> Stored:
    """VTK fills a vector up to three components with zeros."""
    values = array.values
    if array.dims[-1:] != (VECTOR,) or values.shape[-1] != 3:
        return array
    for count in sorted({len(pool.axes), len(pool.unknowns), len(pool.inputs)} - {0}, reverse=True):
        if count <= 3 and not values[..., count:].any():
            return array._replace(values=values[..., :count])
    return array


def _as_grid(pool: Pool, points: np.ndarray, group: Sequence[_Listed]) -> list[np.ndarray]:
    """If `points` are a grid, with one value at each, put `group` on it and return its axes."""
    levels, index = numbered(points)
    first, shape = np.unique(index, return_index=True)[1], tuple(map(len, levels))
    if len(first) != math.prod(shape) or min(shape) < 2:
        return []
    if len(first) < len(points) and not all(_agree(x.table, x.table[first[index]]) for x in group):
        return []
    for each in group:
        values = each.gridded(each.table[first].reshape(*shape, -1))
        pool.left[each.key] = Stored(values, each.dims(pool.axes))
    return levels


def _agree(table: np.ndarray, other: np.ndarray) -> bool:
    span = np.ptp(np.where(np.isfinite(table), table, 0).real, axis=0)
    return bool(np.isclose(table, other, 0, _SAME_VALUE * span, equal_nan=True).all())


def _carry(
    pool: Pool, points: np.ndarray, group: Sequence[_Listed], axes: Sequence[np.ndarray]
) -> Scatter:
    """Interpolate `group` to the grid with these `axes`. Repeated points give their mean."""
    from bridge_numerics.io import scattered  # SciPy's interpolation is slow to import.

    domain = pool.problem.domain
    assert domain is not None
    for axis, name in enumerate(pool.axes):
        grids.require_inside(domain, axis, name, points[:, axis], len(points) ** (1 / len(axes)))
    inside = scattered.wrapped(domain, points)
    index = numbered(inside)[1]
    _, first, counts = np.unique(index, return_index=True, return_counts=True)
    if len(first) < 2 ** len(axes):
        raise InputError(f"has only {len(first)} distinct points. Save the field in the whole box.")
    group = [each for each in group if _is_sound(pool, each)]
    if not group:
        return Scatter()
    tables = [each.table.real.astype(float) for each in group]
    values = np.nan_to_num(np.hstack(tables))
    means = values[first]
    np.add.at(means, index, (values - means[index]) / counts[index, None])
    unit = scattered.isotropic_unit(domain, inside[first])
    both = scattered.carried(domain, inside[first], means, axes, unit)
    errors = scattered.error_bound(domain, inside, values, axes, both)
    cuts = np.cumsum([table.shape[1] for table in tables])[:-1]
    parts = zip(group, tables, np.split(both[0], cuts, -1), np.split(errors, cuts, -1), strict=True)
    for each, table, found, error in parts:
        least, greatest = (np.broadcast_to(x, found.shape) for x in (table.min(0), table.max(0)))
        origin = Origin(*map(each.gridded, (error, least, greatest)))
        found = np.where(np.isnan(least), np.nan, found)  # A row of padding stays one.
        pool.left[each.key] = Stored(each.gridded(found), each.dims(pool.axes), origin=origin)
    pool.notes.append(
        f"{', '.join(each.key for each in group)}: interpolated from {len(first)} scattered points "
        f"to a grid of {' × '.join(str(len(x)) for x in axes)}."
    )
    resolution = tuple(max(2, round(x)) for x in scattered.resolution(domain, len(first), unit))
    return Scatter(uncovered(domain, pool.axes, points[first], unit), resolution)


def _is_sound(pool: Pool, each: _Listed) -> bool:
    """A value that is no number is reported at its own index, and only if the array is needed."""
    try:
        each.array.numbers(each.key, padded=each.axis > 0)
    except InputError as error:
        pool.left[each.key] = unreadable(str(error))
        return False
    return True
