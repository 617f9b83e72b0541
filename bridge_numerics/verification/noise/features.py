"""Test functions φ(t, x), against which a residual with no conditional mean must average to zero.

In time they are constant on a few intervals. In the state they are low polynomials, orthonormal
over the paths at each time, so the squares of the averages add up to the mean square of the
residual's conditional mean (Parseval's identity).
"""

import numpy as np

# The functions of one coordinate are followed by the coordinates at these offsets from it.
_NEIGHBOURS = (1, -1, 2, -2)
# Powers are taken of tanh(z/2), in standard deviations z, so that no rare path dominates.
_SATURATION = 2.0
# This is added to the unit Gram matrix, so that a function that repeats another vanishes.
_RIDGE = 1e-6
# A spread under this fraction of a coordinate's size is round-off.
_ROUND_OFF = 1e-11


def standardised(y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates (paths, m) in standard deviations from their mean, and 1 over each deviation."""
    mean = weights @ y
    deviation = np.sqrt(weights @ (y - mean) ** 2)
    factor = 1 / np.where(deviation > _ROUND_OFF * np.abs(mean), deviation, np.inf)
    return (y - mean) * factor, factor


def features(y: np.ndarray, weights: np.ndarray, nonlinear: bool = True) -> np.ndarray:
    """Orthonormal functions for each coordinate, (m, functions, paths): 1, z, z², z³ and others."""
    z = standardised(y, weights)[0].T
    offsets = dict.fromkeys(k % len(z) for k in _NEIGHBOURS if k % len(z))
    rows = [np.ones_like(z), z]
    if nonlinear:
        bounded = _SATURATION * np.tanh(z / _SATURATION)
        rows += [bounded * bounded, bounded * bounded * bounded]
        if offsets:
            rows.append(bounded * np.roll(bounded, 1, axis=0))
    raw = np.stack(rows + [np.roll(z, k, axis=0) for k in offsets], axis=1)
    gram = (raw * weights) @ raw.mT
    gram[:, 1:, 1:] += _RIDGE * np.eye(gram.shape[1] - 1)
    return np.linalg.inv(np.linalg.cholesky(gram)) @ raw


def fitted(values: np.ndarray, basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The least-squares estimate of the conditional mean of `values`, (paths, m)."""
    coefficients = basis @ (weights * values.T)[..., None]
    return (coefficients.mT @ basis)[:, 0].T
