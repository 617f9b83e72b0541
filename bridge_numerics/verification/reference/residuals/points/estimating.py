"""From a user's path to ever better estimates of the minimum beside it."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from bridge_numerics.discretise.jumps import jump_on
from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.arrays import interpolated, joined
from bridge_numerics.verification.reference.residuals.contraction import KANTOROVICH_RADIUS
from bridge_numerics.verification.reference.residuals.estimate import Estimate, Undecided
from bridge_numerics.verification.reference.residuals.points.extremal import (
    Extremal,
    most_steps,
    require_cheap,
)
from bridge_numerics.verification.reference.residuals.points.hamilton import BoundaryValueProblem
from bridge_numerics.verification.reference.residuals.points.implied import implied
from bridge_numerics.verification.reference.residuals.points.jacobi import is_strict_minimum
from bridge_numerics.verification.reference.residuals.points.mesh import first_mesh, halved
from bridge_numerics.verification.reference.residuals.points.rivals import (
    cheaper_cost,
    is_isolated,
    is_only_one_near,
)
from bridge_numerics.verification.reference.residuals.points.units import Units
from bridge_numerics.verification.subject.bodies import BodyPaths
from bridge_numerics.verification.subject.space import Minimum
from bridge_numerics.verification.subject.subject import Subject

# The first estimate aims at this fraction of rtol, and each later one at this fraction of the last.
_FRACTION = 1 / 20
# Above this error, in the units, the steps are too long for their error to be measured.
_MOST_ERROR = 2e-3
# Below this error there is only round-off.
_LEAST_ERROR = 1e-12
# Kantorovich's test is made this often, each time on a smaller error.
_MOST_RETRIES = 3
# A problem on which fewer steps than this are cheap is left to the solver.
_FEWEST_STEPS = 96


def estimates(subject: Subject, rtol: float, monitor: Monitor) -> Iterator[Estimate]:
    """Ever more accurate estimates of the minimum near the path. It ends by raising `Undecided`."""
    if not isinstance(subject.space, BodyPaths):
        raise Undecided("the residuals of smoothed particles are not measured")
    if not subject.whole:
        raise Undecided("the times do not run from 0 to the horizon")
    bvp = BoundaryValueProblem(subject.space, monitor)
    if most_steps(bvp) < _FEWEST_STEPS:
        raise Undecided("too many variables act on each other")
    t, x = subject.t, bvp.vectors(subject.path)
    with np.errstate(all="ignore"):
        units = Units(bvp, t, x)
        nodes = first_mesh(bvp, t, x, units.of(np.concatenate([x, 0 * x], axis=-1)))
        tolerance = min(_FRACTION * rtol, _MOST_ERROR / 2)
        extremal = _minimum(_extremal(units, nodes, t, x, tolerance), units)
        if not is_only_one_near(extremal, units, t, x, rtol):
            raise Undecided("another optimum may lie nearer to the path")
        cheaper = cheaper_cost(extremal, units, nodes)
    while True:
        yield _estimate(extremal, cheaper)
        error = extremal.error
        if error > _LEAST_ERROR:
            with np.errstate(all="ignore"):
                extremal = extremal.within(units, _FRACTION * error)
        if not extremal.error < error / 2:
            raise Undecided("shorter time steps do not make the bound smaller, or cost too much")


def _extremal(
    units: Units, nodes: np.ndarray, t: np.ndarray, x: np.ndarray, tolerance: float
) -> Extremal:
    """Correct a spline through the samples, with the costate that it implies.

    If that fails, the steps may be too long. Or the samples miss a layer, and then the spline
    overshoots and the costate means nothing.
    """

    def corrected(nodes: np.ndarray, smooth: bool) -> Extremal:
        require_cheap(units.bvp, nodes)
        if smooth:
            z = implied(units, nodes, interpolated(t, x, nodes)).z
        else:
            z = joined(t, np.concatenate([x, 0 * x], axis=-1), nodes)
        return Extremal.near(units, nodes, z, tolerance).within(units, tolerance)

    for mesh in (nodes, halved(halved(nodes))):
        with suppress(Undecided):
            return corrected(mesh, smooth=True)
    return corrected(halved(nodes), smooth=False)


def _minimum(extremal: Extremal, units: Units) -> Extremal:
    """`extremal`, if a strict minimum of the continuous problem lies within its error."""
    bvp = units.bvp
    if not extremal.error <= _MOST_ERROR:
        raise Undecided("the path needs too many time steps")
    if jump_on(bvp.problem, extremal.fine.t, bvp.shown(bvp.halves(extremal.z)[0])):
        raise Undecided("the path crosses a jump of the model")
    for _ in range(_MOST_RETRIES):
        if not is_strict_minimum(extremal):
            raise Undecided("the solution of the equations near the path is no strict minimum")
        if is_isolated(extremal, KANTOROVICH_RADIUS * extremal.error):
            return extremal
        extremal = extremal.within(units, _FRACTION * extremal.error)
    raise Undecided("the cost is too flat near the path")


def _estimate(extremal: Extremal, cheaper: float | None) -> Estimate:
    bvp, t = extremal.fine.bvp, extremal.fine.t

    def minimum(z: np.ndarray, cost: float) -> Minimum:
        x, p = map(bvp.shown, bvp.halves(z))
        return Minimum(t, x, p, cost, nonconvex=cheaper is not None)

    lesser = minimum(extremal.z + extremal.deviation, extremal.cost + extremal.cost_error)
    return Estimate(minimum(extremal.z, extremal.cost), lesser, cheaper=cheaper)
