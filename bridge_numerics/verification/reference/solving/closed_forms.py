"""The optimum as a formula, for the problems that have one. Its only error is the spline's."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from bridge_numerics.problem import Problem
from bridge_numerics.verification.arrays import interpolated
from bridge_numerics.verification.reference.gauge import gauge_of, in_the_continuum
from bridge_numerics.verification.reference.solving.extrapolation import (
    Extrapolant,
    every_other,
    spline_error,
)
from bridge_numerics.verification.subject.space import Minimum
from bridge_theory.analysis import ClosedForm, closed_form
from bridge_theory.calculus.operators import DomainIntegral
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, Model
from bridge_theory.reading.stated import read_stated

# The solves stop within this fraction of a unit from their own exact solution.
_SOLVED = 1e-6


def in_closed_form(reference: Extrapolant) -> Extrapolant | None:
    """`reference` with the formula as its `best`, or None if there is none for this optimum.

    A point's formula is the global optimum, and the solves may have found another minimum. A
    field's is unique and belongs to the continuum, so it differs by the error of the grid.
    """
    subject, t = reference.subject, reference.best.t
    problem = subject.space.problem
    if np.isinf(reference.error) or (formula := _formula(problem)) is None:
        return None
    try:
        exact = _on_nodes(problem, tuple(t))
    except ArithmeticError:
        return None
    if not np.isfinite(exact.path).all():
        return None
    if problem.on_grid:
        gauge = in_the_continuum(reference.gauge, subject, reference.best, exact)
    else:
        gauge = gauge_of(subject, exact)
    gap = gauge.norm(t, subject.space.observed(exact.path - reference.best.path))
    if not problem.on_grid and gap > reference.error + _SOLVED:
        return None
    seen = exact.path
    if subject.resampled:
        seen = formula.state(t, *subject.trajectory.points).reshape(reference.seen.shape)
    half = every_other(exact)
    lesser = exact._replace(
        path=interpolated(half.t, half.path, t), costate=interpolated(half.t, half.costate, t)
    )
    return Extrapolant(
        subject,
        exact,
        lesser,
        gauge,
        max(gauge.norm(t, spline_error(t, seen)), reference.unseen),
        grid_error=gap if problem.on_grid else 0.0,
        closed_form=formula.method,
        exact=seen,
        solves=reference.solves,
    )


@lru_cache(maxsize=8)
def _formula(problem: Problem) -> ClosedForm | None:
    if problem.smoothing is not None or not _has_plain_modes(problem.model):
        return None
    try:
        stated = read_stated(problem.document.root, problem.model)
    except InputError:  # An end state may use what only the solver reads, such as a random draw.
        return None
    return closed_form(problem.model, stated and replace(stated, parameters=problem.parameters))


def _has_plain_modes(model: Model) -> bool:
    """A field's formula is a sum over the modes of a box, with local walls and nothing to solve."""
    if not isinstance(model, FieldModel):
        return True
    local = not any(wall.expr.has(DomainIntegral) for wall in model.walls)
    return local and not model.auxiliary and not model.geometry.is_round


@lru_cache(maxsize=4)
def _on_nodes(problem: Problem, t: tuple[float, ...]) -> Minimum:
    formula = _formula(problem)
    assert formula is not None
    axes = problem.domain.axes() if problem.on_grid and problem.domain else ()
    path, costate = (
        part(np.array(t), *axes).reshape(len(t), *problem.initial.shape)
        for part in (formula.state, formula.costate)
    )
    return Minimum(np.array(t), path, costate, float(formula.cost))
