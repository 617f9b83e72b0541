"""Parameters that are data: values on the grid, or at even times from 0 to T, or both.

Every array has time first, with a single row if it is static, and is linear between its rows.
"""

from dataclasses import replace

import numpy as np

from bridge_numerics.problem.domain import Domain
from bridge_numerics.problem.layers.steps import are_jumps
from bridge_numerics.problem.patterns import PatternReader, is_array_file, rescaled
from bridge_numerics.problem.rasters import regridded
from bridge_theory.reading.table import Table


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


def read_datum(entry: Table, grid: Domain | None, patterns: PatternReader) -> np.ndarray:
    """The data that `entry` names. Without a `grid` it is a function of time alone."""
    entry.only("file", "array", "page", "range", "mean")
    values, shape = patterns.file(entry), grid.shape if grid else ()
    if grid and (values.squeeze().shape == shape or not is_array_file(entry)):
        parent = replace(entry, path=entry.path[:-1])
        return patterns.on_grid(parent, entry.path[-1], entry.values, grid)[None]
    values = values.squeeze()
    if values.ndim == 0 or values.shape[1:] != shape:
        wanted = f"{list(shape)}, as domain.shape, or {['times', *shape]}" if grid else "[times]"
        raise entry.error(
            "file",
            f"has shape {list(values.shape)}. Give it shape {wanted}, with two or more even times "
            "from 0 to the horizon.".replace("'", ""),
        )
    return rescaled(entry, values, grid)
