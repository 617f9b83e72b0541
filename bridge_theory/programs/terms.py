"""An operand as the sum of terms for which there are stencils."""

from collections.abc import Iterator

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.operators import Grad, Named, Operator, Partial, is_vector
from bridge_theory.calculus.operators.lowering import scalar_and_direction


def vector_terms(vector: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """A vector as a sum of scalars times a `Grad` or a `Vector`."""
    for term in sp.Add.make_args(vector):
        if is_vector(term):
            factor, direction = scalar_and_direction(term)
            if isinstance(direction, Named) or direction.is_Add:
                inner = direction.value if isinstance(direction, Named) else direction
                yield from ((factor * c, each) for c, each in vector_terms(inner))
            else:
                yield factor, direction


def is_stencil(direction: sp.Expr) -> bool:
    """Whether a vector is the gradient of an array, and not of a formula."""
    return isinstance(direction, Grad) and direction.has(AppliedUndef)


def slope_terms(expr: sp.Expr, x: sp.Symbol) -> Iterator[tuple[sp.Expr, sp.Expr | None]]:
    """`expr` as a sum of terms c ∂f/∂x, given as (c, f), and of others, given as (c, None)."""

    def is_slope(node: sp.Basic) -> bool:
        return isinstance(node, Partial) and node.args[1] == x

    for term in sp.Add.make_args(expr.value if isinstance(expr, Named) else expr):
        factors = sp.Mul.make_args(term)
        slopes = [each for each in factors if is_slope(each)]
        sums = [y for y in factors if (y.is_Add or isinstance(y, Named)) and y.find(is_slope)]
        if slopes:
            highest = max(slopes, key=lambda each: each.count(Operator))
            yield term / highest, highest.args[0]
        elif sums:
            outside = sp.Mul(*(each for each in factors if each is not sums[0]))
            yield from ((outside * c, inner) for c, inner in slope_terms(sums[0], x))
        else:
            yield term, None
