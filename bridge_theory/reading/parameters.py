"""The [parameters] table: numbers, arrays of random coefficients, and data in files."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from bridge_theory.reading.table import Table


class Normal(NamedTuple):
    """A coefficient that is drawn from a normal distribution when the problem is solved."""

    mean: float
    deviation: float


def read_parameters(table: Table) -> dict[str, float | Normal]:
    """Each parameter's value. `M = { random = "normal", shape = [2, 2] }` declares M_11 to M_22."""
    found: dict[str, float | Normal] = {}
    for key, value in table.values.items():
        name = table.as_name(key, key)
        entries: Mapping[str, float | Normal]
        if _is_data(value):
            continue
        if isinstance(value, Mapping):
            entries = _random(name, table.table(key))
        else:
            entries = {name: table.number(key)}
        if twice := found.keys() & entries.keys():
            raise table.error(key, f"declares '{min(twice)}' a second time. Rename one.")
        found |= entries
    return found


def read_data(table: Table) -> dict[str, Table]:
    """The parameters that are data, `{ file = "a.npy" }`, which `read_parameters` leaves out."""
    keys = [key for key, value in table.values.items() if _is_data(value)]
    return {table.as_name(key, key): table.table(key) for key in keys}


def _is_data(value: object) -> bool:
    return isinstance(value, Mapping) and "file" in value


def _random(name: str, table: Table) -> dict[str, Normal]:
    table.only("file", "random", "shape", "mean", "deviation")
    table.choice("random", ("normal",))
    law = Normal(table.number("mean", 0.0), table.positive("deviation", 1.0))
    shape = table.values.get("shape", [])
    if not isinstance(shape, list) or len(shape) > 4:
        raise table.error("shape", "must list up to four sizes, as in [3, 3, 3].")
    ranges = [range(1, table.as_count("shape", size, 1, 9) + 1) for size in shape]
    suffixes = ("".join(map(str, index)) for index in itertools.product(*ranges))
    return {f"{name}_{suffix}" if suffix else name: law for suffix in suffixes}
