"""`states.guess`: a first path for the search, as expressions in time or as an array."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bridge_numerics.problem import rasters
from bridge_numerics.problem.domain import Domain
from bridge_numerics.problem.field_patterns import real_parts
from bridge_numerics.problem.patterns import PatternReader
from bridge_numerics.problem.states import EndState, row_names
from bridge_numerics.problem.tabulated import Wanted
from bridge_theory.models import FieldModel
from bridge_theory.models.field_types import FieldType
from bridge_theory.reading.fields import field_entries
from bridge_theory.reading.table import Table

# From times to the states at them, with time first.
Guess = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class SampledGuess:
    """A path that is linear between `states`. Their times are `shares` of the `horizon`."""

    shares: np.ndarray
    states: np.ndarray
    horizon: float

    def __call__(self, times: np.ndarray) -> np.ndarray:
        from scipy.interpolate import make_interp_spline

        return make_interp_spline(self.shares, self.states, 1)(np.asarray(times) / self.horizon)


def read_guess(
    states: Table, start: EndState, domain: Domain | None, patterns: PatternReader
) -> Guess:
    """The guess, whose states are shaped as `start`. The time of `patterns` is the horizon."""
    value, shape = states.values["guess"], start.values.shape
    if isinstance(value, Mapping):
        return _from_file(states.table("guess"), start, patterns)
    model = patterns.model
    if start.form == "field" and domain is not None and isinstance(model, FieldModel):
        pairs = field_entries(states, "guess", value, model.declared(model.fields))
        places, entries = domain.mesh(), [(entry, field.type) for field, entry in pairs]
    else:
        places, patterns = np.zeros(0), replace(patterns, coordinates=())
        entries = [(entry, FieldType.SCALAR) for entry in _entries(states, value, start)]

    def guess(times: np.ndarray) -> np.ndarray:
        column = np.reshape(times, (-1, *[1] * (places.ndim - 1)))
        reader = replace(patterns, time=column)
        parts = [
            part
            for x, kind in entries
            for part in reader.components(states, "guess", x, places, kind)
        ]
        return np.stack(parts, axis=1).reshape(-1, *shape)

    guess(np.linspace(0, patterns.time, 3))  # A fault shows on reading, not in the search.
    return guess


def _entries(states: Table, value: Any, start: EndState) -> list[Any]:
    """One expression for each coordinate, or variable of a body."""
    each = "coordinate" if start.form == "point" else "body, as a row"
    entries = states.as_list("guess", value, len(start.values), each)
    if start.form == "point":
        return entries
    width = start.values.shape[1]
    return [x for row in entries for x in states.as_list("guess", row, width, "variable of a body")]


def _from_file(entry: Table, start: EndState, patterns: PatternReader) -> SampledGuess:
    """An array at even times, a table with its own, or the `t` and `state` of a run."""
    entry.only("file", "array", "header")
    name, shape = entry.get("file", '"path.npy"'), start.values.shape

    def array(key: str) -> np.ndarray:
        return patterns.file(replace(entry, values={"file": name, "array": key}), key == "state")

    lengths = tuple(length for length in shape if length != 1)
    times: np.ndarray | None
    held = rasters.arrays_in(patterns.document.folder / str(name))
    if entry.values.keys() == {"file"} and {"t", "state"} <= set(held):
        path, times = array("state"), array("t").ravel()
    else:
        names = row_names(patterns.model) if start.form == "point" else ()
        path, times = patterns.samples(entry, True, Wanted(shape, True, names))
    if np.iscomplexobj(path):
        path = real_parts(entry, path, patterns.model, shape[1:])
    if path.ndim == 0 or len(path) < 2 or path[0].squeeze().shape != lengths:
        raise entry.error(
            "file",
            f"has shape {list(path.shape)}. Put two or more times first, and then a state of "
            f"shape {list(shape)}.",
        )
    times = np.arange(len(path)) if times is None else times
    if len(times) != len(path) or not (np.diff(times) > 0).all():
        raise entry.error("file", "needs one rising time in `t` for each row of `state`. Mend it.")
    shares = (times - times[0]) / np.ptp(times)
    return SampledGuess(shares, path.reshape(-1, *shape), patterns.time)
