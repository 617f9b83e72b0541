"""Turn comparisons at several drawn values into one finding."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bridge_theory.checking.claims import Finding
from bridge_theory.checking.reference import UndecidedError

# A numerical solution counts if its own error is this many times smaller than the tolerance.
_MARGIN = 10
# Values that a reason names, so that it fits in a table.
_MOST_NAMED = 6


class Trial(NamedTuple):
    """The relative `defect` at some `values`, and the `error` of the numerical solution there.

    The error is NaN or infinite if there is no solution. The defect is NaN if the formula has no
    value. `fault` says what a large defect means, where that is not a plain difference.
    """

    values: Mapping[str, float]
    defect: float
    error: float = 0.0
    fault: str = ""

    def is_decided(self, tolerance: float) -> bool:
        """Whether the numerical solution is accurate enough to judge by."""
        return self.error * _MARGIN <= tolerance


def relative(difference: ArrayLike, scale: ArrayLike) -> float:
    """The largest ratio of a difference to its scale, where 0/0 is 0. A NaN stays one."""
    gap = np.abs(difference)
    return float(np.max(np.where(gap == 0, 0.0, gap / scale), initial=0.0))


def judged(
    name: str, method: str, trials: Sequence[Trial], tolerance: float, truth: str
) -> Finding:
    """The worst of the trials that are decided. A formula may be 0/0 at some, but not at all."""
    decided = [each for each in trials if each.is_decided(tolerance)]
    if not decided:
        raise UndecidedError("no numerical solution was accurate enough to compare with")
    valued = [each for each in decided if not math.isnan(each.defect)]
    if not valued:
        raise UndecidedError("the formula has no value that could be computed")
    failed = [each for each in valued if each.defect > tolerance]
    if not failed:
        return Finding(name, method, max(each.defect for each in valued), tolerance)
    first = failed[0]
    reason = first.fault or f"it differs from {truth} by {first.defect:.1e} of its size"
    named = [f"{key} = {value:.3g}" for key, value in first.values.items()][:_MOST_NAMED]
    if named:
        reason += f", at {', '.join(named)}"
    return Finding(name, method, first.defect, tolerance, reason)


def either(first: Sequence[Trial], second: Sequence[Trial], tolerance: float) -> list[Trial]:
    """Of two readings of a result, at each draw, the one that is kinder to it."""

    def rank(trial: Trial) -> tuple[int, float]:
        if not trial.is_decided(tolerance) or math.isnan(trial.defect):
            return 1, 0.0
        return 0 if trial.defect <= tolerance else 2, trial.defect

    return [min(pair, key=rank) for pair in zip(first, second, strict=True)]
