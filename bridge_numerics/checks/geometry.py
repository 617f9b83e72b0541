"""Measures of a path on even nodes. A path is an array with time first."""

import numpy as np
from scipy.interpolate import CubicSpline

from bridge_numerics.lambdify import lambdify_law
from bridge_theory.derivation.laws import curvature, interpolant


def differences(t: np.ndarray, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The velocity and the acceleration at the inner nodes, to second order."""
    dt = t[1] - t[0]
    return (path[2:] - path[:-2]) / (2 * dt), np.diff(path, 2, axis=0) / dt**2


def separation(path: np.ndarray, reference: np.ndarray) -> float:
    """The greatest distance between two paths, over the distance that the first travels."""
    flat = path.reshape(len(path), -1)
    gaps = np.linalg.norm(flat - reference.reshape(flat.shape), axis=1)
    return ratio(gaps.max(), np.linalg.norm(np.diff(flat, axis=0), axis=1).sum())


def bending(places: np.ndarray) -> float:
    """Each body's greatest distance from its chord's line, summed, over the length of all paths.

    `places` is (nodes, bodies, coordinates). A change of speed along a line does not count.
    """
    moved, lengths = places - places[0], np.linalg.norm(np.diff(places, axis=0), axis=2)
    chord = moved[-1] / np.linalg.norm(moved[-1], axis=1, keepdims=True).clip(1e-150)
    across = moved - chord * np.sum(moved * chord, axis=2, keepdims=True)
    return ratio(np.linalg.norm(across, axis=2).max(axis=0).sum(), lengths.sum())


def misfit(measured: np.ndarray, predicted: np.ndarray) -> float:
    """The norm of the difference, over the norm of the prediction."""
    return ratio(np.linalg.norm(measured - predicted), np.linalg.norm(predicted))


def ratio(defect: float | np.floating, size: float | np.floating) -> float:
    """`defect` over `size`. With no size there is nothing to judge by, and NaN fails any check."""
    return float(defect / size) if size > 0 else float("nan")


def paper_interpolant(t: np.ndarray, path: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The paper's (8) between the ends of `path`, for the passive `rate` at each node."""
    gained = CubicSpline(t, rate).antiderivative()(t)
    elapsed = (t - t[0]).reshape(-1, *[1] * (path.ndim - 1))
    formula = lambdify_law(interpolant(), "numpy")
    return formula(elapsed, elapsed[-1], path[0], path[-1], gained, gained[-1])


def straight(t: np.ndarray, path: np.ndarray) -> np.ndarray:
    """The line at constant speed between the ends of `path`."""
    return paper_interpolant(t, path, np.zeros_like(path))


def accelerated(t: np.ndarray, path: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
    """The path between the same ends that has this acceleration at each node."""
    return paper_interpolant(t, path, CubicSpline(t, acceleration).antiderivative()(t))


def curvatures(velocity: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
    """κ, for vectors along the last axis. It is zero where round-off hides it."""
    pairs = ((velocity, velocity), (acceleration, acceleration), (velocity, acceleration))
    vv, aa, va = (np.sum(left * right, axis=-1) for left, right in pairs)
    resolved = vv * aa > va**2
    with np.errstate(invalid="ignore", divide="ignore"):
        kappa = lambdify_law(curvature(), "numpy")(vv, aa, va)
    return np.where(resolved | np.isnan(vv * aa), kappa, 0.0)


def turning(velocity: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
    """κ|v|². The weight keeps a body near rest, where κ diverges, from ruling a sum."""
    return curvatures(velocity, acceleration) * np.sum(velocity**2, axis=-1)
