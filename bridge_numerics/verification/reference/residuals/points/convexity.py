"""Whether a problem is convex between an extremal and a path, and so has one minimum there.

It is if the dynamics are affine and the costs are convex quadratics, whatever the inputs' bounds
(Mangasarian's condition). Then f and ∂Ψ/∂x are affine in x, with slopes that do not depend on p.
"""

import numpy as np

from bridge_numerics.verification.arrays import middles
from bridge_numerics.verification.reference.residuals.points.extremal import Extremal

# The sizes of the costates that are drawn, in their units. Some meet the bounds and some do not.
_COSTATES = (0.01, 1.0, 100.0)
# A relative difference under this is the error of a Jacobian by differences.
_SAME = 1e-6


def is_convex(extremal: Extremal, x: np.ndarray, radius: float) -> bool:
    """The test, from the extremal to drawn states within `radius` of `x`, on the fine nodes."""
    scheme, z = extremal.fine, extremal.z
    bvp, units, t, d = scheme.bvp, scheme.units, middles(scheme.t), scheme.bvp.size
    slopes = bvp.jacobians(t, middles(z), units)[..., :d]
    final = bvp.final_curvature(z, units)
    if not (_is_semidefinite(-slopes[..., d:, :]) and _is_semidefinite(final)):
        return False
    generator, own = np.random.default_rng(0), bvp.halves(z)[0]
    for size in _COSTATES:
        shift, p = bvp.halves(units * generator.uniform(-1, 1, z.shape))
        ends = [np.concatenate([each, size * p], axis=-1) for each in (own, x + radius * shift)]
        step = bvp.halves((ends[1] - ends[0]) / units)[0]
        rates = [bvp.rates(t, middles(each)) / units for each in ends]
        gradients = [bvp.final_slope(bvp.halves(each[-1])[0]) / units[d:] for each in ends]
        if not _is_affine(rates, slopes, middles(step)):
            return False
        if not _is_affine(gradients, final, step[-1]):
            return False
    return True


def _is_affine(values: list[np.ndarray], slopes: np.ndarray, step: np.ndarray) -> bool:
    before, after = values
    terms = np.abs(before) + np.matvec(np.abs(slopes), np.abs(step))
    return bool((np.abs(after - before - np.matvec(slopes, step)) <= _SAME * terms).all())


def _is_semidefinite(matrices: np.ndarray) -> bool:
    """The units scale the rows and the columns, which keeps the signs of the eigenvalues."""
    if not np.isfinite(matrices).all():
        return False
    values = np.linalg.eigvals(matrices).real
    return bool(values.min() >= -_SAME * values.max())
