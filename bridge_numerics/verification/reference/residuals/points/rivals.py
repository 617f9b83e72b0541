"""Other extremals: whether one could lie nearer to the path, and whether a cheaper one is met."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bridge_numerics.verification.arrays import column, interpolated, joined
from bridge_numerics.verification.reference.residuals.contraction import (
    KANTOROVICH_RADIUS,
    MOST_CONTRACTION,
    Linearisation,
)
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.points.collocation import Collocation
from bridge_numerics.verification.reference.residuals.points.extremal import Extremal
from bridge_numerics.verification.reference.residuals.points.implied import implied, misfit
from bridge_numerics.verification.reference.residuals.points.units import Units

# The contraction is measured along this many responses to drawn forces.
_PROBES = 3
# It is not measured within less than this, in the units, where round-off would swamp it.
_LEAST_RADIUS = 1e-6
# A cost is clearly lower if it is so by this fraction, beyond the errors of both.
_NOTABLY_CHEAPER = 1e-3
# Other extremals are found to this accuracy, in the units.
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
    # With inputs the fit is not linear, so it gets two starts. The better one must have converged.
    starts = [0, scheme.bvp.halves(extremal.z)[1]] if scheme.bvp.problem.model.inputs else [0]
    fits = [implied(units, scheme.t, smooth, start) for start in starts]
    z, settled = min(fits, key=lambda fit: misfit(scheme, fit.z))
    if not settled:
        return False
    scheme = replace(scheme, units=units.of(z))
    residual = scheme.residual
    path = Linearisation(residual, scheme.inverse(z), scheme.state_norm, z, residual(z))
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
    bound = extremal.cost - extremal.cost_error - _NOTABLY_CHEAPER * abs(extremal.cost)
    costs = []
    for x in _other_starts(extremal):
        with suppress(Undecided):
            z = implied(units, t, joined(extremal.fine.t, x, t)).z
            rival = Extremal.near(units, t, z, _RIVAL_TOLERANCE)
            if rival.cost < bound:
                rival = rival.within(units, _RIVAL_TOLERANCE)
                if rival.error <= _RIVAL_TOLERANCE and rival.cost + rival.cost_error < bound:
                    costs.append(rival.cost)
    return min(costs, default=None)


def _other_starts(extremal: Extremal) -> Iterator[np.ndarray]:
    """The extremal's mirror image about the straight line to the target, and that line.

    One that lies where the equations are nearly linear would only lead back, and is left out.
    """
    bvp, t = extremal.fine.bvp, extremal.fine.t
    x, root = bvp.halves(extremal.z)[0], replace(extremal.root, norm=extremal.fine.state_norm)
    line = bvp.first + column(t / t[-1], x) * (bvp.last - bvp.first)
    for start in (2 * line - x, line):
        step = np.concatenate([start - x, 0 * x], axis=-1)
        if root.norm(step) > _RIVAL_TOLERANCE and root.contraction(step) > MOST_CONTRACTION:
            yield start


def _soft_directions(scheme: Collocation, near: Linearisation) -> Iterator[np.ndarray]:
    """The responses to slow drawn forces, in which the directions of least curvature dominate."""
    generator, phases = np.random.default_rng(0), np.pi * scheme.t[1:] / scheme.t[-1]
    for _ in range(_PROBES):
        amplitudes = generator.normal(size=(_PROBES, *near.z.shape[1:])) * scheme.units
        forces = np.tensordot(np.cos(np.outer(phases, np.arange(_PROBES))), amplitudes, 1)
        residual = np.concatenate([0 * forces[:1], forces * scheme.h / scheme.t[-1]])
        scheme.bvp.halves(residual)[0][:] = 0
        yield near.solve(residual)
