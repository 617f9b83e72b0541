"""The auxiliary equations of a model, arranged for finite volumes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_numerics.discretise.grid.balance import Balance, balance_of, boundary_of, reach_of
from bridge_numerics.discretise.grid.boundary import Boundary, Walls, Waves
from bridge_numerics.discretise.grid.mesh import Unstated
from bridge_numerics.problem import Problem
from bridge_theory.calculus.balance import conservation_form, order_along
from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Nonlocal, Partial
from bridge_theory.models import FieldModel
from bridge_theory.models.auxiliary_structure import auxiliary_structure, without_explicit_fields
from bridge_theory.models.symbols import HORIZON, TIME


class AuxiliaryTerms(NamedTuple):
    """The equations A ψ = b of the fields that are solved for, each in conservation form.

    `floating` pairs each field that is fixed only up to a constant with the fields that are solved
    together with it. A takes at most `order` derivatives, and is `local` unless it integrates. It
    is `constant` if it never changes in a run. `parameters` counts those that it holds.
    """

    balance: tuple[Balance, ...]
    boundaries: tuple[tuple[Boundary, ...], ...]
    unstated: tuple[Unstated, ...]
    floating: tuple[tuple[int, tuple[int, ...]], ...]
    order: int
    local: bool
    constant: bool
    parameters: tuple[int, ...]

    @property
    def waves(self) -> tuple[tuple[Waves, ...], ...]:
        """For each field and axis, the modes that have the symmetry of its ghosts."""

        def opened(each: Boundary) -> Boundary:
            if not isinstance(each, Walls):
                return each
            return Walls(replace(each.low, open=True), replace(each.high, open=True))

        return tuple(tuple(opened(each).waves for each in row) for row in self.boundaries)


def auxiliary_terms(problem: Problem) -> AuxiliaryTerms:
    """Those of a field problem. Explicit auxiliary fields have none."""
    assert isinstance(problem.model, FieldModel)
    model = without_explicit_fields(problem.model)
    structure, fields = auxiliary_structure(model, problem.parameters), model.auxiliary_fields
    balance, boundaries, unstated, operator = _arranged(model)
    changing = [*model.fields, *(each.variable for each in model.inputs)]
    changing += [each for each in model.data if len(problem.data[each.name]) > 1]
    changing += [HORIZON] * problem.names_horizon
    plain = operator.xreplace({each: sp.Dummy() for each in operator.atoms(AppliedUndef)})
    return AuxiliaryTerms(
        balance,
        boundaries,
        unstated,
        floating=tuple(
            (fields.index(field), tuple(map(fields.index, block)))
            for block in structure.blocks
            for field in block
            if field in structure.floating
        ),
        order=max(1, int(reach_of(operator, across_integrals=True))),
        local=not sp.Tuple(*operator.atoms(Nonlocal)).has(*fields),
        constant=not (operator.has(*changing) or plain.has(TIME)),
        parameters=tuple(k for k, x in enumerate(problem.parameter_symbols) if operator.has(x)),
    )


@lru_cache(maxsize=64)
def _arranged(
    model: FieldModel,
) -> tuple[tuple[Balance, ...], tuple[tuple[Boundary, ...], ...], tuple[Unstated, ...], sp.Tuple]:
    """The first three parts of `AuxiliaryTerms`, and the terms that hold the auxiliary fields."""
    space, axes = model.space, range(len(model.coordinates))
    balances, boundaries, unstated = [], [], list[Unstated]()
    for index, each in enumerate(model.auxiliary, len(model.fields)):
        balance = balance_of(*conservation_form(each.equation, each.field, space), space)
        balances.append(balance)
        boundaries.append(tuple(boundary_of(model, index, k, balance, sp.S.Zero) for k in axes))
        for axis in (k for k in axes if not model.is_periodic(k)):
            unstated += _unstated(model, index, axis, balance)
    exprs = [*(x.equation for x in model.auxiliary), *(x.expr for x in model.auxiliary_walls)]
    same = {field: field for field in model.auxiliary_fields}
    operator = sp.Tuple(*(space.change(space.compact(expr), same) for expr in exprs))
    return tuple(balances), tuple(boundaries), tuple(unstated), operator


def _unstated(model: FieldModel, index: int, axis: int, balance: Balance) -> Iterator[Unstated]:
    """The sides with no stated wall at which a mirror image would give the wrong gradient."""
    field, x = model.all_fields[index], model.coordinates[axis]
    stated = {wall.side for wall in model.all_walls if (wall.field, wall.axis) == (index, axis)}
    flux = sp.Add(*(factor * flux for factor, own, flux in balance.fluxes if own == axis))
    slope = derivative(flux, Partial(field, x)) if order_along(flux, field, x) == 1 else sp.S.Zero
    order = order_along(model.auxiliary[index - len(model.fields)].equation, field, x)
    for side in {0, 1} - stated:
        if order == 1 or order < 0:  # An equation of the first order, or that of a pressure.
            yield Unstated(index, axis, side)
        elif slope != 0 and substitute(flux, {Partial(field, x): sp.S.Zero}) != 0:
            yield Unstated(index, axis, side, flux, slope)
