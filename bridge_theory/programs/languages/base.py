"""What the languages have in common. What a program says is decided elsewhere, once."""

import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from importlib.resources import files
from typing import Any, ClassVar

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.programs.routines import Routine, call

WIDTH = 100
_LARGEST_FRACTION = 10**9  # Longer numerators and denominators are printed as one float.
_RECIPROCALS = {sp.cot: sp.tan, sp.sec: sp.cos, sp.csc: sp.sin}


class Printing:
    """What both printers do alike. `language` spells the calls of the program's own functions."""

    def __init__(self, language: "Language") -> None:
        super().__init__()
        self.language = language

    def _print(self, expr: Any, **settings: Any) -> str:
        if isinstance(expr, AppliedUndef):
            name, args = type(expr).__name__, expr.args
            if name.startswith("_"):
                return getattr(self.language, f"syntax{name}")(*args)
            return f"{name}({', '.join(map(self._print, args))})"
        if isinstance(expr, sp.Symbol):
            return expr.name
        if isinstance(expr, sp.Float) or (
            isinstance(expr, sp.Rational) and max(abs(expr.p), expr.q) > _LARGEST_FRACTION
        ):
            return self.language.number(float(expr))
        if type(expr) in _RECIPROCALS:
            return f"({self._print(1 / _RECIPROCALS[type(expr)](*expr.args))})"
        return super()._print(expr, **settings)  # type: ignore[misc]

    def _print_Piecewise(self, expr: sp.Piecewise) -> str:
        text = self.language.number(np.nan)
        for value, where in reversed(expr.args):
            shown = self._print(value)
            if where == sp.true:
                text = shown
            else:
                text = f"{self.language.WHERE}({self._print(where)}, {shown}, {text})"
        return text

    def _print_Relational(self, expr: sp.Rel) -> str:
        sign = self.language.UNEQUAL if expr.rel_op == "!=" else expr.rel_op
        return f"{self._print(expr.lhs)} {sign} {self._print(expr.rhs)}"

    def _print_And(self, expr: sp.And) -> str:
        return " & ".join(f"({self._print(arg)})" for arg in expr.args)

    def _print_Or(self, expr: sp.Or) -> str:
        return " | ".join(f"({self._print(arg)})" for arg in expr.args)

    def _print_ITE(self, expr: sp.ITE) -> str:
        return self._print(expr.to_nnf())

    def _print_Max(self, expr: sp.Max | sp.Min) -> str:
        name = self.language.EXTREMA[isinstance(expr, sp.Max)]
        return reduce(lambda a, b: f"{name}({a}, {b})", map(self._print, expr.args))

    _print_Min = _print_Max

    def _print_Heaviside(self, expr: sp.Heaviside) -> str:
        return self._print(call(self.language.STEP, expr.args[0], expr.args[1]))


class Language(ABC):
    """A language, for a model of one `kind` whose arrays have `places` axes of cells or bodies.

    A method `syntax_NAME` spells the call `_NAME`. In any text, NUL is a space that never breaks.
    """

    COMMENT: ClassVar[str]
    TEMPLATE: ClassVar[str]
    GAP: ClassVar[str]
    WHERE: ClassVar[str]
    STEP: ClassVar[str]
    UNEQUAL: ClassVar[str]
    EXTREMA: ClassVar[tuple[str, str]]
    PRINTER: ClassVar[type]

    def __init__(self, kind: str, periodic: Sequence[bool] = (), is_round: bool = False) -> None:
        self.axes = "rz" if is_round else "xyz"  # As py-pde calls them.
        self.kind, self.periodic = kind, tuple(periodic)
        self.places = {"landscape": 0, "bodies": 1, "field": len(periodic)}[kind]
        self.text = self.PRINTER(self)._print
        template = (files(__package__) / "templates" / self.TEMPLATE).read_text(encoding="ascii")
        titles_and_texts = re.split(r"^## (.*)\n", template, flags=re.MULTILINE)[1:]
        pairs = zip(titles_and_texts[::2], titles_and_texts[1::2], strict=True)
        self.sections = {title: text.strip() for title, text in pairs}

    def comment(self, text: str, indent: str = "", hang: str = "") -> str:
        """`text` as lines of a comment. Nothing in it can end the comment."""
        plain = " ".join(text.split()).encode("ascii", "backslashreplace").decode()
        plain = "".join(letter if letter.isprintable() else "?" for letter in plain)
        start = f"{indent}{self.COMMENT} "
        wrapped = textwrap.fill(plain, WIDTH, initial_indent=start, subsequent_indent=start + hang)
        return wrapped or start.rstrip()

    def helpers(self, code: str, variants: Sequence[str]) -> str:
        """The sections of the template that `code` calls. "NAME for VARIANT" replaces "NAME"."""
        chosen = {title: text for title, text in self.sections.items() if " " not in title}
        for variant in variants:
            for title, text in self.sections.items():
                if title.endswith(f" for {variant}"):
                    chosen[title.split()[0]] = text
        needed: set[str] = set()
        waiting = [code]
        while waiting:
            for name in set(re.findall(r"(\w+)\(", waiting.pop())) & chosen.keys() - needed:
                needed.add(name)
                waiting.append(chosen[name])
        return self.GAP.join(text for name, text in chosen.items() if name in needed)

    @property
    @abstractmethod
    def reserved(self) -> set[str]:
        """The names that the language and the template's code have taken."""

    @abstractmethod
    def hides(self, name: str) -> bool:
        """Whether a program in a file of this name would hide something that it needs."""

    @abstractmethod
    def number(self, value: float) -> str:
        """A float, to its last digit."""

    @abstractmethod
    def literal(self, value: Any) -> str:
        """An expression, a flag, a number, a name, a list of such, or an array."""

    @abstractmethod
    def state(self, values: np.ndarray) -> np.ndarray:
        """A state, or several with their time first, as the program holds them."""

    @abstractmethod
    def assign(self, name: Any, text: str, indent: str = "") -> str:
        """One assignment."""

    @abstractmethod
    def routine(self, routine: Routine) -> str:
        """A function."""

    @abstractmethod
    def stub(self, name: str, arguments: Sequence[str], summary: str) -> str:
        """A function that the user is to write."""

    def _filled(self, text: str, first: str, later: str, ending: str = "") -> str:
        """Break at spaces, before a sign, and within no brackets that fit on a line."""
        width, letters, opened = WIDTH - len(ending), list(text), []
        for place, letter in enumerate(text):
            if letter in "([{":
                opened.append(place)
            elif letter in ")]}" and place - (start := opened.pop()) < 0.7 * (width - len(later)):
                letters[start:place] = text[start:place].replace(" ", "\0")
        lines = textwrap.wrap(
            re.sub(r" ([-+]) ", " \\1\0", "".join(letters)),
            width,
            initial_indent=first,
            subsequent_indent=later,
            break_long_words=False,
            break_on_hyphens=False,
        )
        return f"{ending}\n".join(lines).replace("\0", " ")

    def _joined(self, entries: Sequence[sp.Basic], separator: str = ", ") -> str:
        return separator.join(map(self.text, entries))
