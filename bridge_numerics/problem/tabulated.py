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
    """An array of this `shape`, if that is known, or if `in_time`, also a series of them.

    `names` are those of the columns, in order, if they have any.
    """

    shape: tuple[int, ...] | None = None
    in_time: bool = False
    names: Sequence[str] = ()

    def is_exactly(self, *shape: int) -> bool:
        """Whether `shape` is the wanted one, but for axes of length 1."""
        return self.shape is not None and _squeezed(shape) == _squeezed(self.shape)

    def fits(self, rows: int, columns: int) -> bool:
        """Whether a table of this shape can be that array."""
        if self.shape is None or self.is_exactly(rows, columns):
            return True
        return self.in_time and self.is_exactly(*_squeezed((rows, columns))[1:])

    def needs_one_column(self, rows: int) -> bool:
        """Whether so many lines such as "5,5" must each be one number."""
        return self.fits(rows, 1) and not self.fits(rows, 2)


class Samples(NamedTuple):
    """An array, with the time of each of its rows if the file states them."""

    values: np.ndarray
    times: np.ndarray | None = None


def read_samples(path: Path, wanted: Wanted, column: str | None, header: bool | None) -> Samples:
    """The table in `path`, or its one `column`. `header` says whether the first line is one."""
    text = decode(path.read_bytes())
    commented = header is None and column is None and COMMENT.match(text)
    table = _under_comments(path, text, wanted) if commented else None
    table = table or read_table(text, header, wanted.needs_one_column)
    own = [*wanted.names, *([] if column is None else [spelled(str(column))])]
    table = _in_own_case(table, own)
    times = [x for x in table.columns if x.lower() in TIME_NAMES and x not in own]
    # Beside another name for the time, T is a temperature.
    time = min(times, key=lambda x: x == "T") if times and wanted.in_time else None
    values = np.column_stack([_numbers(table, x) for x in _chosen(table, wanted, column, time)])
    if time is not None:
        if len(values) < 2:
            raise InputError("has one time. Give two or more, or leave out its column.")
        return Samples(values.squeeze(), real_values(_numbers(table, time)))
    if header is None and table.numbering and not wanted.is_exactly(*values.shape):
        values = _without_numbering(path, table, values, wanted)
    if not table.named and _starts_with_times(values, wanted):
        return Samples(values[:, 1], values[:, 0])
    if not wanted.is_exactly(*values.shape):  # Otherwise no row can be missing.
        table.require_no_gap(path.name)
    return Samples(np.atleast_1d(values.squeeze()))


def _in_own_case(table: Delimited, names: list[str]) -> Delimited:
    """The column X is the problem's x, if there is no other that can be."""
    columns = list(table.columns)
    for name in names:
        alike = [k for k, x in enumerate(columns) if x.lower() == name.lower() and x not in names]
        if len(alike) == 1 and name not in columns and name.lower() not in TIME_NAMES:
            columns[alike[0]] = name
    return table._replace(columns=dict(zip(columns, table.columns.values(), strict=True)))


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _under_comments(path: Path, text: str, wanted: Wanted) -> Delimited | None:
    """The table, if it fits without a header, so that "# at time zero" is only a comment."""
    try:
        table = read_table(text, False, wanted.needs_one_column)
        for name in table.columns:
            _numbers(table, name)
    except InputError:
        return None
    words = re.findall(r"\w+", "".join(table.preamble[-1:]))
    names_the_columns = len(wanted.names) > 1 and {*wanted.names} <= {*words}
    if names_the_columns or not wanted.fits(len(table.lines), len(table.columns)):
        return None
    if len(words) == len(table.columns) and words[0].lower() in TIME_NAMES:
        warnings.warn(
            f"{path.name} fits without a column of times, so {table.preamble[-1][:40]!r} was "
            "read as a comment. Put header = false beside the file's name if it is one.",
            stacklevel=2,
        )
    return table


def _without_numbering(
    path: Path, table: Delimited, values: np.ndarray, wanted: Wanted
) -> np.ndarray:
    """A first row 0, 1, 2, … is pandas' header if only the rest of the table fits."""
    row = f"line {table.lines[0]}: {table.numbering[:40]!r}"
    whole, rest = (
        wanted.fits(*x.shape) or _starts_with_times(x, wanted) for x in (values, values[1:])
    )
    if whole and rest:
        _warn(path, f"{row} was read as values, but may be a header, as pandas writes one")
    elif rest and values.shape[1] == 1:  # Values on the faces are one too many as well.
        _warn(path, f"{row} was read as pandas' header, since the problem has one value fewer")
    return values[1:] if rest and not whole else values


def _warn(path: Path, doubt: str) -> None:
    warnings.warn(
        f"{path.name}, {doubt}. Put header = true beside the file's name if its first line is a "
        "header, or else header = false.",
        stacklevel=2,
    )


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
    timed = any(x.lower() in TIME_NAMES and x not in ("T", *wanted.names) for x in names)
    # A single row under names is no series.
    fits = wanted.fits(max(len(table.lines), 2 * wanted.is_exactly()), len(names))
    fits = fits or bool(time and len(names) == 1)
    if not names or (table.named and (misplaced or timed or not fits)):
        need = ", ".join(wanted.names) or f"the shape {_squeezed(wanted.shape or ())}"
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


def _starts_with_times(values: np.ndarray, wanted: Wanted) -> bool:
    """Whether a series of numbers has two columns, of which the first rises and is no index."""
    if not (wanted.in_time and wanted.is_exactly() and values.shape[1] == 2 and len(values) > 1):
        return False
    return all(np.diff(values[:, 0]) > 0) and not _counts(values[:, 0])


def _numbers(table: Delimited, name: str) -> np.ndarray:
    values, fault = table.columns[name]
    if fault:
        raise InputError(fault)
    if values.dtype.kind == "U" or np.isnan(values).any():
        row = 0 if values.dtype.kind == "U" else np.isnan(values).argmax()
        raise InputError(f"line {table.lines[row]}, column {name}: has no number. Fill it in.")
    return values
