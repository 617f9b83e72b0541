"""The constants of a program: its parameters, its grid and ends, and what its solver needs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.overflow import without_overflow
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME
from bridge_theory.programs.languages import Language
from bridge_theory.programs.routines import call, identifier
from bridge_theory.programs.stencils import GRID, Grid
from bridge_theory.programs.system import System

Setting = tuple[str, Any, str]  # Its name, its value and its comment.

_DEFAULT_CELLS = 64  # Along each axis of a model that states no grid.
_LARGEST_FACTORED = 400  # With more cells, a grid of two or three axes is solved iteratively.


class Settings:
    """`parameters` stand before the equations, and `ends` after them.

    `missing` names those for which the problem has no value.
    """

    def __init__(self, system: System, language: Language, target: str) -> None:
        self._system, self._language, self._target = system, language, target
        self._layout = system.layout
        self._numbers, self._names = system.layout.numbers, system.layout.names
        self.missing: list[str] = []
        self.solves = self._numbers.initial is not None
        self.ends = list(self._end_settings())
        self.parameters = list(self._parameter_settings())

    @property
    def is_iterative(self) -> bool:
        """Whether Newton's steps are found by GMRES. In Python that takes nonlocal terms too."""
        shape = (isinstance(self._layout, Grid) and self._numbers.shape) or ()
        is_large = len(shape) > 1 and math.prod(shape) > _LARGEST_FACTORED
        return is_large and not (self._system.reach.is_nonlocal and self._target == "matlab")

    @property
    def is_sparse(self) -> bool:
        """Whether the Jacobian is probed within the stencils' reach alone."""
        return self.is_iterative or not self._system.reach.is_nonlocal

    def _parameter_settings(self) -> Iterator[Setting]:
        ends = self._system.ends
        values = {GAMMA_U.name: ends.gamma_u, GAMMA_V.name: ends.gamma_v}
        values |= self._numbers.parameters
        if isinstance(self._layout, Grid):
            for axis in self._layout.box:
                values |= {str(axis.low): 0.0, str(axis.high): 1.0}
        others = sorted(symbol.name for symbol in self._layout.constants)
        for given in dict.fromkeys([*self._numbers.parameters, *others]):
            name = self._names.of(given, given).name
            meaning = "" if name == given else f"The problem calls it {given}."
            if keys := [key for key, names in ends.in_numbers.items() if given in names]:
                meaning += f" What it sets under {', '.join(keys)} does not follow it here."
            if given == "T" and ends.names_horizon:
                meaning += " It is the horizon, so keep it equal to HORIZON."
            yield name, self._or_missing(name, values.get(given)), meaning.strip()

    def _or_missing(self, name: str, value: Any) -> Any:
        if value is None:
            self.missing.append(name)
        return math.nan if value is None else value

    def _end_settings(self) -> Iterator[Setting]:
        layout, numbers, system = self._layout, self._numbers, self._system
        values = [
            x
            for each in system.routines
            for x in (*dict(each.lines).values(), *each.results.values())
        ]
        used = {symbol.name for symbol in sp.Tuple(*values).free_symbols}
        if isinstance(layout, Grid):
            yield from self._grid_settings(layout)
        if self.solves or self._target == "py-pde" or "HORIZON" in used:
            yield "HORIZON", self._or_missing("HORIZON", system.ends.horizon), ""
        if "TERMINAL_WEIGHT" in used:
            yield "TERMINAL_WEIGHT", system.ends.terminal_weight, ""
        for name, rows in numbers.data.items():
            if len(rows) == 1:
                yield self._names.of(name, name).name, rows[0], ""
            else:
                meaning = "Its values at even times from 0 to the horizon."
                if (times := numbers.data_times.get(name)) is not None:
                    yield self._names.of((name, "times"), f"{name}_times").name, times, ""
                    meaning = "Its values at those times."
                yield self._names.of((name, "data"), f"{name}_data").name, rows, meaning
        if self.solves:
            yield "INITIAL", self._state(numbers.initial, system.ends.initial), ""
        if "TARGET" in used:
            yield "TARGET", self._target_state(), ""
        if "STEERED" in used:
            yield "STEERED", numbers.steered, "1 where the target counts, and 0 where it is free."
        if self.solves:
            yield from self._solver_settings("TARGET" in used)

    def _grid_settings(self, layout: Grid) -> Iterator[Setting]:
        bounds = [[layout.lower(sp.S(end)) for end in axis[:2]] for axis in layout.box]
        shape = list(self._numbers.shape or [_DEFAULT_CELLS] * len(bounds))
        parts: list[Any] = [bounds, shape, [axis.periodic for axis in layout.box]]
        meaning = "The ends of each axis, its number of cells, and whether it is periodic."
        if angles := layout.model.geometry.angles:
            parts.append(angles)
            meaning += " Then the angles of the body: 1 for a cylinder, and 2 for a ball."
        yield "GRID", f"make_grid({', '.join(map(self._language.literal, parts))})", meaning
        for k, x in enumerate(layout.axes):
            yield self._names.of(x.name, x.name).name, call("centres", GRID, call("_axis", k)), ""

    def _target_state(self) -> Any:
        ends, free = self._system.ends, [flag is False for flag in self._system.steered]
        formulas = list(ends.target or [None] * len(free))
        for k in range(len(free)):
            if free[k]:
                formulas[k] = ends.initial[k] if ends.initial and self.solves else sp.S.Zero
        found = self._state(self._numbers.target, formulas)
        if found is None:
            self.missing.append("TARGET")
            found = self._state(np.full((1, len(free)), np.nan), [sp.nan] * len(free))
        return found

    def _state(self, values: np.ndarray | None, formulas: Any) -> Any:
        """A state by its formulas where it has them, and otherwise by its values."""
        layout = self._layout
        plain = formulas and all(x is not None and not x.has(AppliedUndef, TIME) for x in formulas)
        if not plain or layout.kind == "bodies":
            return None if values is None else self._language.state(values)
        entries = [without_overflow(layout.lower(formula)) for formula in formulas]
        return (
            layout.pack(entries)
            if layout.kind == "field"
            else call("_vector", call("_list", *entries))
        )

    def _solver_settings(self, has_target: bool) -> Iterator[Setting]:
        layout, numbers, system = self._layout, self._numbers, self._system
        yield "STEPS", numbers.steps, "The solver starts from so many even steps."
        guess: Any = f"path_through(INITIAL, {'TARGET' if has_target else 'INITIAL'})"
        if numbers.guess is not None:
            guess = self._language.state(numbers.guess)
        yield "GUESS", guess, "The first path runs through these states, at even times."
        yield "SWITCHES", self._switches(), "The times at which the physics jumps."
        yield "LINEAR", system.is_linear, "Whether the rates' Jacobian need be found only once."
        if self.is_sparse:
            yield "REACH", system.reach.cells, "How many cells away the rates' stencils look."
        places = (
            range(1, 1 + self._language.places)
            if layout.kind == "field"
            else (0,) * self._language.places
        )
        if self._target != "matlab":
            yield "PLACES", tuple(places), "The axes of a state that count cells or bodies."
            yield "NONLOCAL", system.reach.is_nonlocal, "Whether a rate may depend on every entry."
        inputs = len(layout.model.inputs)
        channels = [identifier(layout.saved_name(slot)) for slot in layout.slots[inputs:]]
        yield "INPUTS", inputs, "The controls are so many inputs, and then these channels."
        yield "CHANNELS", channels, ""
        if isinstance(layout, Grid):
            yield "COORDINATES", [self._names.of(x.name, x.name).name for x in layout.axes], ""

    def _switches(self) -> list[float]:
        constants = self._layout.constants
        given = self._numbers.parameters
        values = {constants[x]: given[x.name] for x in constants if x.name in given}
        times = [time.xreplace(values) for time in self._system.switches]
        found = {float(time) for time in map(sp.S, times) if time.is_number and time.is_real}
        return sorted(time for time in found if 0 < time < (self._system.ends.horizon or 0))
