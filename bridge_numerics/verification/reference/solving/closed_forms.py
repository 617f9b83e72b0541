"""The optimum as a formula, for the problems that have one. Its only error is the spline's."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from bridge_numerics.problem import Problem
from bridge_numerics.verification.arrays import interpolated, largest, span_of
from bridge_numerics.verification.reference.reference import Reference
from bridge_numerics.verification.subject.space import Minimum
from bridge_numerics.verification.subject.subject import SampledGridPaths
from bridge_theory.analysis import ClosedForm, closed_form
from bridge_theory.errors import InputError
from bridge_theory.reading.stated import read_stated

# The solves stop within this share of the span from their own exact solution.
_SOLVED = 1e-6


def in_closed_form(reference: Reference) -> Reference | None:
    """`reference` with the formula as its `best`, or None if there is none for this optimum.

    A point's formula is the global optimum, and the solves may have found another minimum. A
    field's is unique and belongs to the continuum, so it differs by the error of the grid.
    """
    space, t = reference.space, reference.best.t
    problem = space.problem
    if np.isinf(reference.error) or (formula := _formula(problem)) is None:
        return None
    try:
        exact = _on_nodes(problem, tuple(t))
    except ArithmeticError:
        return None
    gap = largest(exact.path - reference.best.path) / span_of(exact.path)
    if not np.isfinite(gap) or (not problem.on_grid and gap > reference.error + _SOLVED):
        return None
    seen = exact.path
    if isinstance(space, SampledGridPaths):
        seen = formula.state(t, *space.points).reshape(reference.seen.shape)
    # A spline through all nodes errs by less than a quarter of one through every other node.
    between = largest(seen - interpolated(t[::2], seen[::2], t)) / 4 / span_of(seen)
    unseen = max(between, reference.unseen)
    found = Reference(space, exact, reference.solves, unseen, grid_error=gap * problem.on_grid)
    return replace(found, method=formula.method, exact=seen)


@lru_cache(maxsize=8)
def _formula(problem: Problem) -> ClosedForm | None:
    if problem.smoothing is not None:
        return None
    try:
        stated = read_stated(problem.document.root, problem.model)
    except InputError:  # An end state may use what only the solver reads, such as a random draw.
        return None
    return closed_form(problem.model, stated and replace(stated, parameters=problem.parameters))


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
