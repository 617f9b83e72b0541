"""Which law an error curve follows as it falls."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks

# A law describes the curve if it is this close in log(error), root mean square.
_CLOSE = 0.1
# Only the fall is fitted: the part that is this many times above the curve's lowest point.
_ABOVE_FLOOR = 3.0
_FEWEST_POINTS = 4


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
    rate = -np.diff(np.log(error[:count]))
    pauses, _ = find_peaks(-rate, height=-rate.mean() / 2, prominence=rate.mean() / 2)
    return Decay(best if misfits[best] <= _CLOSE else "none", misfits, len(pauses))
