"""Other extremals: whether one could lie nearer to the path, and whether a cheaper one is met."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bridge_numerics.verification.arrays import column, interpolated, joined
from bridge_numerics.verification.reference.residuals.contraction import (
    KANTOROVICH_RADIUS,
    Linearisation,
)
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.points.collocation import Collocation
from bridge_numerics.verification.reference.residuals.points.extremal import Extremal
from bridge_numerics.verification.reference.residuals.points.implied import with_implied_costate
from bridge_numerics.verification.reference.residuals.points.units import Units

# The contraction is measured along this many responses to drawn forces.
_PROBES = 3
# It is not measured within less than this, in the units, where round-off would swamp it.
_LEAST_RADIUS = 1e-6
# A cost is clearly lower if it is so by this fraction, beyond the errors of both.
_NOTABLY_CHEAPER = 1e-3
# Other extremals are found to this accuracy, in the units, and differ if ten times as far apart.
_RIVAL_TOLERANCE = 1e-3


def is_isolated(extremal: Extremal, radius: float) -> bool:
    """Whether Kantorovich's test shows that no other extremal lies within `radius` of this one."""
    root = replace(extremal.root, norm=extremal.fine.state_norm)
    return root.is_nearly_linear(max(radius, _LEAST_RADIUS), _soft_directions(extremal.fine, root))


def is_only_one_near(
    extremal: Extremal, units: Units, t: np.ndarray, x: np.ndarray, rtol: float
) -> bool:
    """Whether no other extremal is both within `rtol` of the states `x` and nearer to them."""
    scheme = extremal.fine
    gap = scheme.state_norm(scheme.bvp.halves(scheme.cubic(extremal.z, t))[0] - x)
    if gap <= rtol:
        return is_isolated(extremal, 2 * gap)
    smooth = interpolated(t, x, scheme.t)
    z = with_implied_costate(scheme, units, smooth)
    scheme = replace(scheme, units=units.of(z))
    path = Linearisation(
        scheme.residual, scheme.inverse(z), scheme.state_norm, z, scheme.residual(z)
    )
    # Between the samples, an extremal that passes near them may be as far off as straight lines.
    radius = rtol + scheme.state_norm(smooth - joined(t, x, scheme.t)) + extremal.error
    directions = [path.correction(), *_soft_directions(scheme, path)]
    if not scheme.state_norm(directions[0]) > KANTOROVICH_RADIUS * radius:
        # The residual is small enough for an extremal to be near, so it must be this one.
        directions.append(extremal.z - z)
        radius = max(radius, scheme.state_norm(directions[-1]))
    return path.is_nearly_linear(radius, directions)


def cheaper_cost(extremal: Extremal, units: Units, t: np.ndarray) -> float | None:
    """The cost of a clearly cheaper extremal, if one of a few other starts leads to one.

    `t` is a coarse mesh. The rival need not be a minimum, since any path bounds the least cost.
    """
    cost, error = _cost_and_error(extremal)
    found = []
    for x in _other_starts(extremal, t):
        with suppress(Undecided):
            z = with_implied_costate(replace(extremal.coarse, t=t), units, x)
            rival = Extremal.near(units, t, z, _RIVAL_TOLERANCE)
            if rival.fine.cost(rival.z) < cost - _NOTABLY_CHEAPER * abs(cost):
                rival = rival.within(units, _RIVAL_TOLERANCE)
                other, unsure = _cost_and_error(rival)
                margin = _NOTABLY_CHEAPER * abs(cost) + error + unsure
                apart = rival.fine.state_norm(
                    extremal.fine.cubic(extremal.z, rival.fine.t) - rival.z
                )
                if 10 * rival.error <= 10 * _RIVAL_TOLERANCE < apart and other < cost - margin:
                    found.append(other)
    return min(found, default=None)


def _cost_and_error(extremal: Extremal) -> tuple[float, float]:
    cost = extremal.fine.cost(extremal.z)
    return cost, abs(cost - extremal.coarse.cost(extremal.rough))


def _other_starts(extremal: Extremal, t: np.ndarray) -> Iterator[np.ndarray]:
    """The extremal's mirror image about the straight line to the target, and that line."""
    bvp = extremal.fine.bvp
    x = bvp.halves(extremal.fine.cubic(extremal.z, t))[0]
    line = bvp.first + column(t / t[-1], x) * (bvp.last - bvp.first)
    yield 2 * line - x
    yield line


def _soft_directions(scheme: Collocation, near: Linearisation) -> Iterator[np.ndarray]:
    """The responses to slow drawn forces, in which the directions of least curvature dominate."""
    generator, phases = np.random.default_rng(0), np.pi * scheme.t[1:] / scheme.t[-1]
    for _ in range(_PROBES):
        amplitudes = generator.normal(size=(_PROBES, *near.z.shape[1:])) * scheme.units
        forces = np.tensordot(np.cos(np.outer(phases, np.arange(_PROBES))), amplitudes, 1)
        residual = np.concatenate([0 * forces[:1], forces * scheme.h / scheme.t[-1]])
        scheme.bvp.halves(residual)[0][:] = 0
        yield near.solve(residual)
