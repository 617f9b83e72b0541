"""Which axis of a source's arrays, or which column of its table, runs over sample paths."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bridge_numerics.io.names import Reading
from bridge_numerics.io.shapes import (
    UNNAMED,
    Contents,
    Stored,
    axis_names,
    declared_fields,
    real_size,
    state_shape,
    unknown_names,
)
from bridge_numerics.io.vocabulary import (
    LABELS,
    LIKE_A_CONTROL,
    OTHER_STATES,
    STATES,
    folded,
    spellings,
)
from bridge_numerics.problem import Problem
from bridge_numerics.tables import TIME_NAMES
from bridge_theory.errors import InputError

_PATHS = (
    *("path", "sample", "realization", "realisation", "replicate", "replica", "member", "ensemble"),
    *("run", "draw", "trial", "trajectory", "traj"),
)
_PATH_LABELS = {name + end for name in _PATHS for end in ("", "s", "id", "index")}
_WEIGHTS, _LOG_WEIGHTS = ("weights", "weight", "w"), ("logweights", "logweight", "logw")
# Up to this many rows of one value for each time may be a state with its costate and its control.
_MOST_COMPANIONS = 4


class Split(NamedTuple):
    """The arrays that `each` path has, with the paths first, and those that are `shared`.

    `reading` is the user's, less the names that were used up.
    """

    each: Contents
    shared: Contents
    weights: np.ndarray | None
    reading: Reading


def split_paths(problem: Problem, contents: Contents, reading: Reading) -> Split | None:
    """`contents` by path, if they hold several."""
    declared = {*unknown_names(problem), *axis_names(problem)}
    declared |= {each.name for each in problem.model.inputs}
    declared |= {field.name for field in declared_fields(problem)}
    names = {key: _name(key, reading) for key, array in contents.items() if not array.fault}
    names = {key: name for key, name in names.items() if not {key, name} & set(reading.ignore)}
    usual = {key: folded(name) for key, name in names.items() if name not in declared}
    times = [key for key, name in usual.items() if name in map(folded, TIME_NAMES)]
    labels = [key for key, name in usual.items() if name in _PATH_LABELS]
    labels = [key for key in labels if contents[key].values.ndim == 1]
    arrays = {key: contents[key] for key in names}
    each = (
        _by_label(arrays, declared, reading)
        or _by_column(arrays, times, labels)
        or _by_shape(problem, arrays, names, times)
    )
    count = len(next(iter(each.values())).values) if each else 0
    if count < 2:
        return None
    for key, array in contents.items():
        needed = LIKE_A_CONTROL.search(key.lower()) or folded(key) in (*_WEIGHTS, *_LOG_WEIGHTS)
        if array.fault and needed and key not in reading.ignore:
            raise InputError(array.fault)
    shared = {key: array for key, array in contents.items() if key not in each}
    weights, used = None, list(labels)
    for key in (key for key, name in usual.items() if name in (*_WEIGHTS, *_LOG_WEIGHTS)):
        if weights is not None:
            raise InputError(f"holds both {used[-1]} and {key}. Choose with --ignore {key}.")
        weights = _weights(key, (shared | each)[key], count, usual[key] in _LOG_WEIGHTS)
        used.append(key)
    for key, array in list(each.items()):
        same = array.values.dtype.kind == "U" or key in times or names[key] in axis_names(problem)
        if key in used or same or (array.values.ndim == 2 and _alike(array.values, key, usual)):
            del each[key]
            if key not in used and not (array.values == array.values[0]).all():
                raise InputError(f"{key} differs between the paths. Save the same for each.")
            shared[key] = Stored(array.values[0], array.dims[1:])
    if not each:
        return None
    shared = {key: array for key, array in shared.items() if key not in used}
    rename = {old: new for old, new in reading.rename.items() if folded(new) not in _PATH_LABELS}
    rename = {old: new for old, new in rename.items() if old not in used}
    return Split(each, shared, weights, replace(reading, rename=rename))


def _name(key: str, reading: Reading) -> str:
    leaf = key.rpartition("/")[2]
    return reading.rename.get(key, reading.rename.get(leaf, leaf))


def _alike(values: np.ndarray, key: str, usual: dict[str, str]) -> bool:
    """Whether a column labels the bodies or the variables, as it does on every path."""
    return usual.get(key) in LABELS and bool((values == values[0]).all())


def _by_label(arrays: Contents, declared: set[str], reading: Reading) -> Contents:
    """The arrays that have an axis with a name such as path or sample."""
    found = {}
    for key, array in arrays.items():
        dims = [reading.rename.get(dim, dim) for dim in array.dims]
        for axis, dim in enumerate(dims):
            if folded(dim) in _PATH_LABELS and dim not in declared and len(dims) > 1:
                others = array.dims[:axis] + array.dims[axis + 1 :]
                found[key] = Stored(np.moveaxis(array.values, axis, 0), ("path", *others))
    return found


def _by_column(arrays: Contents, times: list[str], labels: list[str]) -> Contents:
    """The columns of a long table, each with a row for each path."""
    for label in labels if times else ():
        column, t = arrays[label].values, arrays[times[0]].values
        counts = np.unique(column, return_counts=True)[1]
        if column.shape != t.shape or len(counts) < 2:
            continue
        # A label that most times do not share only numbers the rows, or parts of one trajectory.
        if 2 * len(np.unique(t)) > len(t) or 2 * counts.max() <= len(np.unique(t)):
            continue
        if len(np.unique(t[column == column[0]])) < 2:
            continue
        if counts.min() < counts.max():
            raise InputError(
                f"has from {counts.min()} to {counts.max()} rows for each {label}. "
                "Save every path at the same times."
            )
        rows = np.lexsort((t, column)).reshape(len(counts), -1)
        return {k: Stored(x.values[rows]) for k, x in arrays.items() if x.values.shape == t.shape}
    return {}


def _by_shape(
    problem: Problem, arrays: Contents, names: dict[str, str], times: list[str]
) -> Contents:
    """The arrays that are stacked as a state is that holds several whole trajectories."""
    t = arrays[times[0]].values if times else None
    nodes = problem.steps + 1 if t is None else max(t.squeeze().shape[-1:], default=0)
    unknowns, size = unknown_names(problem), _state_size(problem, arrays, names)
    parts = set(unknowns) <= set(names.values())
    sizes = dict.fromkeys(map(folded, (*STATES, *OTHER_STATES, UNNAMED)), size)
    if parts:
        sizes |= {folded(name): {x // len(unknowns) for x in size} for name in unknowns}
    for field in (each for each in declared_fields(problem) if len(each.parts) > 1):
        sizes[folded(field.name)] = {x // len(unknowns) * len(field.parts) for x in size}
    for key, array in arrays.items():
        shape, wanted = array.values.shape, sizes.get(folded(names[key]), ())
        if (
            len(shape) < 2
            or real_size(array.values[:1, :1]) not in wanted
            or array.values.dtype.kind not in "fiuc"
        ):
            continue
        axis = _path_axis(array.values, nodes, named=key != UNNAMED)
        if axis is not None:
            return {
                key: Stored(each.values.swapaxes(0, axis))
                for key, each in arrays.items()
                if each.values.ndim > 1
                and each.values.shape[axis] == shape[axis]
                and each.values.shape[1 - axis] in (nodes, nodes - 1)
                and each.values.dtype.kind in "fiuc"
            }
    return {}


def _path_axis(values: np.ndarray, nodes: int, named: bool) -> int | None:
    """The paths come first, or second if they all start at one state."""
    paths, times = values.shape[:2]
    if times == nodes and paths > 1 and (values[:, 0] == values[0, 0]).all():
        return 0
    if paths == nodes and times > _MOST_COMPANIONS and (values[0] == values[0, 0]).all():
        return 1
    if times == nodes and (values.ndim > 2 or (named and paths > _MOST_COMPANIONS)):
        return 0
    return None


def _state_size(problem: Problem, arrays: Contents, names: dict[str, str]) -> set[int]:
    """How many values one state may have: on the problem's grid, the file's, or as particles."""
    shape, axes = state_shape(problem), axis_names(problem)
    own = list(shape)
    for index, axis in enumerate(axes):
        for key in (key for key in arrays if names[key] in spellings(axis, index)):
            if arrays[key].values.ndim == 1:
                own[index - len(axes)] = arrays[key].values.size
    rows = [problem.start.values.size] if problem.smoothing is not None else []
    return {math.prod(shape), math.prod(own), *rows}


def _weights(key: str, array: Stored, count: int, logarithms: bool) -> np.ndarray:
    values = array.values
    if values.dtype.kind not in "fiu" or not values.size or values.size % count:
        raise InputError(f"{key} is not one number for each of {count} paths. Use --ignore {key}.")
    rows = values.reshape(count, -1).astype(float)
    weights = np.exp(rows[:, 0] - rows.max()) if logarithms else rows[:, 0]
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise InputError(f"{key} is negative, not finite, or all zero. Save each path's weight.")
    if (rows != rows[:, :1]).any():
        raise InputError(f"{key} changes along a path. Save the weight of each whole path.")
    return weights / weights.max()
