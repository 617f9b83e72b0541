"""A user's own control and costate, compared with the optimum's."""

from typing import NamedTuple

import numpy as np

from bridge_numerics.verification.arrays import accumulated, interpolated, joined, largest, middles
from bridge_numerics.verification.departure import Departure
from bridge_numerics.verification.space import RIGHT
from bridge_theory.errors import InputError


class Comparison(NamedTuple):
    """`given` and `right` on the reference's nodes, with any part that has no consequence removed.

    `whole` is the given array with nothing removed. Differences are measured in `unit`.
    """

    t: np.ndarray
    given: np.ndarray
    right: np.ndarray
    whole: np.ndarray
    unit: float

    def defect(self, right: np.ndarray | None = None) -> float:
        """The largest error in the integral over time, which staggered steps barely change."""
        gap = self.given - (self.right if right is None else right)
        return largest(accumulated(self.t, middles(gap))) / self.unit


def compare(departure: Departure, name: str) -> Comparison | str:
    """The best reading of the array `name`, or the reason why there is none."""
    space, best, trajectory = (
        departure.space,
        departure.reference.best,
        departure.subject.trajectory,
    )
    if name not in trajectory.optional:
        return f"no {name} was given"
    if name == "costate" and space.why_no_costate and space.problem.on_grid:
        return space.why_no_costate
    forms = [best.costate] if name == "costate" else space.controls(best.path, best.costate)
    found = []
    for right in forms:
        try:
            given = trajectory.extra(name, right.shape[1:])
        except InputError:
            if not space.problem.on_grid:
                raise
            continue
        assert given is not None
        found += [_aligned(departure, name, *pair, right) for pair in _timings(trajectory.t, given)]
    if not found:
        shape = [len(trajectory.t), *forms[0].shape[1:]]
        return f"{name} is not at the cell centres, with shape {shape}"
    return min(found, key=lambda each: each.defect())


def _timings(t: np.ndarray, given: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Values may belong to the times, or to the steps, perhaps with one row as padding."""
    if len(given) < len(t):
        return [(middles(t), given), (t[:-1], given), (t[1:], given)]
    return [(t, given), (middles(t), given[:-1]), (middles(t), given[1:])]


def _aligned(
    departure: Departure, name: str, t: np.ndarray, given: np.ndarray, right: np.ndarray
) -> Comparison:
    space, nodes, path = departure.space, departure.t, departure.base
    gap = given - interpolated(nodes, right, t)
    whole = right + (joined(t, gap, nodes) if len(t) > 1 else gap)
    seen, wanted = (space.visible(name, path, values) for values in (whole, right))
    unit = largest(accumulated(nodes, middles(np.abs(wanted))))
    # Where the physics does nearly all the work, the unit is the control that would cross the span.
    moved = largest(
        accumulated(
            nodes, middles(np.abs(space.effect(path, departure.reference.best.costate, RIGHT)))
        )
    )
    unit = unit * max(1, departure.span / moved) if moved > 0 else departure.span
    return Comparison(nodes, seen, wanted, whole, unit)
