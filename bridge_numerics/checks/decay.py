"""Which law an error curve follows as it falls."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks

# A law describes the curve if it is this close in log(error), root mean square.
_CLOSE = 0.1
# Only the fall is fitted: the part that is this many times above the curve's lowest point.
_ABOVE_FLOOR = 3.0
_FEWEST_POINTS = 4
# Levels of the error are this factor apart. A rise by _NOISE shows that noise has set in.
_LEVEL, _PAUSE, _NOISE = 1.3, 4.0, 1.05


@dataclass(frozen=True)
class Decay:
    """The `law` that fits best, or "none". `misfits` holds each law's distance in log(error).

    `plateaus` counts the pauses in the fall, which the paper calls steps.
    """

    law: str
    misfits: dict[str, float]
    plateaus: int


def decay_of(t: np.ndarray, error: np.ndarray) -> Decay:
    """Fit e^(−kt), t^(−α) and (t₀ − t)², each with two free constants."""
    low = error <= _ABOVE_FLOOR * error.min()
    count = int(np.argmax(low))
    if count <= _FEWEST_POINTS:
        return Decay("none", {}, 0)
    s, logs = (t[1:count] - t[0]), np.log(error[1:count])
    root = np.exp(logs / 2)
    fits = {
        "exponential": np.polyval(np.polyfit(s, logs, 1), s),
        "power law": np.polyval(np.polyfit(np.log(s), logs, 1), np.log(s)),
        "quadratic": np.log(np.polyval(np.polyfit(s, root, 1, w=1 / root), s) ** 2),
    }
    misfits = {law: float(np.sqrt(np.mean((fit - logs) ** 2))) for law, fit in fits.items()}
    best = min(misfits, key=lambda law: misfits[law])
    return Decay(best if misfits[best] <= _CLOSE else "none", misfits, _plateaus(t, error))


def _plateaus(t: np.ndarray, error: np.ndarray) -> int:
    """Levels that take far longer to cross than one before and one after, until noise sets in."""
    lowest = np.minimum.accumulate(error)
    clean = ~np.logical_or.accumulate(error > _NOISE * lowest)
    depth = np.log(error[0] / lowest[clean]) / np.log(_LEVEL)
    dwells = np.diff(np.interp(np.arange(0, depth[-1], 1.0), depth, t[clean]))
    return len(find_peaks(np.log(dwells), prominence=np.log(_PAUSE))[0])
