"""The explicit Runge-Kutta pair of Dormand and Prince, of orders 5 and 4, from 0 to 1.

SciPy has this method, but importing `scipy.integrate` takes longer than all the rest of a small
solve. So it is imported only for stiff steps. This class steps as SciPy's solvers do.
"""

from collections.abc import Callable

import numpy as np

_STAGES = [
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
_LOWER_ORDER = [5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40]
_ERROR = np.append(_STAGES[-1], 0) - _LOWER_ORDER
# The weights of the stages in the term that raises Hermite's cubic to fourth order (Shampine).
_QUARTIC = [
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
]
# The usual controller: aim a little under the tolerance, and change the step at most fivefold.
_SAFETY, _MOST_CHANGE = 0.9, 5.0
_SLIVER = 100 * np.finfo(float).eps


def advanced(t: float, length: float) -> float:
    """The time after a step. Round-off must not leave a sliver before 1, too short to step over."""
    return 1.0 if 1 - (t + length) < _SLIVER else t + length


class DormandPrince:
    """Solves y′ = `field`(t, y). Each step errs by at most `tolerance` in the mean square."""

    def __init__(
        self,
        field: Callable[[float, np.ndarray], np.ndarray],
        y: np.ndarray,
        tolerance: float,
        longest: float = 1.0,
    ) -> None:
        self.longest = longest
        self.field, self.tolerance, self.status = field, tolerance, "running"
        self.t, self.y, self.slope, self.step_size = 0.0, y, field(0.0, y), 1.0

    def step(self) -> None:
        """Take one step that meets the tolerance, or fail if round-off allows none."""
        while (length := min(self.step_size, self.longest, 1 - self.t)) > 10 * np.spacing(
            self.t + 1e-30
        ):
            slopes = np.empty((len(_ERROR), len(self.y)))
            slopes[0] = self.slope
            for count, row in enumerate(_STAGES, 1):
                y = self.y + length * (row @ slopes[:count])
                slopes[count] = self.field(self.t + length * sum(row), y)
            error = length * np.sqrt(np.mean((_ERROR @ slopes) ** 2)) / self.tolerance
            change = _SAFETY * max(error, np.finfo(float).tiny) ** -0.2
            self.step_size = length * np.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)
            if error <= 1:
                self._last = (self.t, length, self.y, slopes)
                self.t = advanced(self.t, length)
                self.y, self.slope = y, slopes[-1]
                self.status = "finished" if self.t == 1 else "running"
                return
        self.status = "failed"

    def dense_output(self) -> Callable[[float], np.ndarray]:
        """The method's continuous extension over the last step."""
        (start, length, first, slopes), last, arriving = self._last, self.y, self.slope
        leaving, correction = slopes[0].copy(), length * (_QUARTIC @ slopes)

        def quartic(t: float) -> np.ndarray:
            s = (t - start) / length
            bend = (1 - 2 * s) * (last - first) + length * ((s - 1) * leaving + s * arriving)
            return (1 - s) * first + s * last + s * (s - 1) * (bend + s * (s - 1) * correction)

        return quartic
