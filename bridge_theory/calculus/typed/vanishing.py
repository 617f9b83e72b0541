"""A proof by algebra that an expression in the real operators is zero."""

from collections.abc import Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import size, substitute
from bridge_theory.calculus.operators import Nonlocal
from bridge_theory.calculus.variation import VectorCalculus

# SymPy's `simplify` takes seconds on an expression with more nodes than this.
_LONGEST_SIMPLIFIED = 600


def vanishes(expr: sp.Expr, space: VectorCalculus, given: Sequence[sp.Expr] = ()) -> bool:
    """Whether `expr` is shown to be zero for all fields on which the `given` expressions are.

    Each of those is used if it can be solved for a first derivative, as div v = 0 can.
    """
    if expr == 0:
        return True
    empty = {x: sp.S.Zero for x in expr.atoms(Nonlocal) if vanishes(x.integrand, space, given)}
    plain = space.explicit(substitute(expr, empty))
    if _is_zero(plain):
        return True
    rules = [rule for each in given if (rule := _solved(space.explicit(each)))]
    for slope, value in rules:
        plain = plain.subs(slope, value).doit(integrals=False)
    return bool(rules) and _is_zero(plain)


def _solved(equation: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """A first derivative in `equation`, and its value."""
    slopes = list(sp.ordered(equation.atoms(sp.Derivative)))
    if not slopes or any(slope.derivative_count > 1 for slope in slopes):
        return None
    equation = sp.expand(equation)
    for slope in slopes:
        factor = equation.coeff(slope)
        rest = sp.expand(equation - factor * slope)
        if factor != 0 and not factor.has(sp.Derivative) and not rest.has(slope):
            return slope, -rest / factor
    return None


def _is_zero(expr: sp.Expr) -> bool:
    unknowns = expr.atoms(sp.Derivative, sp.Integral, sp.Subs, AppliedUndef)
    expr = expr.xreplace({x: sp.Dummy(real=True) for x in sp.ordered(unknowns)})
    expr = sp.expand(sp.piecewise_fold(expr))
    if expr.is_zero or size(expr) > _LONGEST_SIMPLIFIED:
        return bool(expr.is_zero)
    return bool(sp.simplify(expr).is_zero)
