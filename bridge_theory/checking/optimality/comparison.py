"""Compare the values of two lists of nodes, each entry on the scale of its own terms."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bridge_theory.checking.claims import Finding
from bridge_theory.checking.reference import Node, Sample, UndecidedError, measure
from bridge_theory.checking.reference.graph import Side
from bridge_theory.checking.walls import fitting

# Round-off is about 1e-16 of the scale, and a decimal number in a formula has 15 digits. The rest
# is a margin for the scale, which is only estimated.
TOLERANCE = 1e-11
# A smaller value may have lost digits by underflow on the way.
_TINY = 1e-200


class Defect(NamedTuple):
    """The largest relative difference, the most that it may be, and the form that has it."""

    value: float
    tolerance: float = TOLERANCE
    form: str = ""

    @property
    def is_small(self) -> bool:
        """Whether it is round-off."""
        return self.value <= self.tolerance


def difference(
    claimed: Sequence[Node], expected: Sequence[Node], sample: Sample, side: Side | None = None
) -> Defect:
    """How far the `claimed` values are from the `expected` ones, in the interior or on a wall.

    Only those draws and points count at which both have a value. An entry that never has one where
    the expected one does is infinitely far from it. A sample that was solved for has the larger
    tolerance of that solve.
    """
    if not expected:
        return Defect(0.0)
    region = sample.points.regions[side]
    values, scales = (x[..., region] for x in measure([*claimed, *expected], sample))
    count = len(claimed)
    has_value = np.isfinite(scales)
    if not has_value[count:].any(axis=(1, 2)).all():
        raise UndecidedError("the model has no value at the drawn states")
    both = has_value[:count] & has_value[count:]
    with np.errstate(all="ignore"):
        ratios = abs(values[:count] - values[count:]) / (scales[:count] + scales[count:] + _TINY)
    worst = np.where(both.any(axis=(1, 2)), np.where(both, ratios, 0.0).max(axis=(1, 2)), np.inf)
    return Defect(float(worst.max()), fitting.TOLERANCE if sample.sizes else TOLERANCE)


def require_regular(sample: Sample, side: Side | None = None) -> None:
    """A defect proves nothing if it may come from a wall whose points were moved."""
    if sample.points.moved and side in (None, *sample.points.moved):
        raise UndecidedError("the model is singular on a wall")


def report(name: str, method: str, defect: Defect, truth: str) -> Finding:
    """The finding for a result that should equal `truth`."""
    reason = ""
    if not defect.is_small:
        subject = f"its {defect.form} form" if defect.form else "it"
        reason = f"{subject} differs from {truth} by {defect.value:.1e} of its terms"
        if math.isinf(defect.value):
            reason = f"{subject} has no value at any drawn state"
    return Finding(name, method, defect.value, defect.tolerance, reason)
