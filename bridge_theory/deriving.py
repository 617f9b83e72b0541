"""`derive`, and what it returns."""

import re
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import sympy as sp

from bridge_theory import evidence
from bridge_theory.analysis import analyses
from bridge_theory.checking import Finding
from bridge_theory.derivation import smoothed as smoothed_particles
from bridge_theory.derivation.lowering import FieldPhysics
from bridge_theory.derivation.measures import Boundary
from bridge_theory.derivation.narration import narrate, presentation_of
from bridge_theory.derivation.strings import is_bare, to_string
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.derivation.vocabulary import names_in
from bridge_theory.equations import Equation, Equations
from bridge_theory.errors import InputError
from bridge_theory.latex.layout import WIDTHS
from bridge_theory.latex.notation import escaped
from bridge_theory.latex.text import Text
from bridge_theory.models import FieldModel, Model, StatedProblem
from bridge_theory.notation.conventions import show_conventions
from bridge_theory.notation.presentation import TypedPresentation
from bridge_theory.notation.results import TypedResults
from bridge_theory.reading.document import Document, read_document
from bridge_theory.reading.model import read_model
from bridge_theory.reading.stated import read_stated
from bridge_theory.vetting import Vetting

_POINTS = {"pt": 1.0, "mm": 72.27 / 25.4, "cm": 72.27 / 2.54, "in": 72.27}
_NARROWEST, _WIDEST = 200, 540


class Derivation:
    """A model's optimality system. In a notebook it displays as the whole derivation.

    `equations` maps names to results, and holds none that failed its check. `costates` holds the
    costate of each unknown, and `controls` each control as `gradient` names it. For a landscape,
    `velocities` holds the symbols for ẋ in which `acceleration` is written.

    A complex, vector or nematic field has one entry in `equations`. `components` has the same
    results with one for each real component, as `costates` and `controls` do.
    """

    def __init__(self, system: OptimalitySystem, title: str, smoothed: bool = False) -> None:
        self.model: Model = system.model
        self.stated = system.stated
        self.title = title
        self._system, self._smoothed = system, smoothed
        self._view, self._analyses = presentation_of(system), analyses(system, smoothed)
        self._vetting = Vetting(self._view, self._analyses)
        self.components: Mapping[str, Equation] = Equations(self._vetting)
        has_types = isinstance(system.typed_model, FieldModel) and system.typed_model.types
        self._typed = TypedResults(self._vetting) if has_types else None
        self.equations = Equations(self._vetting, self._typed) if has_types else self.components
        self.costates, self.controls = system.costates, system.controls
        self.velocities = system.measure.velocities

    @property
    def edge(self) -> Boundary:
        """The walls as the engine holds them, with the state's conditions on each."""
        return self._system.edge

    @property
    def checks(self) -> list[Finding]:
        """What the independent check of each result found, on this very model."""
        return evidence.every_finding(self._vetting, self._typed)

    @property
    def passed(self) -> bool:
        """Whether no part of the optimality system failed its check."""
        return not any(found.name in self._system.withdrawn for found in self.checks)

    @cached_property
    def symbols(self) -> dict[str, sp.Symbol | sp.FunctionClass]:
        """Every symbol and function in the equations, by name."""
        equations = {*self.equations.values(), *self.components.values()}
        parts = [[each.sympy, each.conditions] for each in equations]
        return names_in(sp.flatten(parts))

    def latex(
        self,
        *,
        fragment: bool = False,
        width: float | str | None = None,
        label_prefix: str | None = None,
        equations_only: bool = False,
    ) -> str:
        """The derivation as a whole document, or as a fragment for \\input.

        `width` is that of the text: points, a length such as "8.6cm", "article" or "column". With a
        `label_prefix` each equation has a label. `equations_only` leaves out prose and steps.
        """
        text = self._text(_points(width), _prefix(label_prefix))
        return text.latex(fragment=fragment, equations_only=equations_only)

    def to_dict(self) -> dict[str, Any]:
        """What `hbridge derive --json` prints."""
        names = {name: value for name, value in self.symbols.items() if is_bare(name)}
        tables: dict[str, Mapping[str, Equation]] = {"equations": self.equations}
        tables |= {"components": self.components} if self._typed else {}
        return {
            **{key: {x: self._entry(y) for x, y in table.items()} for key, table in tables.items()},
            "symbols": [name for name, value in names.items() if isinstance(value, sp.Symbol)],
            "functions": [name for name, value in names.items() if isinstance(value, type)],
            **evidence.as_dict(self._vetting, self._typed),
        }

    def __repr__(self) -> str:
        return f"<Derivation: {self.title}>"

    def _repr_markdown_(self) -> str:
        return self._text().markdown()

    def _text(self, width: float | None = None, prefix: str | None = None) -> Text:
        text = Text(escaped(self.title), self._system.notation, text_width=width, prefix=prefix)
        evidence.warn_of_failures(self._vetting, text)
        view = self._view
        if self._typed:
            view = TypedPresentation(self._typed) if self._typed.has_dynamics else view
            show_conventions(self._typed, text)
            evidence.say_what_is_in_components(self._typed, text)
        out = narrate(view, text)
        physics = self._system.physics
        is_covered = not (self._system.is_general or self._system.form.auxiliary)
        is_smoothed = self._smoothed and is_covered
        if self._smoothed and not is_smoothed:
            text.say("Smoothed particles cannot solve this problem, so they have no equations.")
        if is_smoothed and self.passed and isinstance(physics, FieldPhysics):
            smoothed_particles.narrate(physics, text)
        for analysis in self._analyses if self.passed else ():
            analysis.narrate(out)
        evidence.narrate(self._vetting, self._typed, text, is_smoothed)
        return text

    def _entry(self, equation: Equation) -> dict[str, Any]:
        value = equation.sympy
        strings = [
            to_string(x, self.symbols) for x in (value if isinstance(value, list) else [value])
        ]
        entry = {
            "latex": equation.latex,
            "sympy": strings if isinstance(value, list) else strings[0],
            "unknowns": equation.unknowns,
        }
        if conditions := equation.conditions:
            entry["conditions"] = [to_string(x, self.symbols) for x in conditions]
        return entry | ({"assumption": equation.assumption} if equation.assumption else {})


def derive(
    problem: Model | str | PathLike[str] | Mapping[str, Any] | Document,
    *,
    given_physics: bool = False,
    title: str | None = None,
    stated: StatedProblem | None = None,
) -> Derivation:
    """Derive the optimality system of a model, a `Problem`, a file, its tables or a built-in.

    The costate equation varies the velocity v[φ] and the reaction R[φ] along with the field.
    `given_physics` holds them fixed instead, which is the paper's reading. It is exact only if they
    do not depend on the field. `stated` gives a model its horizon, end conditions and noise, which
    a problem file states itself.
    """
    problem = getattr(problem, "document", problem)  # A loaded Problem has one.
    if isinstance(problem, str | PathLike):
        title = default_title(problem) if title is None else title
    if isinstance(problem, str | PathLike | Mapping):
        problem = read_document(problem)
    smoothed = False
    if isinstance(problem, Document):
        particles = problem.root.table("particles").values
        smoothed = "particles" in problem.root and particles.get("closure", "paper") == "paper"
        root, problem = problem.root, read_model(problem.root)
        stated = stated or read_stated(root, problem)
    if not isinstance(problem, Model):
        raise InputError(
            f"derive() cannot read a {type(problem).__name__}. Give a model, a problem file's path "
            "or a built-in's name."
        )
    system = OptimalitySystem.of(problem, stated, given_physics)
    smoothed = smoothed and isinstance(problem, FieldModel) and not problem.advected
    return Derivation(system, "Optimality system" if title is None else title, smoothed)


def _points(width: float | str | None) -> float | None:
    if width is None or width in WIDTHS:
        return WIDTHS.get(str(width))
    found = re.fullmatch(r"(\d+\.?\d*) *(pt|mm|cm|in)?", str(width).strip())
    points = float(found[1]) * _POINTS[found[2] or "pt"] if found else 0.0
    if not _NARROWEST <= points <= _WIDEST:
        raise InputError(
            f"width: {width!r} is no width of text. Give {_NARROWEST} to {_WIDEST} points, "
            "a length such as 8.6cm, article or column."
        )
    return points


def _prefix(prefix: str | None) -> str | None:
    if prefix is not None and not re.fullmatch(r"[A-Za-z0-9:._-]*", prefix):
        raise InputError(
            f"label prefix: {prefix!r} would break LaTeX. Use letters, digits and :._-"
        )
    return prefix + ":" if prefix and prefix[-1].isalnum() else prefix


def default_title(path: str | PathLike[str]) -> str:
    """The title of a problem file's derivation."""
    return f"Optimality system of {Path(path).stem}"
