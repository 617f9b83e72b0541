"""A component that is small beside its field, and wrong on its own scale.

The components of a field share a unit, so such a one may be wholly wrong within rtol. That bars a
pass. It is no fault, since the path is as near as was asked. A component that should be zero has
no scale of its own, and is left alone.
"""

import numpy as np

from bridge_numerics.io.shapes import unknown_names
from bridge_numerics.problem import Problem
from bridge_numerics.verification.arrays import norms, spread_rows
from bridge_numerics.verification.evidence.control_comparison import Comparison
from bridge_numerics.verification.evidence.distance import OTHER_SCHEME, Distance
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.evidence.replaying import allowances
from bridge_numerics.verification.evidence.replaying.measure import Measure
from bridge_theory.models import FieldModel

# A component is wrong if it errs by this fraction of its own size.
_WRONG = 0.25
# So many steps show whether anything moves a component from zero.
_STEPS_TRIED = 5


def beside_the_optimum(distance: Distance) -> Evidence:
    """For a path that is near the optimum. A component must stand clear of the grid's error."""
    reference, gauge = distance.reference, distance.gauge
    if not (_has_components(problem := distance.subject.space.problem) and distance.is_near):
        return Evidence()
    masks = np.eye(len(gauge.unit)).reshape(-1, *gauge.unit.shape)
    sizes = np.array([gauge.of_each(mask * reference.seen) for mask in masks])
    errors = np.array([gauge.norm(distance.t, mask * reference.gap) for mask in masks])
    unknown = OTHER_SCHEME * distance.of_the_grid + distance.interpolation + distance.rtol**2
    errors -= gauge.of_each(distance.rounding)
    return _doubts(problem, (sizes > unknown) & (errors > _WRONG * sizes), errors, sizes)


def in_a_control(problem: Problem, found: Comparison, rtol: float) -> Evidence:
    """For a control or a costate that is near the optimum's."""
    if not (_has_components(problem) and found.by_field):
        return Evidence()
    sizes, errors = (
        (norms(found.t, x, found.grid) / found.unit).reshape(x.shape[1], -1).max(axis=1)
        for x in (found.right, found.beyond_rounding(found.right))
    )
    wrong = (sizes > sum(found.errors) + rtol**2) & (errors > _WRONG * sizes)
    return _doubts(problem, wrong, errors, sizes, f"the {found.role} of ")


def beside_the_replay(measure: Measure) -> Evidence:
    """For a path that obeys its dynamics to rtol."""
    dynamics, level, least = measure.dynamics, measure.levels[0], measure.rtol**2
    if not (_has_components(dynamics.problem) and level.value <= measure.rtol):
        return Evidence()
    sizes = measure.sizes(measure.replayer.state).max(axis=0)
    limits = np.maximum(_WRONG * sizes, least)
    wrong = (level.values > limits) & (_departures_from_zero(measure) > least)
    if not wrong.any():
        return Evidence()
    level, allowed = allowances.steadiest(measure)
    level, of_the_grid = allowances.in_the_continuum(measure, level)
    allowed += [*of_the_grid, *allowances.from_the_control(measure)]
    errors = level.values - sum(each.values for each in allowed)
    return _doubts(dynamics.problem, wrong & (errors > limits), errors, sizes)


def _departures_from_zero(measure: Measure) -> np.ndarray:
    """Each component's size at the start, and how far the rest would move it from zero."""
    dynamics, replayer = measure.dynamics, measure.replayer
    steps = spread_rows(len(measure.t) - 1, _STEPS_TRIED)
    t, x = (measure.t[steps] + measure.t[steps + 1]) / 2, replayer.state[steps + 1]
    u, found = replayer.control.on(steps)(t), measure.sizes(replayer.state[:1])[0]
    for part in range(len(found)):
        rate = dynamics.terms(t, x * (dynamics.parts != part), u).rate
        found[part] += np.ptp(measure.t) * measure.sizes(rate)[:, part].max()
    return found


def _has_components(problem: Problem) -> bool:
    model = problem.model
    typed = isinstance(model, FieldModel) and bool(model.types) and len(model.fields) > 1
    return typed and problem.on_grid


def _doubts(
    problem: Problem, wrong: np.ndarray, errors: np.ndarray, sizes: np.ndarray, role: str = ""
) -> Evidence:
    names = unknown_names(problem)
    return Evidence(
        doubts=[
            f"But {role}{names[k]} errs by {percent(errors[k])} of its field's scale, and is only "
            f"{percent(sizes[k])} of that itself. Check that component, or lower rtol to test it."
            for k in np.flatnonzero(wrong)
        ]
    )
