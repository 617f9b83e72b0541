"""The Radau IIA scheme with three points: of fifth order, and L-stable.

On each step the state is the cubic through the step's first node and its three points, of which
the last is the next node.
"""

import numpy as np
from numpy.polynomial import polynomial

# The points, as fractions of a step, and the weights of the quadrature on them.
POINTS = np.array([(4 - np.sqrt(6)) / 10, (4 + np.sqrt(6)) / 10, 1.0])
WEIGHTS = np.array([(16 - np.sqrt(6)) / 36, (16 + np.sqrt(6)) / 36, 1 / 9])
STAGES = len(POINTS)
# A column of coefficients for each Lagrange polynomial, the first node's first.
_LAGRANGE = np.linalg.inv(polynomial.polyvander(np.append(0, POINTS), STAGES))
# The slope at each point (rows) of each Lagrange polynomial (columns).
SLOPES = polynomial.polyval(POINTS, polynomial.polyder(_LAGRANGE)).T
# The weights of a step's two nodes at each point, for a control that is linear between them.
LINEAR = np.column_stack([1 - POINTS, POINTS])


def point_times(times: np.ndarray) -> np.ndarray:
    """The times of the points, (steps, 3)."""
    return times[:-1, None] + np.outer(np.diff(times), POINTS)


def state_at(
    times: np.ndarray, first: np.ndarray, stages: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """The cubics through the state `first` and the `stages`, (steps, 3, d), at the times `at`."""
    starts = np.vstack([first, stages[:-1, -1]])
    values = np.concatenate([starts[:, None], stages], axis=1)
    step = np.clip(np.searchsorted(times, at) - 1, 0, len(stages) - 1)
    weights = polynomial.polyval((at - times[step]) / np.diff(times)[step], _LAGRANGE)
    return np.einsum("jn,njd->nd", weights, values[step])
