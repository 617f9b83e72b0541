"""Refusals of what users ask for and the toolkit does not do, each with the nearest way."""

import math
import re
from collections.abc import Mapping

from bridge_theory.errors import STATE_CONSTRAINT
from bridge_theory.reading.table import Table

_FREE_HORIZON = (
    "a free horizon is out of scope. Fix the horizon, and compare the costs at several values, "
    "with --set control.horizon=2. A constant running_cost charges for the time taken."
)
_CONSTRAINT_KEY = re.compile(
    r"\w*constraints?|(\w+_)?(bounds?|limits?|obstacles?)|(\w+_)?(lower|upper|min|max)|subject_to"
)
_HORIZON_KEY = re.compile(r"(free|min|minimum|minimal)_(horizon|time|end_time|final_time)")
_HORIZON_WORDS = ("free", "auto", "optimal", "variable", "min", "minimum", "inf", "infinite", "oo")


def refuse_out_of_scope(root: Table) -> None:
    """Name a state constraint or a free horizon as such, and not as an unknown key."""
    for table in (root, *map(root.table, ("model", "control", "states"))):
        for key in table.values:
            if _HORIZON_KEY.fullmatch(key):
                raise table.error(key, _FREE_HORIZON)
            if _CONSTRAINT_KEY.fullmatch(key):
                inputs = "A control is limited by bounds under [inputs.NAME]."
                raise table.error(key, f"unknown key, and {STATE_CONSTRAINT} {inputs}")
    control = root.table("control")
    horizon = control.values.get("horizon")
    word = isinstance(horizon, str) and horizon.strip().lower() in _HORIZON_WORDS
    if word or isinstance(horizon, list | Mapping) or horizon == math.inf:
        raise control.error("horizon", _FREE_HORIZON)
