"""Find the fluxes whose coefficients are sharp, and the layers that a grid misses."""

import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_numerics.discretise.grid.advection import CarryingFlux, advection_of
from bridge_numerics.discretise.grid.balance import Balance, balance_of
from bridge_numerics.discretise.grid.layers import LayeredFlux, Layers
from bridge_numerics.discretise.grid.resolution import coarseness
from bridge_numerics.discretise.grid.terms import terms_of
from bridge_numerics.errors import SolveWarning
from bridge_numerics.problem import Problem
from bridge_numerics.problem.layers.coefficients import (
    Coefficients,
    coefficients_of,
    is_placed,
    products_of,
)
from bridge_numerics.problem.layers.faces import FaceRule, layering
from bridge_numerics.problem.layers.thin import has_thin_layer, jumps_along
from bridge_numerics.problem.problem import stated_expressions
from bridge_theory.calculus.balance import conservation_form, order_along
from bridge_theory.calculus.operators import Div, DomainIntegral, Dot, Grad, Laplacian, Partial
from bridge_theory.hamilton import leaves_of
from bridge_theory.models import FieldModel
from bridge_theory.models.auxiliary_structure import without_explicit_fields

# With this fraction of its cells beside layers, a grid may have no four in a row between them.
_MOST_BESIDE = 0.25


class _Inventory(NamedTuple):
    """What a model takes on the faces, each flux with its axis, and what it takes in the cells.

    `own` lists the fluxes by which each field diffuses, or else its mobility. `gradients` gives
    the flux that each ∂ψ of an auxiliary field drives.
    """

    fluxes: dict[tuple[sp.Expr, int], Coefficients]
    own: tuple[list[tuple[sp.Expr, int]], ...]
    products: dict[sp.Expr, sp.Expr]
    in_cells: tuple[sp.Expr, ...]
    gradients: dict[sp.Expr, tuple[sp.Expr, int]]


def layers_of(problem: Problem) -> Layers | None:
    """How its fluxes are averaged, or None if all its coefficients are smooth on its grid."""
    assert isinstance(problem.model, FieldModel)
    inventory, rules, fluxes = _inventory(problem.model), list[FaceRule](), []
    for (flux, axis), coefficients in inventory.fluxes.items():
        if (rule := layering(problem, coefficients, flux, axis).rule) is not None:
            fluxes.append(LayeredFlux(flux, axis, coefficients.conductance, len(rules)))
            rules.append(rule)
    if not fluxes:
        return None
    space, found = problem.model.space, {each[:2]: each for each in fluxes}
    for each in advection_of(problem.model) if problem.advection == "limited" else ():
        if isinstance(each, CarryingFlux) and (each.whole, each.axis) in found:
            fluxes.append(found[each.whole, each.axis]._replace(expr=each.flux))
    products = [
        (term, dot)
        for term, dot in inventory.products.items()
        if any((space.along(dot.args[0], k), k) in found for k in range(len(space.coordinates)))
    ]
    gradients = [(x, found[key]) for x, key in inventory.gradients.items() if key in found]
    return Layers(tuple(rules), tuple(fluxes), tuple(products), tuple(gradients))


def diffusive_coefficients(problem: Problem) -> dict[int, list[tuple[Coefficients, sp.Expr, int]]]:
    """For each field whose own flux meets a layer: its coefficients, that flux and each axis.

    Along an axis with no such flux, the coefficients of another stand in.
    """
    model = problem.model
    assert isinstance(model, FieldModel)
    inventory, found = _inventory(model), {}
    for index, keys in enumerate(inventory.own):
        own = [(inventory.fluxes[key], *key) for key in keys if key in inventory.fluxes]
        own = [each for each in own if each[0].given != 1]
        if sharp := [each for each in own if layering(problem, *each).rule is not None]:
            found[index] = [
                next((each for each in sharp + own if each[2] == axis), (*sharp[0][:2], axis))
                for axis in range(len(model.coordinates))
            ]
    return found


def cells_beside_layers(problem: Problem) -> np.ndarray:
    """Whether each cell has a face that is averaged. If all have, none is singled out."""
    assert problem.domain is not None
    layers, shape = layers_of(problem), problem.domain.shape
    beside = np.zeros(shape, bool)
    if layers is None:
        return beside
    for _, axis, _, index in layers.fluxes:
        faces = np.zeros([cells + (k == axis) for k, cells in enumerate(shape)], bool)
        faces.flat[layers.rules[index].faces] = True
        beside |= np.delete(faces, 0, axis) | np.delete(faces, -1, axis)
    return beside & ~beside.all()


def has_placed_drift(model: FieldModel) -> bool:
    """Whether a term of the first order, such as v(x) ∂φ or ∂(v(x) φ), holds the place."""
    terms = terms_of(model)
    for index, balance in enumerate(terms.balance):
        moving = (terms.transport(model.space, index, k) for k in range(len(model.coordinates)))
        for flux in (*moving, *(flux for _, _, flux in balance.fluxes)):
            leaves = {x: sp.S.Zero if isinstance(x, Partial) else x for x in leaves_of(flux)}
            if is_placed(model, flux.xreplace(leaves)):
                return True
        for term in sp.Add.make_args(balance.source):
            if term.has(Partial, Dot) and is_placed(model, term):
                return True
    return False


def coarseness_between(beside: np.ndarray, fields: np.ndarray) -> float:
    """The coarseness of `fields`, (n, *grid), less the true kinks in the cells `beside` layers."""
    if 0 < beside.mean() < _MOST_BESIDE:
        fields = np.ma.masked_array(fields, np.broadcast_to(beside, fields.shape))
    return coarseness(fields)


def warn_of_uncounted_layers(problem: Problem, stacklevel: int) -> None:
    """Say so if the result leaves out a layer that is thinner than a cell, or a jump's delta."""
    assert isinstance(problem.model, FieldModel)
    inventory, kinds = _inventory(problem.model), list[str]()
    for (flux, axis), coefficients in inventory.fluxes.items():
        kinds += layering(problem, coefficients, flux, axis).uncounted
    if has_thin_layer(problem, inventory.in_cells):
        kinds.append("stands outside any flux, as in a source, a capacity or a cost")
    if kinds:
        warnings.warn(
            "the grid does not resolve a thin layer of a coefficient, and the result miscounts "
            f"it. It {'; another '.join(dict.fromkeys(kinds))}. Refine domain.shape until a few "
            "cells lie across it.",
            SolveWarning,
            stacklevel=stacklevel + 1,
        )
    if _differentiates_a_jump(problem):
        warnings.warn(
            "the model differentiates a formula that jumps, and the result leaves out the delta "
            "function at that jump. Write a divergence whole, as in div(k*grad(T)), put a step of "
            "a potential in transport_energy, or smooth the jump over a few cells with tanh.",
            SolveWarning,
            stacklevel=stacklevel + 1,
        )


def _differentiates_a_jump(problem: Problem) -> bool:
    """A formula of the place alone is differentiated symbolically, unless it is itself a flux."""
    model = problem.model
    assert isinstance(model, FieldModel)

    def parts(expr: sp.Expr) -> set[sp.Expr]:
        return {term.as_coeff_Mul()[1] for term in sp.Add.make_args(expr)}

    fluxes = [parts(flux) for each in terms_of(model).balance for _, _, flux in each.fluxes]
    for node in sp.Tuple(*stated_expressions(model)).atoms(Grad, Laplacian, Partial):
        formula, along = node.args[0], node.args[1:] or model.coordinates
        is_flux = isinstance(node, Partial) and any(parts(formula) <= each for each in fluxes)
        if not is_flux and not formula.has(AppliedUndef):
            formula = model.space.compact(formula)
            if any(jumps_along(problem, formula, model.coordinates.index(x)) for x in along):
                return True
    return False


@lru_cache(maxsize=64)
def _inventory(model: FieldModel) -> _Inventory:
    terms, model = terms_of(model), without_explicit_fields(model)
    space, axes = model.space, range(len(model.coordinates))
    balances: list[Balance] = list(terms.balance)
    for each in model.auxiliary:
        balances.append(balance_of(*conservation_form(each.equation, each.field, space), space))
    in_cells = [terms.running_cost, terms.terminal_cost, terms.gradient_cost, *terms.constraints]
    in_cells += [*terms.weight * terms.reaction_control, *(each.weight for each in terms.inputs)]
    fluxes: dict[tuple[sp.Expr, int], Coefficients | None] = {}

    def add(flux: sp.Expr, axis: int, *roles: sp.Expr) -> None:
        if fluxes.get((flux, axis)) is None:
            fluxes[flux, axis] = coefficients_of(model, flux, axis, *roles)

    own = tuple([(flux, axis) for _, axis, flux in each.fluxes] for each in terms.balance)
    gradients = {}
    for field, balance in zip(model.all_fields, balances, strict=True):
        in_cells += [balance.source, *(factor for factor, _, _ in balance.fluxes)]
        for _, axis, flux in balance.fluxes:
            add(flux, axis, field)
            x = model.coordinates[axis]
            if field in model.auxiliary_fields and order_along(flux, field, x) == 1:
                gradients[Partial(field, x)] = flux, axis
    for index, field in enumerate(model.fields):
        mobility = terms.mobility[index]
        for axis in axes:
            add(terms.transport(space, index, axis), axis, field, mobility)
            own[index].append((terms.transport(space, index, axis), axis))
            if terms.steered[index]:
                add(mobility, axis, field, mobility)
            if terms.carried[index]:
                add(space.along(terms.velocity[index], axis), axis)
        diffusive = [
            (flux, axis)
            for flux, axis in own[index]
            if order_along(flux, field, model.coordinates[axis]) > 0
        ]
        own[index][:] = diffusive or [(mobility, axis) for axis in axes]
    whole = sp.Tuple(*in_cells, *(flux for flux, _ in fluxes))
    products = products_of(model, whole)
    for flux, axis in _nested_fluxes(model, sp.Tuple(whole, *products.values())):
        add(flux, axis)
    in_cells += [node.args[0] for node in whole.atoms(DomainIntegral)]
    return _Inventory(
        {key: found for key, found in fluxes.items() if found is not None},
        own,
        products,
        tuple(expr.xreplace(products) for expr in in_cells),
        gradients,
    )


def _nested_fluxes(model: FieldModel, expr: sp.Basic) -> Iterator[tuple[sp.Expr, int]]:
    """What the operators in `expr` take on the faces, each with its axis."""
    for node in sp.ordered(expr.atoms(Div, Dot, Partial)):
        if isinstance(node, Partial):
            yield node.args[0], model.coordinates.index(node.args[1])
            continue
        for axis in range(len(model.coordinates)):
            yield from ((model.space.along(vector, axis), axis) for vector in node.args)
