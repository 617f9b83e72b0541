"""The fluxes of a reaction R = Σ g ∇·F + s along each axis, and which walls stop them.

A no-flux wall stops them all. A wall with a stated condition lets them by, unless the physics is of
fourth order or more: no flux is then its second condition.
"""

from itertools import product
from typing import NamedTuple

import sympy as sp

from bridge_numerics.discretise.grid.boundary import Boundary, Periodic, Side, Walls
from bridge_theory.calculus.balance import conservation_form, order_along
from bridge_theory.calculus.operators import (
    Div,
    Grad,
    Laplacian,
    Partial,
)
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.models import FieldModel

_DERIVATIVES = (Div, Grad, Laplacian, Partial)


class Balance(NamedTuple):
    """Each term g ∂F along one axis, as (g, axis, F), and the `source` s."""

    fluxes: tuple[tuple[sp.Expr, int, sp.Expr], ...]
    source: sp.Expr


def balance_of(reaction: sp.Expr, field: sp.Expr, space: VectorCalculus) -> Balance:
    """Split the `reaction` of `field`, as it was written."""
    fluxes: dict[tuple[sp.Expr, int], sp.Expr] = {}
    divergences, source = conservation_form(reaction, field, space)
    for (factor, flux), axis in product(divergences, range(len(space.coordinates))):
        fluxes[factor, axis] = fluxes.get((factor, axis), 0) + space.along(flux, axis)
    return Balance(tuple((*key, flux) for key, flux in fluxes.items() if flux != 0), source)


def boundary_of(
    model: FieldModel, index: int, axis: int, balance: Balance, transport: sp.Expr
) -> Boundary:
    """The boundary of one field along one axis, on which `transport` is its m v."""
    if model.is_periodic(axis):
        return Periodic()
    field = model.fields[index]
    fluxes = sp.Tuple(transport, *(flux for _, own, flux in balance.fluxes if own == axis))
    sealed = order_along(fluxes, field, model.coordinates[axis]) >= 3

    def side(end: int) -> Side:
        kinds = {x.field: x.kind for x in model.walls if (x.axis, x.side) == (axis, end)}
        if index in kinds:
            return Side(kinds[index] == "value", not sealed)
        # As in a wave equation, a flux that holds only other fields follows from their walls.
        borrowed = fluxes.has(*(model.fields[other] for other in kinds))
        return Side(open=borrowed and transport == 0 and not fluxes.has(field))

    return Walls(side(0), side(1))
