"""Named columns from CSV, TSV and JSON text, as people, spreadsheets and solvers save them."""

import csv
import json
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.io.shapes import UNNAMED, Contents, Stored, stored, unreadable
from bridge_numerics.io.vocabulary import GEOMETRY
from bridge_theory.errors import InputError
from bridge_theory.reading.text import decode, plain_signs, spelled

TIME_NAMES = ("t", "time", "times", "timestamp", "ts", "tgrid", "tspan", "tout", "sim_time")

_SEPARATORS = ("\t", ";", ",", "|", " ")
_UNSIGNED = r"(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf|infinity)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.I)
# As NumPy, MATLAB, Julia and Mathematica write it: (1+2j), 1+2i, 1 + 2im and 1 + 2*I.
_COMPLEX = re.compile(
    rf"\(?(?:([+-]?{_UNSIGNED})\s*(?=[+-]))?((?:\+?-|\+)?\s*{_UNSIGNED})\*?(?:j|im?)\)?", re.I
)
_NUMBER = re.compile(f"{_REAL.pattern}|{_COMPLEX.pattern}", re.I)
# A part of a complex variable, as in Re(psi) or imag[psi].
_PART = re.compile(r"(re|im)(?:al|ag)?\s*[(\[](\w+)[)\]]", re.I)
# As in "x [m]", "x (10^-3 m)" and "x / m". A bare number in brackets is an index.
_UNIT = re.compile(r"(?<=\S)\s*(?:[(\[](?!\d+[)\]])[^()\[\]]+[)\]]|\s/\s.+)$")
# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|#+[,;\t])|%|//|```)")
_STATED = re.compile(r"[#%]\s*(t|time|hbridge_seed)\s*[=:]\s*([-+.\deE]+)\s*")
_GEOMETRY = re.compile(rf'"?[#%]\s*{GEOMETRY}\s*[=:]\s*(\w+)\W*', re.I)
_NOT_BLANK = re.compile(r"\S")
_LINES_BEFORE_HEADER = 200


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_text(data: bytes) -> Contents:
    """The columns by name, and any time that a comment states. With no header, it is one array."""
    text = decode(data).replace("\ufeff", "")
    if re.match(r'(\s|(//|```).*\n)*(\{\s*"|\[\s*[{\[])', text):
        return _json(re.sub(r"(?m)^[ \t]*(//|```).*", "", text))
    text = unicodedata.normalize("NFKC", plain_signs(text))
    lines = [
        (n, line) for n, line in enumerate(text.rstrip("\x1a\0").split("\n"), 1) if line.strip()
    ]
    if not lines or "\0" in lines[0][1]:
        raise InputError("is empty, or no table. Save t and state as .npz, .mat, HDF5 or CSV.")
    first, separator, header = _header(lines)
    names = header or [str(n) for n, x in enumerate(_split(lines[first][1], separator), 1) if x]
    columns = _plain(lines[first:], separator, names) or _untidy(lines[first:], separator, names)
    if not header:
        numbers = [x.numbers(f"column {k}", real=False).values for k, x in columns.items()]
        columns = {UNNAMED: Stored(np.column_stack(numbers))}
    for geometry in filter(None, (_GEOMETRY.fullmatch(line) for _, line in lines[:first])):
        columns[GEOMETRY] = Stored(np.array(geometry[1]))
    stated = filter(None, (_STATED.fullmatch(line) for _, line in lines[:first]))
    return {
        x[1]: Stored(np.array(int(x[2]) if x[2].isdigit() else float(x[2])))
        for x in stated
        if _NUMBER.fullmatch(x[2])
    } | columns


def _json(text: str) -> Contents:
    """Arrays by name, as GEKKO writes them, or a table in any of pandas' orientations."""
    trees, start = [], 0
    try:
        while ahead := _NOT_BLANK.search(text, start):  # JSON Lines has one object for each row.
            tree, start = json.JSONDecoder().raw_decode(text, ahead.start())
            trees.append(tree)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: is not valid JSON: {error.msg}.") from None
    tree = trees if len(trees) > 1 else trees[0]
    if isinstance(tree, list) and isinstance(tree[0], list):
        return {UNNAMED: stored(UNNAMED, tree)}
    return _branch(tree, "")


def _branch(tree: Any, name: str) -> Contents:
    if isinstance(tree, Mapping) and {"schema", "data"} <= tree.keys():
        tree = tree["data"]
    elif isinstance(tree, Mapping) and {"columns", "data"} <= tree.keys():
        rows = (dict(zip(tree["columns"], row, strict=True)) for row in tree["data"])
        tree = dict(zip(map(str, tree.get("index", range(len(tree["data"])))), rows, strict=True))
    index: Contents = {}
    if isinstance(tree, Mapping) and tree and all(map(_REAL.fullmatch, tree)):
        index, tree = {"index": Stored(np.array(list(tree), float))}, list(tree.values())
    if isinstance(tree, list) and tree and all(isinstance(row, Mapping) for row in tree):
        tree = {key: [row.get(key) for row in tree] for key in tree[0]}
    if not isinstance(tree, Mapping):
        return index | {name: stored(name, tree)}
    parts = (_branch(x, f"{name}/{_name(str(key))}".lstrip("/")) for key, x in tree.items())
    return index | {key: x for part in parts for key, x in part.items()}


def _plain(lines: list[tuple[int, str]], separator: str, names: list[str]) -> Contents:
    """NumPy reads a clean table of numbers far faster than `_untidy` does."""
    if lines and len(set(names)) == len(names):
        with suppress(ValueError):
            delimiter, body = separator.strip(" ") or None, [line for _, line in lines]
            table = np.loadtxt(body, delimiter=delimiter, comments=None, ndmin=2)
            if table.shape[1] == len(names) and np.isfinite(table).all():
                return {name: Stored(x) for name, x in zip(names, table.T, strict=True) if name}
    return {}


def _untidy(lines: list[tuple[int, str]], separator: str, names: list[str]) -> Contents:
    rows = [
        _Row(number, cells)
        for number, line in lines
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
    return {name: _column(rows, index, name, marks) for index, name in enumerate(names) if name}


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
    """The index of the first line of data, the separator, and the names if there are any."""
    found = None
    for index, (_, line) in enumerate(lines[:_LINES_BEFORE_HEADER]):
        for separator in _SEPARATORS:
            cells = _split(line, separator)
            numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells if cell]
            if len(numbers) > 1 and all(numbers) and (found or _numeric(lines[index:], separator)):
                above = _split(lines[index - 1][1].lstrip("#%/ "), separator) if index else []
                titled = len(above) == len(cells) and not any(map(_NUMBER.fullmatch, above))
                return found or (index, separator, list(map(_name, above)) if titled else [])
            names = list(map(_name, _split(line.lstrip("#%/ "), separator)))
            timed = any(name.lower() in TIME_NAMES for name in names)
            if len(names) > 1 and timed and not _STATED.fullmatch(line):
                data = (x for _, x in lines[index + 1 :] if not _COMMENT.match(x))
                below = next((x for x in data if re.search(r"\d", x)), "")
                own = separator if separator in below else _separator_of(below)
                # A title may mention t too, so the last such line before the numbers wins,
                # unless it is a comment that does not fit them.
                fits = len(names) == len(_split(below, own))
                if fits or not (found and _COMMENT.match(line)):
                    found = (index + 1, own, names)
                break
    if found is None and all(_NUMBER.fullmatch(line.strip()) for _, line in lines):
        return 0, ";", []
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
    if part := _PART.match(cell):
        return f"{spelled(part[2])}_{part[1].lower()}"
    return spelled(_UNIT.sub("", cell))


def _has(cell: str, mark: str) -> bool:
    return mark in cell and bool(_NUMBER.fullmatch(cell))


def _column(rows: list[_Row], index: int, name: str, marks: set[str]) -> Stored:
    if all(cells[index][:1].isalpha() and not _NUMBER.fullmatch(cells[index]) for _, cells in rows):
        return Stored(np.array([cells[index] for _, cells in rows]))
    values: list[complex] = []
    for line, cells in rows:
        cell, place = cells[index], f"line {line}, column {name}"
        if cell.lower() in ("", "nan", "na") and (cells is rows[-1].cells or not values):
            values.append(np.nan)  # A control on the steps lacks its first or its last row.
            continue
        if not _NUMBER.fullmatch(cell) or (len(marks) > 1 and "," in cell):
            return unreadable(
                f"{place}: {cell[:40]!r} is not a number. Write plain numbers, "
                "with one kind of decimal mark and no thousands separator."
            )
        values.append(_value(cell))
        if not np.isfinite(values[-1]):
            return unreadable(f"{place}: is {cell}. The solver broke down, or a value is missing.")
    return Stored(np.array(values))


def _value(cell: str) -> complex:
    """A number that is written as a complex one stays one, even if it is real."""
    text = cell.lower().replace(",", ".").replace("d", "e")
    if _REAL.fullmatch(text) or not (parts := _COMPLEX.fullmatch(text)):
        return float(text)
    return complex(float(parts[1] or 0), float(re.sub(r"\s|\+(?=-)", "", parts[2])))
