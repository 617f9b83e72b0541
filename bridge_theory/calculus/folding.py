"""Recognise the coordinate-free operators in a formula that was written out by components."""

from typing import TYPE_CHECKING

import sympy as sp

from bridge_theory.calculus.operators import Div, Dot, Grad, Laplacian, Partial
from bridge_theory.calculus.tidy import exponent_of, spread

if TYPE_CHECKING:
    from bridge_theory.calculus.variation import VectorCalculus


def folded(space: "VectorCalculus", expr: sp.Expr) -> sp.Expr:
    """Recognise Δf and |∇f|² in a sum that was written out by components."""
    if space.geometry.is_round:
        expr = _radially_folded(space, expr)
    if not expr.is_Add or len(space.coordinates) < 2:
        return expr
    for f in sorted({node.args[0] for node in expr.atoms(Partial)}, key=sp.default_sort_key):
        for whole, parts in (
            (Laplacian(f), [_second(space, f, x) for x in space.coordinates]),
            (Dot(Grad(f), Grad(f)), [Partial(f, x) ** 2 for x in space.coordinates]),
        ):
            for term in sp.Add.make_args(expr):
                factor = term / parts[0] if parts[0] in sp.Mul.make_args(term) else 0
                if factor != 0 and all(factor * part in expr.args for part in parts):
                    expr += factor * whole - spread(factor, sp.Add(*parts))
    return expr


def _second(space: "VectorCalculus", scalar: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """The Laplacian's term along `x`."""
    slope = Partial(scalar, x)
    return Div(space.directed(slope, x)) if space.is_radius(x) else Partial(slope, x)


def _radially_folded(space: "VectorCalculus", expr: sp.Expr) -> sp.Expr:
    """Recognise a divergence in ∂ᵣ(rᵃ f)/rᵃ and in ∂ᵣf + a f/r."""
    if not (expr.is_Add or expr.is_Mul):
        return expr
    r, power = space.coordinates[0], space.geometry.angles
    for term in sp.Add.make_args(expr):
        for slope in sp.Mul.make_args(term):
            if not (isinstance(slope, Partial) and slope.args[1] == r):
                continue
            factor, inner = term / slope, slope.args[0]
            if exponent_of(r, inner) >= power == -exponent_of(r, factor):
                expr += factor * r**power * space.div_along(inner / r**power, r) - term
                break
            bent = spread(factor * space.curvature, inner)
            if {term, *sp.Add.make_args(bent)} <= set(sp.Add.make_args(expr)):
                expr += spread(factor, space.div_along(inner, r)) - term - bent
                break
    return expr
