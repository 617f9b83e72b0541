"""The optimum in continuous time, from solves on ever shorter steps.

The scheme is of second order, so two solves with halved steps are combined by Richardson's rule.
The bounds assume only first order: the extrapolant is then off by 2/3 of the solves' difference,
and by no more than its distance from the previous extrapolant.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bridge_numerics.verification.arrays import interpolated, joined, span_of
from bridge_numerics.verification.reference.gauge import gauge_of
from bridge_numerics.verification.reference.reference import Reference
from bridge_numerics.verification.reference.solving.forcing import Forcing
from bridge_numerics.verification.reference.solving.optimiser import Optimiser
from bridge_numerics.verification.subject.space import Minimum
from bridge_numerics.verification.subject.subject import Subject

ARRAYS = ("path", "costate")


@dataclass(frozen=True, eq=False)
class Extrapolant(Reference):
    """`best` is extrapolated from the last two `solves`.

    `unseen` is the part of `time_error` that comes from forcing between the nodes.
    """

    solves: tuple[Minimum, ...] = ()
    unseen: float = 0.0

    @property
    def finest(self) -> Minimum:
        """The solve with the most steps."""
        return self.solves[-1]

    @property
    def coarse(self) -> Minimum:
        """A solve with few steps, which is cheap to repeat on other grids."""
        return self.solves[1] if len(self.solves) > 2 else self.solves[0]


def converge(
    subject: Subject, optimiser: Optimiser, found: Minimum, enough: Callable[[Extrapolant], bool]
) -> Extrapolant:
    """Halve the step from `found` until the reference is good `enough`, or too costly to refine."""
    space, gauge = optimiser.space, gauge_of(subject, found)
    reference = Extrapolant(subject, found, found, gauge, np.inf, solves=(found,))
    forcing = Forcing(space, found.path)
    while 2 * reference.finest.steps <= max(optimiser.most_steps, 2 * found.steps):
        coarse, t = reference.finest, space.times(2 * reference.finest.steps)
        fine = optimiser.polish(*(joined(coarse.t, x, t) for x in (coarse.path, coarse.costate)))
        if fine.failure:
            return replace(reference, failure=f"with {fine.steps} steps, {fine.failure}")
        best = corrected(fine, every_other(fine), coarse, 1 / 3)
        gauge, seen = gauge_of(subject, best), space.observed(best.path)
        change = space.observed(fine.path[::2]) - space.observed(coarse.path)
        bound = 2 / 3 * gauge.norm(coarse.t, change)
        if np.isfinite(reference.time_error):
            bound = min(bound, gauge.norm(t, seen - reference.at(t)))
        else:
            bound += gauge.norm(t, spline_error(t, seen))
        missed = forcing.unseen(fine.steps)
        if space.problem.smoothing is None:
            unseen = gauge.of_each(subject.by_variable(missed[None]))
        else:  # The rates of particles are not in the form that the gauge measures.
            unseen = float(missed.max()) / span_of(best.path)
        solves = (*reference.solves, fine)
        reference = Extrapolant(
            subject, best, fine, gauge, max(bound, unseen), solves=solves, unseen=unseen
        )
        if enough(reference):
            break
    return reference


def spline_error(t: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A spline through all nodes errs by less than a quarter of one through every other node."""
    return (values - interpolated(t[::2], values[::2], t)) / 4


def corrected(base: Minimum, better: Minimum, worse: Minimum, weight: float) -> Minimum:
    """`base` plus `weight` times the difference between two solves on the same nodes."""
    changes = (getattr(better, name) - getattr(worse, name) for name in ARRAYS)
    arrays = {
        name: getattr(base, name) + weight * interpolated(worse.t, change, base.t)
        for name, change in zip(ARRAYS, changes, strict=True)
    }
    return base._replace(**arrays, cost=base.cost + weight * (better.cost - worse.cost))


def every_other(fine: Minimum) -> Minimum:
    """`fine` at every other node."""
    return fine._replace(**{name: getattr(fine, name)[::2] for name in ("t", *ARRAYS)})
