"""What a pass could hide: a variable whose range is small beside the span."""

from collections.abc import Iterator

import numpy as np

from bridge_numerics.io.shapes import unknown_names
from bridge_numerics.verification.arrays import largest
from bridge_numerics.verification.reference.departure import Departure

_NOTABLE = 10.0


def small_variables(departure: Departure, rtol: float) -> Iterator[str]:
    """A note for each variable that is far off on its own scale."""
    subject, reference = departure.subject, departure.reference
    problem = subject.space.problem
    names = unknown_names(problem)
    if problem.smoothing is not None or len(names) < 2:
        return
    gap = subject.state - reference.at(subject.trajectory.t)
    unknown = departure.rounding + (reference.error + 2 * reference.grid_error) * reference.span
    parts = (np.moveaxis(each, 1 if problem.on_grid else -1, 0) for each in (gap, reference.seen))
    for name, own, best in zip(names, *parts, strict=True):
        span = float(np.ptp(best, axis=0).max())
        if (
            span > unknown + 1e-8 * reference.span
            and largest(own) - unknown > _NOTABLE * rtol * span
        ):
            yield (
                f"{name} is off by {largest(own) / span:.0%} of its own range, which is small "
                f"beside the span. To see that, use --rtol {rtol * span / reference.span:.1g}."
            )
