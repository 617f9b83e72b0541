"""The cells of a line of text, and the numbers and names that they hold."""

import csv
import re

from bridge_theory.reading.text import spelled

TIME_NAMES = ("t", "time", "times", "timestamp", "ts", "tgrid", "tspan", "tout", "sim_time")

_UNSIGNED = r"(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf|infinity)"
REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.I)
# As NumPy, MATLAB, Julia and Mathematica write it: (1+2j), 1+2i, 1 + 2im and 1 + 2*I.
_COMPLEX = re.compile(
    rf"\(?(?:([+-]?{_UNSIGNED})\s*(?=[+-]))?((?:\+?-|\+)?\s*{_UNSIGNED})\*?(?:j|im?)\)?", re.I
)
NUMBER = re.compile(f"{REAL.pattern}|{_COMPLEX.pattern}", re.I)
# What programs write in place of a value. A spreadsheet's #N/A or #DIV/0! is no comment.
_ERROR = r"#(?:N/A|[A-Z/0]+[!?]|#+(?=[,;\t]))"
MISSING = re.compile(rf"{_ERROR}|(?i:<?n[./]?a[.>]?|null|none|missing|-{{1,2}}|\?)")
COMMENT = re.compile(rf"\s*(?:(?!{_ERROR})#|%|//|```)")
# A spreadsheet quotes a whole row that was pasted into one cell.
_QUOTED_ROW = re.compile(r'"([-+.\d][^"]*)"')
# A part of a complex variable, as in Re(psi) or imag[psi].
_PART = re.compile(r"(re|im)(?:al|ag)?\s*[(\[](\w+)[)\]]", re.I)
# As in "x [m]", "x (10^-3 m)" and "x / m". A bare number in brackets is an index.
_UNIT = re.compile(r"(?<=\S)\s*(?:[(\[](?!\d+[)\]])[^()\[\]]+[)\]]|\s/\s.+)$")


def without_remark(line: str) -> str:
    """A line of numbers without any comment that follows them."""
    if "#" not in line:
        return line
    return re.sub(rf'^(\s*"?[-+.\d][^#]*?)\s*(?!{_ERROR})#.*', r"\1", line)


def split(line: str, separator: str) -> list[str]:
    """The cells of `line`, without quotes and padding."""
    if (row := _QUOTED_ROW.fullmatch(line)) and not NUMBER.fullmatch(row[1]):
        line = row[1]
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(
            csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"), []
        )
    except csv.Error:
        return [line]
    return [re.sub(r'^="(.*)"$', r"\1", cell.strip()).strip("'\" ") for cell in cells]


def name_in(cell: str) -> str:
    """The name in a cell of a header, without its unit."""
    if part := _PART.match(cell):
        return f"{spelled(part[2])}_{part[1].lower()}"
    return spelled(_UNIT.sub("", cell))


def is_value(cell: str) -> bool:
    """Whether `cell` holds a number, or stands for one that is missing."""
    return bool(NUMBER.fullmatch(cell) or MISSING.fullmatch(cell))


def value_of(cell: str) -> complex:
    """A number that is written as a complex one stays one, even if it is real."""
    text = cell.lower().replace(",", ".").replace("d", "e")
    if REAL.fullmatch(text) or not (parts := _COMPLEX.fullmatch(text)):
        return float(text)
    return complex(float(parts[1] or 0), float(re.sub(r"\s|\+(?=-)", "", parts[2])))
