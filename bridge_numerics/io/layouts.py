"""Tables and lists of points, rearranged so that each variable is one array."""

import math
import re

import numpy as np

from bridge_numerics.io.beside import set_aside
from bridge_numerics.io.components import split_complex, split_components, suffixes
from bridge_numerics.io.pivoting import pivoted, split_by_name
from bridge_numerics.io.points import Scatter, to_one_grid
from bridge_numerics.io.pool import Pool, stacked
from bridge_numerics.io.shapes import UNNAMED, Stored, is_real, state_shape
from bridge_numerics.io.vocabulary import CONTROLS, COSTATES, LABELS, unclaimed
from bridge_numerics.tables import TIME_NAMES
from bridge_theory.models.field_types import FieldType


def arrange(pool: Pool) -> tuple[bool, Scatter]:
    """Rearrange `pool`. Returns whether its rows may do without times, and any interpolation."""
    untimed = any(x.dims[:1] == ("t",) for x in pool.left.values())
    if UNNAMED in pool.left:
        untimed = not _name_columns(pool, pool.left.pop(UNNAMED).numbers(UNNAMED, real=False))
    set_aside(pool)
    if not _has_labels(pool):  # Scattered values must be real before they are interpolated.
        split_complex(pool)
    scatter = to_one_grid(pool)
    if scatter is None:
        _pivot(pool)
    pool.left = split_by_name(pool.left, _variables(pool), (*CONTROLS, *COSTATES))
    for _ in ("rows", "columns"):  # A tensor has two axes of components.
        pool.left = split_by_name(pool.left, suffixes(pool), list(pool.left))
    set_aside(pool)
    split_complex(pool)
    _name_points(pool)
    split_components(pool)
    return untimed, scatter or Scatter()


def _variables(pool: Pool) -> list[str]:
    return sorted(pool.declared - set(pool.axes))


def _has_labels(pool: Pool) -> bool:
    """Whether a column or an axis says which variable each value belongs to."""
    labels = (x.values for x in pool.left.values() if x.values.dtype.kind == "U")
    return any(np.isin(each, _variables(pool)).any() for each in labels)


def _name_columns(pool: Pool, array: Stored) -> bool:
    """An array without a name is a table that starts with t, either way up, or the state.

    Returns whether it has times.
    """
    values, horizon = array.values, pool.problem.horizon
    names = pool.unknowns
    if values.dtype.kind == "c" and pool.fields:  # A complex field then has one column.
        parts = ((x.name,) if x.type is FieldType.COMPLEX else x.parts for x in pool.fields)
        names = [name for own in parts for name in own]
    width = math.prod(state_shape(pool.problem)) * len(names) // len(pool.unknowns)
    long = ["t", *pool.axes, *names]
    bare = width in values.shape and width + 1 not in values.shape
    tables = [values, values.T] if values.ndim == 2 and not bare else []
    for table in sorted(tables, key=lambda x: x.shape[1] != width + 1):
        t, steps = table[:, 0].real, np.diff(table[:, 0].real)
        if not is_real(table[:, 0]):
            continue
        if pool.axes and table.shape[1] == len(long) and len(np.unique(t)) <= len(t) / 2:
            pool.left |= {name: Stored(x) for name, x in zip(long, table.T, strict=True)}
            return True
        timed = t.min() == 0 and np.isclose(t.max(), horizon, rtol=1e-3)
        ordered = (steps >= 0).all() or (steps <= 0).all()
        if table.shape[1] > 1 and ordered and (table.shape[1] == width + 1 or timed):
            pool.left |= {"t": Stored(t), "state": Stored(table[:, 1:])}
            return True
    pool.left["state"] = array
    return False


def _name_points(pool: Pool) -> None:
    """A wide table may have the places of its columns as their names."""
    places = {k: float(k) for k in pool.left if re.fullmatch(r"-?\d*\.?\d+(e[+-]?\d+)?", k)}
    if len(pool.axes) == 1 and not all(x.isdigit() for x in places):
        columns = [pool.popped(key, False) for key in places]
        pool.left["state"] = stacked("the table", columns, 1, "")
        pool.left[pool.axes[0]] = Stored(np.array(list(places.values())))


def _pivot(pool: Pool) -> None:
    """Give an axis to each label of a long table, and to the coordinates from a `meshgrid`."""
    time = pool.key(TIME_NAMES)
    places = pool.axis_keys()
    labels = [pool.key([unclaimed(name, pool.declared)]) for name in LABELS]
    for keys in ([time, *labels, *places], places):
        usable = [k for k in keys if k and not pool.left[k].fault]
        shape = pool.left[usable[0]].values.shape if usable else ()
        pool.left = pivoted(pool.left, [k for k in usable if pool.left[k].values.shape == shape])
    for key in filter(None, labels):
        is_axis = any(key in x.dims for k, x in pool.left.items() if k != key)
        if is_axis and pool.left[key].values.dtype.kind != "U":
            del pool.left[key]
