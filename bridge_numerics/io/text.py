"""Named arrays from a table or from JSON text."""

import json
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from bridge_numerics.io.shapes import UNNAMED, Contents, Stored, stored
from bridge_numerics.io.vocabulary import GEOMETRY
from bridge_numerics.tables import Delimited, read_table
from bridge_numerics.tables.cells import NUMBER, REAL, name_in
from bridge_numerics.tables.headers import STATED
from bridge_theory.errors import InputError
from bridge_theory.reading.text import decode

_GEOMETRY = re.compile(rf'"?[#%]\s*({GEOMETRY}_*)\s*[=:]\s*(\w+)\W*', re.I)
_NOT_BLANK = re.compile(r"\S")


def read_text(data: bytes) -> Contents:
    """The columns by name, and any time that a comment states. With no header, it is one array."""
    text = decode(data).replace("\ufeff", "")
    if re.match(r'(\s|(//|```).*\n)*(\{\s*"|\[\s*[{\[])', text):
        return _json(re.sub(r"(?m)^[ \t]*(//|```).*", "", text))
    table = read_table(text)
    columns = {name: Stored(x.values, fault=x.fault) for name, x in table.columns.items()}
    if not table.named:
        columns = {UNNAMED: _unnamed(table, columns)}
    for geometry in filter(None, map(_GEOMETRY.fullmatch, table.preamble)):
        columns[geometry[1].lower()] = Stored(np.array(geometry[2]))
    return {
        x[1]: Stored(np.array(int(x[2]) if x[2].isdigit() else float(x[2])))
        for x in filter(None, map(STATED.fullmatch, table.preamble))
        if NUMBER.fullmatch(x[2])
    } | columns


def _unnamed(table: Delimited, columns: Contents) -> Stored:
    """One array. Unless its first column can be the times, nothing shows a row to be amiss."""
    numbers = [x.numbers(f"column {k}", real=False).values for k, x in columns.items()]
    steps = np.diff(numbers[0].real)
    if len(numbers) == 1 or not ((steps > 0).all() or (steps < 0).all()):
        table.require_no_gap("the table")
        if table.numbering:
            warnings.warn(
                f"line {table.lines[0]} of the table, {table.numbering[:40]!r}, was read as "
                "values, but may be pandas' header. Name the columns, as in t,x,y.",
                stacklevel=2,
            )
    return Stored(np.column_stack(numbers))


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
    if isinstance(tree, Mapping) and tree and all(map(REAL.fullmatch, tree)):
        index, tree = {"index": Stored(np.array(list(tree), float))}, list(tree.values())
    if isinstance(tree, list) and tree and all(isinstance(row, Mapping) for row in tree):
        tree = {key: [row.get(key) for row in tree] for key in tree[0]}
    if not isinstance(tree, Mapping):
        return index | {name: stored(name, tree)}
    parts = (_branch(x, f"{name}/{name_in(str(key))}".lstrip("/")) for key, x in tree.items())
    return index | {key: x for part in parts for key, x in part.items()}
