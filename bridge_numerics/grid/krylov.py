"""Steihaug's conjugate gradients: a Newton step within a trust region."""

from typing import NamedTuple

import numpy as np

from bridge_numerics.discretise.grid.probing import Linear
from bridge_numerics.grid.action import dot

SOLVED, AT_EDGE, CONCAVE, UNFINISHED = range(4)

# Added to the Hessian, in units of the preconditioner. It admits a symmetry's zero modes.
_SHIFT = 1e-7


class Step(NamedTuple):
    """A step, the `gain` that the quadratic model predicts, and why the iteration ended.

    `length` is measured in the preconditioner's norm.
    """

    change: np.ndarray
    gain: float
    length: float
    iterations: int
    outcome: int


def newton_step(
    gradient: np.ndarray,
    curvature: Linear,
    precondition: Linear,
    radius: float,
    accuracy: float,
    most: int,
) -> Step:
    """Minimise the quadratic model until its gradient has shrunk by the factor `accuracy`.

    With an infinite `radius`, a direction of negative curvature is returned alone, at unit length.
    """
    change, residual = np.zeros_like(gradient), -gradient
    direction, image = precondition(residual), residual.copy()
    size = first = dot(residual, direction)
    gain, length2, along, span2 = 0.0, 0.0, 0.0, size
    if not size > 0:
        return Step(change, 0.0, 0.0, 0, SOLVED if size == 0 else UNFINISHED)
    for iteration in range(1, most + 1):
        bent = curvature(direction)
        bent += _SHIFT * image
        bend = dot(direction, bent)
        if not np.isfinite(bend):
            break
        if bend <= 0 and radius == np.inf:
            return Step(direction / np.sqrt(span2), -bend / span2 / 2, 1.0, iteration, CONCAVE)
        stride = size / bend if bend > 0 else 0.0
        if bend <= 0 or length2 + stride * (2 * along + stride * span2) >= radius**2:
            stride = (np.sqrt(along**2 + span2 * (radius**2 - length2)) - along) / span2
            gain += stride * size - stride**2 * bend / 2
            outcome = CONCAVE if bend <= 0 else AT_EDGE
            return Step(change + stride * direction, gain, radius, iteration, outcome)
        change += stride * direction
        residual -= stride * bent
        gain += stride * size / 2
        length2 += stride * (2 * along + stride * span2)
        smoothed = precondition(residual)
        previous, size = size, dot(residual, smoothed)
        if size <= accuracy**2 * first:
            return Step(change, gain, np.sqrt(length2), iteration, SOLVED)
        ratio = size / previous
        along, span2 = ratio * (along + stride * span2), size + ratio**2 * span2
        for vector, fresh in ((direction, smoothed), (image, residual)):
            vector *= ratio
            vector += fresh
    return Step(change, gain, np.sqrt(length2), iteration, UNFINISHED)
