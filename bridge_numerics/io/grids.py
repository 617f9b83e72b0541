"""Where solvers keep a field's values, and interpolation from one such grid to another.

Evenly spaced values have a Fourier series, or between walls a cosine series. Any others, and those
with a slope at a wall, get a quintic spline. The error is estimated by a second interpolant.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np

from bridge_numerics.io.shapes import rounding
from bridge_numerics.problem import Domain
from bridge_theory.errors import InputError, suggestion

Points = tuple[np.ndarray, ...]

# The places of n values, as shares of an axis.
CONVENTIONS: dict[str, Callable[[int], np.ndarray]] = {
    "centres": lambda n: (np.arange(n) + 0.5) / n,
    "fft": lambda n: np.arange(n) / n,
    "nodes": lambda n: np.linspace(0, 1, n),
    "right": lambda n: np.arange(1, n + 1) / n,
    "interior": lambda n: np.arange(1, n + 1) / (n + 1),
    "chebyshev": lambda n: (1 - np.cos(np.pi * np.linspace(0, 1, n))) / 2,
    "chebyshev-roots": lambda n: (1 - np.cos(np.pi * (np.arange(n) + 0.5) / n)) / 2,
}
_PERIODIC = ("centres", "fft", "nodes", "right")
# A slope at a wall is a kink to the cosine series. It errs there by this many times the upper
# quarter of its modes. Values that a spline misses by this share of their range have no slope.
_KINK, _ROUGH = 12.0, 0.05


def conventions(domain: Domain, stated: str | None) -> Iterator[tuple[str, ...]]:
    """The name of a convention for each axis: the `stated` ones, or each usual combination."""
    axes = range(len(domain.shape))
    if stated is None:
        pairs = product(_PERIODIC, CONVENTIONS)
        yield from dict.fromkeys(tuple(x[not domain.periodic[n]] for n in axes) for x in pairs)
        return
    names = [name.strip().lower().replace("centers", "centres") for name in stated.split(",")]
    for name in names:
        if name not in CONVENTIONS:
            raise InputError(f"grid: unknown value {name!r}. {suggestion(name, list(CONVENTIONS))}")
    if len(names) not in (1, len(axes)):
        raise InputError(f"grid: names {len(names)} conventions. Give one, or one for each axis.")
    yield tuple(names * (len(axes) // len(names)))


def places(domain: Domain, axis: int, convention: str, count: int) -> np.ndarray:
    """The coordinates of `count` values along an axis."""
    return domain.lower[axis] + domain.lengths[axis] * CONVENTIONS[convention](count)


def checked(domain: Domain, axis: int, name: str, given: np.ndarray) -> np.ndarray:
    """A file's coordinates, with their rounding undone if they follow a convention."""
    points = given.squeeze()
    if points.ndim != 1 or len(np.unique(points)) < points.size:
        raise InputError(
            f"{name} has shape {list(given.shape)}, and is no list of distinct places. Save the "
            "axes of a grid, or points as (N, axes) with each field as (times, N)."
        )
    slack = _slack(domain, axis, points, points.size)
    for convention in CONVENTIONS:
        exact = places(domain, axis, convention, points.size)[np.argsort(np.argsort(points))]
        if np.abs(points - exact).max() <= slack:
            return exact
    require_inside(domain, axis, name, points, points.size)
    return points


def require_inside(domain: Domain, axis: int, name: str, points: np.ndarray, across: float) -> None:
    """Refuse coordinates beyond the box. About `across` of them lie in a row along this axis."""
    (low, high), slack = domain.bounds[axis], _slack(domain, axis, points, across)
    inside = low - slack <= points.min() and points.max() <= high + slack
    if not inside and not (domain.periodic[axis] and np.ptp(points) <= high - low + slack):
        raise InputError(
            f"{name} runs from {points.min():.12g} to {points.max():.12g}, outside the "
            f"problem's {low:.12g} to {high:.12g}. Drop ghost cells, or change domain.bounds."
        )


def _slack(domain: Domain, axis: int, points: np.ndarray, across: float) -> float:
    """How far rounding may have moved a coordinate."""
    length = domain.lengths[axis]
    return 1e-6 * length + min(1.001 * rounding(points, 0) or 5e-5, 0.1 * length / across)


def resampled(
    values: np.ndarray, source: Sequence[np.ndarray], target: Sequence[np.ndarray], domain: Domain
) -> tuple[np.ndarray, float]:
    """`values`, whose last axes lie at the ascending `source`, at `target`, and the error."""
    error, first = 0.0, values.ndim - len(source)
    for axis, (old, new) in enumerate(zip(source, target, strict=True)):
        if old.shape != new.shape or not np.allclose(old, new, 0, 1e-12 * domain.lengths[axis]):
            line, own = _along(np.moveaxis(values, first + axis, -1), old, new, domain, axis)
            values, error = np.moveaxis(line, -1, first + axis), error + own
    return values, error


def series(
    line: np.ndarray, old: np.ndarray, new: np.ndarray, domain: Domain, axis: int, above: float = 0
) -> np.ndarray:
    """The series through the last axis of `line`, from the share `above` of its highest mode up.

    Between walls, `old` must be cell centres.
    """
    period = domain.lengths[axis]
    if not domain.periodic[axis]:
        line, period = np.concatenate([line, line[..., ::-1]], axis=-1), 2 * period
    count, modes = line.shape[-1], np.fft.rfft(line)
    k = np.arange(modes.shape[-1])
    weights = np.where((k == 0) | (2 * k == count), 1, 2) * (2 * k >= above * count) / count
    return ((weights * modes) @ np.exp(2j * np.pi * np.outer(k, new - old[0]) / period)).real


def _along(
    line: np.ndarray, old: np.ndarray, new: np.ndarray, domain: Domain, axis: int
) -> tuple[np.ndarray, float]:
    from scipy.interpolate import make_interp_spline

    length, periodic = domain.lengths[axis], domain.periodic[axis]
    if periodic and np.isclose(old[-1] - old[0], length):
        line, old = line[..., :-1], old[:-1]
    knots, values, at = old, line, new
    if periodic:
        knots, values = np.r_[old - length, old, old + length], np.tile(line, 3)
        at = old[0] + (new - old[0]) % length
    fine, coarse = (
        make_interp_spline(knots, values, max(min(order, len(knots) - less), 0), axis=-1)(at)
        for order, less in ((5, 1), (3, 2))
    )
    error = np.abs(fine - coarse).max()
    if periodic and np.allclose(np.diff(old), length / len(old)):
        whole = series(line, old, new, domain, axis)
        return whole, np.abs(whole - fine).max()
    if not periodic and np.allclose(old, places(domain, axis, "centres", len(old))):
        tail = np.abs(series(line, old, new, domain, axis, above=0.75)).max()
        rough = error > _ROUGH * np.ptp(line)
        if (own := tail * (1 if rough else _KINK)) < error:
            return series(line, old, new, domain, axis), own
    return fine, error
