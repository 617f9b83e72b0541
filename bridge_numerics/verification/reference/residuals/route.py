"""Take estimates from the residuals until one of them settles the verdict."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.reference.gauge import gauge_of, in_the_continuum
from bridge_numerics.verification.reference.reference import RESIDUALS, Nearest, Reference
from bridge_numerics.verification.reference.residuals.estimate import Estimate, Undecided
from bridge_numerics.verification.subject.subject import Subject


def by_residuals(
    subject: Subject, rtol: float, monitor: Monitor, settles: Callable[[Nearest], bool]
) -> Nearest:
    """The first estimate that `settles` the verdict. Raises `Undecided` if none does."""
    for estimate in _estimates(subject, rtol, monitor):
        nearest = _nearest(subject, estimate)
        assert nearest.reference is not None
        # A path that is near one minimum passes, whatever others there are.
        if not estimate.alone and nearest.reference.distance > rtol + nearest.reference.error:
            raise Undecided("another extremal may lie nearer to the path")
        if settles(nearest):
            if subject.space.misderivation(estimate.best) > 1:
                raise Undecided("the derived equations could not be confirmed along this path")
            return nearest
    raise Undecided("their bound is too wide for this path")


def _estimates(subject: Subject, rtol: float, monitor: Monitor) -> Iterator[Estimate]:
    problem = subject.space.problem
    if problem.smoothing is not None:
        raise Undecided("they are not bounded for smoothed particles")
    if problem.on_grid:
        from bridge_numerics.verification.reference.residuals import grids

        return grids.estimates(subject, rtol, monitor)
    from bridge_numerics.verification.reference.residuals import points

    return points.estimates(subject, rtol, monitor)


def _nearest(subject: Subject, estimate: Estimate) -> Nearest:
    best, lesser, limit, cheaper, _ = estimate
    gauge = gauge_of(subject, best)
    if limit is not None:
        gauge = in_the_continuum(gauge, subject, best, limit)
    reference = Reference(subject, best, lesser, gauge, 0.0)
    reference = replace(
        reference,
        time_error=reference.size(best.t, best.path - lesser.path),
        grid_error=0.0 if limit is None else reference.size(best.t, limit.path - best.path),
    )
    on_grid = subject.space.problem.on_grid
    return Nearest(reference, RESIDUALS, cheaper=cheaper, on_own_grid=on_grid, other_grid=limit)
