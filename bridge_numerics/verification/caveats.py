"""What a pass could hide: a variable of small range, and a control that chatters."""

from collections.abc import Iterator

import numpy as np

from bridge_numerics.verification.arrays import largest
from bridge_numerics.verification.control_comparison import Comparison
from bridge_numerics.verification.departure import Departure
from bridge_numerics.verification.trajectory import unknown_names

_NOTABLE, _CHATTER = 10.0, 1.5


def hidden_faults(departure: Departure, rtol: float, control: Comparison | None) -> Iterator[str]:
    """A note for each fault that the distance and the control's integral are too coarse to show."""
    yield from _small_variables(departure, rtol)
    if control is not None:
        given, right = (np.sum(values**2) for values in (control.given, control.right))
        swing = largest(control.given - control.right) * control.t[-1]
        if given > _CHATTER * right and swing > control.unit:
            yield (
                "The control is right on average, but chatters about the optimum's, and so costs "
                "far more than its path needs."
            )


def _small_variables(departure: Departure, rtol: float) -> Iterator[str]:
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
