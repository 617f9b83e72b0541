"""The curvature of a path from its nodes, which may be uneven."""

from collections.abc import Callable

import numpy as np


def at_middles(t: np.ndarray, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The velocity and the acceleration in the middle of each inner step, on any nodes."""
    velocity = np.diff(middles(path), axis=0) / np.diff(middles(t))[:, None, None]
    apart = np.diff(middles(middles(t)))[:, None, None]
    return middles(velocity), np.diff(velocity, axis=0) / apart


def curvature_near(
    v: np.ndarray, a: np.ndarray, slowest: float
) -> Callable[[np.ndarray], np.ndarray]:
    """The mean of κ over the bodies' arc length, as a linear function of accelerations near `a`.

    It reads their component along this path's own normal. A norm would count noise as curvature.
    Bodies of one variable each form a single curve. A lone variable has only an acceleration.
    """
    if v[0].size == 1:
        return np.ravel
    shape = (len(v), 1, -1) if v.shape[2] == 1 else v.shape
    v, a = v.reshape(shape), a.reshape(shape)
    speed = np.linalg.norm(v, axis=2, keepdims=True).clip(1e-150)
    normal = a - v * np.sum(a * v / speed**2, axis=2, keepdims=True)
    normal /= np.linalg.norm(normal, axis=2, keepdims=True).clip(1e-150)
    moving = speed > slowest
    weights = moving * normal / speed / speed.sum(axis=1, keepdims=True)
    weights[~moving.any(axis=(1, 2))] = np.nan
    return lambda near: np.sum(weights * near.reshape(shape), axis=(1, 2))


def windowed(t: np.ndarray, values: np.ndarray, width: float) -> np.ndarray:
    """The mean under a triangle that reaches `width` each way, wherever that fits within `t`."""
    weights = (width - np.abs(t[:, None] - t)).clip(0)
    fits = np.minimum(t - t[0], t[-1] - t) >= 0.9 * width
    return np.where(fits, weights @ values / weights.sum(axis=1), np.nan)


def middles(values: np.ndarray) -> np.ndarray:
    return (values[1:] + values[:-1]) / 2
