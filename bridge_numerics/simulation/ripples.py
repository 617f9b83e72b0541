"""Replace central differences by the limited scheme where they have broken a field's bounds.

That is done only if the problem names no scheme, and only for a field that is carried and may
diffuse. A source, dispersion or a term of fourth order may rightly make new extrema. So may a flow
that converges, and therefore a bound counts only if the limited scheme keeps it.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import sympy as sp

from bridge_numerics.discretise.grid.advection import CarryingSource, advection_of
from bridge_numerics.discretise.grid.terms import terms_of
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.problem import Problem
from bridge_numerics.simulation.marching import Marched
from bridge_theory.calculus.balance import order_along
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import name_of

# A node-to-node oscillation of this fraction of the range is a ripple. A wave of eight cells has as
# much in its fourth difference.
_RIPPLE = 0.01
# An overshoot of this fraction of the range is worth the limiter's smearing.
_OVERSHOOT = 0.02
# The stiff solver keeps a bound only to its tolerance, which is far under this part of the range.
_KEPT = 1e-3


_March = Callable[[Problem], Marched]


def without_ripples(problem: Problem, march: _March) -> tuple[Problem, Marched]:
    """`problem` and its path, or else the same with limited advection, and a warning."""
    model = problem.model
    assert isinstance(model, FieldModel)
    transported = _only_transported(model)
    try:
        marched = march(problem)
    except SolveError:
        if not transported or (limited := _limited(problem, march)) is None:
            raise
        _warn("diverged, as they do at a shock")
        return limited
    central = _fields(problem, marched)
    rippled = [k for k in transported if _has_ripples(central[k])]
    if rippled and (limited := _limited(problem, march)) is not None:
        for k in rippled:
            if _breaks_a_bound(model, k, central[k], _fields(*limited)[k]):
                low, high = central[k].min(), central[k].max()
                _warn(f"left ripples in {name_of(model.fields[k])}, from {low:.3g} to {high:.3g}")
                return limited
    return problem, marched


def _limited(problem: Problem, march: _March) -> tuple[Problem, Marched] | None:
    document = problem.document.overridden({"domain.advection": "limited"})
    limited = replace(problem, advection="limited", document=document)
    try:
        return limited, march(limited)
    except SolveError:
        return None


def _warn(failure: str) -> None:
    warnings.warn(
        f"central differences {failure}, so the limited scheme was used. Set advection = "
        '"limited" in [domain] to use it at once, or "central" to forbid it.',
        SolveWarning,
        stacklevel=5,
    )


def _fields(problem: Problem, marched: Marched) -> np.ndarray:
    """The path as (fields, times, *grid)."""
    return marched.path.reshape(-1, *problem.start.values.shape).swapaxes(0, 1)


def _only_transported(model: FieldModel) -> list[int]:
    """The fields that are carried, and that have no source and no term above the second order."""
    terms, advection, found = terms_of(model), advection_of(model), []
    for index in sorted({each.field for each in advection}):
        carrying = [x for x in advection if x.field == index and isinstance(x, CarryingSource)]
        rests, balance = {each.term: each.rest for each in carrying}, terms.balance[index]
        fluxes = sp.Tuple(terms.velocity[index], *(flux for _, _, flux in balance.fluxes))
        order = max(order_along(fluxes, model.fields[index], x) for x in model.coordinates)
        if order <= 1 and all(rests.get(x, x) == 0 for x in sp.Add.make_args(balance.source)):
            found.append(index)
    return found


def _has_ripples(path: np.ndarray) -> bool:
    fourth = (np.abs(np.diff(path[1:], 4, axis)).max(initial=0) for axis in range(1, path.ndim))
    beyond = max(path.max() - path[0].max(), path[0].min() - path.min())
    return bool(max(fourth) / 2**4 > _RIPPLE * np.ptp(path) and beyond > _OVERSHOOT * np.ptp(path))


def _breaks_a_bound(model: FieldModel, index: int, central: np.ndarray, kept: np.ndarray) -> bool:
    """Whether the `central` path of a field passes a bound that the path `kept` does not.

    A bound is zero, or an end of the range of the initial state and of what the walls let in.
    """
    walls = [x for x in model.walls if x.field == index and x.kind == "value"]
    given = [kept[0], *(kept.take(-x.side, 1 + x.axis) for x in walls)]
    span = np.ptp(kept)
    return any(
        (sign * kept).max() <= bound + _KEPT * span
        and (sign * central).max() > bound + _OVERSHOOT * span
        for sign in (1, -1)
        for bound in (0, max((sign * each).max() for each in given))
    )
