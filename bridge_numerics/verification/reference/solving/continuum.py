"""Carry a reference from the problem's grid to the continuum.

Tripling the cells keeps every centre, so two grids are compared with no interpolation. Halving them
is far cheaper, so that is tried first. The bounds assume only first order, as in time.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bridge_numerics.io import grids
from bridge_numerics.problem import Domain
from bridge_numerics.verification.arrays import column, interpolated
from bridge_numerics.verification.reference.gauge import in_the_continuum
from bridge_numerics.verification.reference.solving.extrapolation import (
    ARRAYS,
    Extrapolant,
    corrected,
)
from bridge_numerics.verification.reference.solving.optimiser import OPTIMISER, Optimiser
from bridge_numerics.verification.subject.cells import GridPaths
from bridge_numerics.verification.subject.other_grids import has_smooth_ends, on_other_grid
from bridge_numerics.verification.subject.space import Minimum
from bridge_theory.errors import InputError

_FEWEST_ON_A_SIDE = 24


def to_continuum(
    reference: Extrapolant,
    optimiser: Optimiser,
    enough: Callable[[Extrapolant], bool],
    needed: bool,
) -> Extrapolant:
    """Measure and remove the grid's error, with solves of few steps on other grids.

    End states from arrays are continued by their Fourier or cosine series, as a spectral solver
    reads them. Rough ones need finer grids, which are solved only if the result is `needed`.
    """
    best = replace(reference, space_error=np.inf)
    if not needed and not has_smooth_ends(reference.space.problem):
        return best
    try:
        for better in _estimates(reference, optimiser):
            best = min(better, best, key=lambda each: each.error * each.gauge.unit.max())
            if enough(best):
                break
    except InputError as error:
        best = replace(best, failure=f"on another grid, {error}") if np.isinf(best.error) else best
    return best


def _estimates(reference: Extrapolant, optimiser: Optimiser) -> Iterator[Extrapolant]:
    space, domain = reference.space, reference.space.problem.domain
    assert domain is not None
    own = reference.coarse
    size, steps = space.problem.initial.size, own.steps
    if min(domain.shape) >= _FEWEST_ON_A_SIDE and has_smooth_ends(space.problem):
        half = replace(domain, shape=tuple(cells // 2 for cells in domain.shape))
        if (change := _against_coarser(optimiser, own, half)) is not None:
            zero = own._replace(path=0 * own.path, costate=0 * own.costate, cost=0.0)
            best = corrected(reference.best, change, zero, 1 / 3)
            yield _in_the_limit(reference, best, [2 / 3 * change.path], change.path / 3)
    before, previous, start, source = own, None, own.path, domain
    for factor in (3, 9, 27) if not space.bounded else (3,):
        if factor > 3 and size * factor ** len(domain.shape) * steps > OPTIMISER.most_values / 4:
            return
        if size * factor ** len(domain.shape) * steps > 4 * OPTIMISER.most_values:
            raise InputError("a solve that could measure this grid's error would be too large.")
        finer = replace(domain, shape=tuple(factor * cells for cells in domain.shape))
        found = _solved(optimiser, finer, _moved(start, source, finer))
        if found.failure:
            raise InputError(found.failure)
        centres = (..., *[slice(factor // 2, None, factor)] * len(domain.shape))
        nested = found._replace(**{name: getattr(found, name)[centres] for name in ARRAYS})
        limit = corrected(nested, nested, before, 1 / 8)
        bounds = [3 / 8 * (nested.path - before.path)]
        if previous is not None:
            bounds.append((limit.path - previous.path) / 2)
        best = corrected(reference.best, limit, own, 1.0)
        yield _in_the_limit(reference, best, bounds, limit.path - own.path)
        before, previous, start, source = nested, limit, found.path, finer


def _in_the_limit(
    reference: Extrapolant, best: Minimum, bounds: list[np.ndarray], change: np.ndarray
) -> Extrapolant:
    """The continuum's optimum `best`. Each of `bounds` is a bound on its error in space.

    They and the grid's `change` were measured on the steps of the coarse solve, and share the
    relative error of those steps.
    """
    own, t = reference.best, reference.coarse.t
    gauge = in_the_continuum(reference.gauge, reference.subject, own, best)
    lesser = corrected(reference.lesser, best, own, 1.0)
    limit = replace(reference, best=best, lesser=lesser, gauge=gauge)
    of_the_steps = reference.size(own.t, interpolated(t, reference.coarse.path, own.t) - own.path)
    grid_error, rescaling = limit.size(t, change), gauge.of_each(reference.gauge.unit)
    return replace(
        limit,
        time_error=reference.time_error * rescaling,
        unseen=reference.unseen * rescaling,
        space_error=min(limit.size(t, x) for x in bounds) + grid_error * min(1.0, of_the_steps),
        grid_error=grid_error,
    )


def _against_coarser(optimiser: Optimiser, own: Minimum, half: Domain) -> Minimum | None:
    """The optimum less the one on the grid `half`, on the problem's grid."""
    problem, domain = optimiser.space.problem, optimiser.space.problem.domain
    assert domain is not None
    seen = {name: _moved(getattr(own, name), domain, half) for name in ARRAYS}
    try:
        found = _solved(optimiser, half, seen["path"])
    except InputError:  # Masses that agree on the problem's grid need not on a coarser one.
        return None
    if found.failure:
        return None
    changes = {name: seen[name] - getattr(found, name) for name in ARRAYS}
    # The given ends are exact on both grids, so a difference there is the interpolation's.
    grid = tuple(range(-len(domain.shape), 0))
    gap, share = changes["path"], column(np.linspace(0, 1, len(own.t)), own.path)
    changes["path"] = (
        gap
        - (1 - share) * gap[0]
        - problem.exact_target * problem.constrained.any(grid, keepdims=True) * share * gap[-1]
    )
    moved = {name: _moved(change, half, domain) for name, change in changes.items()}
    return own._replace(path=moved["path"], costate=moved["costate"], cost=own.cost - found.cost)


def _solved(optimiser: Optimiser, domain: Domain, start: np.ndarray) -> Minimum:
    other = Optimiser(GridPaths(on_other_grid(optimiser.space.problem, domain)), optimiser.monitor)
    other.subdivide(optimiser.space.mesh)
    return other.polish(start)


def _moved(values: np.ndarray, source: Domain, target: Domain) -> np.ndarray:
    """`values`, whose last axes are the cells of `source`, at the cell centres of `target`."""
    return grids.resampled(values, source.axes(), target.axes(), source)[0]
