"""The costate that a path implies: the least-squares solution of both equations with x held fixed.

The state equation gives the part of p that the controls feel, and the costate equation the rest.
The user's own costate and control are never read, since they may be wrong while the path is right.
"""

from dataclasses import replace

import numpy as np

from bridge_numerics.verification.reference.residuals.points.banded import Blocks, inverse_of
from bridge_numerics.verification.reference.residuals.points.collocation import Collocation
from bridge_numerics.verification.reference.residuals.points.units import Units

# Gauss-Newton steps. One is exact unless a bound acts or a gain depends on the state.
_MOST_ITERATIONS = 8
# They end once the misfit is above this fraction of the last one, and no unit has changed much.
_STALLED = 0.8
# This fraction of the diagonal is added to it, for a costate that nothing determines.
_RIDGE = 1e-13
# The fractions of a step that are tried, since one may cross an input's bound.
_DAMPINGS = (1.0, 0.5, 0.25, 0.1)


def with_implied_costate(scheme: Collocation, units: Units, x: np.ndarray) -> np.ndarray:
    """z for the states `x` on the scheme's nodes."""
    z = np.concatenate([x, 0 * x], axis=-1)
    for _ in range(_MOST_ITERATIONS):
        scheme = replace(scheme, units=units.of(z))
        residual = _weighted(scheme, z)
        before, step = np.sum(residual**2), _gauss_newton_step(scheme, z, residual)
        for damping in _DAMPINGS:
            if (misfit := np.sum(_weighted(scheme, z + damping * step) ** 2)) < before:
                z = z + damping * step
                break
        if not scheme.bvp.problem.model.inputs or not misfit < _STALLED * before:
            break
    return z


def _weights(scheme: Collocation) -> np.ndarray:
    """With these, the sum of the squares is the mean square of the residual rate over time."""
    return np.sqrt(scheme.t[-1] / scheme.h)


def _weighted(scheme: Collocation, z: np.ndarray) -> np.ndarray:
    residual = scheme.scaled(scheme.residual(z))
    residual[1:] *= _weights(scheme)
    # A heavy terminal weight would magnify the least error in x(T), so the end is left out.
    residual[0] = 0
    if scheme.bvp.problem.terminal_weight is None:
        misses = scheme.bvp.halves(scheme.bvp.misses(z) / scheme.units)[1]
        residual[0, :, scheme.bvp.size :] = np.where(scheme.bvp.pinned, 0, misses)
    return residual


def _gauss_newton_step(scheme: Collocation, z: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The normal equations are block tridiagonal."""
    bvp, d = scheme.bvp, scheme.bvp.size
    before, after, final = (each[..., d:] for each in scheme.derivatives(z))
    before, after = (_weights(scheme)[..., None] * each for each in (before, after))
    diagonal, slope = np.zeros((*z.shape[:2], d, d)), np.zeros((*z.shape[:2], d))
    for nodes, matrices in ((slice(-1), before), (slice(1, None), after)):
        diagonal[nodes] += matrices.mT @ matrices
        slope[nodes] += np.matvec(matrices.mT, residual[1:])
    if bvp.problem.terminal_weight is None:
        diagonal[-1] += final
        slope[-1] += residual[0, :, d:]
    starts, beside = d * np.arange(slope.size // d).reshape(-1, len(z)).T, before.mT @ after
    parts = [
        Blocks(starts, starts, diagonal * (1 + _RIDGE * np.eye(d))),
        Blocks(starts[:-1], starts[1:], beside),
        Blocks(starts[1:], starts[:-1], beside.mT),
    ]
    step = inverse_of(parts, slope.size)(-slope.swapaxes(0, 1).ravel())
    step = step.reshape(-1, len(z), d).swapaxes(0, 1)
    return scheme.units * np.concatenate([0 * step, step], axis=-1)
