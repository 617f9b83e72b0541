"""Parameters that are data: values on the grid, or in time, or both.

Every array has time first, with a single row if it is static, and is linear between its rows.
Those stand at the file's own times, or else evenly from 0 to T, whatever T is.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from bridge_numerics.problem.domain import Domain
from bridge_numerics.problem.layers.steps import are_jumps
from bridge_numerics.problem.patterns import PatternReader, is_array_file, rescaled
from bridge_numerics.problem.rasters import arrays_in, regridded
from bridge_numerics.problem.tabulated import Samples, Wanted
from bridge_theory.errors import InputError
from bridge_theory.reading.table import Table

# Times may miss an end by this fraction of the horizon, as when they are written with six digits.
_TIME_SLACK = 5e-6


def at_time(values: Any, knots: Any, share: Any, xp: Any = np) -> Any:
    """Data at the time `share` · T, or at several such times. `xp` is NumPy or jax.numpy.

    Its rows stand at the times `knots` · T, or if that is None, evenly from 0 to T.
    """
    if len(values) == 1:
        return xp.broadcast_to(values[0], (*xp.shape(share), *values.shape[1:]))
    if knots is None:
        place = xp.asarray(share) * (len(values) - 1)
    else:
        place = xp.interp(share, knots, xp.arange(len(values), dtype=float))
    row = xp.clip(xp.floor(place), 0, len(values) - 2).astype(int)
    before, after = xp.asarray(values)[row], xp.asarray(values)[row + 1]
    return before + (place - row).reshape(place.shape + (1,) * (values.ndim - 1)) * (after - before)


def data_on_grid(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Data on another grid of the same box: averaged, or linear between cells unless it jumps."""
    values = regridded(values, tuple(map(min, values.shape[1:], shape)))
    for axis, (old, new) in enumerate(zip(values.shape[1:], shape, strict=True), 1):
        if new == old:
            continue
        values = np.moveaxis(values, axis, -1)
        slopes = np.where(are_jumps(values), 0.0, np.diff(values))
        slopes = np.pad(slopes, [(0, 0)] * len(shape) + [(1, 1)])
        places = (np.arange(new) + 0.5) * old / new
        cells, faces = places.astype(int), np.rint(places).astype(int)
        finer = values[..., cells] + (places - cells - 0.5) * slopes[..., faces]
        values = np.moveaxis(finer, -1, axis)
    return values


def read_datum(entry: Table, name: str, grid: Domain | None, patterns: PatternReader) -> Samples:
    """The data `name`, which `entry` states. Without a `grid` it is a function of time alone."""
    entry.only("file", "array", "page", "header", "range", "mean")
    shape = grid.shape if grid else ()
    values, times = _with_times(entry, patterns, Wanted(shape, True, [name]))
    values = values.squeeze()
    if grid and times is None and (values.shape == shape or not is_array_file(entry)):
        parent = replace(entry, path=entry.path[:-1])
        return Samples(patterns.on_grid(parent, entry.path[-1], entry.values, grid)[None])
    if times is not None and values.ndim == 1:  # It is the same everywhere.
        values = np.multiply.outer(values, np.ones(shape))
    if values.ndim == 0 or values.shape[1:] != shape:
        wanted = f"{list(shape)}, as domain.shape, or {['times', *shape]}" if grid else "[times]"
        raise entry.error(
            "file",
            f"has shape {list(values.shape)}. Give it shape {wanted}, with two or more even times "
            "from 0 to the horizon, or with a column or an array t.".replace("'", ""),
        )
    if times is not None and "mean" in entry:
        raise entry.error("mean", "is not defined for data with its own times. Remove the key.")
    return Samples(rescaled(entry, values, grid), times)


def require_cover(entry: Table, times: np.ndarray, horizon: float | None) -> None:
    """Refuse a datum's own `times` unless they rise over the `horizon`, which must be fixed."""
    if horizon is None:
        raise entry.error(
            "file",
            "has its own times, but the horizon is not fixed. Fix it, and sweep it. Or leave the "
            "times out, and the data is stretched over any horizon.",
        )
    if (steps := np.diff(times)).min() <= 0:
        row = int(np.argmax(steps <= 0))
        raise entry.error(
            "file",
            f"its times go from {times[row]:g} to {times[row + 1]:g} after row {row + 1}. "
            "Make them rise. A jump takes two close times.",
        )
    if max(times[0], horizon - times[-1]) > _TIME_SLACK * horizon:
        raise entry.error(
            "file",
            f"its times run from {times[0]:.9g} to {times[-1]:.9g}, and do not cover the horizon, "
            f"0 to {horizon:.9g}. Add rows, or change control.horizon.",
        )


def _with_times(entry: Table, patterns: PatternReader, wanted: Wanted) -> Samples:
    """The file's values, with a table's column of times or an archive's array t."""
    name = str(entry.values["file"])
    held = arrays_in(patterns.document.folder / name)
    if "t" not in held or len(held) == 1 or entry.values.get("array") == "t":
        return patterns.samples(entry, False, wanted)
    other = {"array": next(x for x in held if x != "t")} if len(held) == 2 else {}
    values = patterns.file(replace(entry, values=other | dict(entry.values)))
    try:
        times = patterns.file(replace(entry, values={"file": name, "array": "t"})).ravel()
    except InputError:  # Such as dates.
        times = np.zeros(0)
    if values.squeeze().shape[:1] != times.shape or wanted.is_exactly(*values.shape):
        if "array" in entry:  # It is static, or the times are those of another array.
            return Samples(values)
        raise entry.error("file", "needs one number in `t` for each row of the data. Mend it.")
    slack, even = _TIME_SLACK * np.ptp(times), np.linspace(times[0], times[-1], len(times))
    if "array" not in entry or np.abs(times - even).max() > slack:
        return Samples(values, times)
    if max(abs(times[0]), abs(times[-1] - patterns.time)) > slack:
        warnings.warn(
            f"the even times t in {name} were not used: its rows were spread over the horizon. "
            "To use them, save only t and the data, and remove the key array.",
            stacklevel=2,
        )
    return Samples(values)
