"""Frames, long tables and lists of points, rearranged as arrays with one axis for each label."""

import re
from collections.abc import Sequence

import numpy as np

from bridge_numerics.io.shapes import Contents, Stored
from bridge_numerics.io.tables import TIME_NAMES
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
    for leaf, first in groups[order[0]].items():
        for group in order:
            other = groups[group].get(leaf)
            if other is None or other.values.shape != first.values.shape or other.fault:
                fault = other and other.fault
                raise InputError(f"{group}: {fault or f'{leaf} is not shaped as in {order[0]}.'}")
        values = np.stack([groups[group][leaf].values for group in order])
        if leaf in fixed and (values == first.values).all():
            found[leaf] = first
        elif leaf.lower() not in TIME_NAMES:
            found[leaf] = Stored(values, ("t", *(first.dims or [""] * first.values.ndim)))
    stated = times or (t[0] == 0 and np.isclose(t[-1], horizon))
    return found | ({"t": Stored(t)} if stated else {})


def _stem(name: str) -> str:
    return re.sub(r"(\.[A-Za-z]\w*)+$", "", name)


def pivoted(contents: Contents, keys: Sequence[str]) -> Contents:
    """Give each of the labels `keys` an axis, if they list the points of a grid, in any order.

    That is so in a long table, and for coordinates from `meshgrid`, flattened or not.
    """
    labels = [contents[key].values for key in keys]
    if len(keys) < 2 or any(x.shape != labels[0].shape or x.size < 2 for x in labels):
        return contents
    levels, places = zip(*map(_levels, labels), strict=True)
    sizes, shape = tuple(map(len, levels)), labels[0].shape
    if max(sizes) == labels[0].size or min(sizes) == 1:
        return contents
    cells = np.ravel_multi_index(places, sizes)
    if len(np.unique(cells)) != cells.size:
        return contents
    if np.prod(sizes) != cells.size:
        raise InputError(
            f"has {cells.size} rows, but its {' × '.join(map(str, sizes))} values of "
            f"{', '.join(keys)} call for {np.prod(sizes)}. Give the same grid at every time."
        )
    order, count = np.argsort(cells), len(shape)
    found = dict(contents)
    for key, (values, dims, fault) in contents.items():
        dims = dims or ("",) * values.ndim
        starts = [n for n in range(values.ndim) if values.shape[n : n + count] == shape]
        if starts and not fault:
            at = starts[-1]
            before, after = values.shape[:at], values.shape[at + count :]
            values = values.reshape(*before, -1, *after).take(order, at)
            dims = (*dims[:at], *keys, *dims[at + count :])
            found[key] = Stored(values.reshape(*before, *sizes, *after), dims)
    return found | {key: Stored(level) for key, level in zip(keys, levels, strict=True)}


def _levels(label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, up to round-off, and which of them each entry is."""
    label = label.ravel()
    alike = np.round(label / (np.ptp(label) or 1), 10) if label.dtype.kind == "f" else label
    _, first, places = np.unique(alike, return_index=True, return_inverse=True)
    return label[first], places


def split_by_name(contents: Contents, known: Sequence[str], prefixed: Sequence[str]) -> Contents:
    """An axis that is labelled with `known` names becomes one array for each name.

    The parts of an array in `prefixed` keep its name, as in control_x.
    """
    found = dict(contents)
    for dim, (labels, _, _) in contents.items():
        if labels.dtype.kind != "U" or labels.ndim != 1 or not set(labels) & set(known):
            continue
        for key, (values, dims, _) in contents.items():
            if dim in dims and key != dim and key in found:
                axis, prefix = dims.index(dim), f"{key}_" * (key in prefixed)
                del found[key]
                found.pop(dim, None)
                for index, label in enumerate(labels):
                    name = f"{key}_{label}" if prefix or label in found else str(label)
                    found[name] = Stored(values.take(index, axis), dims[:axis] + dims[axis + 1 :])
    return found
