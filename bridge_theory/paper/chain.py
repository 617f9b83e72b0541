"""A chain of steps that checks itself as it is written."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.latex.notation import Notation
from bridge_theory.latex.text import Row, Text
from bridge_theory.models.symbols import TIME, real

PLANE = VectorCalculus((real("x"), real("y")))
PHI = sp.Function("phi", real=True)(TIME, *PLANE.coordinates)
HORIZON = sp.Symbol("T", positive=True)


class DerivationError(ArithmeticError):
    """A step or a witness of the typeset theory does not hold."""


class Erratum(NamedTuple):
    """One difference from the paper. The rows are displayed after their sentences."""

    place: str
    printed: str
    printed_rows: Sequence[Row]
    derived: str
    derived_rows: Sequence[Row]
    condition: str
    witness: str


class Chain(Text):
    """One section of the theory. `results` keeps its main equations for the errata to quote."""

    def __init__(self, title: str, system: OptimalitySystem | None = None) -> None:
        super().__init__(title, Notation())
        self.results: dict[str, list[Row]] = {}
        self.values: dict[str, sp.Expr] = {}
        self.notation.bare.add("phi")
        self.heading(title)
        if system is not None:
            self.use(system)

    def use(self, system: OptimalitySystem) -> None:
        """Write in the notation of `system` from here on."""
        self.notation, self.tex = system.notation, system.tex

    def result(self, name: str, *rows: Row, end: str = ".") -> None:
        """Display equations, and keep them under `name`."""
        self.results[name] = [[x if isinstance(x, str) else self.tex(x) for x in r] for r in rows]
        self.show(*rows, end=end)

    def factor(self, glyph: str) -> sp.Symbol:
        """A matrix or a vector, as a symbol that keeps its place in a product."""
        return sp.Symbol(self.notation.symbol("factor", glyph).name, commutative=False)


def function(name: str) -> sp.FunctionClass:
    """An abstract real function."""
    return sp.Function(name, real=True)


def same(first: sp.Expr, second: sp.Expr, space: VectorCalculus = PLANE) -> None:
    """Prove two scalars, vectors or matrices equal, or raise."""
    difference = first - second
    if not difference.is_Matrix:
        difference = space.explicit(difference)
    for part in difference if isinstance(difference, sp.Tuple | sp.MatrixBase) else [difference]:
        part = sp.expand(part)
        if part != 0 and sp.expand(sp.numer(sp.together(part))) != 0 and sp.simplify(part) != 0:
            raise DerivationError(f"{first} and {second} differ by {part}.")


def require(holds: object, claim: str) -> None:
    """Raise unless a witness shows what it is said to show."""
    if not holds:
        raise DerivationError(f"it is not so that {claim}.")


def root(expr: sp.Expr, unknown: sp.Expr) -> sp.Expr:
    """The one value of `unknown` at which `expr` vanishes."""
    (value,) = sp.solve(expr, unknown, simplify=False, check=False)
    return value


def figure(value: sp.Expr | float, digits: int = 3) -> str:
    """A number for a sentence."""
    return f"${float(value) + 0.0:.{digits}g}$"
