"""Test that a typed expression is of the type that its place asks for, and give its components."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.typed.lowering import components, lowered
from bridge_theory.calculus.typed.nodes import FieldType, SymmetricTraceless, noun, rank
from bridge_theory.calculus.typed.tensors import Tensor, indices
from bridge_theory.calculus.typed.vanishing import vanishes
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.errors import InputError

_PROJECT = "To keep only the part that a nematic has, write symmetric_traceless(...)."


class Fitted(NamedTuple):
    """A typed `expr`, and the real `components` that stand for it."""

    expr: sp.Expr
    components: tuple[sp.Expr, ...]


def fitted(
    expr: sp.Expr, kind: FieldType, space: VectorCalculus, given: Sequence[sp.Expr] = ()
) -> Fitted:
    """`expr` as a value of this type, for fields on which the `given` expressions vanish.

    A tensor whose trace vanishes only through them, as a strain rate's does by div v = 0, is
    replaced by its traceless part. That has the same value, and is a nematic for all fields.
    """
    if expr == 0:
        return Fitted(expr, components(expr, kind, space))
    if rank(expr) != kind.rank:
        remedy = "Give one, or a list of its components." if kind.rank else "Use dot, div or trace."
        raise InputError(f"has {noun(rank(expr))} where {noun(kind.rank)} belongs. {remedy}")
    re, im = lowered(expr, space)
    if kind is not FieldType.COMPLEX:
        require_real(im)
    if kind is FieldType.NEMATIC:
        excess = {"symmetric": re(0, 1) - re(1, 0), "traceless": re(0, 0) + re(1, 1)}
        left = {quality: x for quality, x in excess.items() if not vanishes(x, space)}
        for quality, x in left.items():
            if not vanishes(x, space, given):
                raise InputError(f"has a tensor that is not {quality}. {_PROJECT}")
        if left:
            expr = SymmetricTraceless(expr)
    return Fitted(expr, components(expr, kind, space))


def as_an_energy(density: sp.Expr, fields: Sequence[sp.Expr], space: VectorCalculus) -> sp.Expr:
    """The real part of a `density` whose imaginary part has no variation, and else the density.

    That of ψ̄Δψ is a divergence, so it adds nothing to the derivative by any of the `fields`.
    """
    if rank(density) or vanishes(imaginary := lowered(density, space).im(), space):
        return density
    slopes = (space.vary(space.compact(imaginary), field) for field in fields)
    return sp.re(density, evaluate=False) if all(vanishes(x, space) for x in slopes) else density


def require_real(imaginary: Tensor) -> None:
    """Refuse a value whose `imaginary` part is not shown to vanish."""
    space = imaginary.space
    if not all(vanishes(imaginary(*at), space) for at in indices(space, imaginary.rank)):
        raise InputError(
            "has a complex value where a real one belongs. Use Abs(psi)**2, re(...) or im(...)."
        )
