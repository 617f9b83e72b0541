"""Whether an extremal is a strict local minimum, by Jacobi's condition.

The second variation is positive if its Riccati equation can be swept back from T to 0 without
meeting a conjugate point. A step of the linearised equations is written as

    x₁ = E x₀ − W p₁,    p₀ = Q x₀ + Eᵀp₁,

and with p₁ = S x₁ it holds no conjugate point if I + W S has positive eigenvalues. An exact target
is a heavy penalty in S(T), which is sufficient by Finsler's lemma. An input on its bound adds
nothing to W. The steps are a commutator-free Magnus method of fourth order, and their exponentials
are found by doubling, so that stiff modes do not overflow.

The *margin* is the fraction by which the controls could be cheaper with no conjugate point. It is
zero along a flat direction, where the steps alone would decide its sign.
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from bridge_numerics.verification.arrays import largest, middles
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.points.collocation import Collocation
from bridge_numerics.verification.reference.residuals.points.extremal import Extremal

# The margins that are tried. The first is beyond any error of the steps, and the last is 30 times
# that of a Jacobian by differences.
_MARGINS = 2.0 ** -np.arange(3, 16)
# The penalty on missing an exact target, in the units. A larger one would lose S to round-off.
_PENALTY = 1e9
# The norm of a step up to which Padé's approximant of its exponential errs by under 1e-6.
_SHORT = 0.15
# The Jacobian is taken from both sides at this many times, and may differ by this fraction.
_SIDED_SAMPLES = 9
_SIDED_DIFFERENCE = 0.02


class _Step(NamedTuple):
    transition: np.ndarray
    gramian: np.ndarray
    curvature: np.ndarray


def is_strict_minimum(extremal: Extremal) -> bool:
    """Whether the margin is positive, and about the same on the coarse steps."""
    _require_one_jacobian(extremal.fine, extremal.z)
    fine = _SecondVariation(extremal.fine, extremal.z)
    if fine.is_positive(_MARGINS[0]):
        return True
    if not fine.is_positive(_MARGINS[-1]):
        return False
    margin = _MARGINS[bisect_left(_MARGINS, True, 1, len(_MARGINS) - 1, key=fine.is_positive)]
    # A margin that is only the steps' error is 16 times as large on the coarse ones.
    return not _SecondVariation(extremal.coarse, extremal.rough).is_positive(4 * margin)


class _SecondVariation:
    """The linearised equations, in units in which x·p is the same for every variable."""

    def __init__(self, scheme: Collocation, z: np.ndarray) -> None:
        bvp = scheme.bvp
        x_units, p_units = bvp.halves(scheme.units)
        ratios = x_units * p_units / np.max(x_units * p_units)
        scales = np.append(np.ones(bvp.size), ratios)
        first, middle, last = (scales[:, None] * each / scales for each in scheme.jacobians(z))
        halves = np.stack([3 * first + 4 * middle - last, 3 * last + 4 * middle - first], axis=1)
        self.exponents = halves.reshape(-1, *first.shape[1:]) / 12
        self.size = bvp.size
        self.final = _symmetric(ratios[:, None] * bvp.final_curvature(z, scheme.units))
        self.final = self.final + _PENALTY * bvp.pinned[..., None] * np.eye(bvp.size)
        responses = -np.diagonal(middle, bvp.size, -2, -1)
        if not (np.isfinite(self.exponents).all() and np.isfinite(self.final).all()):
            raise Undecided("the equations are not finite along the path")
        if responses.min() < -_SIDED_DIFFERENCE * responses.max():
            raise Undecided("an input's weight is not positive along the path")

    def is_positive(self, margin: float) -> bool:
        """Whether no conjugate point is met with the controls cheaper by this fraction."""
        exponents, curvature = self.exponents.copy(), self.final
        exponents[..., : self.size, self.size :] *= 1 + margin
        try:
            steps = _exponentials(exponents, self.size)
            factors = _square_root(steps.gramian)
            for k in reversed(range(len(exponents))):
                step = _Step(*(each[k] for each in steps))
                curvature = _swept(step, factors[k], curvature)
        except np.linalg.LinAlgError:
            return False
        return bool(np.isfinite(curvature).all())


def _swept(step: _Step, factor: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """S at the start of a step with W = `factor` times its transpose.

    Raises `LinAlgError` at a conjugate point.
    """
    eye = np.eye(curvature.shape[-1])
    np.linalg.cholesky(eye + factor.mT @ curvature @ factor)
    relaxed = np.linalg.solve(eye + curvature @ factor @ factor.mT, curvature)
    return _symmetric(step.curvature + step.transition.mT @ relaxed @ step.transition)


def _exponentials(exponents: np.ndarray, d: int) -> _Step:
    """Each step from the Padé approximant of a short part, by structure-preserving doubling."""
    norms = np.sqrt(np.abs(exponents @ exponents).sum(axis=-1).max(axis=-1))
    doublings = np.ceil(np.log2(np.maximum(norms / _SHORT, 1)))
    short = exponents / 2 ** doublings[..., None, None]
    even = np.eye(2 * d) + short @ short / 12
    after, before = even - short / 2, even + short / 2
    unknown = np.concatenate([after[..., :d], -before[..., d:]], axis=-1)
    found = np.linalg.solve(unknown, np.concatenate([before[..., :d], -after[..., d:]], axis=-1))
    steps = _Step(
        found[..., :d, :d], -_symmetric(found[..., :d, d:]), _symmetric(found[..., d:, :d])
    )
    for done in range(int(doublings.max())):
        chosen = doublings > done
        half = _Step(*(each[chosen] for each in steps))
        onward = half.transition @ np.linalg.inv(np.eye(d) + half.gramian @ half.curvature)
        steps.curvature[chosen] = _swept(half, _square_root(half.gramian), half.curvature)
        steps.gramian[chosen] += _symmetric(onward @ half.gramian @ half.transition.mT)
        steps.transition[chosen] = onward @ half.transition
    return steps


def _square_root(gramian: np.ndarray) -> np.ndarray:
    """L with W = L Lᵀ. A negative part is the steps' error, and to drop it is the safe side."""
    values, vectors = np.linalg.eigh(gramian)
    return vectors * np.sqrt(values.clip(0))[..., None, :]


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT) / 2


def _require_one_jacobian(scheme: Collocation, z: np.ndarray) -> None:
    """A path may cross a kink, but along one the second variation is no quadratic form."""
    chosen = np.linspace(0, len(z) - 2, _SIDED_SAMPLES).astype(int)
    t = middles(scheme.t)[chosen]
    above, below = (
        scheme.bvp.jacobians(t, scheme.cubic(z, t), sign * scheme.units) for sign in (1, -1)
    )
    sizes = np.maximum(np.abs(above), np.abs(below)).max(axis=(0, 1))
    sizes += _SIDED_DIFFERENCE * min(largest(sizes), 1 / scheme.t[-1])
    differs = np.abs(above - below) > _SIDED_DIFFERENCE * sizes
    if np.count_nonzero(differs.any(axis=(1, 2, 3))) > 1:
        raise Undecided("the path runs along a kink of the model or of an input's bound")
