"""Where a table's values start, what separates them, and what its columns are called."""

import re
from collections.abc import Callable
from typing import NamedTuple

from bridge_numerics.tables.cells import (
    COMMENT,
    NUMBER,
    REAL,
    TIME_NAMES,
    is_value,
    name_in,
    split,
)
from bridge_theory.errors import InputError

# The lines that are not blank, each with its number.
Lines = list[tuple[int, str]]
# A comment that states a number, as in "# t = 0.5".
STATED = re.compile(r"[#%]\s*(t|time|hbridge_seed_*)\s*[=:]\s*([-+.\deE]+)\s*")

_SEPARATORS = ("\t", ";", ",", "|", " ")
_LINES_BEFORE_HEADER = 200


class Header(NamedTuple):
    """`first` is the index of the first line of values. Without a header, `names` is empty."""

    first: int
    separator: str
    names: list[str]


def find_header(lines: Lines, stated: bool | None, one_column: Callable[[int], bool]) -> Header:
    """The header, as `read_table` describes its arguments."""
    if stated is None and (timed := _with_times(lines)):
        return timed
    rows = {index: line for index, (_, line) in enumerate(lines) if not COMMENT.match(line)}
    sample = list(rows.values())[:_LINES_BEFORE_HEADER]
    if not sample:
        raise InputError("holds only comments. Give it rows of numbers.")
    counts = {mark: sum(_numbers_in(line, mark) for line in sample) for mark in _SEPARATORS}
    if not any(counts.values()):  # Each row has a label.
        counts = {mark: sum(map(is_value, split(sample[-1], mark))) for mark in _SEPARATORS}
    separator = max(counts, key=counts.__getitem__)
    if separator == "\t" and _is_aligned(sample):
        separator = " "
    found = _above_values(lines, rows, separator, stated)
    body = [line.strip() for index, line in rows.items() if index >= found.first]
    decimal = separator == "," and not found.names and all(map(REAL.fullmatch, body))
    if not (decimal and one_column(len(body))) or body[0] == ",0":  # That is pandas' header.
        return found
    found = _above_values(lines, rows, "|", stated)
    wholes = [float(line.partition(",")[0] or 0) for line in body]
    if not found.names and all("," in x for x in body) and wholes == sorted(set(wholes)):
        raise InputError(
            f"line {lines[found.first][0]}: {body[0]!r} may be one number or two. "
            "Start the file with a header, as in f or as in t,f."
        )
    return found


def _is_aligned(rows: list[str]) -> bool:
    """Whether tabs only pad the rows: those have as many numbers, but not as many tabs."""
    widths = {_numbers_in(line, " ") for line in rows}
    return len(widths) == 1 and 0 not in widths and len({line.count("\t") for line in rows}) > 1


def _with_times(lines: Lines) -> Header | None:
    """The last line before the numbers that names the time, since a title may mention it too."""
    found = None
    for index, (_, line) in enumerate(lines[:_LINES_BEFORE_HEADER]):
        for separator in _SEPARATORS:
            if _numbers_in(line, separator) > 1 and (found or _numeric(lines[index:], separator)):
                return found
            names = list(map(name_in, split(line.lstrip("#%/ "), separator)))
            timed = [name.lower() in TIME_NAMES for name in names]
            if len(names) > 1 and any(timed) and not STATED.fullmatch(line):
                data = (x for _, x in lines[index + 1 :] if not COMMENT.match(x))
                below = next((x for x in data if re.search(r"\d", x)), "")
                marks = (mark for mark in (separator, *_SEPARATORS) if mark in below)
                own = next(marks, ",")
                width = len(split(below, own))
                is_prose = COMMENT.match(line) or (separator == " " and width == 1)
                if len(names) == width or not is_prose:
                    found = Header(index + 1, own, names)
                break
    return found


def _above_values(
    lines: Lines, rows: dict[int, str], separator: str, stated: bool | None
) -> Header:
    """The line above the first that holds a value. A damaged row counts, so that it is not lost."""
    first = min(rows) + bool(stated)
    full = next((x for x in rows.values() if _numbers_in(x, separator)), rows[max(rows)])
    width = len(split(full, separator))
    if stated is None:
        starts = (k for k, line in rows.items() if _holds_values(line, separator, width))
        first = next(starts, len(lines))
    if not first or stated is False:
        return Header(first, separator, [])
    above = lines[first - 1][1]
    names = list(map(name_in, split(above.lstrip("#%/ "), separator)))
    numbered = split(full, separator)[0] == "1" and not COMMENT.match(above)
    fits = len(names) == width or (len(names) == width - 1 and numbered)  # R names no row numbers.
    if stated or (fits and len(set(names)) == len(names) and not any(map(is_value, names))):
        return Header(first, separator, names)
    return Header(first, separator, [])


def _holds_values(line: str, separator: str, width: int) -> bool:
    cells = split(line, separator)
    if len(cells) == width == 1:  # "about 5" is no name.
        return is_value(cells[0]) or bool(re.search(r"(?<![\w^\[])\d", name_in(cells[0])))
    return is_value(cells[0]) or (len(cells) == width and any(map(is_value, cells)))


def _numbers_in(line: str, separator: str) -> int:
    """How many cells `line` has, if they are all numbers, and otherwise 0."""
    cells = list(filter(None, split(line, separator)))
    return len(cells) if all(map(NUMBER.fullmatch, cells)) else 0


def _numeric(lines: Lines, separator: str) -> bool:
    """Whether `separator` also splits the next lines into numbers, as a decimal comma would not."""
    rows = (line for _, line in lines[:20] if not COMMENT.match(line))
    cells = (cell for line in rows for cell in split(line, separator) if cell)
    return all(NUMBER.fullmatch(cell) for cell in cells)
