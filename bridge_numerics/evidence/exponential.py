"""Stiff steps of a field without a matrix: exponential time differencing, from 0 to 1.

    y′ = L y + N(t, y),    with L diagonal in the grid's modes, and N all the rest

The method is ETD3RK of Cox and Matthews, with their ETD2RK for the error. It has its order for any
L, so L need only resemble the Jacobian. This class steps as SciPy's solvers do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bridge_numerics.evidence.dormand_prince import advanced

Map = Callable[[np.ndarray], np.ndarray]

# The Jacobian is probed with so many patterns of random signs, at this fraction of each scale.
_PROBES, _NUDGE = 6, 1e-6
# The fraction of the Jacobian's square that its diagonal holds: in a semilinear equation, and at
# the least under a varying coefficient. A wave equation has 1/_PROBES, by chance alone.
_SEMILINEAR, _DIFFUSIVE = 0.95, 0.3
# Under a varying coefficient, this multiple of the mean rate keeps the steps stable.
_STABILISER = 2.0
# That costs accuracy, so it is used only above this size, where a sparse factorisation is slower.
_MOST_FACTORISED = 1024
# Above this |λ|Δt an explicit step needs more evaluations than an exponential one.
_STIFF = 10.0
# The error is estimated for the method of lower order, so it may be this multiple of a tolerance.
_OVERESTIMATE = 10.0
# The usual controller: aim a little under the tolerance, and change the step at most fivefold.
_SAFETY, _MOST_CHANGE = 0.9, 5.0
# Under this size of its argument, a φ function is taken from its series.
_SERIES = 1e-2


class Modes(NamedTuple):
    """Transforms of rows to orthonormal modes and back, and each mode's rate, at most 0."""

    forward: Map
    backward: Map
    rates: np.ndarray

    def over(self, durations: np.ndarray) -> "Modes":
        """The modes of a row for each step, in whose own time it lasts from 0 to 1."""
        return self._replace(rates=durations[:, None] * self.rates)

    @property
    def are_stiff(self) -> bool:
        """Whether an explicit method would be held back over a unit of time."""
        return bool(self.rates.min() < -_STIFF)


def probed_modes(
    rate: Map, x: np.ndarray, unit: np.ndarray, forward: Map, backward: Map
) -> Modes | None:
    """The diagonal of the Jacobian of `rate` at `x`, by Hutchinson's estimate, if it can be L."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(x)))
    nudge, base = _NUDGE * (unit + _NUDGE**0.5 * np.abs(x).max()), rate(x)
    changes = np.array([(rate(x + nudge * each) - base) / nudge for each in backward(signs)])
    quotients = signs * forward(changes)
    mean, squares = quotients.mean(axis=0), np.mean(quotients**2, axis=0)
    if not squares.any() or not np.isfinite(squares).all():
        return None
    diagonal = np.sum(np.minimum(mean, 0) ** 2) / squares.sum()
    if diagonal > _SEMILINEAR:
        return Modes(forward, backward, np.minimum(mean, 0))
    if diagonal > _DIFFUSIVE and len(x) > _MOST_FACTORISED:
        return Modes(forward, backward, -_STABILISER * np.sqrt(squares))
    return None


class CoxMatthews:
    """Solves y′ = `field`(t, y) from y = 0. Each step errs by at most `tolerance`, in the mean."""

    def __init__(
        self,
        field: Callable[[float, np.ndarray], np.ndarray],
        modes: Modes,
        tolerance: float,
        longest: float = 1.0,
    ) -> None:
        self.field, self.modes, self.longest = field, modes, longest
        self.tolerance, self.status = _OVERESTIMATE * tolerance, "running"
        self.t, self.y, self.step_size = 0.0, np.zeros(modes.rates.size), 1.0
        self._amplitudes = np.zeros(modes.rates.shape)

    def step(self) -> None:
        """Take one step that meets the tolerance, or fail if round-off allows none."""
        t, start = self.t, self._amplitudes
        first = self._rest(t, start, self.y)
        while (length := min(self.step_size, self.longest, 1 - t)) > 10 * np.spacing(t + 1e-30):
            z, slope = length * self.modes.rates, first + self.modes.rates * start
            phi1, phi2, phi3 = _phi(z)
            half = phi1 / (1 + np.exp(z / 2))
            middle = self._rest(t + length / 2, start + length * half * slope)
            last = self._rest(t + length, start + length * phi1 * (slope + 2 * (middle - first)))
            correction = 4 * length * (phi3 - phi2 / 2) * (first - 2 * middle + last)
            error = np.sqrt(np.mean(correction**2)) / self.tolerance
            change = _SAFETY * max(error, np.finfo(float).tiny) ** (-1 / 3)
            self.step_size = length * np.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)
            if error <= 1:
                advance = length * (phi1 * slope + phi2 * (last - first))
                self._amplitudes = start + advance + correction
                self.t = advanced(t, length)
                self.y = self.modes.backward(self._amplitudes).ravel()
                self.status = "finished" if self.t == 1 else "running"
                return
        self.status = "failed"

    def _rest(self, t: float, amplitudes: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        """N, in the modes."""
        y = self.modes.backward(amplitudes).ravel() if y is None else y
        slope = self.modes.forward(self.field(t, y).reshape(amplitudes.shape))
        return slope - self.modes.rates * amplitudes


def _phi(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """φ₁, φ₂ and φ₃, where φₖ(z) = Σ zⁿ/(n + k)!, for z ≤ 0."""
    small = z > -_SERIES
    safe = np.where(small, -1.0, z)
    direct = ((np.expm1(safe) / safe - 1) / safe - 1 / 2) / safe
    phi3 = np.where(small, 1 / 6 + z * (1 / 24 + z * (1 / 120 + z / 720)), direct)
    phi1 = np.where(small, 1 + z * (1 / 2 + z * phi3), np.expm1(safe) / safe)
    return phi1, np.where(small, 1 / 2 + z * phi3, (phi1 - 1) / safe), phi3
