"""The costate that a path implies: the least-squares solution of both equations with x held fixed.

The state equation gives the part of p that the controls feel, and the costate equation the rest.
The fit is by the Levenberg-Marquardt method. The user's own costate and control are never read,
since they may be wrong while the path is right.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bridge_numerics.verification.reference.residuals.points.banded import Blocks, inverse_of
from bridge_numerics.verification.reference.residuals.points.collocation import Collocation
from bridge_numerics.verification.reference.residuals.points.units import Units

# One step is exact, unless an input has a bound or a gain that depends on the state.
_MOST_ITERATIONS = 12
# The fit has settled once a step leaves more than this fraction of the misfit.
_SETTLED = 0.95
# It is repeated, with other weights, if a unit has grown by this factor.
_SAME_UNIT = 10
# The weights on a step's mean square that are tried. The first only fixes what nothing else does.
_DAMPINGS = 10.0 ** np.array([-12, -8, -6, -4, -2, 0])


class Implied(NamedTuple):
    """`z` holds the path and its costate. `settled` says whether the fit converged."""

    z: np.ndarray
    settled: bool


def implied(units: Units, t: np.ndarray, x: np.ndarray, p: np.ndarray | float = 0) -> Implied:
    """Fit a costate to the states `x` on the nodes `t`, starting from `p`."""
    z = np.concatenate([x, p + 0 * x], axis=-1)
    for _ in range(_MOST_ITERATIONS):
        # A smaller unit for p would let the costate equation outweigh the path.
        scheme = Collocation(units.bvp, t, units.of(z, least_costate=1.0))
        before, step = misfit(scheme, z), _damped_steps(scheme, z)
        trials = (z + step(damping) for damping in _DAMPINGS)
        z = next((trial for trial in trials if misfit(scheme, trial) < before), z)
        same_units = (units.of(z) < _SAME_UNIT * scheme.units).all()
        exact = same_units and not units.bvp.problem.model.inputs
        if exact or not misfit(scheme, z) < _SETTLED * before:
            return Implied(z, True)
    return Implied(z, False)


def misfit(scheme: Collocation, z: np.ndarray) -> float:
    """The mean square over time of the residual rates, plus the square of that of p(T)."""
    return float(np.sum(_weighted(scheme, z) ** 2))


def _step_weights(scheme: Collocation) -> np.ndarray:
    return np.sqrt(scheme.t[-1] / scheme.h)


def _end_weights(scheme: Collocation) -> np.ndarray:
    """A heavy terminal weight magnifies the least error in x(T), so its condition counts less."""
    bvp, (x_units, p_units) = scheme.bvp, scheme.bvp.halves(scheme.units)
    stiffness = (bvp.problem.terminal_weight or 0) * x_units / p_units
    return ~bvp.pinned / (1 + stiffness)


def _weighted(scheme: Collocation, z: np.ndarray) -> np.ndarray:
    residual = scheme.scaled(scheme.residual(z))
    initial, final = scheme.bvp.halves(residual[0])
    initial[:] = 0
    final *= _end_weights(scheme)
    residual[1:] *= _step_weights(scheme)
    return residual


def _damped_steps(scheme: Collocation, z: np.ndarray) -> Callable[[float], np.ndarray]:
    """The step for each damping. The normal equations are block tridiagonal."""
    residual, d = _weighted(scheme, z), scheme.bvp.size
    before, after = (
        _step_weights(scheme)[..., None] * each[..., d:] for each in scheme.derivatives(z)[:2]
    )
    diagonal, slope = np.zeros((*z.shape[:2], d, d)), np.zeros((*z.shape[:2], d))
    for nodes, matrices in ((slice(-1), before), (slice(1, None), after)):
        diagonal[nodes] += matrices.mT @ matrices
        slope[nodes] += np.matvec(matrices.mT, residual[1:])
    diagonal[-1] += _end_weights(scheme)[..., None] ** 2 * np.eye(d)
    slope[-1] += _end_weights(scheme) * residual[0, :, d:]
    starts, beside = d * np.arange(slope.size // d).reshape(-1, len(z)).T, before.mT @ after
    fractions = np.gradient(scheme.t)[:, None, None, None] / scheme.t[-1]

    def step(damping: float) -> np.ndarray:
        parts = [
            Blocks(starts, starts, diagonal + damping * fractions * np.eye(d)),
            Blocks(starts[:-1], starts[1:], beside),
            Blocks(starts[1:], starts[:-1], beside.mT),
        ]
        found = inverse_of(parts, slope.size)(-slope.swapaxes(0, 1).ravel())
        found = found.reshape(-1, len(z), d).swapaxes(0, 1)
        return scheme.units * np.concatenate([0 * found, found], axis=-1)

    return step
