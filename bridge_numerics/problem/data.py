"""Parameters that are data: values on the grid, or at even times from 0 to T, or both.

Every array has time first, with a single row if it is static, and is linear between its rows.
"""

from dataclasses import replace

import numpy as np

from bridge_numerics.problem.domain import Domain
from bridge_numerics.problem.patterns import PatternReader, is_array_file, rescaled
from bridge_theory.reading.table import Table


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
