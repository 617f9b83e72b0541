"""The scale of each variable of a simulation, from which its tolerances follow.

A field, or one variable of many bodies, is held to a share of the spread of its values. A lone
number, such as a concentration, is held to a share of itself, however far it has decayed.
"""

import numpy as np

from bridge_numerics.problem.components import Owners, pooled_over

# A variable that hardly varies is held to the tolerance of one that varies by this share.
_FLAT = 1e-4
# A lone number's error is relative down to this share of its peak.
_DECAYED = 1e-6
# The size assumed for a variable that has been zero so far.
_GUESS = 1e-3
_ROUND_OFF = 1e-14


class Scales:
    """What has been seen of each variable. `labels` numbers the variable of each entry.

    Variables that have the same entry in `owners` share their scale.
    """

    def __init__(self, labels: np.ndarray, start: np.ndarray, rtol: float, owners: Owners) -> None:
        self._labels, self._rtol, self._owners = labels, rtol, owners
        self._lone = np.bincount(labels.ravel()) == 1
        self._low, self._high = self._extremes(start)
        self._spread = self._high - self._low
        self._guess, self._noise = np.full(len(self._lone), _GUESS), np.zeros(labels.shape)

    def include(self, state: np.ndarray) -> None:
        """Take note of a state that was reached."""
        low, high = self._extremes(state)
        self._low, self._high = np.minimum(self._low, low), np.maximum(self._high, high)
        self._spread = np.maximum(self._spread, high - low)

    def allow(self, noise: np.ndarray) -> None:
        """Ask no more of each entry than the round-off in its rate permits."""
        self._noise = noise

    def overestimated(self, state: np.ndarray) -> bool:
        """Whether a variable left zero for far less than was guessed. The guess is then mended."""
        found = pooled_over(self._owners, np.abs(self._extremes(state)).max(axis=0))
        slack = np.where(self._lone, _DECAYED, 1.0) * self._guess
        wrong = (self._seen() == 0) & (found > 0) & (found < slack / 10)
        wrong &= self._guess == _GUESS
        self._guess[wrong] = found[wrong]
        return bool(wrong.any())

    def sizes(self) -> np.ndarray:
        """The greatest magnitude so far of each entry's variable."""
        return self._peaks()[self._labels]

    def tolerances(self) -> tuple[np.ndarray, np.ndarray]:
        """The absolute and the relative tolerance of each entry."""
        peaks, rtol = self._peaks(), self._rtol
        unseen, spread = self._seen() == 0, pooled_over(self._owners, self._spread)
        spread = np.where(unseen, peaks, np.maximum(spread, _FLAT * peaks))
        absolute = np.where(self._lone, max(rtol * _DECAYED, _ROUND_OFF) * peaks, rtol * spread)
        moved = np.where(unseen, 1.0, np.clip((self._high - self._low) / peaks, _FLAT, 1))
        relative = np.maximum(rtol * np.where(self._lone, moved, 1e-2), _ROUND_OFF)
        return np.maximum(absolute[self._labels], self._noise), relative[self._labels]

    def _seen(self) -> np.ndarray:
        return pooled_over(self._owners, np.maximum(-self._low, self._high))

    def _peaks(self) -> np.ndarray:
        peaks = self._seen()
        return np.maximum(np.where(peaks > 0, peaks, self._guess), 1e-280)

    def _extremes(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.full((2, len(self._lone)), [[np.inf], [-np.inf]])
        np.minimum.at(low, self._labels.ravel(), state.ravel())
        np.maximum.at(high, self._labels.ravel(), state.ravel())
        return low, high
