"""The points of a box at which fields are evaluated, and the weights that integrate over them."""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bridge_theory.checking.reference.graph import RADIAL_AXIS, Side

# Where a point stands in its cell. No simple fraction, at which a model may have a kink or a pole.
_OFFSET = 0.5772156649
# The fraction of the box by which a point is moved off a wall on which the model is singular.
_INWARD = 0.11
# Two places are the same within this fraction of the box, which is far above round-off.
_SAME_PLACE = 1e-8


class Interval(NamedTuple):
    """The domain along one coordinate. A radius stands for a sphere with this many `angles`."""

    low: float
    high: float
    periodic: bool
    angles: int = 0

    @property
    def reaches_axis(self) -> bool:
        """Whether it is a radius that starts at zero, where there is no wall."""
        return self.angles > 0 and self.low == 0

    def weight(self, place: np.ndarray) -> np.ndarray:
        """The area of the sphere of that radius, or 1 along a straight axis."""
        if not self.angles:
            return np.ones_like(place)
        return self.unit_area * place**self.angles

    @property
    def unit_area(self) -> float:
        """The area of the unit sphere."""
        half = (self.angles + 1) / 2
        return 2 * math.pi**half / math.gamma(half)

    @property
    def length(self) -> float:
        """The distance between its ends."""
        return self.high - self.low


class Points:
    """A tensor grid with `counts` points along the axes, and then its projection on each wall.

    With `gauss` the weights are a true quadrature: Gauss-Legendre between walls and the trapezoidal
    rule along a periodic axis, where the count must be odd. Otherwise they are only some measure
    of the right volume, which is enough to compare two formulas under the same integral sign.
    The `weights` hold the measure of a round domain, and the `rules` of each axis do not.
    """

    def __init__(
        self, box: Sequence[Interval] = (), counts: Sequence[int] = (), gauss: bool = False
    ) -> None:
        self.box = tuple(box)
        self.rules = [_rule(*each, gauss) for each in zip(box, counts, strict=True)]
        walled = [axis for axis, each in enumerate(box, 1) if not each.periodic]
        self.sides = [Side(axis, end) for axis in walled for end in (0, 1)]
        if box and box[0].reaches_axis:
            self.sides.remove(Side(RADIAL_AXIS, 0))
        self.moved: list[Side] = []
        self.regions: dict[Side | None, slice] = {}
        places: list[list[float]] = []
        weights: list[float] = []
        for side in (None, *self.sides):
            rules, start = list(self.rules), len(places)
            if side is not None:
                rules[side.axis - 1] = [(box[side.axis - 1][side.end], 1.0)]
            for chosen in itertools.product(*rules):
                places.append([x for x, _ in chosen])
                weights.append(float(np.prod([weight for _, weight in chosen])))
            self.regions[side] = slice(start, len(places))
        self.places = np.array(places).reshape(len(places), len(box)).T
        self.weights = np.array(weights) * (box[0].weight(self.places[0]) if box else 1.0)

    def __len__(self) -> int:
        return len(self.weights)

    def alone(self, index: int) -> "Points":
        """One of the points, with no integrals."""
        found = copy.copy(self)
        found.places, found.weights, found.regions = self.places[:, [index]], np.ones(1), {}
        return found

    def move_inward(self, side: Side) -> None:
        """Move the points of one wall a little into the domain, away from a singularity."""
        length = self.box[side.axis - 1].length
        self.places[side.axis - 1, self.regions[side]] -= side.sign * _INWARD * length
        self.moved.append(side)

    def displacements(self, side: Side | None) -> np.ndarray:
        """x − x′ to the nearest image, by coordinate, by point x and by point x′ of one region."""
        return self._wrapped(self.places[:, :, None] - self.places[:, None, self.regions[side]])

    def nearest(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index of the point nearest to each `place`, and whether it is that very place."""
        gaps = self._wrapped(np.moveaxis(place[..., None, :] - self.places.T, -1, 0))
        distance = sum(abs(gap) / each.length for gap, each in zip(gaps, self.box, strict=True))
        return np.argmin(distance, axis=-1), np.min(distance, axis=-1) < _SAME_PLACE

    def _wrapped(self, gaps: np.ndarray) -> np.ndarray:
        for gap, each in zip(gaps, self.box, strict=True):
            if each.periodic:
                gap -= each.length * np.round(gap / each.length)
        return gaps


def _rule(interval: Interval, count: int, gauss: bool) -> list[tuple[float, float]]:
    fractions, weights = (np.arange(count) + _OFFSET) / count, np.full(count, 1 / count)
    if gauss and not interval.periodic:
        nodes, weights = np.polynomial.legendre.leggauss(count)
        fractions, weights = (nodes + 1) / 2, weights / 2
    places = interval.low + interval.length * fractions
    return list(zip(places.tolist(), (interval.length * weights).tolist(), strict=True))
