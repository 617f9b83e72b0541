"""Series for a field: of Legendre polynomials between walls, and of waves along a periodic axis.

Along a radius that starts on the axis the polynomials are the even ones, so the field is smooth.
"""

import math
from collections.abc import Sequence

import numpy as np

from bridge_theory.checking.reference import (
    Points,
    jets,
)
from bridge_theory.models import Wall

# The terms of a series between walls: enough for a flat shape, and at most.
_FEWEST_TERMS, _MOST_TERMS = 7, 13
# The slopes of an odd and an even shape on [−1, 1], whose first and third derivatives end at zero.
_FLAT_SLOPES = ([5 / 4, 0, -6 / 4, 0, 1 / 4], [0, 7 / 2, 0, -10 / 2, 0, 3 / 2])


def _term_count(points: Points, axis: int) -> int:
    if not points.sides:
        return 3
    return min(max(len(points.rules[axis]), _FEWEST_TERMS), _MOST_TERMS)


def first_shapes(points: Points, walls: Sequence[Wall]) -> tuple[np.ndarray, np.ndarray]:
    """The series of the few shapes that a drawn field starts from, and the order of each.

    Between walls that state nothing they are flat, and so most often fit as they are.
    """
    found: np.ndarray = np.ones((1, 1))
    orders = np.zeros(1)
    for axis, interval in enumerate(points.box):
        shapes = np.eye(3, _term_count(points, axis))
        if (
            not interval.periodic
            and not interval.reaches_axis
            and all(x.axis != axis for x in walls)
        ):
            for row, slope in zip(shapes[1:], _FLAT_SLOPES, strict=True):
                series = np.polynomial.legendre.poly2leg(np.polynomial.polynomial.polyint(slope))
                row[: len(series)] = series
        found, orders = np.kron(found, shapes), np.add.outer(orders, [0, 1, 2]).ravel()
    return found[orders <= 2][1:], orders[orders <= 2][1:]


def basis(points: Points, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The jet of each product of terms, by coefficient, product and point, and its degree."""
    powers = jets.powers(len(points.box), order)
    found, degrees = np.ones((len(powers), 1, len(points))), np.zeros(1)
    for axis, (interval, places) in enumerate(zip(points.box, points.places, strict=True)):
        count = _term_count(points, axis)
        terms, fractions = np.arange(count), (places - interval.low) / interval.length
        slopes = []
        for n in range(order + 1):
            if interval.periodic:
                numbers = 2 * np.pi * ((terms[:, None] + 1) // 2)
                turns = (n + (terms[:, None] % 2)) * np.pi / 2
                slope = numbers**n * np.cos(numbers * fractions + turns)
            elif interval.reaches_axis:
                series = np.polynomial.legendre.legder(np.eye(2 * count)[:, ::2], n)
                slope = np.polynomial.legendre.legval(fractions, series)
            else:
                series = np.polynomial.legendre.legder(np.eye(count), n, 2)
                slope = np.polynomial.legendre.legval(2 * fractions - 1, series)
            slopes.append(slope / interval.length**n / math.factorial(n))
        found = found[:, :, None] * np.array(slopes)[powers[:, axis], None]
        found = found.reshape(len(powers), -1, len(points))
        degrees = np.add.outer(
            degrees, 2 * ((terms + 1) // 2) if interval.periodic else terms
        ).ravel()
    return found, degrees
