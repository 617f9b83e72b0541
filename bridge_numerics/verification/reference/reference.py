"""The continuum optimum near a path, with a measured bound on its own error.

The scheme is of second order, so two solves with halved steps are combined by Richardson's rule.
The bounds assume only first order: the extrapolant is then off by 2/3 of the solves' difference,
and by no more than its distance from the previous extrapolant.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bridge_numerics.verification.arrays import interpolated, joined, largest, span_of
from bridge_numerics.verification.reference.solving.forcing import Forcing
from bridge_numerics.verification.subject.space import Minimum, PathSpace

ARRAYS = ("path", "costate")
# A motion is the grid's own if less than this share of it survives in the continuum.
_SURVIVING = 0.1


@dataclass(frozen=True, eq=False)
class Reference:
    """`best` is the extrapolant of the last of the `solves`. Errors are shares of the span.

    `grid_error` is how far the optimum on the problem's own grid is from the continuum's.
    `unseen` is the part of `time_error` that comes from forcing between the nodes. If `best` is a
    closed form, `method` says how it was derived, and `exact` holds it at the user's own points.
    An optimum that is `at_rest` moves only by the grid's error, and is measured by its size.
    """

    space: PathSpace
    best: Minimum
    solves: tuple[Minimum, ...]
    time_error: float
    space_error: float = 0.0
    grid_error: float = 0.0
    failure: str = ""
    unseen: float = 0.0
    method: str = ""
    exact: np.ndarray | None = None
    at_rest: bool = False

    @property
    def finest(self) -> Minimum:
        """The solve with the most steps."""
        return self.solves[-1]

    @property
    def coarse(self) -> Minimum:
        """A solve with few steps, which is cheap to repeat on other grids."""
        return self.solves[len(self.solves) > 2]

    @property
    def lesser(self) -> Minimum:
        """The same optimum less accurately, so that the difference bounds the error in time."""
        if not self.method:
            return self.finest
        half, t = _every_other(self.best), self.best.t
        return self.best._replace(
            path=interpolated(half.t, half.path, t), costate=interpolated(half.t, half.costate, t)
        )

    @property
    def error(self) -> float:
        """The bound on the reference's distance from the continuum optimum."""
        return self.time_error + self.space_error

    @cached_property
    def seen(self) -> np.ndarray:
        """The path, in the form that the user gave."""
        return self.space.observed(self.best.path) if self.exact is None else self.exact

    @cached_property
    def span(self) -> float:
        """The unit of all distances."""
        return largest(self.seen) if self.at_rest else span_of(self.seen)

    def in_the_limit(self, best: Minimum, space_error: float, grid_error: float) -> "Reference":
        """The continuum's optimum `best`, given its errors in the units of the state.

        The `grid_error` was measured on the steps of `coarse`, and shares their relative error.
        """
        coarse = interpolated(self.coarse.t, self.coarse.path, self.best.t)
        unsure = grid_error * min(1.0, largest(coarse - self.best.path) / self.span)
        surviving = (span_of(best.path) - unsure) / self.span
        at_rest = surviving < _SURVIVING and grid_error > self.span / 2
        limit = replace(self, best=best, at_rest=at_rest)
        return replace(
            limit,
            time_error=self.time_error * self.span / limit.span,
            unseen=self.unseen * self.span / limit.span,
            space_error=(space_error + unsure) / limit.span,
            grid_error=grid_error / limit.span,
        )

    def at(self, t: np.ndarray) -> np.ndarray:
        """The states at the times `t`."""
        return interpolated(self.best.t, self.seen, t)

    def distance(self, t: np.ndarray, state: np.ndarray) -> float:
        """The largest departure of any value at any of the times."""
        return largest(state - self.at(t)) / self.span


def converge(space: PathSpace, found: Minimum, enough: Callable[[Reference], bool]) -> Reference:
    """Halve the step from `found` until the reference is good `enough`, or too costly to refine."""
    reference = Reference(space, found, (found,), np.inf)
    forcing = Forcing(space, found.path)
    while 2 * reference.finest.steps <= max(space.most_steps, 2 * found.steps):
        coarse = reference.finest
        t = space.times(2 * coarse.steps)
        fine = space.polish(*(joined(coarse.t, x, t) for x in (coarse.path, coarse.costate)))
        if fine.failure:
            return replace(reference, failure=f"with {fine.steps} steps, {fine.failure}")
        best = corrected(fine, _every_other(fine), coarse, 1 / 3)
        seen, was = space.observed(best.path), reference.at(t)
        bound = 2 / 3 * largest(space.observed(fine.path[::2]) - space.observed(coarse.path))
        if np.isfinite(reference.time_error):
            bound = min(bound, largest(seen - was))
        else:  # The spline between the nodes errs too, by less than one through every other node.
            bound += largest(seen - interpolated(t[::2], seen[::2], t)) / 4
        unseen = forcing.unseen(fine.steps) / span_of(best.path)
        error = max(bound / span_of(seen), unseen)
        reference = Reference(space, best, (*reference.solves, fine), error, unseen=unseen)
        if enough(reference):
            break
    return reference


def corrected(base: Minimum, better: Minimum, worse: Minimum, weight: float) -> Minimum:
    """`base` plus `weight` times the difference between two solves on the same nodes."""
    changes = (getattr(better, name) - getattr(worse, name) for name in ARRAYS)
    arrays = {
        name: getattr(base, name) + weight * interpolated(worse.t, change, base.t)
        for name, change in zip(ARRAYS, changes, strict=True)
    }
    return base._replace(**arrays, cost=base.cost + weight * (better.cost - worse.cost))


def _every_other(fine: Minimum) -> Minimum:
    return fine._replace(**{name: getattr(fine, name)[::2] for name in ("t", *ARRAYS)})
