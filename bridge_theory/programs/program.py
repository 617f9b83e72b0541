"""A whole program: its header, constants, equations, helpers and solver."""

import math
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.deriving import Derivation
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, ParticleModel
from bridge_theory.models.generality import general_features
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, name_of
from bridge_theory.programs.auxiliary import EQUATIONS
from bridge_theory.programs.header import header, usage
from bridge_theory.programs.languages import Language, Matlab, Python
from bridge_theory.programs.layouts import Bodies, Layout
from bridge_theory.programs.numbers import Numbers
from bridge_theory.programs.routines import Names, call, identifier
from bridge_theory.programs.stencils import GRID, Grid
from bridge_theory.programs.system import FUNCTIONS, OUTPUTS, System

TARGETS = ("numpy", "matlab", "py-pde")
_DEFAULT_CELLS = 64  # Along each axis of a model that states no grid.
_LARGEST_FACTORED = 400  # With more cells, a grid of two or three axes is solved iteratively.
_LARGEST_DENSE = 100  # Beyond so many values, a dense Jacobian takes minutes.
_SETTINGS = (
    *("HORIZON", "STEPS", "INITIAL", "TARGET", "STEERED", "TERMINAL_WEIGHT", "GUESS", "SWITCHES"),
    *("GRID", "REACH", "NONLOCAL", "LINEAR", "PLACES", "INPUTS", "CHANNELS", "COORDINATES"),
)


class Program:
    """The optimality system of a derivation as the `text` of a program for one of `TARGETS`.

    `name` is that of its file, without the suffix. `notes` say what the user has to supply, and
    where the program departs from the problem. They stand in its header too.
    """

    def __init__(self, derivation: Derivation, target: str, numbers: Numbers, name: str) -> None:
        model = self.model = derivation.model
        if features := general_features(model, derivation.stated):
            raise InputError(
                f"--code: a program cannot take {features[0].what} ({features[0].key}). It solves "
                "Hamilton's equations with an explicit control law over a fixed horizon. Use "
                "--json for the equations, which SymPy's printers can turn into code."
            )
        if target == "py-pde" and not isinstance(model, FieldModel):
            raise InputError("--code py-pde: this model has no fields. Use numpy or matlab.")
        self._derivation, self._target, self._numbers = derivation, target, numbers
        kind: type[Layout] = Bodies if isinstance(model, ParticleModel) else Layout
        periodic, self._angles = [], 0
        if isinstance(model, FieldModel):
            kind, periodic = Grid, [model.is_periodic(k) for k in range(len(model.coordinates))]
            self._angles = model.geometry.angles
        language = Matlab if target == "matlab" else Python
        self.language: Language = language(kind.kind, periodic, is_round=self._angles > 0)
        arguments = map(str, ("t", kind.state, kind.costate, kind.controls))
        reserved = {*self.language.reserved, *FUNCTIONS, *OUTPUTS, *_SETTINGS, *arguments}
        if getattr(model, "auxiliary", ()):
            reserved |= {str(x) for array, names in EQUATIONS.items() for x in (array, *names)}
        self.name = name if target == "matlab" else identifier(name)
        if target == "matlab" and (identifier(name) != name or name in reserved):
            raise InputError(
                f"--out: MATLAB calls a program by its file's name, and cannot call {name!r}. "
                f"Name it {identifier(name)}_system.m, or any free name of letters, digits and _."
            )
        if self.language.hides(name) or (target, name) == ("py-pde", "pde"):
            raise InputError(
                f"--out: a program named {name!r} would hide the library of that name, which it "
                f"needs. Name it {name}_system, with the same ending."
            )
        self._names = Names(reserved | ({name} if target == "matlab" else set()))
        for key in (*numbers.parameters, *map(name_of, model.coordinates)):
            self._names.of(key, key)
        self._layout = kind(derivation, numbers, self._names)
        self._system = System(derivation, self._layout)
        self._missing: list[str] = []
        self.solves = numbers.initial is not None
        self._ends = list(self._end_settings())
        self._parameters = list(self._parameter_settings())

    @cached_property
    def notes(self) -> list[str]:
        """Sentences for the user."""
        notes, layout, stated = list(self._numbers.notes), self._layout, self._derivation.stated
        if self._missing:
            notes.append(f"Fill in {', '.join(self._missing)}, for which the problem has no value.")
        if layout.functions:
            names = ", ".join(sorted(map(str, layout.functions)))
            notes.append(f"Write the functions {names}. Until then they raise an error.")
        if isinstance(layout, Grid) and not (stated and stated.box and self._numbers.shape):
            notes.append("The problem does not state the whole grid. Set GRID to yours.")
        if isinstance(layout, Grid) and layout.has_free_wall_control:
            notes.append(
                "A control acts on a wall, where it costs nothing, so the problem has no smooth "
                "optimum. The equations do not vary it there, and verify will find a cheaper path."
            )
        if isinstance(layout, Grid) and layout.has_sharp_coefficient:
            notes.append(
                "A face takes the arithmetic mean of a coefficient in its two cells. Where that "
                "jumps the error is of first order, and a thin insulating layer is all but lost. "
                "hbridge solve takes a harmonic mean there."
            )
        if stated and (stated.noise or stated.reaction_noise):
            notes.append("The program holds the optimality system without the noise.")
        entries = 0 if self._numbers.initial is None else self._numbers.initial.size
        if entries > _LARGEST_DENSE and self._system.reach.is_nonlocal:
            notes.append(
                f"Each of the {entries} values of the state may act on every other, so the solver "
                "will be slow. Try it with fewer cells or bodies first."
            )
        if layout.impulse:
            notes.append(
                "A delta function at a corner of the model is left out. That is exact unless the "
                "drift or a cost jumps there and the path crosses it."
            )
        return notes

    @cached_property
    def text(self) -> str:
        """The program."""
        return (self._matlab() if self._target == "matlab" else self._python()).replace("\0", " ")

    def _python(self) -> str:
        language = self.language
        ends, solver = self._settings(self._ends), []
        if self._target == "py-pde":
            solver.append(language.sections["sweep for py-pde"])
        if self.solves:
            solver.append(language.sections["solver"])
        equations = self._functions()
        helpers = language.helpers("\n".join([*equations, ends, *solver]), self._variants)
        start = [language.sections["start"]] if self.solves else []
        parts = [*equations, helpers, ends, *solver, *start]
        body = language.GAP.join(filter(None, [self._settings(self._parameters), *parts]))
        code = re.sub(r'#.*|"""[\s\S]*?"""', "", body)
        imports = [
            line for use, line in Python.IMPORTS.items() if re.search(rf"\b{re.escape(use)}", code)
        ]
        head = "\n\n".join([self._header, "\n".join(imports).strip()])
        return head + ("\n\n" if self._parameters else language.GAP) + body + "\n"

    def _matlab(self) -> str:
        language = self.language
        functions = [routine.name for routine in self._system.routines]
        handed = [*functions, *(name for name, _, _ in self._ends if name in _SETTINGS)]
        entries = ", ".join(
            f"'{name}',\0@{name}" if name in functions else f"'{name}',\0{{{name}}}"
            for name in handed
        )
        parts = [
            self._settings(self._parameters),
            *self._functions(),
            self._settings(self._ends),
            language.assign("model", f"struct({entries})"),
            language.sections["start"] if self.solves else "",
        ]
        body = language.GAP.join(filter(None, parts))
        solver = language.sections["solver"] if self.solves else ""
        helpers = language.helpers(body + solver, self._variants)
        head = f"function model = {self.name}({'file' if self.solves else ''})\n{self._header}"
        return language.GAP.join(filter(None, [head, body, "end", helpers, solver])) + "\n"

    @property
    def _header(self) -> str:
        name = self.name if self._target == "matlab" else ""
        paragraphs = usage(self._layout, name, self.solves)
        return header(self.language, self._derivation, paragraphs, self._system.sources, self.notes)

    @property
    def _variants(self) -> list[str]:
        variants = [self._target, self._layout.kind]
        if self._angles:
            variants = [self._layout.kind, "round", f"round {self._target}"]
        return variants + ["stencils"] * self._is_sparse + ["large grids"] * self._is_iterative

    @property
    def _is_iterative(self) -> bool:
        """Whether Newton's steps are found by GMRES. In Python that takes nonlocal terms too."""
        shape = (isinstance(self._layout, Grid) and self._numbers.shape) or ()
        is_large = len(shape) > 1 and math.prod(shape) > _LARGEST_FACTORED
        return is_large and not (self._system.reach.is_nonlocal and self._target == "matlab")

    @property
    def _is_sparse(self) -> bool:
        """Whether the Jacobian is probed within the stencils' reach alone."""
        return self._is_iterative or not self._system.reach.is_nonlocal

    def _functions(self) -> list[str]:
        stubs = [
            self.language.stub(
                name.name, [f"z{k + 1}" for k in range(count)], f"To be written: {meaning}."
            )
            for name, (meaning, count) in self._layout.functions.items()
        ]
        return stubs + [self.language.routine(routine) for routine in self._system.routines]

    def _settings(self, settings: list[tuple[str, Any, str]]) -> str:
        lines = []
        for name, value, meaning in settings:
            if meaning:
                lines.append(self.language.comment(meaning))
            text = value if isinstance(value, str) else self.language.literal(value)
            lines.append(self.language.assign(name, text))
        return "\n".join(lines)

    def _parameter_settings(self) -> Iterator[tuple[str, Any, str]]:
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
            self._missing.append(name)
        return math.nan if value is None else value

    def _end_settings(self) -> Iterator[tuple[str, Any, str]]:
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
                yield self._names.of((name, "data"), f"{name}_data").name, rows, meaning
        if self.solves:
            yield "INITIAL", self._state(numbers.initial, system.ends.initial), ""
        if "TARGET" in used:
            yield "TARGET", self._target_state(), ""
        if "STEERED" in used:
            yield "STEERED", numbers.steered, "1 where the target counts, and 0 where it is free."
        if self.solves:
            yield from self._solver_settings("TARGET" in used)

    def _grid_settings(self, layout: Grid) -> Iterator[tuple[str, Any, str]]:
        bounds = [[layout.lower(sp.S(end)) for end in axis[:2]] for axis in layout.box]
        shape = list(self._numbers.shape or [_DEFAULT_CELLS] * len(bounds))
        parts: list[Any] = [bounds, shape, [axis.periodic for axis in layout.box]]
        meaning = "The ends of each axis, its number of cells, and whether it is periodic."
        if self._angles:
            parts.append(self._angles)
            meaning += " Then the angles of the body: 1 for a cylinder, and 2 for a ball."
        yield "GRID", f"make_grid({', '.join(map(self.language.literal, parts))})", meaning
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
            self._missing.append("TARGET")
            found = self._state(np.full((1, len(free)), np.nan), [sp.nan] * len(free))
        return found

    def _state(self, values: np.ndarray | None, formulas: Any) -> Any:
        """A state by its formulas where it has them, and otherwise by its values."""
        layout = self._layout
        plain = formulas and all(x is not None and not x.has(AppliedUndef, TIME) for x in formulas)
        if not plain or layout.kind == "bodies":
            return None if values is None else self.language.state(values)
        entries = [layout.lower(formula) for formula in formulas]
        return (
            layout.pack(entries)
            if layout.kind == "field"
            else call("_vector", call("_list", *entries))
        )

    def _solver_settings(self, has_target: bool) -> Iterator[tuple[str, Any, str]]:
        layout, numbers, system = self._layout, self._numbers, self._system
        yield "STEPS", numbers.steps, "The solver starts from so many even steps."
        guess: Any = f"path_through(INITIAL, {'TARGET' if has_target else 'INITIAL'})"
        if numbers.guess is not None:
            guess = self.language.state(numbers.guess)
        yield "GUESS", guess, "The first path runs through these states, at even times."
        yield "SWITCHES", self._switches(), "The times at which the physics jumps."
        yield "LINEAR", system.is_linear, "Whether the rates' Jacobian need be found only once."
        if self._is_sparse:
            yield "REACH", system.reach.cells, "How many cells away the rates' stencils look."
        places = (
            range(1, 1 + self.language.places)
            if layout.kind == "field"
            else (0,) * self.language.places
        )
        if self._target != "matlab":
            yield "PLACES", tuple(places), "The axes of a state that count cells or bodies."
            yield "NONLOCAL", system.reach.is_nonlocal, "Whether a rate may depend on every entry."
        inputs = len(self.model.inputs)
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
