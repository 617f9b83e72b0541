"""Replace central differences by the limited scheme where they have broken a field's bounds.

That is done only for a field with no source, whose overshoot can have no other cause, and only if
the problem names no scheme.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import sympy as sp

from bridge_numerics.discretise.grid.advection import CarryingSource, advection_of
from bridge_numerics.discretise.grid.terms import terms_of
from bridge_numerics.errors import SolveWarning
from bridge_numerics.problem import Problem
from bridge_numerics.runs import Run
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import name_of

# A node-to-node oscillation of this fraction of the range is a ripple. A wave of eight cells has as
# much in its fourth difference.
_RIPPLE = 0.01
# An overshoot of this fraction of the range is more than the limiter cuts off a resolved peak.
_OVERSHOOT = 0.02


def without_ripples(run: Run, simulated: Callable[[Problem], Run]) -> Run:
    """`run`, or else the one that is `simulated` with limited advection, with a warning."""
    problem, model = run.problem, run.problem.model
    assert isinstance(model, FieldModel)
    central = _fields(run)
    rippled = [k for k in _only_transported(model) if _has_ripples(central[k])]
    if not rippled:
        return run
    document = problem.document.overridden({"domain.advection": "limited"})
    limited = simulated(replace(problem, advection="limited", document=document))
    for index in rippled:
        if _overshoots(central[index], _fields(limited)[index]):
            warnings.warn(
                f"central differences left ripples in {name_of(model.fields[index])}, from "
                f"{central[index].min():.3g} to {central[index].max():.3g}, so the limited scheme "
                'was used. Set advection = "limited" in [domain] to use it at once, or "central" '
                "to keep the ripples.",
                SolveWarning,
                stacklevel=4,
            )
            return limited
    return run


def _fields(run: Run) -> np.ndarray:
    """The path as (fields, times, *grid)."""
    return run.state.reshape(len(run.t), *run.problem.start.values.shape).swapaxes(0, 1)


def _only_transported(model: FieldModel) -> list[int]:
    """The fields that are carried, and that have no source."""
    advection, found = advection_of(model), []
    for index in sorted({each.field for each in advection}):
        carrying = [x for x in advection if x.field == index and isinstance(x, CarryingSource)]
        rests = {each.term: each.rest for each in carrying}
        terms = sp.Add.make_args(terms_of(model).balance[index].source)
        if all(rests.get(term, term) == 0 for term in terms):
            found.append(index)
    return found


def _has_ripples(path: np.ndarray) -> bool:
    fourth = (np.abs(np.diff(path[1:], 4, axis)).max(initial=0) for axis in range(1, path.ndim))
    return bool(max(fourth) / 2**4 > _RIPPLE * np.ptp(path)) and _overshoots(path, path[0])


def _overshoots(values: np.ndarray, bounds: np.ndarray) -> bool:
    beyond = max(values.max() - bounds.max(), bounds.min() - values.min())
    return bool(beyond > _OVERSHOOT * np.ptp(values))
