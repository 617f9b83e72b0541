"""How well a grid resolves the fields on it."""

import numpy as np


def coarseness(fields: np.ndarray) -> float:
    """The mean of sin²(kΔx/2) over the waves that make up the curvature of `fields`, (n, *grid)."""
    second, third = (
        sum(np.sum(np.diff(fields, order, axis) ** 2) for axis in range(1, fields.ndim))
        for order in (2, 3)
    )
    return float(third / (4 * second)) if second else 0.0
