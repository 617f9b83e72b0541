"""The fluxes of a reaction R = Σ g ∇·F + s along each axis, and which walls stop them."""

from itertools import product
from typing import NamedTuple

import sympy as sp

from bridge_numerics.discretise.grid.boundary import Boundary, Periodic, Side, Walls
from bridge_theory.calculus.balance import is_closed
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.models import FieldModel


class Balance(NamedTuple):
    """Each term g ∂F along one axis, as (g, axis, F), and the `source` s."""

    fluxes: tuple[tuple[sp.Expr, int, sp.Expr], ...]
    source: sp.Expr


def balance_of(
    divergences: list[tuple[sp.Expr, sp.Expr]], source: sp.Expr, space: VectorCalculus
) -> Balance:
    """Split a reaction in conservation form along the axes."""
    fluxes: dict[tuple[sp.Expr, int], sp.Expr] = {}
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

    def side(end: int) -> Side:
        walls = (x for x in model.walls if (x.axis, x.side) == (axis, end))
        kinds = {model.fields[x.field]: x.kind for x in walls}
        closed = is_closed(fluxes, transport != 0, field, model.coordinates[axis], kinds)
        return Side(kinds.get(field) == "value", not closed)

    return Walls(side(0), side(1))
