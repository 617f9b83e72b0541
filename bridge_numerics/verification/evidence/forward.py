"""`--forward`: whether a path starts at the initial state and obeys its dynamics under its control.

No optimum, target or cost is needed. docs/forward.md says what is measured.
"""

import numpy as np

from bridge_numerics.evidence.findings import REPLAYED_PATH
from bridge_numerics.io import Trajectory
from bridge_numerics.io.names import COSTATE
from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.evidence.auxiliary import auxiliary_evidence
from bridge_numerics.verification.evidence.bounds import bounds_evidence
from bridge_numerics.verification.evidence.constraints import constraint_evidence
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.evidence.premises import reading_evidence
from bridge_numerics.verification.evidence.replaying.applied import (
    INPUTS,
    applied_control,
    rounding_in,
)
from bridge_numerics.verification.evidence.replaying.judging import (
    effect_evidence,
    misreadings,
    path_evidence,
)
from bridge_numerics.verification.evidence.replaying.measure import Measure, Settings
from bridge_numerics.verification.evidence.replaying.site import Site, moved, site_of
from bridge_numerics.verification.evidence.small_components import beside_the_replay
from bridge_theory.models import FieldModel

INITIAL_STATE = "initial state"
# Beside a jump, an interpolant errs by this fraction of the fourth difference, over so many cells.
_RINGING, _RINGING_CELLS = 1 / 3, 3


def forward_evidence(trajectory: Trajectory, rtol: float, monitor: Monitor) -> Evidence:
    """Judge only the dynamics: under the trajectory's control, or under none if it has none."""
    with np.errstate(all="ignore"):
        carried = None
        if trajectory.problem.smoothing is not None:
            from bridge_numerics.verification.evidence.replaying.carried import Carried  # Uses JAX.

            carried = Carried(trajectory)
        site = carried.site if carried else site_of(trajectory)
        applied = applied_control(site)
        measure = Measure(site, applied, rtol, monitor, Settings())
        evidence = path_evidence(measure) | beside_the_replay(measure)
        if applied.arrays:
            effect = effect_evidence(measure)
            if not evidence.checks[REPLAYED_PATH].passed:
                effect.doubts.clear()  # They would only repeat that the misses are large.
            evidence |= effect
        if evidence.faults:
            evidence.misgivings += misreadings(measure)
        inputs = [applied.given[INPUTS]] if INPUTS in applied.given else []
        evidence = _start(measure) | evidence | bounds_evidence(trajectory, inputs, rtol)
        evidence.notes += _broken_constraints(measure)
        if carried:
            evidence = carried.completed(evidence, rtol)
    evidence.doubts += [x for x in applied.unread if x not in evidence.misgivings]
    evidence.notes += _notes(measure)
    return evidence | auxiliary_evidence(trajectory, rtol) | reading_evidence(trajectory, "")


def _broken_constraints(measure: Measure) -> list[str]:
    """They are no part of the dynamics, so they are only noted."""
    site, form = measure.site, measure.form
    if not site.dynamics.problem.model.constraints:
        return []
    control = None if form is None else measure.applied.vectors(site, form)
    broken = constraint_evidence(site, control, measure.rtol).faults
    return ["The constraints do not count under --forward.", *broken]


def _start(measure: Measure) -> Evidence:
    """The first state against the problem's, on the scale of each variable's motion."""
    evidence, site, rtol = Evidence(), measure.site, measure.rtol
    if measure.t[0] > 0:
        evidence.skipped[INITIAL_STATE] = "the times do not include 0"
        return evidence
    rounding = rounding_in(site.path.reshape(len(site.path), -1))
    given = ~site.trajectory.problem.free_initial
    if site.domain is None:
        gap = site.state[0] - site.dynamics.state[0]
        if not given.all():  # Smoothed particles, whose state has another shape, are all given.
            gap = given.ravel() * gap
        sizes = np.abs([gap, rounding]) / measure.scales
    else:
        gap, unsure = _field_gap(site)
        if not given.all():
            gap *= given.any(axis=tuple(range(1, gap.ndim)), keepdims=True)
        excess = np.maximum(np.abs(gap) - unsure, 0), rounding
        fields = np.reshape([each.ravel() for each in excess], (2, len(gap), -1))
        sizes = np.sqrt(np.mean(fields**2, axis=2)) / measure.scales.reshape(len(gap), -1)[:, 0]
    if not evidence.add(INITIAL_STATE, sizes[0].max(), rtol).passed:
        found = f"The path starts {percent(sizes[0].max())} of its range from the initial state"
        if np.max(sizes[0] - sizes[1]) > rtol:
            evidence.faults.append(f"{found}.")
        else:
            evidence.doubts.append(f"{found}, which its rounding may explain. Save more digits.")
    return evidence


def _field_gap(site: Site) -> tuple[np.ndarray, np.ndarray]:
    """The first fields less the problem's, at the user's points, and how far that is uncertain.

    Between its cells the initial state is known only where it is smooth. A point on a stated wall
    may hold the wall's value instead.
    """
    from scipy.ndimage import maximum_filter

    problem = site.trajectory.problem
    domain, start = problem.domain, problem.start.values
    assert domain is not None
    gap = -moved(start, domain.axes(), site.points, domain)
    gap += site.path[0].reshape(gap.shape)
    if not site.trajectory.points:
        return gap, (site.trajectory.interpolation + 0 * site.path[0]).reshape(gap.shape)
    unsure, nearest = np.zeros(start.shape), []
    for axis, (x, wraps) in enumerate(zip(site.points, domain.periodic, strict=True), 1):
        cells, widths = start.shape[axis], [(2 * (k == axis),) * 2 for k in range(start.ndim)]
        if wraps:
            unsure += np.abs(np.diff(np.pad(start, widths, "wrap"), 4, axis))
        elif cells > 4:
            unsure += np.abs(np.pad(np.diff(start, 4, axis), widths, "edge"))
        place = (x - domain.lower[axis - 1]) / domain.spacing[axis - 1]
        nearest.append(np.clip(place.astype(int), 0, cells - 1))
        if not wraps and isinstance(problem.model, FieldModel) and problem.model.walls:
            np.moveaxis(gap, axis, 0)[np.isclose(place, 0) | np.isclose(place, cells)] = 0
    unsure = maximum_filter(unsure, _RINGING_CELLS, axes=range(1, start.ndim))
    return gap, _RINGING * unsure[:, *np.ix_(*nearest)]


def _notes(measure: Measure) -> list[str]:
    applied, trajectory, level = measure.applied, measure.site.trajectory, measure.stepwise
    t, horizon, notes = trajectory.t, trajectory.problem.horizon, []
    if not applied.arrays:
        notes.append("It has no control, so it was judged under none.")
    elif len(measure.trials) > 1:
        notes.append(f"The control was taken to be {measure.replayer.control.description}.")
    if applied.lacking:
        notes.append(f"Zero was taken for {' and '.join(applied.lacking)}.")
    if costates := [each.name for each in trajectory.optional if each.role == COSTATE]:
        notes.append(f"Not used: {', '.join(costates)}. The dynamics need no costate.")
    if t[0] > 0 or t[-1] < horizon:
        notes.append(f"Only t = {t[0]:g} to {t[-1]:g} was judged, of the horizon {horizon:g}.")
    if len(level.sample.steps) < len(t) - 1:
        notes.append(
            f"All {len(t) - 1} steps were screened by the midpoint rule, and "
            f"{len(level.sample.steps)} of them were replayed."
        )
    return notes
