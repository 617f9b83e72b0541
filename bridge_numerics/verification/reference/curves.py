"""Under an infinite horizon a path is a curve, and its clock means nothing.

So the optimum is clocked by its length, and each of the user's samples takes the time of the point
that it matches. The matching keeps the order of the samples, as in dynamic time warping.
"""

from dataclasses import replace

import numpy as np

from bridge_numerics.runs import RunData
from bridge_numerics.verification.arrays import joined
from bridge_numerics.verification.reference.optimum import Optimum
from bridge_numerics.verification.subject.subject import Subject

# A sample is first matched with one of so many points, evenly along the optimum.
_POINTS = 1000
# This fraction of each clock is spread evenly over its nodes, so that no two share a time.
_SPREAD = 1e-6


def along_the_curve(subject: Subject, run: RunData, coarser: RunData) -> Optimum:
    """The optimum `run`, whose subject is the user's path on the optimum's new clock."""
    unit, horizon = Optimum.of(subject, run, coarser).gauge.unit, subject.space.problem.horizon
    curve, lesser, own = (
        (each / unit).reshape(len(each), -1) for each in (run.state, coarser.state, subject.path)
    )
    clock = _by_length(curve)
    t = horizon * _matched(clock, curve, own)
    reclocked = replace(subject, trajectory=replace(subject.trajectory, t=t, jitter=0.0), t=t)
    return Optimum.of(reclocked, run, coarser, (clock, _matched(clock, curve, lesser)))


def apart_from_the_curve(samples: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Each of the `samples`, less the point of the `curve` that it matches."""
    own, other = (each.reshape(len(each), -1) for each in (samples, curve))
    clock = _by_length(other)
    return samples - joined(clock, curve, _matched(clock, other, own))


def _by_length(curve: np.ndarray) -> np.ndarray:
    lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1)))
    return _rising(lengths / (lengths[-1] or 1.0))


def _matched(clock: np.ndarray, curve: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The rising times on `curve` that are nearest to the `samples`, in the least squares."""
    times = np.linspace(0, 1, _POINTS)
    points, samples = joined(clock, curve - curve[0], times), samples - curve[0]
    totals = np.sum(points**2, axis=1) - 2 * samples @ points.T
    for row in range(1, len(totals)):
        totals[row] += np.minimum.accumulate(totals[row - 1])
    chosen = [_POINTS - 1]
    for sums in totals[::-1]:
        chosen.append(int(np.argmin(sums[: chosen[-1] + 1])))
    at = np.array(chosen[:0:-1])
    tangents = np.gradient(points, axis=0)[at]
    along = np.sum((samples - points[at]) * tangents, axis=1) / np.sum(tangents**2, axis=1)
    found = (at + np.nan_to_num(along).clip(-1, 1)) / (_POINTS - 1)
    return _rising(np.maximum.accumulate(found.clip(0, 1)))


def _rising(times: np.ndarray) -> np.ndarray:
    """`times` from 0 to 1, with no two the same."""
    found = (1 - _SPREAD) * times + np.linspace(0, _SPREAD, len(times))
    found[[0, -1]] = 0.0, 1.0
    return found
