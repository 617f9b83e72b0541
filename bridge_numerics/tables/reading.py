"""The columns of a table, as people, spreadsheets and solvers save it."""

import re
import unicodedata
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bridge_numerics.tables.cells import (
    COMMENT,
    NUMBER,
    TIME_NAMES,
    is_value,
    name_in,
    split,
    value_of,
    without_remark,
)
from bridge_numerics.tables.headers import Header, Lines, find_header
from bridge_theory.errors import InputError
from bridge_theory.reading.text import plain_signs

# So many rows show which columns are empty, and how numbers are written.
_SAMPLED_ROWS = 200
# Excel reads its separator from a line such as "sep=;".
_NO_ROW = re.compile(r'\s*(""|sep=.)?\s*')
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class Column(NamedTuple):
    """Numbers, or labels. A `fault` matters only if the column is needed."""

    values: np.ndarray
    fault: str = ""


class Row(NamedTuple):
    """The cells on one line of the file."""

    line: int
    cells: list[str]


class Delimited(NamedTuple):
    """Columns by name, or by their number from 1 if the table is not `named`.

    `lines` has the line of each row, and `preamble` the text above the rows. Only the first and
    the last row may hold NaN. The rest matters where no times and no known shape settle it.
    `gap` is the line of a row of empty cells, and `blank` that of a blank line within a single
    column, or 0. `numbering` is a first row that counts from 0, as pandas' default header does.
    """

    columns: dict[str, Column]
    named: bool
    lines: list[int]
    preamble: list[str]
    gap: int
    blank: int
    numbering: str

    def require_no_gap(self, name: str) -> None:
        """To skip a row would shift the times of the others. `name` is that of the table."""
        doubt = "is empty, so a row may be missing. Fill it in, or delete it."
        if self.gap:
            raise InputError(f"line {self.gap} {doubt}")
        if self.blank:
            warnings.warn(f"line {self.blank} of {name} was skipped. It {doubt}", stacklevel=2)


def read_table(
    text: str, header: bool | None = None, one_column: Callable[[int], bool] = lambda rows: False
) -> Delimited:
    """The table in `text`. `header` says whether its first line is one, if that is known.

    Lines such as "5,5" are one column with decimal commas if `one_column` holds for their count.
    """
    text = unicodedata.normalize("NFKC", plain_signs(text)).replace("\ufeff", "")
    every = text.rstrip("\x1a\0").replace(",\t", ", ").split("\n")
    lines = [(n, without_remark(x)) for n, x in enumerate(every, 1) if not _NO_ROW.fullmatch(x)]
    if not lines or "\0" in lines[0][1]:
        raise InputError("is empty, or no table. Save it as CSV, or with numpy.savez.")
    first, separator, names = found = _with_pandas_index(lines, header, one_column)
    body = [(number, line) for number, line in lines[first:] if not COMMENT.match(line)]
    top = [Row(number, split(line, separator)) for number, line in body[:_SAMPLED_ROWS]]
    labels = names or _numbered(top)
    columns, numbers = _plain(body, separator, labels) or _untidy(body, found, labels)
    named = bool(names) and (header is not None or list(columns) != _counting(len(columns)))
    start = lines[first - 1][0] if names and not COMMENT.match(lines[first - 1][1]) else numbers[0]
    counts = not names and top[0].cells == _counting(len(columns))
    return Delimited(
        columns,
        named,
        numbers,
        [line for _, line in lines[:first]],
        _gap(every, start if names else 0, numbers, separator),
        _blank(every, start, numbers) if len(columns) == 1 else 0,
        separator.join(top[0].cells) if counts and len(top) > 1 else "",
    )


def _counting(count: int, start: int = 0) -> list[str]:
    return [str(number) for number in range(start, start + count)]


def _numbered(rows: list[Row]) -> list[str]:
    """Names for the columns of a table without a header. An empty column gets none."""
    width = len(rows[0].cells) if rows else 0
    return [str(k + 1) if any(any(x.cells[k : k + 1]) for x in rows) else "" for k in range(width)]


def _with_pandas_index(
    lines: Lines, header: bool | None, one_column: Callable[[int], bool]
) -> Header:
    """The header, which is ",0,1,2" where pandas writes an index and columns without names."""
    first, separator, names = found = find_header(lines, header, one_column)
    if not names and header is None and first + 1 < len(lines):
        cells, below = (split(line, separator) for _, line in lines[first : first + 2])
        if cells == ["", *_counting(len(cells) - 1)] and below[0]:
            return Header(first + 1, separator, cells)
    return found


def _gap(every: list[str], header: int, rows: list[int], separator: str) -> int:
    """pandas writes a missing row as "" or as its separators. Those may also pad a table."""
    for number, line in enumerate(every[header:], header + 1):
        within = (header or rows[0]) < number < rows[-1]
        if line.strip() == '""' or (within and separator in line and not line.strip(',;|\t "')):
            return number
    return 0


def _blank(every: list[str], start: int, rows: list[int]) -> int:
    """A spreadsheet writes an empty cell of a single column so. Double spacing is no such sign."""
    if len(rows) > 2 and all(after - before == 2 for before, after in pairwise(rows)):
        return 0
    first = 1 if rows[0] == 2 else start
    return next((n for n in range(first, rows[-1]) if not every[n - 1].strip()), 0)


def _plain(
    lines: Lines, separator: str, names: list[str]
) -> tuple[dict[str, Column], list[int]] | None:
    """NumPy reads a clean table of numbers far faster than `_untidy` does."""
    if lines and len(set(names)) == len(names):
        with suppress(ValueError):
            delimiter, body = separator.strip(" ") or None, [line for _, line in lines]
            table = np.loadtxt(body, delimiter=delimiter, comments=None, ndmin=2)
            if table.shape[1] == len(names) and np.isfinite(table).all():
                columns = dict(zip(names, map(Column, table.T), strict=True))
                if "" in columns and not _names_the_time(names):
                    return None
                return {k: x for k, x in columns.items() if k}, [number for number, _ in lines]
    return None


def _untidy(lines: Lines, header: Header, names: list[str]) -> tuple[dict[str, Column], list[int]]:
    rows = [Row(n, cells) for n, line in lines if any(cells := split(line, header.separator))]
    if not all(map(is_value, filter(None, header.names))) or "" in header.names:
        rows = [row for row in rows if list(map(name_in, row.cells)) != names]
    is_timed = _names_the_time(names)  # A dash is then a unit, and no missing value.
    if (
        rows
        and header.names
        and (not is_value(top := rows[0].cells[0]) or (is_timed and top == "-"))
    ):
        names, rows = _unlabelled(names, rows)
    if not rows:
        raise InputError("has a header and no rows. Give two or more times.")
    rows = _without_margins(names, rows)
    for row in rows:
        if any(row.cells[len(names) :]) or any(names[len(row.cells) :]):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, not {len(names)}. Give each row one "
                "number for each column, with no thousands separator, and use semicolons between "
                "numbers with decimal commas."
            )
    for index, name in enumerate(names):
        if name and names.count(name) > 1:
            raise InputError(f"has two columns named '{name}'. Keep one.")
        if not name and not is_timed:
            _require_no_values(rows, index)
    commas = _has_decimal_commas(rows, header.separator)
    columns = {name: _column(rows, index, name, commas) for index, name in enumerate(names) if name}
    return columns, [row.line for row in rows]


def _names_the_time(names: list[str]) -> bool:
    return any(name.lower() in TIME_NAMES for name in names)


def _require_no_values(rows: list[Row], index: int) -> None:
    """A column without a name is left out only if it is empty, or numbers the rows."""
    cells = ["".join(row.cells[index : index + 1]) for row in rows]
    if any(cells) and cells not in (_counting(len(rows)), _counting(len(rows), 1)):
        line, cell = next((x.line, cell) for x, cell in zip(rows, cells, strict=True) if cell)
        raise InputError(
            f"line {line}: {cell[:40]!r} is in column {index + 1}, which has no name. "
            "Name it, as t if it holds the times, or delete it."
        )


def _without_margins(names: list[str], rows: list[Row]) -> list[Row]:
    """Drop the row numbers that R leaves unnamed, and short closing lines such as "cost,3.2"."""
    if all(len(x.cells) == len(names) + 1 and x.cells[0] == str(n) for n, x in enumerate(rows, 1)):
        return [Row(line, cells[1:]) for line, cells in rows]
    while len(rows) > 2 and NUMBER.fullmatch(rows[0].cells[0]):
        cells = rows[-1].cells
        if (
            is_value(cells[0])
            or not cells[0][:1].isalpha()
            or all(index < len(cells) and cells[index] for index, name in enumerate(names) if name)
        ):
            break
        rows = rows[:-1]
    return rows


def _unlabelled(names: list[str], rows: list[Row]) -> tuple[list[str], list[Row]]:
    """A table whose rows start with names is turned on its side. A row of units is dropped."""
    on_its_side = _names_the_time(names) and all(map(NUMBER.fullmatch, names[1:]))
    if on_its_side and {len(x.cells) for x in rows} == {len(names)}:
        header, *columns = zip(names, *(row.cells for row in rows), strict=True)
        return list(map(name_in, header)), [Row(rows[0].line, list(each)) for each in columns]
    cells = rows[0].cells
    is_units = not any(map(NUMBER.fullmatch, cells)) and (len(cells) > 1 or cells[0][0] in "([")
    return names, rows[1:] if is_units else rows


def _has_decimal_commas(rows: list[Row], separator: str) -> bool:
    """Whether a comma in a number is its decimal mark. One that may mark thousands is refused."""
    numbers = [(line, cell) for line, cells in rows for cell in cells if NUMBER.fullmatch(cell)]
    if any("." in cell for _, cell in numbers):
        return False
    commas = [(line, cell) for line, cell in numbers if "," in cell]
    if commas and separator != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        doubt = (
            f"line {commas[0][0]}: {commas[0][1]!r} may have a decimal comma or a thousands "
            "separator. Write a decimal point, and no thousands separator."
        )
        if separator != "\t" or len(commas) < len(numbers):
            raise InputError(doubt)
        warnings.warn(f"a table was read with decimal commas, but on its {doubt}", stacklevel=2)
    return True


def _column(rows: list[Row], index: int, name: str, commas: bool) -> Column:
    if all(cells[index][:1].isalpha() and not NUMBER.fullmatch(cells[index]) for _, cells in rows):
        return Column(np.array([cells[index] for _, cells in rows]))
    values: list[complex] = []
    for line, cells in rows:
        cell, place = cells[index], f"line {line}, column {name}"
        if cell.lower() in ("", "nan", "na") and (cells is rows[-1].cells or not values):
            values.append(np.nan)  # A control on the steps lacks its first or its last row.
            continue
        if not NUMBER.fullmatch(cell) or ("," in cell and not commas):
            return Column(
                np.zeros(2),
                f"{place}: {cell[:40]!r} is not a number. Write plain numbers, "
                "with one kind of decimal mark and no thousands separator.",
            )
        values.append(value_of(cell))
        if not np.isfinite(values[-1]):
            fault = f"{place}: is {cell}. The solver broke down, or a value is missing."
            return Column(np.zeros(2), fault)
    return Column(np.array(values))
