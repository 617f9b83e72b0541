"""The size of the noise, by the quadratic variation of the paths: E[dy dyᵀ | x] = Σ(t, x) dt.

Each step is first freed of its conditional mean, by least squares. Over a step of finite length
the physics and the feedback still change the variance, in proportion to that length. Steps of
twice the length show by how much (Richardson's method).
"""

import math

import numpy as np
from scipy.special import stdtrit

from bridge_numerics.verification.noise.features import features, fitted
from bridge_numerics.verification.noise.findings import (
    FAULT_EXPONENT,
    LUCK_EXPONENT,
    PASS_EXPONENT,
    Finding,
    tolerance_of,
)
from bridge_numerics.verification.noise.process import FEWEST_WAVES
from bridge_numerics.verification.noise.record import Record

# The variance is taken on so many intervals of time, against the functions 1, z and z².
_INTERVALS, _FUNCTIONS = 3, 3
# A coordinate's noise is compared with that of so many that follow it.
_NEIGHBOURS = 4
# An implicit scheme errs by twice what doubling the step changes. This leaves a margin on that.
_SCHEMES = 2.5
# The worse of two readings of the steps may be this multiple of the tolerance.
_OTHER_READING = 1.8
# A variance is measured against at least this fraction of the mean of its variable's.
_WEAKEST = 1e-2
# A variable that does not spread is measured against this fraction of its span.
_STILL = 1e-2
# A path that fixes more than this fraction of its own fit is not scaled up any further.
_MOST_LEVERAGE = 0.9
# Squares are skewed, so a mean of n of them is allowed this multiple of z²/√n more deviations.
_SKEW = 1.0


def noise_size(record: Record, settled: int, rtol: float) -> Finding:
    """The worst entry of the covariance, as a fraction, on the steps before `settled`."""
    fine, coarse = _excesses(record, settled)
    tolerance, groups = tolerance_of(rtol), len(fine)
    excess, error = _mean_and_error(fine)
    bias = np.abs(np.mean(coarse - fine, axis=0))
    deviations = _deviations(FAULT_EXPONENT, excess.size, groups)
    deviations += _SKEW * deviations**2 / math.sqrt(record.sample.effective * settled / _INTERVALS)
    least = (np.abs(excess) - deviations * error).clip(0)
    allowance = rtol + _SCHEMES * bias
    worst = np.unravel_index(np.argmax(least - allowance), least.shape)

    # Euler's scheme has no bias on its own steps, and a finer one has none once it is extrapolated.
    # A pass needs one reading within the tolerance over the whole horizon, and the other not far.
    excesses, errors = _mean_and_error(np.stack([fine, 2 * fine - coarse], axis=1)[:, :, -1])
    excesses, sure = np.abs(excesses), _deviations(PASS_EXPONENT, 1, groups)
    leniency = np.where(excesses > excesses[::-1], _OTHER_READING, 1.0)
    excesses, errors = excesses / leniency, errors / leniency
    counted = (
        record.process.ranks < FEWEST_WAVES
    )  # Shorter waves relax too fast to show it so well.
    excesses, errors = excesses[:, :, counted], errors[:, :, counted]
    most, growth = np.max(excesses + sure * errors), 1.0
    if not most <= tolerance:
        unlucky = _deviations(LUCK_EXPONENT, excesses.size, groups)
        surely = np.max(excesses - unlucky * errors)
        presumed = max(surely, min(np.max(excesses), tolerance / 2))
        growth = math.inf
        if presumed < tolerance:
            growth = max(1.5, ((sure + unlucky) * errors.max() / (tolerance - presumed)) ** 2)
    fault = "The noise is not the problem's: its covariance in a step is off by {}."
    if worst[1] == worst[3] == 0 and np.diag(record.usual_covariance)[worst[2]] > 0:
        fault = (
            f"The noise is too {'strong' if excess[worst] > 0 else 'weak'}: its variance in a "
            "step is off by {}. Each control's should be 2D Δt."
        )
    values = (abs(excess[worst]), least[worst], most, allowance[worst], growth)
    return Finding("noise", fault, *map(float, values))


def _excesses(record: Record, settled: int) -> tuple[np.ndarray, np.ndarray]:
    """Estimates of the covariance less Σ, from single and from double steps.

    Each is (groups, intervals, offsets, m, functions). The last interval is the whole time.
    """
    y, t, weights, sample = record.y, record.t, record.weights, record.sample
    size = y.shape[2]
    own = np.arange(size)
    partners = (own + np.arange(min(size // 2, _NEIGHBOURS) + 1)[:, None]) % size
    units = _units(record, settled)
    units = np.sqrt(units * units[partners])[..., None]
    sums = np.zeros((2, _INTERVALS, *partners.shape, _FUNCTIONS, len(sample.starts)))
    counts = np.zeros((2, _INTERVALS, 1, 1, 1, 1))
    for k in range(settled):
        basis, interval = features(y[k], weights), k * _INTERVALS // settled
        leverage = np.minimum(weights * np.sum(basis**2, axis=1), _MOST_LEVERAGE)
        expected = np.moveaxis(record.covariance(k)[:, own, partners], 0, -1)
        tests = basis[:, :_FUNCTIONS] * weights
        for scale, end in enumerate(range(k + 1, min(k + 2, settled) + 1)):
            dt = t[end] - t[k]
            step = y[end] - y[k] - dt * record.drift[k]
            kicks = (step - fitted(step, basis, weights)).T / np.sqrt(dt * (1 - leverage))
            excess = (kicks * kicks[partners] - expected) / units
            sums[scale, interval] += sample.sums(excess[:, :, None] * tests)
            counts[scale, interval] += 1
    sums, counts = (np.hstack([x, x.sum(axis=1, keepdims=True)]) for x in (sums, counts))
    fine, coarse = sums / counts
    return sample.estimates(fine), sample.estimates(coarse)


def _units(record: Record, settled: int) -> np.ndarray:
    """The variance rate against which each coordinate is measured."""
    rates = np.mean([np.einsum("pii->pi", record.covariance(k)).mean(0) for k in range(settled)], 0)
    pooled = record.process.pooled(rates)
    spread = record.process.pooled(record.variance) + (_STILL * record.spans) ** 2
    return np.where(pooled > 0, np.maximum(rates, _WEAKEST * pooled), spread / record.duration)


def _mean_and_error(estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return estimates.mean(axis=0), estimates.std(axis=0, ddof=1) / math.sqrt(len(estimates))


def _deviations(exponent: float, tests: int, groups: int) -> float:
    """The standard errors that none of the tests exceeds, by Student's t and Bonferroni's rule."""
    return float(-stdtrit(groups - 1, math.exp(-exponent) / (2 * tests)))
