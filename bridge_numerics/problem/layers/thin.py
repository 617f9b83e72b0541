"""What a grid loses of a formula: a layer between the centres, or the derivative of a jump."""

import numpy as np
import sympy as sp

from bridge_numerics.problem.layers.coefficients import (
    Coefficients,
    formulas_of_place,
    switches_of,
)
from bridge_numerics.problem.layers.survey import Survey, without_power_laws
from bridge_numerics.problem.problem import Problem
from bridge_theory.models import FieldModel

# The centres misplace each edge by up to half a cell. That miscounts a layer by more than this
# fraction only if it is under four cells thick.
_MISCOUNTED = 0.25
# A formula jumps if it changes by this fraction of its range within so small a part of a cell.
_JUMP, _ACROSS = 1e-3, 1e-7


def has_thin_layer(problem: Problem, exprs: tuple[sp.Expr, ...]) -> bool:
    """Whether the centres miscount the integral of a formula in `exprs`, less its background."""
    model, domain = problem.model, problem.domain
    assert isinstance(model, FieldModel) and domain is not None
    whole = sp.Tuple(*exprs)
    formulas = dict.fromkeys((*formulas_of_place(model, whole), *switches_of(model, whole)))
    formulas = dict.fromkeys(without_power_laws(problem, each) for each in formulas)
    axes = range(len(domain.shape))
    return any(_is_miscounted(_survey(problem, x, axis)) for x in formulas for axis in axes)


def jumps_along(problem: Problem, formula: sp.Expr, axis: int) -> bool:
    """Whether a `formula` of the place jumps between the walls of `axis`."""
    survey = _survey(problem, formula, axis)
    if not switches_of(survey.model, formula):
        return False
    line, _, ends = survey.pieces
    inside = survey.origins[axis, line] + ends < survey.domain.shape[axis] - _ACROSS
    sample = survey.sampler((formula,))
    before, after = (sample(line[inside], ends[inside] + x) for x in (-_ACROSS, _ACROSS))
    return bool(np.abs(after - before).max() > _JUMP * np.ptp([before, after]))


def _survey(problem: Problem, formula: sp.Expr, axis: int) -> Survey:
    """The lines through the cell centres."""
    assert problem.domain is not None
    centres = np.indices(problem.domain.shape).reshape(len(problem.domain.shape), -1) + 0.5
    return Survey(problem, Coefficients(sp.S.One, sp.S.One, (formula,), ()), centres, axis)


def _is_miscounted(survey: Survey) -> bool:
    if not survey.sharp.any():
        return False
    sample, lines = survey.sampler(survey.coefficients.others), survey.lines
    nodes, _ = survey.nodes(survey.sharp)
    at_centres = sample(lines.line, 0 * lines.low)
    background = np.median(at_centres, axis=1, keepdims=True)
    seen = np.abs(at_centres - background)
    means = nodes.integrals(np.abs(sample(nodes.line, nodes.offset) - background), survey.count)
    seen, true = seen.sum(axis=1), np.where(survey.sharp, means, seen).sum(axis=1)
    return bool((np.abs(seen - true) > _MISCOUNTED * np.maximum(seen, true)).any())
