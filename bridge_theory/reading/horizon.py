"""The horizon: a number, limits within which it is chosen, or infinite."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from bridge_theory.reading.guessed_keys import FREE_HORIZON
from bridge_theory.reading.mentions import texts, words
from bridge_theory.reading.table import Table
from bridge_theory.reading.text import spelled

_INFINITY = ("inf", "+inf", "infinite", "infinity", "oo", "∞")
_GUESSED_WORDS = ("free", "auto", "optimal", "variable", "min", "minimum")


class Horizon(NamedTuple):
    """A `fixed` horizon, or else its `limits`, or else it is `infinite`. None may be stated."""

    fixed: float | None = None
    limits: tuple[float, float] | None = None
    infinite: bool = False


def read_horizon(control: Table) -> Horizon:
    """The horizon that [control] states."""
    if "horizon" not in control:
        return Horizon()
    value = control.values["horizon"]
    if is_infinite(value):
        return Horizon(infinite=True)
    if isinstance(value, Mapping) or str(value).strip().lower() in _GUESSED_WORDS:
        raise control.error("horizon", f"{value!r} is not a horizon. {FREE_HORIZON}")
    if not isinstance(value, list):
        return Horizon(control.positive("horizon"))
    ends = control.as_list("horizon", value, 2, "end, as [low, high]")
    low, high = (math.inf if is_infinite(x) else control.as_number("horizon", x) for x in ends)
    if not 0 <= low < high:
        raise control.error(
            "horizon", f"has the limits {low:.12g} and {high:.12g}. Keep 0 <= low < high."
        )
    return Horizon(limits=(low, high))


def is_infinite(value: Any) -> bool:
    """Whether `value` is inf, as a number or as a word."""
    return value == math.inf or (isinstance(value, str) and value.strip().lower() in _INFINITY)


def names_horizon(root: Table) -> bool:
    """Whether a formula holds T, and the file declares no such name."""
    model, domain = root.table("model").values, root.table("domain").values
    lists = [model.get(key) for key in ("coordinates", "fields", "states", "functions")]
    tables = [list(root.table(key).values) for key in ("parameters", "definitions", "inputs")]
    declared = {spelled(x.strip()) for x in texts([*lists, domain.get("coordinates"), *tables])}
    return "T" not in declared and "T" in words(root.values)
