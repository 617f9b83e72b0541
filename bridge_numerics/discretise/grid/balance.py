"""The fluxes of a reaction R = Σ g ∇·F + s along each axis, and which walls stop them."""

import math
from itertools import product
from typing import NamedTuple

import sympy as sp

from bridge_numerics.discretise.grid.boundary import Boundary, Periodic, Side, Walls
from bridge_theory.calculus.balance import is_closed
from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.operators import Dot, Nonlocal
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.models import FieldModel
from bridge_theory.models.auxiliary_structure import stops_flux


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
    """The boundary of one of `all_fields` along one axis, on which `transport` is its m v."""
    if model.is_periodic(axis):
        return Periodic()
    field, x = model.all_fields[index], model.coordinates[axis]
    fluxes = sp.Tuple(transport, *(flux for _, own, flux in balance.fluxes if own == axis))

    def side(end: int) -> Side:
        walls = (wall for wall in model.all_walls if (wall.axis, wall.side) == (axis, end))
        kinds = {model.all_fields[wall.field]: wall.kind for wall in walls}
        if field in model.fields:
            closed = is_closed(fluxes, transport != 0, field, x, kinds)
        else:
            closed = stops_flux(fluxes, field, x, field in kinds)
        return Side(kinds.get(field) == "value", not closed)

    return Walls(side(0), side(1))


def reach_of(
    expr: sp.Basic, far: tuple[sp.Expr, ...] = (), across_integrals: bool = False
) -> float:
    """How many half cells the stencil of `expr` reaches, or cells if they lie along different axes.

    It is infinite if `expr` holds one of the functions `far`, or an integral that is not passed.
    """
    if expr in far or (isinstance(expr, Nonlocal) and not across_integrals):
        return math.inf
    own = expr.differential_order if isinstance(expr, Operator) else 0
    if isinstance(expr, Dot):  # Its stencil averages from the faces to the cells.
        own = 1
    return own + max((reach_of(arg, far, across_integrals) for arg in expr.args), default=0)
