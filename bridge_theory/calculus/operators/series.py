"""A sum that is typeset in ascending powers of one symbol."""

from collections import defaultdict
from itertools import product
from typing import TYPE_CHECKING

import sympy as sp

from bridge_theory.calculus.interface import Operator, Shape, Typesetter
from bridge_theory.calculus.operators.lowering import explicit

if TYPE_CHECKING:
    from bridge_theory.calculus.variation import VectorCalculus


class Series(Operator):
    """A scalar, and the symbol by whose powers its terms are ordered. Its value is that scalar."""

    operand_shapes = (Shape.SCALAR, Shape.OTHER)
    linear_slots = (0,)
    is_loose = True
    has_terms = True

    @property
    def coefficients(self) -> dict[sp.Expr, sp.Expr]:
        """The coefficient of each power that occurs, by ascending exponent."""
        found = _by_exponent(*self.args)
        return {exponent: found[exponent] for exponent in sorted(found) if found[exponent] != 0}

    @classmethod
    def normal_form(cls, space: "VectorCalculus", *args: sp.Expr) -> sp.Expr:
        return sp.S.Zero if args[0] == 0 else cls(*args)

    def written_out(self, space: "VectorCalculus") -> sp.Expr:
        return explicit(self.args[0], space)

    def adjoints(self, space: "VectorCalculus", multiplier: sp.Expr) -> dict[int, sp.Expr]:
        return {0: multiplier}

    def latex(self, tex: Typesetter) -> str:
        return tex.series(self.coefficients, self.args[1])


# SymPy's printers go by the names of classes, and would take this one for a control system.
Series.__name__ = "PowerSeries"


def _by_exponent(expr: sp.Expr, symbol: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """Multiply out the sums that hold `symbol`. A function of it is part of a coefficient."""
    base, exponent = expr.as_base_exp()
    if base == symbol and exponent.is_Rational:
        return {exponent: sp.S.One}
    if not (expr.is_Add or expr.is_Mul) or not expr.has(symbol):
        return {sp.S.Zero: expr}
    parts = [_by_exponent(arg, symbol) for arg in expr.args]
    terms = defaultdict(list)
    if expr.is_Add:
        for part in parts:
            for exponent, coefficient in part.items():
                terms[exponent].append(coefficient)
    else:
        for exponents in product(*parts):
            factors = (part[each] for part, each in zip(parts, exponents, strict=True))
            terms[sp.Add(*exponents)].append(sp.Mul(*factors))
    return {exponent: sp.Add(*each) for exponent, each in terms.items()}
