"""The derivation's fluxes on the faces at which a coefficient is sharp.

The value on such a face says nothing of the flux through it. It is ∫ (F/a) dx / ∫ (1/a) dx between
the two centres, or the mean over the face. Only the nodes of that quadrature are shared with the
solvers, so a run whose layer has vanished does not satisfy these equations.
"""

from collections.abc import Callable
from typing import Any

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
from bridge_theory.hamilton import leaves_of
from bridge_theory.models import FieldModel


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

    given = {}
    for leaf in leaves_of(sp.Tuple(flux, coefficients.conductance)):
        if leaf in model.coordinates:
            k = model.coordinates.index(leaf)
            given[leaf] = domain.lower[k] + domain.spacing[k] * rule.places[k]
            continue
        value = plain if leaf == flux else grid(leaf, frozenset({axis}))
        given[leaf] = taken(value, faces[:, rule.owner])
        if leaf in model.data:
            given[leaf] = np.where(rule.in_series, taken(grid(leaf), cells), given[leaf])
    at_nodes = Evaluation(given)
    weights = np.where(rule.in_series, resistances(at_nodes(coefficients.conductance)), 1)
    total = _sums(rule)
    means = total(weights * at_nodes(flux)) / total(weights)
    values = plain + np.zeros((len(means), *shape))
    values[:, *faces] = means
    return values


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
