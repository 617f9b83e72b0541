"""The conditional mean of a residual, by projection on test functions, and what its size shows."""

import math

import numpy as np

from bridge_numerics.verification.noise.features import features
from bridge_numerics.verification.noise.findings import (
    FAULT_EXPONENT,
    LUCK_EXPONENT,
    PASS_EXPONENT,
    Finding,
    tolerance_of,
)
from bridge_numerics.verification.noise.process import FEWEST_WAVES
from bridge_numerics.verification.noise.record import Record
from bridge_numerics.verification.noise.statistics import Norm, Sample

# Which of the functions of the state: all, the constant, or the others.
EVERY, MEAN, FEEDBACK = slice(None), slice(1), slice(1, None)

# The intervals of time shorten towards the end, where the terminal cost makes the feedback change.
_EDGES = (0.2, 0.4, 0.6, 0.78, 0.9)
# A first-order scheme may err by this multiple of what Euler's rule and the trapezoidal differ by.
_SCHEMES = 2.0
# In foreseeing a verdict, it is presumed to err by this multiple.
_PRESUMED = 0.5
# A field's waves are judged up to where the schemes differ by this fraction of the tolerance.
_RESOLVED = 0.3
# But its mean is judged on enough waves to hold this fraction of its mean square.
_CONTENT = 0.97
# Each wave takes more paths, so the feedback is judged on at most so many.
_MOST_FEEDBACK_WAVES = 3
# More paths are tried in this ratio, up to this factor.
_RATIO, _MOST_GROWTH = 1.1, 1e9
# The size of the control is itself uncertain, so this many times as many paths are asked for.
_MARGIN = 1.2


class Projections:
    """The coefficients of each of the `increments` and `biases`, (steps, paths, m), per unit time.

    `estimates` are (groups, intervals, m, functions). `biases` are what the user's steps may add,
    and have only their means. The increment "quadrature" shows the error of our own steps.
    The steps from `settled` on are too long for the feedback. They count against a pass, but can
    show no fault.
    """

    def __init__(
        self,
        record: Record,
        increments: dict[str, np.ndarray],
        biases: dict[str, np.ndarray],
        settled: int,
    ) -> None:
        t, sample, self.ranks = record.t, record.sample, record.process.ranks
        intervals = np.searchsorted(_EDGES, (t[:-1] - t[0]) / record.duration, side="right")
        intervals[settled:] = len(_EDGES) + 1
        intervals = np.unique(intervals, return_inverse=True)[1]
        self.settled = intervals[settled - 1] + 1
        sums, means = [], []
        for interval, length in enumerate(np.bincount(intervals, np.diff(t))):
            grouped, mean = 0.0, 0.0
            for k in np.flatnonzero(intervals == interval):
                basis = features(record.y[k], sample.weights) * sample.weights
                grouped += np.array([_sums(x[k], basis, sample) for x in increments.values()])
                mean += basis @ np.stack([x[k].T for x in biases.values()], axis=2)
            sums.append(grouped / math.sqrt(length * record.duration))
            means.append(mean / math.sqrt(length * record.duration))
        self.estimates = dict(
            zip(increments, map(sample.estimates, np.stack(sums, 1)), strict=True)
        )
        self.biases = dict(
            zip(biases, np.moveaxis(np.array(means[: self.settled]), 3, 0), strict=True)
        )

    def norm(self, name: str, part: slice = EVERY, settled: bool = False) -> Norm:
        """The root mean square of the conditional mean, over time and paths."""
        return Norm.of(self.estimates[name][:, : self.settled if settled else None, :, part])

    def narrow(self, content: str, size: float, feedback: float, rtol: float) -> None:
        """Drop a field's waves from the first on which right schemes differ much.

        `size` and `feedback` are the scales of the two parts, and `content` is what to keep.
        """

        def cumulative(values: np.ndarray) -> np.ndarray:
            return np.cumsum(np.bincount(self.ranks, np.sum(values**2, axis=(0, 2))))

        def resolved(part: slice, scale: float) -> int:
            schemes = [x[..., part] for name, x in self.biases.items() if name != "lag"]
            errors = np.sum([np.sqrt(cumulative(x)) for x in schemes], axis=0)
            return max(FEWEST_WAVES, np.sum(errors <= _RESOLVED * tolerance_of(rtol) * scale))

        held = cumulative(self.estimates[content].mean(axis=0)[..., MEAN])
        for_mean = max(resolved(MEAN, size), 1 + np.sum(held < _CONTENT * held[-1]))
        for_feedback = min(resolved(FEEDBACK, feedback), _MOST_FEEDBACK_WAVES)
        for values in (*self.estimates.values(), *self.biases.values()):
            values[..., self.ranks >= for_mean, MEAN] = 0
            values[..., self.ranks >= for_feedback, FEEDBACK] = 0

    def finding(
        self, law: str, name: str, fault: str, size: float, rtol: float, part: slice = EVERY
    ) -> Finding:
        """The increment `name`, as a fraction of `size`."""
        whole, settled = self.norm(name, part), self.norm(name, part, settled=True)
        sizes = {key: float(np.linalg.norm(x[..., part])) for key, x in self.biases.items()}
        lag = sizes.pop("lag", 0.0)
        scheme, own = sum(sizes.values()), self.norm("quadrature", part).value
        spare, growth = tolerance_of(rtol) * size - own, 1.0
        if not whole.most(PASS_EXPONENT) <= spare:
            presumed = max(whole.least(PASS_EXPONENT), _PRESUMED * min(scheme, spare))
            growth = _growth(whole, presumed, spare)
        allowance = rtol * size + _SCHEMES * scheme + lag
        allowance += self.norm("quadrature", part, settled=True).measured
        values = (whole.value, settled.least(FAULT_EXPONENT), whole.most(PASS_EXPONENT) + own)
        error, least, most, allowance = map(float, np.divide([*values, allowance], size))
        return Finding(law, fault, error, least, most, allowance, growth)


def _sums(values: np.ndarray, basis: np.ndarray, sample: Sample) -> np.ndarray:
    """Each group's sum of `values`, (paths, m), times each weighted function of the `basis`.

    The mean is orthogonal to all but the first function, so it must not add to the others' errors.
    """
    mean = sample.weights @ values
    sums = sample.sums(basis * (values - mean).T[:, None])
    sums[:, 0] += np.outer(mean, sample.sums(sample.weights))
    return sums


def _growth(norm: Norm, presumed: float, spare: float) -> float:
    """The factor on the paths that would show an error of the `presumed` size within `spare`."""
    growth = _RATIO
    while presumed < spare and growth < _MOST_GROWTH:
        if norm.foreseen(presumed, growth, LUCK_EXPONENT).most(PASS_EXPONENT) <= spare:
            return _MARGIN * growth
        growth *= _RATIO
    return math.inf
