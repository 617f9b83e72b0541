"""A problem with free parameters, together with its exact answer."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import sympy as sp

from bridge_theory.derivation.strings import to_string
from bridge_theory.errors import InputError, suggestion
from bridge_theory.models import Model
from bridge_theory.models.symbols import TIME
from bridge_theory.reading.document import read_document
from bridge_theory.reading.model import read_model


class Range(NamedTuple):
    """A parameter's default, and the interval in which the solution is known to be the optimum."""

    default: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Solution:
    """`tables` are those of a problem file, with SymPy expressions where parameters enter.

    `state` and `costate` hold one expression for each coordinate or field, or for each variable of
    each body in turn. Where a path is known only through a first integral, they are written in the
    landscape's coordinates, whose velocities are `flow`. A noisy problem has no path but a `value`
    function. The end states are those of the path, unless `tables` gives them. At each of the
    `switches` one arc ends. `features` names what a solver needs beyond the built-in controls.
    `auxiliary` maps the names of the auxiliary fields' components, and of their multipliers, to
    their values.

    The solution of a general problem gives its end states in `tables`. It also states its `control`
    and its `cost`, and the `multipliers` of its constraints as a run holds them, with a path
    constraint's integrated from time 0. It has a `horizon` if the problem does not fix that.
    """

    name: str
    summary: str
    parameters: Mapping[str, Range]
    tables: Mapping[str, Mapping[str, Any]] = field(repr=False)
    state: tuple[sp.Expr, ...] = ()
    costate: tuple[sp.Expr, ...] = ()
    flow: tuple[sp.Expr, ...] = ()
    value: sp.Expr | None = None
    switches: tuple[sp.Expr, ...] = ()
    features: tuple[str, ...] = ()
    control: tuple[sp.Expr, ...] = ()
    cost: sp.Expr | None = None
    multipliers: Mapping[str, sp.Expr] = field(default_factory=dict)
    horizon: sp.Expr | None = None
    auxiliary: Mapping[str, sp.Expr] = field(default_factory=dict)

    @property
    def is_general(self) -> bool:
        """Whether its problem lies outside the standard class."""
        return self.cost is not None

    @property
    def kind(self) -> str:
        """landscape, particles or field."""
        return str(self.tables["model"]["kind"])

    @cached_property
    def model(self) -> Model:
        """The symbolic model, read from the problem file that is exported."""
        return read_model(read_document(self.problem()).root)

    def values(self, given: Mapping[str, Any] | None = None) -> dict[str, float]:
        """The defaults, with the `given` parameters in their place."""
        values = {name: span.default for name, span in self.parameters.items()}
        for name, value in (given or {}).items():
            if name not in values:
                hint = suggestion(name, values)
                raise InputError(f"{self.name}: has no parameter '{name}'. {hint}")
            _, low, high = self.parameters[name]
            if isinstance(value, bool) or not isinstance(value, Real) or not low <= value <= high:  # type: ignore[operator]
                raise InputError(
                    f"{self.name}: {name} = {value!r} is out of range. "
                    f"Give a number from {low:.12g} to {high:.12g}."
                )
            values[name] = float(value)
        return values

    def problem(self, given: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The tables of a problem file, for `load_problem`."""
        values = self.values(given)
        tables = copy.deepcopy({name: dict(table) for name, table in self.tables.items()})
        tables["states"] = self._ends() | tables.get("states", {})
        written = {
            name: {
                key: _written(entry, values, _is_numeric(name, key, self.kind))
                for key, entry in table.items()
            }
            for name, table in tables.items()
        }
        stated = dict(self.tables.get("parameters", {})) | values
        return {"model": written.pop("model"), "parameters": stated} | {
            name: table for name, table in written.items() if name != "parameters"
        }

    def _ends(self) -> dict[str, Any]:
        if not self.state or self.flow or self.is_general:
            return {}
        width = len(self.state) // self.tables.get("particles", {}).get("count", 1)
        ends = {}
        for key, time in (("initial", 0), ("target", self.tables["control"]["horizon"])):
            flat = [x.subs(TIME, time) for x in self.state]
            rows = [flat[first : first + width] for first in range(0, len(flat), width)]
            ends[key] = rows if self.kind == "particles" else flat
        return ends


def _is_numeric(table: str, key: str, kind: str) -> bool:
    """Whether a key takes numbers, rather than the text of a formula."""
    return (table == "control" and not key.endswith("_cost")) or (
        table == "states" and kind != "field"
    )


def _written(entry: Any, values: Mapping[str, float], numeric: bool) -> Any:
    if isinstance(entry, list | tuple):
        return [_written(part, values, numeric) for part in entry]
    if isinstance(entry, Mapping):
        return {key: _written(part, values, numeric) for key, part in entry.items()}
    if not isinstance(entry, sp.Basic):
        return entry
    if not numeric:
        return to_string(entry)
    return float(entry.subs({x: values[x.name] for x in entry.free_symbols}).evalf(17))
