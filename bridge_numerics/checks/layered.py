"""The derivation's fluxes on the faces at which a coefficient is sharp.

The value on such a face says nothing of the flux through it. It is ∫ (F/a) dx / ∫ (1/a) dx between
the two centres, or the mean over the face. Only the nodes of that quadrature are shared with the
solvers, so a run whose layer has vanished does not satisfy these equations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bridge_numerics.checks.evaluation import Evaluation
from bridge_numerics.problem import Problem
from bridge_numerics.problem.layers.coefficients import (
    Coefficients,
    coefficients_of,
    formulas_of_place,
    products_of,
)
from bridge_numerics.problem.layers.faces import FaceRule, layering
from bridge_numerics.problem.layers.survey import resistances
from bridge_theory.calculus.balance import conservation_form, order_along
from bridge_theory.calculus.derivatives import derivative
from bridge_theory.calculus.operators import Div, Partial
from bridge_theory.hamilton import leaves_of
from bridge_theory.models import FieldModel


class DrivenBy(NamedTuple):
    """Among given values, the key of the sharp flux that the `gradient` of an unknown drives."""

    gradient: sp.Expr


def with_one_flux(
    problem: Problem, equation: sp.Expr, unknown: sp.Expr
) -> tuple[sp.Expr, dict[DrivenBy, sp.Expr]]:
    """The `equation` of an auxiliary `unknown`, and its fluxes that are sharp.

    Its divergences are then joined into one, since only the sum of their fluxes is continuous.
    """
    model = problem.model
    assert isinstance(model, FieldModel)
    space, found = model.space, {}
    divergences, source = conservation_form(equation, unknown, space)
    whole = sp.Add(*(flux for factor, flux in divergences if factor == 1))
    for axis, x in enumerate(model.coordinates if whole != 0 else ()):
        flux = space.along(whole, axis)
        if order_along(flux, unknown, x) == 1 and _sharp(problem, flux, axis):
            found[DrivenBy(Partial(unknown, x))] = flux
    others = (factor * Div(flux) for factor, flux in divergences if factor != 1)
    return sp.Add(Div(whole), source, *others) if found else equation, found


def gradient_in_cells(
    problem: Problem, gradient: sp.Expr, grid: Evaluation, ghosts: list[int], plain: Any
) -> Any:
    """The values that give the mean of its flux on the faces, or along a layer its `plain` ones."""
    flux, axis = grid.given[DrivenBy(gradient)], problem.model.coordinates.index(gradient.args[1])
    sharp = _sharp(problem, flux, axis)
    assert sharp is not None and problem.domain is not None
    rule, shape = sharp[1], problem.domain.shape
    across = np.ones([cells + (k == axis) for k, cells in enumerate(shape)], bool)
    across.flat[rule.faces[rule.owner[~rule.in_series]]] = False
    across = np.delete(across, 0, axis) & np.delete(across, -1, axis)
    upper = grid(flux, frozenset({axis}))
    given = {leaf: plain if leaf == gradient else grid(leaf) for leaf in leaves_of(flux)}
    driving = _driving(flux, gradient, (upper + np.roll(upper, 1, axis + 1)) / 2, given)
    return np.where(np.pad(across, np.transpose([ghosts] * 2)), driving, plain)


def _driving(flux: sp.Expr, gradient: sp.Expr, value: Any, given: dict[Any, Any]) -> Any:
    """The `gradient` at which `flux` has this `value`, or the `given` one if it has no effect."""
    at = Evaluation(given)
    slope = at(derivative(flux, gradient))
    return given[gradient] + (value - at(flux)) / np.where(slope == 0, np.inf, slope)


def with_whole_products(problem: Problem, expr: sp.Expr) -> sp.Expr:
    """`expr` with (k∇a)·∇b for each k ∇a·∇b whose k is sharp."""
    model = problem.model
    assert isinstance(model, FieldModel)

    def is_sharp(flux: sp.Expr) -> bool:
        axes = range(len(model.coordinates))
        return any(_sharp(problem, model.space.along(flux, k), k) for k in axes)

    products = products_of(model, expr).items()
    return expr.xreplace({term: dot for term, dot in products if is_sharp(dot.args[0])})


def averaged(
    problem: Problem, flux: sp.Expr, axis: int, grid: Evaluation, ghosts: list[int], plain: Any
) -> Any:
    """The `flux` on the cells' upper faces along `axis`, from its `plain` values there."""
    if (sharp := _sharp(problem, flux, axis)) is None:
        return plain
    (coefficients, rule), domain, model = sharp, problem.domain, problem.model
    assert domain is not None
    normal, beyond = np.arange(len(ghosts))[:, None] == axis, np.array(ghosts)[:, None]
    shape = np.add(domain.shape, 2 * beyond[:, 0])
    faces = np.unravel_index(rule.faces, domain.shape + normal[:, 0]) + beyond - normal
    cells = np.unravel_index(rule.cells, domain.shape) + beyond

    def taken(values: Any, indices: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, np.broadcast_shapes(np.shape(values), (1, *shape)))[
            :, *indices
        ]

    given, driven = {}, _further_gradients(flux, model.coordinates[axis], grid.given)
    for leaf in leaves_of(sp.Tuple(flux, coefficients.conductance, *driven.values())):
        if leaf in model.coordinates:
            k = model.coordinates.index(leaf)
            given[leaf] = domain.lower[k] + domain.spacing[k] * rule.places[k]
            continue
        value = plain if leaf == flux else grid(leaf, frozenset({axis}))
        given[leaf] = taken(value, faces[:, rule.owner])
        if leaf in model.data:
            given[leaf] = np.where(rule.in_series, taken(grid(leaf), cells), given[leaf])
    for gradient, own in driven.items():
        value = taken(grid(own, frozenset({axis})), faces[:, rule.owner])
        driving = _driving(own, gradient, value, dict(given))
        given[gradient] = np.where(rule.in_series, driving, given[gradient])
    at_nodes = Evaluation(given)
    weights = np.where(rule.in_series, resistances(at_nodes(coefficients.conductance)), 1)
    total = _sums(rule)
    means = total(weights * at_nodes(flux)) / total(weights)
    values = plain + np.zeros((len(means), *shape))
    values[:, *faces] = means
    return values


def _further_gradients(flux: sp.Expr, x: sp.Symbol, given: dict[Any, Any]) -> dict[Any, sp.Expr]:
    """The gradients of other unknowns in the `flux` of one, each with the flux that it drives.

    A multiplier's flux may hold the gradient of its field, which jumps within a layer.
    """
    keys = (DrivenBy(leaf) for leaf in leaves_of(flux) if leaf.args[1:] == (x,))
    own = {key.gradient: given[key] for key in keys if key in given}
    return {k: other for k, other in own.items() if other != flux} if flux in own.values() else {}


def _sums(rule: FaceRule) -> Callable[[np.ndarray], np.ndarray]:
    """The weighted sum over the nodes of each face, for each state."""
    return lambda values: np.stack(
        [np.bincount(rule.owner, row) for row in np.atleast_2d(rule.weight * values)]
    )


def _sharp(problem: Problem, flux: sp.Expr, axis: int) -> tuple[Coefficients, FaceRule] | None:
    """A flux with no gradient is averaged only if it holds a mobility."""
    model = problem.model
    assert isinstance(model, FieldModel)
    mobilities = (m for m in model.mobility if flux.has(*_factors_of_place(model, m)))
    coefficients = coefficients_of(model, flux, axis, None, next(mobilities, None))
    if coefficients is None or (rule := layering(problem, coefficients, flux, axis).rule) is None:
        return None
    return coefficients, rule


def _factors_of_place(model: FieldModel, mobility: sp.Expr) -> list[sp.Expr]:
    return [each.as_coeff_Mul()[1] for each in formulas_of_place(model, mobility)]
