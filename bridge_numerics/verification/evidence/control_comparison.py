"""A user's own control and costate, compared with the optimum's at the user's own times.

Each component is measured by its root mean square over time, and over the grid if there is one,
against the same norm of the optimum's component. No error can cancel in that norm, and nothing is
replayed, so neither oscillation nor instability matters.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from bridge_numerics.io.grids import resampled
from bridge_numerics.io.names import CONTROL, COSTATE, PARTICLES, Optional
from bridge_numerics.io.shapes import rounding_of_each
from bridge_numerics.verification.arrays import interpolated, largest, middles, span_of, spread_rows
from bridge_numerics.verification.reference.reference import Reference
from bridge_numerics.verification.subject.space import Minimum
from bridge_numerics.verification.subject.subject import Subject

# A departure ε sin(πt/T) of the state changes the control by about 5ε, where the physics matters.
FACTOR = 5.0
# No component is measured against less than this fraction of its like on other bodies or axes.
_OF_ITS_LIKE = 0.1
# Nor against less than the control that would move a variable by this fraction of its unit.
_OF_A_UNIT = 4e-3
# A component has the wrong sign if the cosine of its angle with the optimum's is under this.
_OPPOSED = -0.5
# The size of a unit control is taken at so many nodes.
_NODES_FOR_A_UNIT = 9
# An array is too rounded to judge if its rounding is this fraction of its size.
_TOO_ROUNDED = 0.15


@dataclass(frozen=True, eq=False)
class Comparison:
    """`given` and `right` at the times `t`, without any part that has no consequence.

    `whole` is the given array with nothing removed. `slack` is its rounding. Norms are taken over
    time and the axes `grid`, and divided by `unit`. `errors` are the reference's own in time and
    in space, as differences of `right`.
    """

    name: str
    role: str
    t: np.ndarray
    given: np.ndarray
    right: np.ndarray
    whole: np.ndarray
    slack: np.ndarray
    grid: tuple[int, ...]
    unit: np.ndarray
    errors: tuple[float, float] = (0.0, 0.0)

    def size(self, values: np.ndarray) -> float:
        """The norm of the worst component, in its unit."""
        return largest(norms(self.t, values, self.grid) / self.unit)

    def defect(self, right: np.ndarray | None = None) -> float:
        """The error beyond rounding, against the optimum's array or another."""
        gap = np.abs(self.given - (self.right if right is None else right))
        return self.size(np.maximum(gap - self.slack, 0))

    def is_reversed(self, limit: float) -> bool:
        """Whether a component is beyond `limit` with the wrong sign, and clear of its errors."""
        given, right, gap = (
            norms(self.t, x, self.grid) for x in (self.given, self.right, self.given - self.right)
        )
        cosine = (given**2 + right**2 - gap**2) / (2 * given * right)
        clear = right > 2 * (sum(self.errors) * self.unit + norms(self.t, self.slack, self.grid))
        return bool(np.any((cosine < _OPPOSED) & clear & (gap > limit * self.unit)))

    @cached_property
    def too_rounded(self) -> bool:
        """Whether rounding hides so much that a wrong array could pass."""
        whole = (np.linalg.norm(x) for x in (self.slack, self.right, self.unit + 0 * self.right))
        hidden, size, unit = whole
        return bool(hidden > _TOO_ROUNDED * size and size > unit / 2)


def norms(t: np.ndarray, values: np.ndarray, grid: tuple[int, ...] = ()) -> np.ndarray:
    """The root mean square over time and the `grid`'s axes, which keep the length 1."""
    squares = np.mean(values**2, axis=grid, keepdims=True)
    mean = np.trapezoid(squares, t, axis=0) / np.ptp(t) if len(t) > 1 else squares[0]
    return np.sqrt(mean)[None]


def tolerance(rtol: float) -> float:
    """How far a control may be from the optimum's, as a fraction of its norm."""
    return min(FACTOR * rtol, 0.5)


def compare_all(
    reference: Reference, other_grid: Minimum | None = None
) -> Iterator[tuple[Optional, Comparison | None]]:
    """The best reading of each optional array, or None if it has the shape of no control.

    `other_grid` is the same optimum in another discretisation of space, which counts too.
    """
    minima = [reference.best, reference.lesser, *filter(None, [other_grid])]

    @cache
    def forms(role: str) -> list[tuple[np.ndarray, ...]]:
        if role == COSTATE:
            return [tuple(each.costate for each in minima)]
        controls = (reference.space.controls(x.path, x.costate, x.t) for x in minima)
        return list(zip(*controls, strict=True))

    for each in reference.subject.trajectory.optional:
        if each.role != PARTICLES:
            found = (
                comparison
                for role in ([each.role] if each.role else (CONTROL, COSTATE))
                for rights in forms(role)
                for comparison in _readings(reference, each._replace(role=role), rights)
            )
            yield each, min(found, key=Comparison.defect, default=None)


def _readings(
    reference: Reference, given: Optional, rights: tuple[np.ndarray, ...]
) -> Iterator[Comparison]:
    subject, space, best = reference.subject, reference.space, reference.best
    shape, grid = rights[0].shape[1:], _grid_axes(subject, rights[0])
    arrays = subject.trajectory.readings(given, shape)
    floor = _least_unit(reference, given.role, rights[0], grid) if arrays else 0.0
    for t, values in (pair for x in arrays for pair in _timings(subject.trajectory.t, x)):
        visible = space.visible(given.role, t, interpolated(best.t, best.path, t))
        right, lesser, *others = (interpolated(best.t, x, t) for x in rights)
        whole, slack, error = _on_our_grid(subject, values, right, grid)
        seen, right, lesser, *others = map(visible, (whole, right, lesser, *others))
        unit = norms(t, right, grid)
        if unit.ndim > 2 and (not grid or grid[-1] < unit.ndim - 1):  # Bodies, or a vector.
            unit = np.maximum(unit, _OF_ITS_LIKE * unit.max(-1 if grid else 1, keepdims=True))
        unit = np.maximum(unit, floor)
        found = Comparison(given.name, given.role, t, seen, right, whole, slack, grid, unit)
        apart = sum(found.size(other - right) for other in others) * subject.coarsening**2
        scattered = found.size(0 * right + subject.trajectory.interpolation_of(given, shape))
        errors = (found.size(lesser - right) + scattered, 2 * apart + error / unit.max())
        yield from (replace(found, right=each, errors=errors) for each in (right, *others))


def _timings(t: np.ndarray, given: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Values may belong to the times or to the steps. A row at an end may be mere padding."""
    if len(given) < len(t):
        yield from ((middles(t), given), (t[:-1], given), (t[1:], given))
        return
    yield t, given
    for rows, (a, b, c, d) in ((given[1:], given[:4]), (given[:-1], given[:-5:-1])) * (len(t) > 3):
        bend, next_bend = (np.nanmax(np.abs(x)) for x in (a - 2 * b + c, b - 2 * c + d))
        if np.array_equal(a, b, equal_nan=True) or not np.nansum(np.abs(a)) or bend > 3 * next_bend:
            yield from _timings(t, rows)


def _grid_axes(subject: Subject, values: np.ndarray) -> tuple[int, ...]:
    domain = subject.space.problem.domain
    if domain is None or not subject.space.problem.on_grid:
        return ()
    count, usual = len(domain.shape), subject.path.ndim - len(domain.shape)
    starts = (n for n in (usual, 1, 2) if values.shape[n : n + count] == domain.shape)
    return next((tuple(range(n, n + count)) for n in starts), ())


def _on_our_grid(
    subject: Subject, values: np.ndarray, right: np.ndarray, grid: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, float]:
    """The array, its rounding, and the error of interpolation. What was not given is `right`."""
    slack = _rounding(subject, np.nan_to_num(values), grid)
    domain, points = subject.space.problem.domain, subject.trajectory.points
    if not (grid and points and domain):
        return np.where(np.isnan(values), right, values), slack, 0.0
    last = range(-len(grid), 0)
    there, error = resampled(np.moveaxis(right, grid, last), domain.axes(), points, domain)
    gap = subject.trajectory.on_centres(np.nan_to_num(np.moveaxis(values, grid, last) - there))
    return right + np.moveaxis(gap, last, grid), slack.max(grid, keepdims=True) + 0 * right, error


def _rounding(subject: Subject, values: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Constant values show no rounding of their own, so they are allowed that of the states."""
    states = largest(subject.rounding)
    scaled = values / (2 * states or 1)
    shared = states if np.abs(scaled - scaled.round()).max() < 1e-5 else 0.0
    columns = [values] if grid else np.moveaxis(values, -1, 0)
    own = np.stack(
        [rounding_of_each(x, 1) if np.ptp(x, axis=0).any() else 0 * x + shared for x in columns], -1
    )
    return own.reshape(values.shape)


def _least_unit(
    reference: Reference, role: str, right: np.ndarray, grid: tuple[int, ...]
) -> np.ndarray:
    """The size below which a component is negligible. Zero has no relative error."""
    space, best = reference.space, reference.best
    rows = spread_rows(len(best.t), _NODES_FOR_A_UNIT)
    t, path, costate, right = best.t[rows], best.path[rows], best.costate[rows], right[rows]
    unit: Any = reference.gauge.unit
    if space.problem.smoothing is not None:  # Its rates are not in the form that is measured.
        unit = span_of(best.path)

    def moves(velocity: np.ndarray) -> float:
        return best.t[-1] * largest(velocity / unit)

    if role == CONTROL and space.problem.model.inputs:
        floors = np.zeros(norms(t, right, grid).shape)
        axis = 1 if space.problem.on_grid else -1
        count = len(space.problem.model.inputs)
        is_input = space.controls(path, costate, t)[0].shape == right.shape
        for index in range(count if is_input else 0):
            one, own = np.zeros(right.shape), slice(None) if count == 1 else index
            np.moveaxis(one, axis, 0)[own] = 1
            if (forcing := space.forcing(path, one, t)) is not None and forcing.any():
                np.moveaxis(floors, axis, 0)[own] = _OF_A_UNIT / moves(forcing)
        if floors.all():
            return floors
    elif role == CONTROL and right.shape == costate.shape:
        return _OF_A_UNIT * unit / best.t[-1] + np.zeros(norms(t, right, grid).shape)
    # Otherwise the optimum's own array is scaled until it would move some variable by one unit.
    moved = moves(space.effect(path, costate, t))
    scale = _OF_A_UNIT * (max(1.0, 1 / moved) if moved else 1.0)
    if role == COSTATE:
        return scale * (largest(norms(t, right, grid) * unit) or 1.0) / unit
    return np.asarray(scale * (largest(norms(t, right, grid)) or 1.0))


def is_settled(reference: Reference, rtol: float) -> bool:
    """Whether the reference is accurate enough to decide on every optional array."""
    limit = tolerance(rtol)
    return all(
        found.errors[0] <= max(abs(limit - found.defect()), limit / 20)
        for _, found in compare_all(reference)
        if found is not None
    )
