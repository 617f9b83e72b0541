"""Values at scattered points, carried to a grid by polyharmonic splines, with a bound on the error.

The interpolant is s(x) = Σ wᵢ |x − xᵢ|⁵ + a polynomial, from SciPy's `RBFInterpolator`. The grid is
cut into tiles, and each solves one system, for all times, on the points in and around it.

The bound has two measured parts. Between the points, it is the distance from a spline of lower
order. At the points, it is how far a spline through the grid's values misses the given ones.
So detail that the grid cannot hold, such as one wrong value, is counted and not smoothed away.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from scipy.interpolate import NdBSpline, RBFInterpolator, make_interp_spline
from scipy.ndimage import maximum_filter
from scipy.spatial import KDTree

from bridge_numerics.problem import Domain

# Kernels with the degrees of their polynomials, best first. The points decide which can be used.
_SPLINES = (("quintic", 4), ("cubic", 3), ("cubic", 2), ("thin_plate_spline", 1), ("linear", 0))
# A tile takes so many points round each of its places, for each axis: about three layers.
_NEIGHBOURS_PER_AXIS = 15
# A tile with more points is halved, since its dense system costs their cube.
_MOST_POINTS = 300
# Points fix a polynomial if its values there have a condition number below this.
_WORST_CONDITION = 1e4
# The degree of the spline through the grid. Between the last centre and a wall, a higher one would
# amplify a mesh's own small errors, and a lower one would not follow a smooth field.
_DEGREE = 2
# A unit of length in which fewer points lie across the box has flattened it.
_FEWEST_ACROSS = 3
# A periodic axis is continued by so many values, over which a spline forgets its end.
_WRAPPED = 6


def isotropic_unit(domain: Domain, points: np.ndarray) -> np.ndarray:
    """The length along each axis in which the distinct `points` are most evenly spread.

    That of the box or of a cell serves if the axes have different units, or the mesh is stretched.
    """

    def evenness(unit: np.ndarray) -> float:
        distances = KDTree(points / unit).query(points / unit, 2)[0][:, 1]
        return float(np.median(distances) * np.prod(unit) ** (1 / len(unit)))

    units = [domain.lengths]
    for unit in (np.full(len(domain.shape), domain.lengths.max()), domain.spacing):
        if resolution(domain, len(points), unit).min() >= _FEWEST_ACROSS:
            units.append(unit)
    return max(units, key=evenness)


def resolution(domain: Domain, count: int, unit: np.ndarray) -> np.ndarray:
    """How many of `count` points lie in a row along each axis, if they are even in this `unit`."""
    sides = domain.lengths / unit
    return sides * (count / np.prod(sides)) ** (1 / len(sides))


def carried(
    domain: Domain,
    points: np.ndarray,
    values: np.ndarray,
    axes: Sequence[np.ndarray],
    unit: np.ndarray,
) -> np.ndarray:
    """`values`, a row for each distinct point, on the grid with these `axes`.

    The result has the shape (2, *grid, columns), for the best spline and for the next.
    """
    places = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    places = (wrapped(domain, places) - domain.lower) / unit
    shifts = product(*((0, -1, 1) if periodic else (0,) for periodic in domain.periodic))
    images = np.concatenate([(points - domain.lower + domain.lengths * x) / unit for x in shifts])
    count = min(_NEIGHBOURS_PER_AXIS * len(axes), len(images))
    near = KDTree(images).query(places, range(1, count + 1))[1]
    found = np.empty((2, len(places), values.shape[1]))
    for tile, used in _tiles(np.arange(len(places)), places, near):
        own = values[used % len(points)]
        offset = own[0]  # Without it, a constant stays exact and round-off scales with the rest.
        splines = [x for x in _SPLINES if _fix_a_polynomial(images[used], x[1])]
        for index, (kernel, degree) in enumerate(splines[:2]):
            spline = RBFInterpolator(images[used], own - offset, kernel=kernel, degree=degree)
            found[index, tile] = offset + spline(places[tile])
        if len(splines) < 2:
            found[1, tile] = found[0, tile] + np.ptp(own, axis=0)
    return found.reshape(2, *map(len, axes), -1)


def error_bound(
    domain: Domain,
    points: np.ndarray,
    values: np.ndarray,
    axes: Sequence[np.ndarray],
    both: np.ndarray,
) -> np.ndarray:
    """The bound for `both[0]`, from `carried`. Here `points` may repeat, with other `values`."""
    # The two splines cross between the points, so their distance is taken over a spacing.
    cells = math.prod(map(len, axes)) / len(np.unique(points, axis=0))
    width = 2 * math.ceil(cells ** (1 / len(axes))) + 1
    bound = maximum_filter(np.abs(both[0] - both[1]), width, axes=range(len(axes)))
    points, lines, indices, nearest = points.copy(), [], [], []
    for axis, line in enumerate(axes):
        index = np.arange(len(line))
        if domain.periodic[axis]:
            length = domain.lengths[axis]
            points[:, axis] = line[0] + (points[:, axis] - line[0]) % length
            count = len(line) - int(np.isclose((line[-1] - line[0]) / length, 1))
            turns, index = np.divmod(np.arange(-_WRAPPED, count + _WRAPPED), count)
            line = line[index] + turns * length
        lines.append(line)
        indices.append(index)
        nearest.append(index[np.searchsorted((line[1:] + line[:-1]) / 2, points[:, axis])])
    continued = both[0][np.ix_(*indices)]
    np.maximum.at(bound, tuple(nearest), np.abs(_spline(lines, continued)(points) - values))
    return bound


def _spline(axes: Sequence[np.ndarray], values: np.ndarray) -> NdBSpline:
    """The tensor-product spline through `values`, whose first axes are a grid's."""
    knots, degrees = [], []
    for axis, line in enumerate(axes):
        spline = make_interp_spline(line, values, min(_DEGREE, len(line) - 1), axis=axis)
        values = np.moveaxis(spline.c, 0, axis)
        knots.append(spline.t)
        degrees.append(spline.k)
    return NdBSpline(tuple(knots), values, tuple(degrees))


def wrapped(domain: Domain, points: np.ndarray) -> np.ndarray:
    """`points` with their periodic coordinates in the box. Its high face becomes its low one."""
    slack = 1e-6 * domain.lengths
    inside = domain.lower + (points - domain.lower + slack) % domain.lengths - slack
    return np.where(domain.periodic, inside, points)


def _tiles(
    rows: np.ndarray, places: np.ndarray, near: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of the `rows` of `places`, each with the points that are `near` any of them."""
    used = np.unique(near[rows])
    if len(used) <= _MOST_POINTS:
        yield rows, used
        return
    along = places[rows, np.ptp(places[rows], axis=0).argmax()]
    for half in np.array_split(rows[np.argsort(along, kind="stable")], 2):
        yield from _tiles(half, places, near)


def _fix_a_polynomial(points: np.ndarray, degree: int) -> bool:
    """Whether `points` determine one of this degree, with as many again to spare."""
    powers = [x for x in product(range(degree + 1), repeat=points.shape[1]) if sum(x) <= degree]
    if len(points) < 2 * len(powers):
        return False
    centred = points - points.mean(axis=0)
    size = np.abs(centred).max(axis=0)
    scaled = centred / np.maximum(size, size.max() / _WORST_CONDITION)
    monomials = np.prod(scaled[:, None] ** np.array(powers), axis=-1)
    return bool(np.linalg.cond(monomials) < _WORST_CONDITION)
