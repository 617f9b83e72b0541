"""Frames, long tables and lists of points, rearranged as arrays with one axis for each label."""

import re
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from bridge_numerics.io.shapes import Contents, Stored, unreadable
from bridge_numerics.tables import TIME_NAMES
from bridge_theory.errors import InputError

_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[+-]?\d+)?")


def frame_time(arrays: Contents) -> float | None:
    """The time of `arrays`, if they hold a single one."""
    for key, array in arrays.items():
        values = array.values
        timed = key.lower() in TIME_NAMES and values.dtype.kind in "iuf" and not array.fault
        if timed and values.size and np.ptp(values) == 0:
            return float(values.flat[0])
    return None


def joined_frames(contents: Contents, horizon: float, fixed: Sequence[str]) -> Contents:
    """Groups or files that each hold one time, stacked. `fixed` names what they all share.

    Frames that state no time are ordered by the last number in their names, which is their time
    if it runs from 0 to the horizon.
    """
    groups: dict[str, Contents] = {}
    for key, array in contents.items():
        group, _, leaf = key.rpartition("/")
        groups.setdefault(group, {})[leaf] = array
    numbered = {k: float(digits[-1]) for k in groups if (digits := _NUMBER.findall(_stem(k)))}
    times = {k: time for k in groups if k and (time := frame_time(groups[k])) is not None}
    if len(set(times.values())) < 2:
        if len(numbered) < 3 or any(x.lower() in TIME_NAMES for k in numbered for x in groups[k]):
            return contents
        times = {}
    labels = times or numbered
    order = sorted(labels, key=labels.__getitem__)
    t = np.array([labels[k] for k in order])
    found = {k: x for k, x in contents.items() if k.rpartition("/")[0] not in labels}
    for leaf in dict.fromkeys(leaf for group in order for leaf in groups[group]):
        if leaf.lower() not in TIME_NAMES:
            found[leaf] = _joined(leaf, {k: groups[k].get(leaf) for k in order}, leaf in fixed)
    stated = times or (t[0] == 0 and np.isclose(t[-1], horizon))
    return found | ({"t": Stored(t)} if stated else {})


def _joined(name: str, frames: Mapping[str, Stored | None], shared: bool) -> Stored:
    """One array of every frame. A control on the steps may lack in the first or the last."""
    held = {k: x for k, x in frames.items() if x is not None}
    (start, first), lacking = next(iter(held.items())), [k for k in frames if k not in held]
    if shared and all(np.array_equal(x.values, first.values) for x in held.values()):
        return first
    if lacking not in ([], list(frames)[:1], list(frames)[-1:]):
        return unreadable(f"{lacking[0]}: has no {name}. Save it in every frame.")
    for group, array in held.items():
        if array.fault:
            return unreadable(f"{group}: {array.fault}")
        if array.values.shape != first.values.shape:
            raise InputError(
                f"{group}: {name} is not shaped as in {start}. Save every frame on the same points."
            )
    dims = ("t", *(first.dims or [""] * first.values.ndim))
    return Stored(np.stack([x.values for x in held.values()]), dims)


def _stem(name: str) -> str:
    return re.sub(r"(\.[A-Za-z]\w*)+$", "", name)


def pivoted(contents: Contents, keys: Sequence[str]) -> Contents:
    """Give each of the labels `keys` an axis, if they list the points of a grid, in any order.

    That is so in a long table, and for coordinates from `meshgrid`, flattened or not.
    """
    labels = [contents[key].values for key in keys]
    if len(keys) < 2 or any(x.shape != labels[0].shape or x.size < 2 for x in labels):
        return contents
    levels, places = zip(*map(levels_of, labels), strict=True)
    sizes, shape = tuple(map(len, levels)), labels[0].shape
    if max(sizes) == labels[0].size or min(sizes) == 1:
        return contents
    cells = np.ravel_multi_index(places, sizes)
    if len(np.unique(cells)) != cells.size:
        return contents
    if np.prod(sizes) != cells.size:
        raise InputError(
            f"has {cells.size} rows, but its {' × '.join(map(str, sizes))} values of "
            f"{', '.join(keys)} call for {np.prod(sizes)}. Give the same points at every time."
        )
    order, count = np.argsort(cells), len(shape)
    found = dict(contents)
    for key, (values, dims, fault, _) in contents.items():
        dims = dims or ("",) * values.ndim
        starts = [n for n in range(values.ndim) if values.shape[n : n + count] == shape]
        if starts and not fault:
            at = starts[-1]
            before, after = values.shape[:at], values.shape[at + count :]
            values = values.reshape(*before, -1, *after).take(order, at)
            dims = (*dims[:at], *keys, *dims[at + count :])
            found[key] = Stored(values.reshape(*before, *sizes, *after), dims)
    return found | {key: Stored(level) for key, level in zip(keys, levels, strict=True)}


def levels_of(label: np.ndarray, tolerance: float = 1e-10) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, to `tolerance` of their range, and which of them each entry is."""
    levels, places = np.unique(label.ravel(), return_inverse=True)
    if label.dtype.kind != "f":
        return levels, places
    new = np.r_[True, ~(np.diff(levels) <= tolerance * np.ptp(levels))]
    return levels[new], (np.cumsum(new) - 1)[places]


def split_by_name(contents: Contents, known: Sequence[str], prefixed: Sequence[str]) -> Contents:
    """An axis that is labelled with `known` names becomes one array for each name.

    The parts of an array in `prefixed` keep its name, as in control_x.
    """
    found = dict(contents)
    for dim, (labels, *_) in contents.items():
        if labels.dtype.kind != "U" or labels.ndim != 1 or not set(labels) & set(known):
            continue
        for key, array in contents.items():
            if dim in array.dims and key != dim and key in found:
                axis = array.dims.index(dim)
                dims = array.dims[:axis] + array.dims[axis + 1 :]
                numbers_rows = key.lower().startswith(("index", "unnamed"))  # As pandas adds.
                del found[key]
                found.pop(dim, None)
                for index, label in enumerate(labels):
                    is_bare = key not in prefixed and label not in found and not numbers_rows
                    name = str(label) if is_bare else f"{key}_{label}"
                    found[name] = array.rearranged(partial(np.take, indices=index, axis=axis), dims)
    return found
