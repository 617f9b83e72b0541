"""A field model's expressions, arranged for finite volumes."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bridge_numerics.discretise.grid.balance import Balance, balance_of, boundary_of
from bridge_numerics.discretise.grid.boundary import Boundary
from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.lowering import FieldPhysics
from bridge_theory.models import FieldModel, Input
from bridge_theory.models.auxiliary_structure import underlying, without_explicit_fields
from bridge_theory.models.symbols import TIME


class Terms(NamedTuple):
    """The symbolic parts of φ_t + ∇·(m (v + u)) = R + S, with one entry for each field.

    `balance` is R in conservation form. `steered` and `fed` say whether a field has u and S. The
    controls are `uniform` if all fields have the same ones, at constant weights, and no others.
    `auxiliary` lists the fields that are solved for, and `driven` those that each input drives.
    `limited` has the terms of `advection.advection_of` if a limiter acts in them.
    """

    mobility: tuple[sp.Expr, ...]
    velocity: tuple[sp.Expr, ...]
    reaction: tuple[sp.Expr, ...]
    balance: tuple[Balance, ...]
    boundaries: tuple[tuple[Boundary, ...], ...]
    weight: tuple[sp.Expr, ...]
    carried: tuple[bool, ...]
    steered: tuple[bool, ...]
    fed: tuple[bool, ...]
    inputs: tuple[Input, ...]
    running_cost: sp.Expr
    terminal_cost: sp.Expr
    constraints: tuple[sp.Expr, ...]
    limits: tuple[sp.Expr, ...]
    gradient_cost: sp.Expr
    shared: bool
    uniform: bool
    auxiliary: tuple[sp.Expr, ...]
    driven: tuple[tuple[sp.Expr, ...], ...]
    limited: tuple[Any, ...] = ()

    @property
    def flux_control(self) -> bool:
        """Whether any field has u."""
        return any(self.steered)

    @property
    def reaction_control(self) -> bool:
        """Whether any field has S."""
        return any(self.fed)

    def transport(self, space: VectorCalculus, index: int, axis: int) -> sp.Expr:
        """One component of a field's passive flux m v."""
        return self.mobility[index] * space.along(self.velocity[index], axis)

    def moved_by(self, each: Input) -> tuple[tuple[int, ...], bool]:
        """The fields in whose rates an input stands, and whether it acts only in its own cell."""
        moved, local, driven = [], not each.uniform, self.driven[self.inputs.index(each)]
        for index, (fluxes, source) in enumerate(self.balance):
            parts = (self.mobility[index], self.velocity[index], *(flux for _, _, flux in fluxes))
            spread = sp.Tuple(*parts, *source.atoms(Operator)).has(each.variable)
            factors = [factor for factor, _, _ in fluxes]
            spread |= sp.Tuple(*parts, source, *factors).has(*driven)
            if spread or sp.Tuple(source, *factors).has(each.variable):
                moved.append(index)
            local &= not spread
        return tuple(moved), local


@lru_cache(maxsize=64)
def terms_of(model: FieldModel) -> Terms:
    """The terms of `model`, with the formula of each explicit auxiliary field in its place."""
    model = without_explicit_fields(model)
    physics, axes = FieldPhysics(model), range(len(model.coordinates))
    space = physics.space
    mobility = tuple(map(space.compact, physics.mobilities))
    balance = tuple(balance_of(*each, space) for each in physics.balances[: len(model.fields)])

    def boundary(index: int, axis: int) -> Boundary:
        velocity = physics.velocities[index]
        transport = mobility[index] * space.along(velocity, axis) if velocity != 0 else sp.S.Zero
        return boundary_of(model, index, axis, balance[index], transport)

    flux, reaction = "flux" in model.controls, "reaction" in model.controls
    shared = model.shared_flux and len(model.fields) > 1
    weights = sp.Tuple(*model.mobility * flux, *model.reaction_weight * reaction)
    alike = len(set(model.channels)) == 1 and not model.inputs and not (shared and flux)
    return Terms(
        mobility=mobility,
        velocity=tuple(physics.velocities),
        reaction=tuple(physics.reactions),
        balance=balance,
        boundaries=tuple(tuple(boundary(k, axis) for axis in axes) for k in range(len(balance))),
        weight=tuple(map(space.compact, model.reaction_weight)),
        carried=tuple(physics.carried),
        steered=tuple("flux" in channels for channels in model.channels),
        fed=tuple("reaction" in channels for channels in model.channels),
        inputs=model.inputs,
        running_cost=physics.running_cost,
        terminal_cost=space.compact(model.terminal_cost or sp.S.Zero),
        constraints=tuple(space.compact(each.expr) for each in model.constraints),
        limits=tuple(space.compact(each.limit) for each in model.constraints),
        gradient_cost=space.compact(
            sp.Add(*(replace(each, weight=sp.S.Zero).smooth_cost for each in model.inputs))
        ),
        shared=shared,
        uniform=alike and not weights.has(TIME, *model.coordinates),
        auxiliary=model.auxiliary_fields,
        driven=tuple(
            tuple(x for x in model.auxiliary_fields if underlying(model, x).has(each.variable))
            for each in model.inputs
        ),
    )


def number_apart(value: sp.Expr) -> tuple[float, sp.Expr]:
    """`value` as a number times a formula. Only a bare number that is not zero leaves it."""
    return (float(value), sp.S.One) if value.is_number and not value.is_zero else (1.0, value)


def input_numbers_apart(terms: Terms) -> tuple[Terms, dict[str, Any]]:
    """`terms` without the numbers of the inputs, and those that are factors of their costs.

    Compiled code is specific to its terms, so it then serves any weights and bounds.
    """
    elsewhere: dict[str, Any] = {"bounds": (-sp.oo, sp.oo), "gradient_weight": sp.S.Zero}
    inputs, factors = [], np.ones((2, len(terms.inputs)))
    for index, each in enumerate(terms.inputs):
        factors[0, index], weight = number_apart(each.weight)
        factors[1, index], sparsity = number_apart(each.sparsity)
        inputs.append(replace(each, weight=weight, sparsity=sparsity, **elsewhere))
    number, gradient_cost = sp.S.One, terms.gradient_cost
    if gradient_cost != 0 and all(each.gradient_weight.is_number for each in terms.inputs):
        number, gradient_cost = gradient_cost.as_coeff_Mul()
    terms = terms._replace(inputs=tuple(inputs), gradient_cost=gradient_cost)
    return terms, {
        "weight": factors[0],
        "sparsity": factors[1],
        "gradient_cost": np.float64(number),
    }
