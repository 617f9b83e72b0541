"""Sections of prose and equations, and the one way in which an equation reaches the page.

`typeset` checks an equation and prints that same object. It takes no LaTeX but the glyphs of
single letters, so a displayed result cannot differ from the one that was proved.
"""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.operators import Named, Total
from bridge_theory.latex.notation import Notation
from bridge_theory.latex.printer import Printer
from bridge_theory.latex.text import Text
from bridge_theory.paper.forms import DerivationError, Rate, Remainder, letter
from bridge_theory.paper.proofs import (
    ASSUMED,
    DEFINED,
    MISPRINTED,
    QUOTED,
    Equation,
    Proof,
    identically,
    require,
)
from bridge_theory.paper.symbols import BARE, GLYPHS

_GREEK = (
    r"\\(?:beta|gamma|delta|varepsilon|eta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|phi|omega|ell"
    r"|Gamma|Lambda|Sigma|Psi)"
)
_PLAIN = rf"(?:[A-Za-z]|{_GREEK})"
_FACED = rf"(?:{_PLAIN}|\\(?:mathbf|mathcal|boldsymbol)\{{{_PLAIN}\}})"
_INDEX = rf"(?:[A-Za-z\d,()]|{_GREEK}|\\mathrm\{{[a-z]+\}}|_\{{\d\}})+"
_LETTER = rf"{_FACED}(?:_\{{{_INDEX}\}})?(?:\^\{{(?:\*|\(\d\))\}})?"
_GLYPH = re.compile(
    rf"(?:\\mathrm\{{d\}}|\\delta|\\mathcal\{{L\}})?{_LETTER}"
    rf"|\\frac\{{\\delta {_LETTER}\}}\{{\\delta {_LETTER}\}}"
)
_DISPLAY = re.compile(r"\$\$|\\\[|\\begin|\\displaystyle")


class FormPrinter(Printer):
    """Prints forms too, and refuses a letter whose glyph is a formula."""

    def __init__(self, glyphs: Mapping[str, str] | None = None) -> None:
        super().__init__(Notation())
        self.notation.glyphs |= {**GLYPHS, **(glyphs or {})}
        self.notation.bare |= BARE

    def _print(self, expr: sp.Basic) -> str:
        if expr.is_Add and (last := [x for x in expr.args if isinstance(x, Remainder)]):
            return f"{self(expr - last[0])} + {self(last[0])}"
        text = super()._print(expr)
        if isinstance(expr, sp.Symbol | Named | Total) and not _GLYPH.fullmatch(text):
            raise DerivationError(f"{text} is not one letter. Build it from symbolic objects.")
        return text

    def power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        """A dotted letter needs no brackets."""
        dotted = isinstance(base, Rate) and base.args[0].is_Symbol and exponent.is_Integer
        return f"{self(base)}^{{{exponent}}}" if dotted else super().power(base, exponent)


class Section:
    """Prose and equations in order. `results` holds those that the errata refer to."""

    def __init__(self, title: str, glyphs: Mapping[str, str] | None = None) -> None:
        self.title = title
        self.tex = FormPrinter(glyphs)
        self.parts: list[str | Equation] = []
        self.results: dict[str, Equation] = {}

    def say(self, prose: str) -> None:
        """Add a sentence or several."""
        self.parts.append(prose)

    def prove(self, *sides: sp.Expr | int, by: Proof = identically, name: str = "") -> Equation:
        """Display a result. It is checked when it is typeset."""
        return self._add(Equation(_symbolic(sides), by), name)

    def define(self, glyph: str, meaning: sp.Expr, name: str = "") -> Named:
        """Display a definition, and return the letter that it defines."""
        defined = letter(glyph, meaning)
        self._add(Equation((defined, defined.value), status=DEFINED), name)
        return defined

    def assume(self, left: sp.Expr, right: sp.Expr | int, name: str = "") -> Equation:
        """Display a premise. Later steps must start from the equation that is returned."""
        return self._add(Equation(_symbolic((left, right)), status=ASSUMED), name)

    def quote(self, left: sp.Expr, right: sp.Expr | int, name: str = "") -> Equation:
        """Display a textbook's theorem, which is marked as such and not checked."""
        return self._add(Equation(_symbolic((left, right)), status=QUOTED), name)

    def _add(self, equation: Equation, name: str = "") -> Equation:
        self.parts.append(equation)
        if name:
            self.results[name] = equation
        return equation


class Erratum(NamedTuple):
    """One difference from the paper. The equations are displayed after their sentences."""

    place: str
    printed: str
    printed_equations: Sequence[Equation]
    derived: str
    derived_equations: Sequence[Equation]
    condition: str
    witness: str


def typeset(text: Text, parts: Iterable[str | Equation], tex: FormPrinter) -> None:
    """Add prose and equations to `text`. Raises `DerivationError` at one that does not hold."""
    runs = itertools.groupby(parts, lambda part: None if isinstance(part, str) else part.status)
    groups = [(status, list(group)) for status, group in runs]
    groups.append((None, ["The end."]))
    for (status, group), (_, following) in itertools.pairwise(groups):
        for prose in (part for part in group if isinstance(part, str)):
            require(not _DISPLAY.search(prose), f"this prose has no display of its own: {prose}")
            text.say(prose)
        if rows := [_checked(part, tex) for part in group if isinstance(part, Equation)]:
            goes_on = not isinstance(following[0], str) or following[0][0].islower()
            plural = "s" * (status == DEFINED and len(rows) > 1)
            mark = rf" \quad\text{{({status}{plural})}}" if status else ""
            text.show(*rows, end=("," if goes_on else ".") + mark)


def figure(number: sp.Expr | float, digits: int = 3) -> str:
    """A number for a sentence."""
    return f"${float(number) + 0.0:.{digits}g}$"


@cache
def _checked(equation: Equation, tex: FormPrinter) -> list[str]:
    sides = [tex(side) for side in _symbolic(equation.sides)]
    if equation.status not in (ASSUMED, QUOTED):
        wrong = equation.status == MISPRINTED
        claim = " = ".join(sides) + " differs from the derived form" * wrong
        require(equation.holds() != wrong, claim)
    return sides


def _symbolic(sides: Sequence[sp.Expr | int]) -> tuple[sp.Expr, ...]:
    if len(sides) < 2 or not all(isinstance(side, sp.Expr | int) for side in sides):
        raise DerivationError(f"{sides} is not an equation between symbolic objects.")
    return tuple(map(sp.sympify, sides))
