"""Other extremals: whether one could lie nearer to the path, and whether a cheaper one is met."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from bridge_numerics.discretise.body_targets import body_targets
from bridge_numerics.verification.arrays import interpolated, joined
from bridge_numerics.verification.reference.residuals.contraction import (
    KANTOROVICH_RADIUS,
    MOST_CONTRACTION,
    Linearisation,
)
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.points.collocation import Collocation
from bridge_numerics.verification.reference.residuals.points.convexity import is_convex
from bridge_numerics.verification.reference.residuals.points.extremal import Extremal
from bridge_numerics.verification.reference.residuals.points.hamilton import BoundaryValueProblem
from bridge_numerics.verification.reference.residuals.points.implied import implied, misfit
from bridge_numerics.verification.reference.residuals.points.units import Units
from bridge_numerics.verification.subject.bodies import BodyPaths

# The contraction is measured along this many responses to drawn forces.
_PROBES = 3
# It is not measured within less than this, in the units, where round-off would swamp it.
_LEAST_RADIUS = 1e-6
# The ball is this many times as wide in the costate. Under a saturated input it needs a limit,
# since there the costate hardly moves the state.
_COSTATE_RADIUS = 10.0
# A cost is clearly lower if it is so by this fraction, beyond the errors of both.
_NOTABLY_CHEAPER = 1e-3
# Other extremals are found to this accuracy, in the units.
_RIVAL_TOLERANCE = 1e-3


def is_isolated(extremal: Extremal, radius: float) -> bool:
    """Whether Kantorovich's test shows that no other extremal lies within `radius` of this one."""
    scheme = extremal.fine

    def norm(z: np.ndarray) -> float:
        return max(scheme.state_norm(z), scheme.norm(z) / _COSTATE_RADIUS)

    root = replace(extremal.root, norm=norm)
    return root.is_nearly_linear(max(radius, _LEAST_RADIUS), _soft_directions(scheme, root))


def is_only_one_near(
    extremal: Extremal, units: Units, t: np.ndarray, x: np.ndarray, rtol: float
) -> bool:
    """Whether no other extremal is both within `rtol` of the states `x` and nearer to them."""
    scheme = extremal.fine
    gap = scheme.state_norm(scheme.bvp.halves(scheme.cubic(extremal.z, t))[0] - x)
    if gap <= rtol:
        return is_isolated(extremal, 2 * gap)
    smooth = interpolated(t, x, scheme.t)
    # Between the samples, an extremal that passes near them may be as far off as straight lines.
    radius = rtol + scheme.state_norm(smooth - joined(t, x, scheme.t)) + extremal.error
    return is_convex(extremal, smooth, radius) or _excludes_others(extremal, units, smooth, radius)


def _excludes_others(extremal: Extremal, units: Units, x: np.ndarray, radius: float) -> bool:
    """Kantorovich's test within `radius` of the states `x`, on the fine nodes."""
    scheme = extremal.fine
    # With inputs the fit is not linear, so it gets two starts. The better one must have converged.
    fits = [implied(units, scheme.t, x)]
    if scheme.bvp.problem.model.inputs:
        fits.append(implied(units, scheme.t, x, scheme.bvp.halves(extremal.z)[1]))
    z, settled = min(fits, key=lambda fit: misfit(scheme, fit.z))
    if not settled:
        return False
    scheme = replace(scheme, units=units.of(z))
    residual = scheme.residual
    path = Linearisation(residual, scheme.inverse(z), scheme.state_norm, z, residual(z))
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
    for own, x in chain(_other_starts(extremal, units), _other_ends(extremal)):
        with suppress(Undecided):
            z = implied(own, t, joined(extremal.fine.t, x, t)).z
            rival = Extremal.near(own, t, z, _RIVAL_TOLERANCE)
            if rival.cost < bound:
                rival = rival.within(own, _RIVAL_TOLERANCE)
                if rival.error <= _RIVAL_TOLERANCE and rival.cost + rival.cost_error < bound:
                    costs.append(rival.cost)
    return min(costs, default=None)


def _other_starts(extremal: Extremal, units: Units) -> Iterator[tuple[Units, np.ndarray]]:
    """The extremal's mirror image about the straight line to the target, and that line.

    One that lies where the equations are nearly linear would only lead back, and is left out.
    """
    bvp, t = extremal.fine.bvp, extremal.fine.t
    x, root = bvp.halves(extremal.z)[0], replace(extremal.root, norm=extremal.fine.state_norm)
    line = _line(bvp.first, bvp.last, t)
    for start in (2 * line - x, line):
        step = np.concatenate([start - x, 0 * x], axis=-1)
        if root.norm(step) > _RIVAL_TOLERANCE and root.contraction(step) > MOST_CONTRACTION:
            yield units, start


def _other_ends(extremal: Extremal) -> Iterator[tuple[Units, np.ndarray]]:
    """Straight lines on which the bodies take other rows of a layout, or other sites."""
    bvp, t = extremal.fine.bvp, extremal.fine.t
    problem, rows = bvp.problem, bvp.space.rows
    if problem.end is None or problem.end.form not in ("layout", "sites"):
        return
    ends = body_targets(problem, rows, 1.0 * bvp.space.held[0])[1]
    for end in np.unique(ends, axis=0):
        other = BoundaryValueProblem(BodyPaths(problem, end), bvp.monitor)
        last = np.where(bvp.space.held, end, rows).reshape(bvp.last.shape)
        if not np.array_equal(last, bvp.last):
            x = _line(bvp.first, last, t)
            yield Units(other, t, x), x


def _line(first: np.ndarray, last: np.ndarray, t: np.ndarray) -> np.ndarray:
    return first + np.multiply.outer(t / t[-1], last - first)


def _soft_directions(scheme: Collocation, near: Linearisation) -> Iterator[np.ndarray]:
    """The responses to slow drawn forces, in which the directions of least curvature dominate."""
    generator, phases = np.random.default_rng(0), np.pi * scheme.t[1:] / scheme.t[-1]
    for _ in range(_PROBES):
        amplitudes = generator.normal(size=(_PROBES, *near.z.shape[1:])) * scheme.units
        forces = np.tensordot(np.cos(np.outer(phases, np.arange(_PROBES))), amplitudes, 1)
        residual = np.concatenate([0 * forces[:1], forces * scheme.h / scheme.t[-1]])
        scheme.bvp.halves(residual)[0][:] = 0
        yield near.solve(residual)
