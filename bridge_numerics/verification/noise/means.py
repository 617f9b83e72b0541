"""The laws that say that some residual has no conditional mean.

    the dynamics:    E[dy − (b + Gu) dt | x] = 0, for a given u, or where no control acts
    optimality:      E[dy − f(t, x, λ) dt | x] = 0, which is the stochastic minimum principle
    the control:     E[Gu − (f − b) | x] = 0,      the costate:    E[p − λ | x] = 0

Each is tested against functions of the state and time. The functions of time alone give the law of
the mean acceleration in its integrated form, and the others test the feedback.
"""

import math
from typing import NamedTuple

import numpy as np

from bridge_numerics.verification.noise.costates import Costates
from bridge_numerics.verification.noise.features import averages
from bridge_numerics.verification.noise.findings import (
    FAULT_EXPONENT,
    LUCK_EXPONENT,
    PASS_EXPONENT,
    Finding,
    tolerance_of,
)
from bridge_numerics.verification.noise.record import Record
from bridge_numerics.verification.noise.statistics import Norm

# The intervals of time shorten towards the end, where the terminal cost makes the feedback change.
_EDGES = (0.2, 0.4, 0.6, 0.78, 0.9)
# A first-order scheme may err by this multiple of what Euler's rule and the trapezoidal differ by.
_SCHEMES = 2.0
# In foreseeing a verdict, the steps' error takes at most this fraction of what is left to spare.
_SPARE = 0.6
# More paths are tried in these ratios, up to this factor.
_RATIO, _MOST_GROWTH = 1.1, 1e9
# A size that few paths have given may be too large by this factor in its square.
_MARGIN = 1.25

_EVERY, _MEAN, _FEEDBACK = slice(None), slice(1), slice(1, None)


class _Errors(NamedTuple):
    """What a first-order `scheme`, a `lag` of one step and our own `quadrature` may each add."""

    scheme: float
    lag: float
    quadrature: float


class _Projections:
    """Increments, (steps, paths, m), as conditional means per unit time.

    The steps from `settled` on are too long for the feedback. They count against a pass, but can
    show no fault.
    """

    def __init__(self, record: Record, increments: dict[str, np.ndarray], settled: int) -> None:
        t = record.t
        intervals = np.searchsorted(_EDGES, (t[:-1] - t[0]) / record.duration, side="right")
        intervals[settled:] = len(_EDGES) + 1
        intervals = np.unique(intervals, return_inverse=True)[1]
        lengths = np.bincount(intervals, np.diff(t))
        factors = 1 / np.sqrt(lengths * record.duration)[:, None, None]
        found = averages(increments, record.y, intervals, record.sample)
        self.estimates = {name: factors * each for name, each in found.items()}
        self.settled = intervals[settled - 1] + 1

    def norm(self, name: str, part: slice = _EVERY, settled: bool = False) -> Norm:
        """The root mean square over time and paths."""
        return Norm.of(self.estimates[name][:, : self.settled if settled else None, :, part])

    def errors(self, schemes: tuple[str, ...], part: slice = _EVERY) -> _Errors:
        """From the increments named in `schemes`, and any named "lag" and "quadrature"."""
        sizes = {
            name: self.norm(name, part, settled=True).measured
            for name in (*schemes, "lag", "quadrature")
            if name in self.estimates
        }
        return _Errors(sum(sizes[x] for x in schemes), sizes.get("lag", 0.0), sizes["quadrature"])

    def finding(
        self, name: str, fault: str, size: float, errors: _Errors, rtol: float, part: slice = _EVERY
    ) -> Finding:
        """The increment `name` against `size`. Our own error is the increment "quadrature"."""
        whole, settled = self.norm(name, part), self.norm(name, part, settled=True)
        own = self.norm("quadrature", part).value if "quadrature" in self.estimates else 0.0
        spare, least = tolerance_of(rtol) * size - own, whole.least(PASS_EXPONENT)
        growth, presumed = 1.0, max(least, min(errors.scheme, _SPARE * spare))
        if not whole.most(PASS_EXPONENT) <= spare:
            growth = _growth(whole, presumed, spare)
        allowance = rtol * size + _SCHEMES * errors.scheme + errors.lag + errors.quadrature
        values = (whole.value, settled.least(FAULT_EXPONENT), whole.most(PASS_EXPONENT) + own)
        return Finding(name, fault, *np.divide([*values, allowance], size), growth)


def _growth(norm: Norm, presumed: float, spare: float) -> float:
    """The factor on the paths with which an error of the `presumed` size is shown within `spare`."""
    growth = _RATIO
    while presumed < spare and growth < _MOST_GROWTH:
        if norm.foreseen(presumed, growth, LUCK_EXPONENT).most(PASS_EXPONENT) <= spare:
            return _MARGIN * growth
        growth *= _RATIO
    return math.inf


def dynamics(record: Record, forcing: np.ndarray | float | None, rtol: float) -> list[Finding]:
    """Whether the paths move at b + `forcing`, or if that is None, at b where no control acts."""
    y, dt = record.y, record.dt
    kept = record.directions[1] if forcing is None else np.eye(y.shape[2])
    if not kept.any():
        return []
    pushes = np.zeros_like(y) + (0.0 if forcing is None else forcing)
    rate = record.drift + pushes
    # Each variable is measured against its own rate.
    sizes = record.mean_square(rate @ kept) + (record.spans / record.duration) ** 2 @ kept**2
    counts = np.bincount(record.process.variables)[record.process.variables]
    sizes = np.sqrt(counts * record.process.pooled(sizes))
    kept = kept / np.where(sizes > 0, sizes, np.inf)
    residual = _residual(record.t, y, rate)
    nodes = record.thinned
    coarse = _residual(record.t[nodes], y[nodes], rate[nodes])
    increments = {
        "dynamics": residual,
        "drift": dt * np.diff(record.drift, axis=0) / 2,
        "control": dt * np.diff(pushes, axis=0) / 2,
        "quadrature": record.thinning_error(residual, coarse),
    } | _space_error(record)
    found = _Projections(record, {name: x @ kept for name, x in increments.items()}, len(dt))
    errors = found.errors(tuple(x for x in ("drift", "control", "space") if x in increments))
    fault = "The paths do not obey the dynamics: their mean velocity is off by {}."
    if forcing is None:
        fault = "Where no control acts, the paths' mean velocity differs from the drift by {}."
    return [found.finding("dynamics", fault, 1.0, errors, rtol)]


def optimality(
    record: Record,
    solved: tuple[Costates, Costates],
    settled: int,
    forcing: np.ndarray | None,
    costate: np.ndarray | None,
    rtol: float,
) -> list[Finding]:
    """Whether the paths, and any given `forcing` Gu and `costate`, are those of the optimum.

    `solved` has the costates on all the nodes, and on every other one. Errors are fractions of the
    optimal control, in the metric of the noise.
    """
    (fine, coarse), dt, whitening = solved, record.dt, record.directions[0]
    optimal = fine.rate - record.drift
    increments = {
        "mean control": fine.residual,
        "optimal": dt * optimal[:-1],
        "drift": dt * np.diff(record.drift, axis=0) / 2,
        "change": dt * np.diff(optimal, axis=0) / 2,
        "lag": dt**2 * optimal[:-1] @ fine.gain.mT,
        "quadrature": record.thinning_error(fine.residual, coarse.residual),
    } | _space_error(record)
    if forcing is not None:
        increments["control law"] = dt * (forcing - optimal)[:-1]
    increments = {name: x @ whitening for name, x in increments.items()}
    if costate is not None:
        increments |= _costate_increments(record, fine.costate, costate)
    if record.problem.exact_target:  # The last step is spent on finding the multiplier.
        for values in increments.values():
            values[-1] = 0
    found = _Projections(record, increments, settled)
    found.estimates["feedback"] = found.estimates["mean control"]
    schemes = tuple(x for x in ("drift", "change", "space") if x in increments)
    size, errors = found.norm("optimal").value, found.errors(schemes)
    # Under weak noise the feedback costs little, but it still shapes the spread of the paths.
    feedback = min(size, math.hypot(found.norm("optimal", _FEEDBACK).value, record.duration**-0.5))
    laws = [
        ("mean control", "their mean control differs from the optimal one by {}.", size, _MEAN),
        ("feedback", "their feedback differs from the optimal one by {}.", feedback, _FEEDBACK),
    ]
    lead = "The paths are not those of the optimal control: "
    findings = [
        found.finding(name, lead + fault, scale, found.errors(schemes, part), rtol, part)
        for name, fault, scale, part in laws
    ]
    if forcing is not None:
        fault = "The control differs from the optimal one at the same states by {}."
        findings.append(found.finding("control law", fault, size, errors, rtol))
    if costate is not None:
        fault = "The costate differs from the one that its equation gives along the paths by {}."
        # λ is uncertain by the same fraction as the control, and may be a step early or late.
        shift = size * found.norm("costate's change", settled=True).measured
        found.estimates["costate"] *= size
        errors = errors._replace(scheme=errors.scheme + shift)
        findings.append(found.finding("costate", fault, size, errors, rtol))
    return findings


def _costate_increments(
    record: Record, own: np.ndarray, given: np.ndarray
) -> dict[str, np.ndarray]:
    """Each variable's costate counts against its own size. A conserved wave's has no meaning."""
    process, counted = record.process, np.ones(own.shape[2], bool)
    if record.problem.on_grid:
        counted = record.directions[0].any(axis=0)
    counts = np.bincount(process.variables)[process.variables]
    sizes = np.sqrt(counts * process.pooled(counted * record.mean_square(own[:-1])))
    factors = record.dt * counted / np.where(sizes > 0, sizes, np.inf)
    return {
        "costate": factors * (given - own)[:-1],
        "costate's change": factors * np.diff(own, axis=0) / 2,
    }


def _residual(t: np.ndarray, y: np.ndarray, rate: np.ndarray) -> np.ndarray:
    return np.diff(y, axis=0) - np.diff(t)[:, None, None] * (rate[1:] + rate[:-1]) / 2


def _space_error(record: Record) -> dict[str, np.ndarray]:
    error = record.process.space_error
    return {"space": record.dt * error * record.drift[:-1]} if np.any(error) else {}
