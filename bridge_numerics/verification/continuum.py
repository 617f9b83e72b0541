"""Carry a reference from the problem's grid to the continuum.

Tripling the cells keeps every centre, so two grids are compared with no interpolation. Halving them
is far cheaper, so that is tried first. The bounds assume only first order, as in time.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from bridge_numerics.problem import Domain, Problem
from bridge_numerics.problem.states import EndState
from bridge_numerics.verification.arrays import column, largest
from bridge_numerics.verification.cells import MOST_VALUES, GridPaths
from bridge_numerics.verification.reference import ARRAYS, Reference, corrected
from bridge_numerics.verification.space import Minimum
from bridge_theory.errors import InputError

_FEWEST_ON_A_SIDE = 24
# Samples are smooth if the upper half of their spectrum holds under this share of their range.
_ROUGH = 1e-2


def has_continuum(problem: Problem) -> bool:
    """Whether the end states can be drawn on any grid: as formulas, or as smooth samples."""
    if has_formulas(problem):
        return True
    assert problem.domain is not None
    ends = [end.values for end in (problem.start, problem.end) if end is not None]
    return all(
        largest(field - _resampled(field, problem.domain, problem.domain, band=0.5))
        <= _ROUGH * np.ptp(field) + 1e-12 * largest(field)
        for field in np.concatenate(ends)
    )


def has_formulas(problem: Problem) -> bool:
    """Whether the end states are formulas."""

    def is_formula(value: object) -> bool:
        if isinstance(value, list):
            return len(value) == len(problem.start.values) and all(map(is_formula, value))
        return isinstance(value, str | int | float)

    return all(map(is_formula, problem.document.root.table("states").values.values()))


def to_continuum(reference: Reference, enough: Callable[[Reference], bool]) -> Reference:
    """Measure and remove the grid's error, with solves of few steps on other grids."""
    best = replace(reference, space_error=np.inf)
    try:
        for better in _estimates(reference):
            best = min(better, best, key=lambda each: each.error)
            if enough(best):
                break
    except InputError as error:
        best = replace(best, failure=f"on another grid, {error}") if np.isinf(best.error) else best
    return best


def _estimates(reference: Reference) -> Iterator[Reference]:
    space, domain = reference.space, reference.space.problem.domain
    assert domain is not None
    own = reference.solves[len(reference.solves) > 2]
    size, steps = space.problem.initial.size, own.steps
    if min(domain.shape) >= _FEWEST_ON_A_SIDE:
        half = replace(domain, shape=tuple(cells // 2 for cells in domain.shape))
        if (change := _against_coarser(space.problem, own, half)) is not None:
            zero = own._replace(path=0 * own.path, costate=0 * own.costate, cost=0.0)
            gap = largest(change.path) / reference.span
            best = corrected(reference.best, change, zero, 1 / 3)
            yield replace(reference, best=best, space_error=2 / 3 * gap, grid_error=gap / 3)
    before, previous, start, source = own, None, own.path, domain
    for factor in (3, 9, 27) if space.finest_share < 0.1 else (3,):
        if factor > 3 and size * factor ** len(domain.shape) * steps > MOST_VALUES / 4:
            return
        if size * factor ** len(domain.shape) * steps > 4 * MOST_VALUES:
            raise InputError("a solve that could measure this grid's error would be too large.")
        finer = replace(domain, shape=tuple(factor * cells for cells in domain.shape))
        found = _solved(space.problem, finer, _moved(start, source, finer))
        if found.failure:
            raise InputError(found.failure)
        centres = (..., *[slice(factor // 2, None, factor)] * len(domain.shape))
        nested = found._replace(**{name: getattr(found, name)[centres] for name in ARRAYS})
        limit = corrected(nested, nested, before, 1 / 8)
        bound = 3 / 8 * largest(nested.path - before.path)
        if previous is not None:
            bound = min(bound, largest(limit.path - previous.path) / 2)
        yield replace(
            reference,
            best=corrected(reference.best, limit, own, 1.0),
            space_error=bound / reference.span,
            grid_error=largest(limit.path - own.path) / reference.span,
        )
        before, previous, start, source = nested, limit, found.path, finer


def _against_coarser(problem: Problem, own: Minimum, half: Domain) -> Minimum | None:
    """The optimum less the one on the grid `half`, on the problem's grid."""
    domain = problem.domain
    assert domain is not None
    seen = {name: _moved(getattr(own, name), domain, half) for name in ARRAYS}
    try:
        found = _solved(problem, half, seen["path"])
    except InputError:  # Masses that agree on the problem's grid need not on a coarser one.
        return None
    if found.failure:
        return None
    changes = {name: seen[name] - getattr(found, name) for name in ARRAYS}
    # The given ends are exact on both grids, so a difference there is the interpolation's.
    gap, share = changes["path"], column(np.linspace(0, 1, len(own.t)), own.path)
    changes["path"] = gap - (1 - share) * gap[0] - problem.exact_target * share * gap[-1]
    moved = {name: _moved(change, half, domain) for name, change in changes.items()}
    return own._replace(path=moved["path"], costate=moved["costate"], cost=own.cost - found.cost)


def _solved(problem: Problem, domain: Domain, start: np.ndarray) -> Minimum:
    if has_formulas(problem):
        return GridPaths(problem.replace({"domain.shape": list(domain.shape)})).polish(start)

    def drawn(end: EndState) -> EndState:
        assert problem.domain is not None
        values = _resampled(end.values, problem.domain, domain, band=1.0)
        for field, given in zip(values, end.values, strict=True):
            field.clip(0 if given.min() >= 0 else -np.inf, out=field)  # A density stays one.
        return end._replace(values=values)

    first, last = drawn(problem.start), problem.end and drawn(problem.end)
    return GridPaths(replace(problem, domain=domain, start=first, end=last)).polish(start)


def _resampled(values: np.ndarray, source: Domain, target: Domain, band: float) -> np.ndarray:
    """The Fourier or cosine series of `values` on `target`, up to a `band` of the highest mode."""
    first = values.ndim - len(source.shape)
    for axis, (old, new) in enumerate(zip(source.shape, target.shape, strict=True), first):
        line, copies = np.moveaxis(values, axis, -1), 1 + (source.boundary != "periodic")
        line = np.concatenate([line, line[..., ::-1]][:copies], axis=-1)
        modes = np.fft.rfft(line)[..., : int(band * (copies * min(old, new) - 1)) // 2 + 1]
        shift = np.exp(1j * np.pi * np.arange(modes.shape[-1]) * (1 / new - 1 / old) / copies)
        line = np.fft.irfft(modes * shift, copies * new)[..., :new] * new / old
        values = np.moveaxis(line, -1, axis)
    return values


def _moved(values: np.ndarray, source: Domain, target: Domain) -> np.ndarray:
    """`values`, whose last axes are the cells of `source`, at the cell centres of `target`."""
    first = values.ndim - len(source.shape)
    for axis, (old, new) in enumerate(zip(source.axes(), target.axes(), strict=True), first):
        widths = [(3, 3) if each == axis else (0, 0) for each in range(values.ndim)]
        padded = np.pad(values, widths, "wrap" if source.boundary == "periodic" else "symmetric")
        places = old[0] + (old[1] - old[0]) * np.arange(-3, len(old) + 3)
        values = CubicSpline(places, padded, axis=axis)(new)
    return values
