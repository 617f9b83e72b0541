"""A table as the array that a problem asks for: a pattern, rows of bodies, data or a guess."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bridge_numerics.problem.rasters import real_values
from bridge_numerics.tables import TIME_NAMES, Delimited, read_table
from bridge_numerics.tables.cells import COMMENT
from bridge_theory.errors import InputError
from bridge_theory.reading.text import decode, spelled

_INDEX = re.compile(r"index|id|i|row|step|unnamed.*", re.I)


class Wanted(NamedTuple):
    """An array of `size` values, if that is known, or if `in_time`, also rows of so many.

    `names` are those of the columns, in order, if they have any.
    """

    size: int | None = None
    in_time: bool = False
    names: Sequence[str] = ()

    def fits(self, rows: int, columns: int) -> bool:
        """Whether a table of this shape can be that array."""
        if self.size in (None, rows * columns):
            return True
        return self.in_time and columns == self.size


class Samples(NamedTuple):
    """An array, with the time of each of its rows if the file states them."""

    values: np.ndarray
    times: np.ndarray | None = None


def read_samples(path: Path, wanted: Wanted, column: str | None, header: bool | None) -> Samples:
    """The table in `path`, or its one `column`. `header` says whether the first line is one."""
    text = decode(path.read_bytes())
    table = read_table(text, header, lambda n: wanted.fits(n, 1) and not wanted.fits(n, 2))
    time = next((x for x in table.columns if x.lower() in TIME_NAMES), None)
    in_prose = time and time != next(iter(table.columns)) and COMMENT.match(table.preamble[-1])
    if in_prose and wanted.fits(len(table.lines), len(table.columns)):  # As in "# at time zero".
        table, time = read_table(text, header=False), None
    if time in wanted.names or not wanted.in_time:
        time = None
    values = np.column_stack([_numbers(table, x) for x in _chosen(table, wanted, column, time)])
    if time is not None:
        if len(values) < 2:
            raise InputError("has one time. Give two or more, or leave out its column.")
        return Samples(values.squeeze(), real_values(_numbers(table, time)))
    if values.size == wanted.size:  # The shape confirms that no row is missing, or is a header.
        return Samples(np.atleast_1d(values.squeeze()))
    if not table.named and wanted[:2] == (1, True) and _starts_with_times(values):
        return Samples(values[:, 1], values[:, 0])
    only_the_rest_fits = values[1:].size == wanted.size and not wanted.fits(*values.shape)
    if table.numbering and values.shape[1] > 2 and only_the_rest_fits:
        return Samples(values[1:].squeeze())
    table.require_no_gap(path.name)
    if table.numbering:
        doubt = (
            f"line {table.lines[0]}: {table.numbering[:40]!r} may be a header, as pandas writes "
            "one. Add header = true beside the file's name if it is, or else header = false."
        )
        if table.unlike or not wanted.fits(*values.shape):
            raise InputError(doubt)
        warnings.warn(f"every row of {path.name} was read as values, but its {doubt}", stacklevel=2)
    return Samples(np.atleast_1d(values.squeeze()))


def _chosen(table: Delimited, wanted: Wanted, column: str | None, time: str | None) -> list[str]:
    """The columns that hold the values, in the problem's order."""
    names = [x for x in table.columns if x != time and not _is_margin(table, x, wanted)]
    if column is not None:
        if spelled(str(column)) not in names:
            raise InputError(f'has the columns {names[:12]}. Pick one with array = "name".')
        return [spelled(str(column))]
    # Without known times, a column that is left out might hold them.
    if wanted.names and {*wanted.names} <= {*names} and (time or len(names) == len(wanted.names)):
        return list(wanted.names)
    misplaced = any(x in wanted.names and x != y for x, y in zip(names, wanted.names, strict=False))
    timed = any(x.lower() in TIME_NAMES and x not in wanted.names for x in names)
    fits = wanted.fits(len(table.lines), len(names)) or (time and len(names) == 1)
    if not names or (table.named and (misplaced or timed or not fits)):
        need = ", ".join(wanted.names) or f"{wanted.size or 'the'} values"
        raise InputError(
            f"has {len(table.lines)} rows of the columns {', '.join(list(table.columns)[:12])}, "
            f"but the problem needs {need}{', with any times as t' if wanted.in_time else ''}. "
            'Change the columns, or pick one with array = "name".'
        )
    return names


def _is_margin(table: Delimited, name: str, wanted: Wanted) -> bool:
    """Whether a named column holds labels or remarks, or numbers the rows."""
    values = table.columns[name].values
    if not table.named or name in wanted.names or len(table.columns) == 1:
        return False
    return values.dtype.kind == "U" or (bool(_INDEX.fullmatch(name)) and _counts(values))


def _counts(values: np.ndarray) -> bool:
    return any(np.array_equal(values, np.arange(len(values)) + start) for start in (0, 1))


def _starts_with_times(values: np.ndarray) -> bool:
    """Whether the first of two columns rises, and is no index."""
    return values.shape[1] == 2 and all(np.diff(values[:, 0]) > 0) and not _counts(values[:, 0])


def _numbers(table: Delimited, name: str) -> np.ndarray:
    values, fault = table.columns[name]
    if fault:
        raise InputError(fault)
    if values.dtype.kind == "U" or np.isnan(values).any():
        row = 0 if values.dtype.kind == "U" else np.isnan(values).argmax()
        raise InputError(f"line {table.lines[row]}, column {name}: has no number. Fill it in.")
    return values
