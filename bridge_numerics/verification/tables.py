"""Named columns from CSV and TSV files, as people and spreadsheets save them."""

import csv
import re
import unicodedata
from functools import partial
from typing import NamedTuple

import numpy as np

from bridge_numerics.verification.archives import Loaders
from bridge_theory.errors import InputError
from bridge_theory.reading.text import decode, plain_signs, spelled

TIME_NAMES = ("t", "time", "times", "timestamp")

_SEPARATORS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf|infinity)", re.I)
# As in "x [m]", "x (10^-3 m)" and "x / m". A bare number in brackets is an index.
_UNIT = re.compile(r"(?<=\S)\s*(?:[(\[](?!\d+[)\]])[^()\[\]]+[)\]]|\s/\s.+)$")
# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|#+[,;\t])|%|//|```)")
_LINES_BEFORE_HEADER = 200


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_columns(data: bytes) -> Loaders:
    """The columns by name. Without a header, they are t, 1, 2 and so on."""
    text = unicodedata.normalize("NFKC", plain_signs(decode(data))).replace("\ufeff", "")
    lines = [
        (n, line) for n, line in enumerate(text.rstrip("\x1a\0").split("\n"), 1) if line.strip()
    ]
    if not lines or "\0" in lines[0][1]:
        raise InputError("is empty, or no table. Save t and state as .npz, .mat, HDF5 or CSV.")
    first, separator, names = _header(lines)
    rows = [
        _Row(number, cells)
        for number, line in lines[first:]
        if not _COMMENT.match(line) and any(cells := _split(line, separator))
    ]
    rows = [row for row in rows if list(map(_name, row.cells)) != names]
    if not rows:
        raise InputError("has a header and no rows. Give two or more times.")
    if not _NUMBER.fullmatch(rows[0].cells[0]):
        names, rows = _unlabelled(names, rows)
    rows = _without_margins(names, rows)
    for row in rows:
        if any(row.cells[len(names) :]) or any(names[len(row.cells) :]):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, not {len(names)}. Give each row one "
                "number for each column, and use semicolons between numbers with decimal commas."
            )
    for name in filter(None, names):
        if names.count(name) > 1:
            raise InputError(f"has two columns named '{name}'. Keep one.")
    marks = {mark for row in rows for cell in row.cells for mark in ".," if _has(cell, mark)}
    return {
        name: partial(_column, rows, index, name, marks) for index, name in enumerate(names) if name
    }


def _without_margins(names: list[str], rows: list[_Row]) -> list[_Row]:
    """Drop the row numbers that R leaves unnamed, and short closing lines such as "cost,3.2"."""
    if all(len(x.cells) == len(names) + 1 and x.cells[0] == str(n) for n, x in enumerate(rows, 1)):
        return [_Row(line, cells[1:]) for line, cells in rows]
    while len(rows) > 2 and _NUMBER.fullmatch(rows[0].cells[0]):
        cells = rows[-1].cells
        if (
            _NUMBER.fullmatch(cells[0])
            or not cells[0][:1].isalpha()
            or all(index < len(cells) and cells[index] for index, name in enumerate(names) if name)
        ):
            break
        rows = rows[:-1]
    return rows


def _unlabelled(names: list[str], rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """A table whose rows start with names is turned on its side. A row of units is dropped."""
    if all(map(_NUMBER.fullmatch, names[1:])) and {len(x.cells) for x in rows} == {len(names)}:
        header, *columns = zip(names, *(row.cells for row in rows), strict=True)
        return list(map(_name, header)), [_Row(rows[0].line, list(each)) for each in columns]
    return names, rows if any(map(_NUMBER.fullmatch, rows[0].cells)) else rows[1:]


def _header(lines: list[tuple[int, str]]) -> tuple[int, str, list[str]]:
    """The index of the first line of data, the separator and the names."""
    found = None
    for index, (_, line) in enumerate(lines[:_LINES_BEFORE_HEADER]):
        for separator in _SEPARATORS:
            cells = _split(line, separator)
            numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells if cell]
            if len(numbers) > 1 and all(numbers) and (found or _numeric(lines[index:], separator)):
                if not found and index and not _COMMENT.match(lines[index - 1][1]):
                    above = _split(lines[index - 1][1], separator)
                    if len(above) == len(cells):
                        raise InputError(f"has no column t, only {', '.join(above)}. Name one t.")
                return found or (index, separator, ["t", *map(str, range(1, len(numbers)))])
            names = list(map(_name, _split(line.lstrip("#%/ "), separator)))
            if len(names) > 1 and any(name.lower() in TIME_NAMES for name in names):
                data = (x for _, x in lines[index + 1 :] if not _COMMENT.match(x))
                below = next((x for x in data if re.search(r"\d", x)), "")
                own = separator if separator in below else _separator_of(below)
                # A title may mention t too, so the last such line before the numbers wins,
                # unless it is a comment that does not fit them.
                fits = len(names) == len(_split(below, own))
                if fits or not (found and _COMMENT.match(line)):
                    found = (index + 1, own, names)
                break
    if found is None:
        raise InputError("has no column t. Start it with a header, as in t,x,y.")
    return found


def _numeric(lines: list[tuple[int, str]], separator: str) -> bool:
    """Whether `separator` also splits the next lines into numbers, as a decimal comma would not."""
    cells = (cell for _, line in lines[:20] for cell in _split(line, separator) if cell)
    return all(_NUMBER.fullmatch(cell) for cell in cells)


def _separator_of(line: str) -> str:
    return next((mark for mark in _SEPARATORS if mark in line), ",")


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(
            csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"), []
        )
    except csv.Error:
        return [line]
    return [re.sub(r'^="(.*)"$', r"\1", cell.strip()).strip("'\" ") for cell in cells]


def _name(cell: str) -> str:
    return spelled(_UNIT.sub("", cell))


def _has(cell: str, mark: str) -> bool:
    return mark in cell and bool(_NUMBER.fullmatch(cell))


def _column(rows: list[_Row], index: int, name: str, marks: set[str]) -> np.ndarray:
    values: list[float] = []
    for line, cells in rows:
        cell = cells[index]
        if cells is rows[-1].cells and cell.lower() in ("", "nan"):
            return np.array([*values, np.nan])  # A control has no value after the last step.
        if not _NUMBER.fullmatch(cell) or (len(marks) > 1 and "," in cell):
            raise InputError(
                f"line {line}, column {name}: {cell[:40]!r} is not a number. Write plain numbers, "
                "with one kind of decimal mark and no thousands separator."
            )
        values.append(float(cell.lower().replace(",", ".").replace("d", "e")))
        if not np.isfinite(values[-1]):
            raise InputError(
                f"line {line}, column {name}: is {cell}. "
                "The solver broke down, or a value is missing."
            )
    return np.array(values)
