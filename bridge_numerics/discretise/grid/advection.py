"""The terms by which a field is carried along, in which a limiter can act.

A flux carries a field in the part that is left when all derivatives of that field vanish. A source
carries it in each term that is linear in its gradient, as v·∇φ is.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from bridge_numerics.discretise.grid.terms import Terms, terms_of
from bridge_theory.calculus.balance import order_along
from bridge_theory.calculus.derivatives import derivative
from bridge_theory.calculus.operators import Dot, Grad, Partial
from bridge_theory.hamilton import leaves_of
from bridge_theory.models import FieldModel


class CarryingFlux(NamedTuple):
    """The term `factor` ∇·`flux` along one axis, in a field's rate. It is a part of `whole`."""

    field: int
    axis: int
    factor: sp.Expr
    flux: sp.Expr
    whole: sp.Expr


class CarryingSource(NamedTuple):
    """A `term` of a field's rate, which equals `rest` − `velocity`·∇φ."""

    field: int
    term: sp.Expr
    velocity: tuple[sp.Expr, ...]
    rest: sp.Expr


Advection = tuple[CarryingFlux | CarryingSource, ...]


@lru_cache(maxsize=64)
def advection_of(model: FieldModel) -> Advection:
    """All such terms of `model`."""
    terms, found = terms_of(model), list[CarryingFlux | CarryingSource]()
    for index, field in enumerate(model.fields):
        found += _fluxes(model, terms, index)
        sources = list(sp.Add.make_args(terms.balance[index].source))
        if terms.carried[index] and terms.velocity[index] != 0:
            sources.append(-Dot(terms.velocity[index], Grad(field)))
        found += filter(None, (_source(model, index, term) for term in sources))
    return tuple(found)


def _fluxes(model: FieldModel, terms: Terms, index: int) -> Iterator[CarryingFlux]:
    field, fluxes = model.fields[index], list(terms.balance[index].fluxes)
    if not terms.carried[index]:
        axes = range(len(model.coordinates))
        fluxes += [(-sp.S.One, k, terms.transport(model.space, index, k)) for k in axes]
    for factor, axis, whole in fluxes:
        flux = _without(whole, _derivatives(model, whole, field))
        if field in leaves_of(flux) and not flux.has(sp.nan, sp.zoo):
            yield CarryingFlux(index, axis, factor, flux, whole)


def _source(model: FieldModel, index: int, term: sp.Expr) -> CarryingSource | None:
    field, space, axes = model.fields[index], model.space, range(len(model.coordinates))

    def opened(leaf: sp.Expr) -> sp.Expr:
        if not isinstance(leaf, Dot):
            return leaf
        return sp.Add(*(sp.Mul(*(space.along(each, k) for each in leaf.args)) for k in axes))

    plain = term.xreplace({leaf: opened(leaf) for leaf in leaves_of(term)})
    slopes = [Partial(field, x) for x in model.coordinates]
    velocity = tuple(-derivative(plain, slope) for slope in slopes)
    if not any(each != 0 for each in velocity) or _derivatives(model, sp.Tuple(*velocity), field):
        return None
    return CarryingSource(index, term, velocity, _without(plain, slopes))


def _derivatives(model: FieldModel, expr: sp.Basic, field: sp.Expr) -> list[sp.Expr]:
    """The outermost operators of `expr` that differentiate `field`."""
    return [
        leaf
        for leaf in leaves_of(expr)
        if any(order_along(leaf, field, x) > 0 for x in model.coordinates)
    ]


def _without(expr: sp.Expr, leaves: list[sp.Expr]) -> sp.Expr:
    """`expr` with these outermost operators at zero."""
    return expr.xreplace({leaf: sp.S.Zero if leaf in leaves else leaf for leaf in leaves_of(expr)})
