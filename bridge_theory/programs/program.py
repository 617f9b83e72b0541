"""A whole program: its header, constants, equations, helpers and solver."""

import re
from functools import cached_property

from bridge_theory.deriving import Derivation
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, ParticleModel
from bridge_theory.models.generality import general_features
from bridge_theory.models.symbols import name_of
from bridge_theory.programs.auxiliary import EQUATIONS
from bridge_theory.programs.header import header, usage
from bridge_theory.programs.languages import Language, Matlab, Python
from bridge_theory.programs.layouts import Bodies, Layout
from bridge_theory.programs.numbers import Numbers
from bridge_theory.programs.routines import Names, identifier
from bridge_theory.programs.settings import Setting, Settings
from bridge_theory.programs.stencils import Grid
from bridge_theory.programs.system import FUNCTIONS, OUTPUTS, System

TARGETS = ("numpy", "matlab", "py-pde")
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
        self._settings = Settings(self._system, self.language, target)
        self.solves = self._settings.solves

    @cached_property
    def notes(self) -> list[str]:
        """Sentences for the user."""
        notes, layout, stated = list(self._numbers.notes), self._layout, self._derivation.stated
        if self._settings.missing:
            notes.append(
                f"Fill in {', '.join(self._settings.missing)}, for which the problem has no value."
            )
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
        if entries > _LARGEST_DENSE and not self._settings.is_sparse:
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
        ends, solver = self._assignments(self._settings.ends), []
        if self._target == "py-pde":
            solver.append(language.sections["sweep for py-pde"])
        if self.solves:
            solver.append(language.sections["solver"])
        equations = self._functions()
        helpers = language.helpers("\n".join([*equations, ends, *solver]), self._variants)
        start = [language.sections["start"]] if self.solves else []
        parts = [*equations, helpers, ends, *solver, *start]
        body = language.GAP.join(
            filter(None, [self._assignments(self._settings.parameters), *parts])
        )
        code = re.sub(r'#.*|"""[\s\S]*?"""', "", body)
        imports = [
            line for use, line in Python.IMPORTS.items() if re.search(rf"\b{re.escape(use)}", code)
        ]
        head = "\n\n".join([self._header, "\n".join(imports).strip()])
        return head + ("\n\n" if self._settings.parameters else language.GAP) + body + "\n"

    def _matlab(self) -> str:
        language = self.language
        functions = [routine.name for routine in self._system.routines]
        handed = [*functions, *(name for name, _, _ in self._settings.ends if name in _SETTINGS)]
        entries = ", ".join(
            f"'{name}',\0@{name}" if name in functions else f"'{name}',\0{{{name}}}"
            for name in handed
        )
        parts = [
            self._assignments(self._settings.parameters),
            *self._functions(),
            self._assignments(self._settings.ends),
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
        variants += ["stencils"] * self._settings.is_sparse
        return variants + ["large grids"] * self._settings.is_iterative

    def _functions(self) -> list[str]:
        stubs = [
            self.language.stub(
                name.name, [f"z{k + 1}" for k in range(count)], f"To be written: {meaning}."
            )
            for name, (meaning, count) in self._layout.functions.items()
        ]
        return stubs + [self.language.routine(routine) for routine in self._system.routines]

    def _assignments(self, settings: list[Setting]) -> str:
        lines = []
        for name, value, meaning in settings:
            if meaning:
                lines.append(self.language.comment(meaning))
            text = value if isinstance(value, str) else self.language.literal(value)
            lines.append(self.language.assign(name, text))
        return "\n".join(lines)
