"""The lists of points in a source: an array of them, or a column for each coordinate."""

import math
from collections.abc import Sequence

import numpy as np

from bridge_numerics.io.pivoting import levels_of, pivoted
from bridge_numerics.io.pool import Pool
from bridge_numerics.io.shapes import Stored
from bridge_numerics.io.vocabulary import PLACES, POINT, VARIABLE_LABELS, unclaimed
from bridge_numerics.tables import TIME_NAMES
from bridge_theory.errors import InputError

# Coordinates are the same within this fraction of their range: a few units in single precision.
_SAME_PLACE = 3e-7


def lists_of_points(pool: Pool) -> dict[str, np.ndarray]:
    """Take the nodes and the cells' centres from `pool`, each as (N, axes)."""
    keys = [key for key in pool.axis_keys() if key]
    if len(pool.axes) > 1:
        _flatten_blocks(pool, keys)
    if len(keys) == len(pool.axes):
        if not _are_columns(pool, keys):
            return {}
        lists = {POINT: np.column_stack([pool.popped(key, False).values for key in keys])}
    else:
        lists = {}
    for dim, usual in PLACES.items():
        for name in (x for x in usual if x not in pool.declared):
            key = pool.key([name])
            if dim in lists or (key and not _may_be_points(pool.left[key], name == usual[0])):
                continue
            if (array := pool.take(name)) is not None:
                lists[dim] = _oriented(name, array.values, len(pool.axes))
    if POINT in lists and _is_long(pool, len(lists[POINT])):
        lists[POINT] = _by_time(pool, lists[POINT])
    return lists


def _flatten_blocks(pool: Pool, keys: Sequence[str]) -> None:
    """List the points of a block, which has an index for each axis, unless it is a `meshgrid`."""
    count, time = len(pool.axes), pool.key(TIME_NAMES)
    if len(keys) == count:
        block = pool.left[keys[0]].values.shape
        if len(block) != count or any(pool.left[key].values.shape != block for key in keys):
            return
        if math.prod(len(levels_of(pool.left[key].values)[0]) for key in keys) <= math.prod(block):
            return
    elif key := pool.key(PLACES[POINT][:1]):
        block = pool.left[key].values.shape[:-1]
        if len(block) != count or (time and block[:1] == (pool.left[time].values.size,)):
            return
    else:
        return
    for key, array in pool.left.items():
        shape, dims = array.values.shape, array.dims or ("",) * array.values.ndim
        starts = [n for n in range(len(shape)) if shape[n : n + count] == block]
        for at in starts[-1:]:
            values = array.values.reshape(*shape[:at], -1, *shape[at + count :])
            pool.left[key] = Stored(values, (*dims[:at], POINT, *dims[at + count :]))


def _may_be_points(array: Stored, surely_named: bool) -> bool:
    """A count of points is none, nor are the numbers of each cell's nodes."""
    return array.values.size > 1 and (surely_named or array.values.dtype.kind == "f")


def _are_columns(pool: Pool, keys: Sequence[str]) -> bool:
    """Whether the coordinates `keys` list points, and are not the axes of a grid."""
    columns, time = [pool.left[key] for key in keys], pool.key(TIME_NAMES)
    count = columns[0].values.size
    if any(x.fault or x.values.squeeze().shape != (count,) for x in columns):
        return False
    if _is_long(pool, count):
        return True
    if len(keys) == 1:
        return len(np.unique(columns[0].values)) < count
    times = pool.left[time].values.size if time else 0
    for array in pool.left.values():
        axes = array.values.shape.count(count) - (times == count)
        if axes >= len(keys) or any(n % count ** len(keys) == 0 for n in array.values.shape):
            return False
    return any(count in x.values.shape for k, x in pool.left.items() if k not in (*keys, time))


def _oriented(name: str, values: np.ndarray, axes: int) -> np.ndarray:
    """Points as (N, axes). A plane or a line may have further coordinates that are constant."""
    points = values.squeeze()
    if points.ndim == 3 and (points == points[0]).all():  # The same at every time.
        points = points[0]
    if points.ndim > 2:
        raise InputError(
            f"{name} has shape {list(values.shape)}. Save one list, as (N, {axes}), for all times."
        )
    points = points.reshape(len(points), -1)
    if points.shape[1] > max(axes, 3):
        points = points.T
    extents = np.ptp(points, axis=0)
    if len(extents) > axes:
        points = points[:, extents > 1e-12 * extents.max()]
    if points.shape[1] != axes:
        raise InputError(
            f"{name} has shape {list(values.shape)}, and varies in {points.shape[1]} coordinates, "
            f"but the problem has {axes}. Save it as (N, {axes})."
        )
    return points


def _is_long(pool: Pool, rows: int) -> bool:
    """Whether a column of times repeats, as in a table with a row for each time and point."""
    time = pool.key(TIME_NAMES)
    t = pool.left[time].values if time else np.zeros(0)
    return t.shape == (rows,) and 1 < len(np.unique(t)) <= rows / 2


def _by_time(pool: Pool, points: np.ndarray) -> np.ndarray:
    """Give a long table axes for its times and its points, and return the points of one time."""
    labels = [pool.key([name]) for name in VARIABLE_LABELS if name not in pool.declared]
    keys = [key for key in (pool.key(TIME_NAMES), *labels) if key]
    pool.left[keys[0]] = pool.left[keys[0]].numbers(keys[0])
    columns = {k: x.values for k, x in pool.left.items() if x.values.shape == (len(points),)}
    keys = [key for key in keys if key in columns and len(np.unique(columns[key])) > 1]
    for name in {"y", "z"} - pool.declared:  # The level of a plane is no field.
        if name in columns and len(np.unique(columns[name])) == 1:
            pool.left[name] = Stored(columns[name][0])
    place = numbered(points)[1]
    # A point that repeats within a time is told apart by how often it has come before.
    entry = _combined([place, *(levels_of(columns[key])[1] for key in keys)])
    order = np.argsort(entry, kind="stable")
    repeat = np.empty_like(entry)
    repeat[order] = np.arange(len(entry)) - np.searchsorted(entry[order], entry[order])
    index = _combined([place, repeat])
    if index.max() + 1 == len(index):
        raise InputError("has other points at each time. Give the same points at every time.")
    label = unclaimed(POINT, pool.left)
    pool.left = pivoted(pool.left | {label: Stored(index)}, [*keys, label])
    del pool.left[label]
    return points[np.unique(index, return_index=True)[1]]


def _combined(labels: Sequence[np.ndarray]) -> np.ndarray:
    """One number for each combination of `labels` that occurs, in lexical order."""
    index = labels[0]
    for label in labels[1:]:
        index = np.unique(index * (label.max() + 1) + label, return_inverse=True)[1]
    return index


def numbered(points: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The distinct values of each coordinate, and which of the distinct points each point is."""
    levels, labels = zip(*(levels_of(x, _SAME_PLACE) for x in points.T), strict=True)
    return list(levels), _combined(labels)
