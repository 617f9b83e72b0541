"""Where data on a grid jumps. There each cell is uniform, and elsewhere the data is smooth."""

import numpy as np

# The harmonic and the arithmetic mean of a step of this fraction differ by only 1e-5.
_LEAST_STEP = 6e-3


def are_jumps(values: np.ndarray) -> np.ndarray:
    """Whether each step along the last axis is far from the mean of the two beside it."""
    steps = bends = np.diff(values)
    if steps.shape[-1] > 2:
        bends = np.pad(np.diff(steps, 2), [(0, 0)] * (steps.ndim - 1) + [(1, 1)], "edge")
    sizes = np.maximum(np.abs(values[..., 1:]), np.abs(values[..., :-1]))
    return (np.abs(bends) > np.abs(steps) / 2) & (np.abs(steps) > _LEAST_STEP * sizes)
