"""The keys that a sweep varies, and their values."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import sympy as sp

from bridge_theory.errors import InputError, suggestion
from bridge_theory.reading.document import KEYS, Document
from bridge_theory.reading.mentions import words
from bridge_theory.reading.table import Table
from bridge_theory.reading.text import spelled


def checked_keys(over: Mapping[str, Iterable[Any]], document: Document) -> dict[str, list[Any]]:
    """`over` with each key dotted, and its values as a list without NumPy's types."""
    if not isinstance(over, Mapping) or len(over) not in (1, 2):
        raise InputError("over: give one or two keys, each with its values.")
    found: dict[str, list[Any]] = {}
    for name, given in over.items():
        key = dotted(str(name), document)
        if key in found:
            raise InputError(f"{key}: is swept twice. Give each key once.")
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
            raise InputError(f"{key}: needs a list of values, as in [1, 2, 4].")
        found[key] = values = [_evaluated(_plain(value), key, document) for value in given]
        if not values:
            raise InputError(f"{key}: has no values. Give one or more.")
        labels = [label(value) for value in values]
        if repeated := [x for x in labels if labels.count(x) > 1]:
            raise InputError(f"{key}: has the value {repeated[0]} twice. Give each value once.")
    return found


def dotted(name: str, document: Document) -> str:
    """The dotted key for `name`, which may leave out its table if only one table has it."""
    if "." in name:
        return name
    tables = {"parameters": tuple(document.root.table("parameters").values), **KEYS}
    keys = [(table, key) for table, own in tables.items() for key in own]
    found = [f"{table}.{key}" for table, key in keys if spelled(key) == spelled(name)]
    if len(found) > 1:
        raise InputError(f"{name}: is ambiguous. Write {' or '.join(found)}.")
    if not found:
        hint = suggestion(name, [key for _, key in keys])
        raise InputError(f"{document.root.source}: {name}: unknown key. {hint}")
    return found[0]


def is_number(value: Any) -> bool:
    """Whether `value` is a real number, finite or not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def label(value: Any) -> str:
    """`value` as text, in which 1 and 1.0 are the same."""
    if isinstance(value, list):
        return f"[{', '.join(map(label, value))}]"
    return repr(float(value)).removesuffix(".0") if is_number(value) else str(value)


def place(keys: Iterable[str], values: Iterable[Any]) -> str:
    """The name of a point in a message."""
    return ", ".join(f"{key} = {label(value)}" for key, value in zip(keys, values, strict=True))


def rank(value: Any) -> tuple[int, Any]:
    """Sorts numbers by size, then lists by their entries, then the rest by their text."""
    if is_number(value) and not math.isnan(value):
        return 0, value
    return (1, [rank(x) for x in value]) if isinstance(value, list) else (2, label(value))


def midway(low: Any, high: Any) -> Any:
    """The mean of two finite numbers, or of two lists of them. Other values have None."""
    if isinstance(low, list) and isinstance(high, list) and len(low) == len(high):
        means = [a if a == b else midway(a, b) for a, b in zip(low, high, strict=True)]
        return None if None in means else means
    finite = is_number(low) and is_number(high) and math.isfinite(high - low)
    return float(f"{(low + high) / 2:.14g}") if finite else None  # It prints without round-off.


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    value = value.tolist() if hasattr(value, "tolist") else value
    if not is_number(value):
        return value
    # NetCDF cannot hold an integer of more than 32 bits.
    return int(value) if isinstance(value, Integral) and abs(int(value)) < 2**31 else float(value)


def _evaluated(value: Any, key: str, document: Document) -> Any:
    """A formula such as pi/4 as its number, which has a place on an axis, and so neighbours."""
    is_numeric = key.startswith("parameters.") or key == "control.horizon"
    if is_numeric and isinstance(value, str | sp.Expr):
        declared = {
            x for name in ("parameters", "definitions") for x in document.root.table(name).values
        }
        if not words(str(value)) & set(map(spelled, declared)):
            with suppress(InputError):  # The problem will say what is wrong with it.
                return Table({}, "").as_number(key, str(value))
    return value
