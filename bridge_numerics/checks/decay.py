"""Which law an error curve follows as it falls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks

# A law describes a stretch of the curve if it is this close in log(error), root mean square.
_CLOSE, _FEWEST_POINTS = 0.05, 5
# The curve is said to follow a law that describes this share of its fall, in log(error).
_LEAST_SHARE = 0.5
# Levels of the error are this factor apart. A rise by _NOISE shows that noise has set in.
_LEVEL, _PAUSE, _NOISE = 1.3, 4.0, 1.05


@dataclass(frozen=True)
class Decay:
    """The `law` that describes most of the fall, or "no simple law", and each law's share of it.

    `plateaus` counts the pauses in the fall, which the paper calls steps.
    """

    law: str
    shares: dict[str, float]
    plateaus: int


def decay_of(t: np.ndarray, error: np.ndarray) -> Decay:
    """Fit e^(−kt), t^(−α) and (t₀ − t)², each with two free constants, over its best stretch."""
    s, logs = t[1:] - t[0], np.log(error[1:])
    fall = logs[0] - logs.min()
    shares = {law: _longest(fit, s, logs) / fall if fall > 0 else 0.0 for law, fit in _FITS.items()}
    best = max(shares, key=lambda law: shares[law])
    law = best if shares[best] >= _LEAST_SHARE else "no simple law"
    return Decay(law, shares, _plateaus(t, error))


def _line(x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    return np.polyval(np.polyfit(x, y, 1, w=weights), x)


_FITS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "exponential": _line,
    "power law": lambda s, logs: _line(np.log(s), logs),
    "quadratic": lambda s, logs: np.log(_line(s, np.exp(logs / 2), np.exp(-logs / 2)) ** 2),
}


def _longest(fit: Callable[..., np.ndarray], s: np.ndarray, logs: np.ndarray) -> float:
    """The greatest fall in log(error) over a stretch that `fit` describes."""
    greatest, start = 0.0, 0
    for end in range(_FEWEST_POINTS, len(s) + 1):
        while end - start >= _FEWEST_POINTS:
            part = logs[start:end]
            if np.sqrt(np.mean((fit(s[start:end], part) - part) ** 2)) <= _CLOSE:
                greatest = max(greatest, float(part[0] - part[-1]))
                break
            start += 1
    return greatest


def _plateaus(t: np.ndarray, error: np.ndarray) -> int:
    """Levels that take far longer to cross than one before and one after, until noise sets in."""
    lowest = np.minimum.accumulate(error)
    clean = ~np.logical_or.accumulate(error > _NOISE * lowest)
    depth = np.log(error[0] / lowest[clean]) / np.log(_LEVEL)
    dwells = np.diff(np.interp(np.arange(0, depth[-1], 1.0), depth, t[clean]))
    return len(find_peaks(np.log(dwells), prominence=np.log(_PAUSE))[0])
