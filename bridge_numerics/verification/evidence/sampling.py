"""Whether a trajectory's samples can support a verdict."""

import numpy as np

from bridge_numerics.verification.arrays import interpolated, joined, spread_rows
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.reference.reference import Reference

# So many samples must lie between the ends, each this fraction of the horizon from the others.
_FEWEST_INNER, _APART = 3, 0.05
# No gap may be wider than this fraction of the horizon.
_WIDEST_GAP = 0.5
# A curve through the samples may miss this fraction of the optimum's range.
_MOST_UNSEEN = 0.1
# The curves are compared on at most so many values.
_MOST_VALUES = 2**21


def sampling_evidence(reference: Reference) -> Evidence:
    """A doubt if the optimum, sampled as the user's path is, would not show it to be optimal."""
    why = _why_too_few_places(reference) or _why_too_few_times(reference)
    return Evidence(doubts=[why] if why else [])


def _why_too_few_times(reference: Reference) -> str:
    t, horizon = reference.subject.trajectory.t, reference.best.t[-1]
    if t[0] > 0 or t[-1] < horizon:
        return (
            f"The samples run only from t = {t[0]:.12g} to {t[-1]:.12g}. "
            f"Include 0 and the horizon, {horizon:.12g}."
        )
    inner, last = 0, 0.0
    for time in t / horizon:
        if last + _APART <= time <= 1 - _APART:
            inner, last = inner + 1, time
    if inner < _FEWEST_INNER or np.diff(t).max() > _WIDEST_GAP * horizon:
        return "The samples are too coarse to tell. Give five or more, spread over the horizon."
    rows = _rows(reference)
    nodes, sampled = reference.best.t[rows], reference.at(t)
    # A spline overshoots beside a switch, where straight lines may still follow the path.
    gaps = (curve(t, sampled, nodes) - reference.seen[rows] for curve in (interpolated, joined))
    unseen = min(reference.gauge.of_ranges().norm(nodes, gap) for gap in gaps)
    if unseen <= _MOST_UNSEEN:
        return ""
    return (
        f"The samples are too coarse to tell: a curve through them misses {percent(unseen)} of "
        "the optimum's motion. Save more times."
    )


def _why_too_few_places(reference: Reference) -> str:
    if not reference.subject.resampled:
        return ""
    rows = _rows(reference)
    again = reference.subject.trajectory.on_centres(reference.seen[rows])
    unseen = reference.gauge.of_ranges().of_each(again - reference.best.path[rows])
    if unseen <= _MOST_UNSEEN:
        return ""
    return (
        f"The places are too few to tell: a curve through them misses {percent(unseen)} of the "
        "optimum's pattern. Save the whole grid."
    )


def _rows(reference: Reference) -> np.ndarray:
    return spread_rows(len(reference.seen), max(17, _MOST_VALUES // reference.seen[0].size))
