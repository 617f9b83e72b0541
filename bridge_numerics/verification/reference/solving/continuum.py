"""Carry a reference from the problem's grid to the continuum.

Tripling the cells keeps every centre, so two grids are compared with no interpolation. Halving them
is far cheaper, so that is tried first. The bounds assume only first order, as in time.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bridge_numerics.io import grids
from bridge_numerics.problem import Domain, Problem
from bridge_numerics.problem.rasters import regridded
from bridge_numerics.problem.states import EndState
from bridge_numerics.verification.arrays import column, largest
from bridge_numerics.verification.reference.reference import ARRAYS, Reference, corrected
from bridge_numerics.verification.subject.cells import MOST_VALUES, GridPaths
from bridge_numerics.verification.subject.space import Minimum, PathSpace
from bridge_theory.errors import InputError

_FEWEST_ON_A_SIDE = 24
# Samples are smooth if the upper half of their spectrum holds under this share of their range.
_ROUGH = 1e-2


def has_smooth_ends(problem: Problem) -> bool:
    """Whether the end states are formulas, or samples that their grid resolves."""
    if has_formulas(problem):
        return True
    domain = problem.domain
    assert domain is not None
    ends = np.concatenate([end.values for end in (problem.start, problem.end) if end is not None])
    return all(
        largest(grids.series(np.moveaxis(field, axis, -1), x, x, domain, axis, above=0.5))
        <= _ROUGH * np.ptp(field) + 1e-12 * largest(field)
        for field in ends
        for axis, x in enumerate(domain.axes())
    )


def has_formulas(problem: Problem) -> bool:
    """Whether the end states are formulas."""

    def is_formula(value: object) -> bool:
        if isinstance(value, list):
            return len(value) == len(problem.start.values) and all(map(is_formula, value))
        return isinstance(value, str | int | float)

    states = problem.document.root.table("states").values
    return all(is_formula(states[key]) for key in ("initial", "target") if key in states)


def to_continuum(
    reference: Reference, enough: Callable[[Reference], bool], needed: bool
) -> Reference:
    """Measure and remove the grid's error, with solves of few steps on other grids.

    End states from arrays are continued by their Fourier or cosine series, as a spectral solver
    reads them. Rough ones need finer grids, which are solved only if the result is `needed`.
    """
    best = replace(reference, space_error=np.inf)
    if not needed and not has_smooth_ends(reference.space.problem):
        return best
    try:
        for better in _estimates(reference):
            best = min(better, best, key=lambda each: each.error * each.span)
            if enough(best):
                break
    except InputError as error:
        best = replace(best, failure=f"on another grid, {error}") if np.isinf(best.error) else best
    return best


def _estimates(reference: Reference) -> Iterator[Reference]:
    space, domain = reference.space, reference.space.problem.domain
    assert domain is not None
    own = reference.coarse
    size, steps = space.problem.initial.size, own.steps
    if min(domain.shape) >= _FEWEST_ON_A_SIDE and has_smooth_ends(space.problem):
        half = replace(domain, shape=tuple(cells // 2 for cells in domain.shape))
        if (change := _against_coarser(space, own, half)) is not None:
            zero = own._replace(path=0 * own.path, costate=0 * own.costate, cost=0.0)
            gap = largest(change.path)
            best = corrected(reference.best, change, zero, 1 / 3)
            yield reference.in_the_limit(best, 2 / 3 * gap, gap / 3)
    before, previous, start, source = own, None, own.path, domain
    for factor in (3, 9, 27) if space.finest_share < 0.1 else (3,):
        if factor > 3 and size * factor ** len(domain.shape) * steps > MOST_VALUES / 4:
            return
        if size * factor ** len(domain.shape) * steps > 4 * MOST_VALUES:
            raise InputError("a solve that could measure this grid's error would be too large.")
        finer = replace(domain, shape=tuple(factor * cells for cells in domain.shape))
        found = _solved(space, finer, _moved(start, source, finer))
        if found.failure:
            raise InputError(found.failure)
        centres = (..., *[slice(factor // 2, None, factor)] * len(domain.shape))
        nested = found._replace(**{name: getattr(found, name)[centres] for name in ARRAYS})
        limit = corrected(nested, nested, before, 1 / 8)
        bound = 3 / 8 * largest(nested.path - before.path)
        if previous is not None:
            bound = min(bound, largest(limit.path - previous.path) / 2)
        best = corrected(reference.best, limit, own, 1.0)
        yield reference.in_the_limit(best, bound, largest(limit.path - own.path))
        before, previous, start, source = nested, limit, found.path, finer


def _against_coarser(space: PathSpace, own: Minimum, half: Domain) -> Minimum | None:
    """The optimum less the one on the grid `half`, on the problem's grid."""
    problem, domain = space.problem, space.problem.domain
    assert domain is not None
    seen = {name: _moved(getattr(own, name), domain, half) for name in ARRAYS}
    try:
        found = _solved(space, half, seen["path"])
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


def _solved(space: PathSpace, domain: Domain, start: np.ndarray) -> Minimum:
    other = GridPaths(_on_grid(space.problem, domain))
    other.subdivide(space.mesh)
    return other.polish(start)


def _on_grid(problem: Problem, domain: Domain) -> Problem:
    if has_formulas(problem):
        return problem.replace({"domain.shape": list(domain.shape)})

    def drawn(end: EndState) -> EndState:
        assert problem.domain is not None
        values = end.values
        for axis, (old, new) in enumerate(zip(problem.domain.axes(), domain.axes(), strict=True)):
            line = grids.series(np.moveaxis(values, axis + 1, -1), old, new, domain, axis)
            values = np.moveaxis(line, -1, axis + 1)
        for field, given in zip(values, end.values, strict=True):
            field.clip(0 if given.min() >= 0 else -np.inf, out=field)  # A density stays one.
        return end._replace(values=values)

    first, last = drawn(problem.start), problem.end and drawn(problem.end)
    data = {name: regridded(values, domain.shape) for name, values in problem.data.items()}
    return replace(problem, domain=domain, start=first, end=last, data=data, guess=None)


def _moved(values: np.ndarray, source: Domain, target: Domain) -> np.ndarray:
    """`values`, whose last axes are the cells of `source`, at the cell centres of `target`."""
    return grids.resampled(values, source.axes(), target.axes(), source)[0]
