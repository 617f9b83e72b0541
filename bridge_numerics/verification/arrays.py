"""Interpolation, quadrature and norms of arrays with time first."""

import numpy as np
from scipy.interpolate import CubicSpline


def interpolated(t: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """A cubic spline through `values`, held at its ends outside `t`."""
    if len(t) == len(at) and np.allclose(t, at, rtol=1e-13, atol=0):
        return values.copy()
    at = np.clip(at, t[0], t[-1])
    if values[0].size <= len(t):
        return CubicSpline(t, values, axis=0)(at)
    # The spline is linear in its values, so a large field needs no coefficients of its own.
    return np.tensordot(CubicSpline(t, np.eye(len(t)))(at), values, 1)


def joined(t: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Straight lines through `values`, which unlike a spline never overshoot."""
    place = np.interp(at, t, np.arange(len(t)))
    before = np.minimum(place.astype(int), len(t) - 2)
    return values[before] + column(place - before, values) * (values[before + 1] - values[before])


def column(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """One number for each row, shaped to multiply `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def middles(values: np.ndarray) -> np.ndarray:
    """The means of neighbouring rows."""
    return (values[1:] + values[:-1]) / 2


def accumulated(t: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The integral up to each node of `rates`, which are given on the steps."""
    sums = np.cumsum(column(np.diff(t), rates) * rates, axis=0)
    return np.concatenate([np.zeros_like(sums[:1]), sums])


def spread_rows(count: int, most: int) -> np.ndarray:
    """The indices of at most `most` of `count` rows, spread evenly from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def largest(values: np.ndarray) -> float:
    """The maximum norm."""
    return float(np.abs(values).max())


def span_of(path: np.ndarray) -> float:
    """The widest range that any one value sweeps. A path at rest is measured by its size."""
    span, size = float(np.ptp(path, axis=0).max()), largest(path)
    # Under 1e-12 a path is round-off about zero, unless it starts there: then its units are small.
    moves = span > 1e-8 * size and (size > 1e-12 or largest(path[0]) > 1e-2 * size)
    return span if moves else max(size, 1.0)


def norms(t: np.ndarray, values: np.ndarray, grid: tuple[int, ...] = ()) -> np.ndarray:
    """The root mean square over time and the `grid`'s axes, which keep the length 1."""
    squares = np.mean(values**2, axis=grid, keepdims=True)
    mean = np.trapezoid(squares, t, axis=0) / np.ptp(t) if len(t) > 1 else squares[0]
    return np.sqrt(mean)[None]
