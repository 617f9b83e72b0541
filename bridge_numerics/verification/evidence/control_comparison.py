"""A user's own control and costate, compared with the optimum's at the user's own times.

Each component is measured by its root mean square over time, and over the grid if there is one,
against the same norm of the optimum's component. No error can cancel in that norm, and nothing is
replayed, so neither oscillation nor instability matters. Of a large array, a sample of the rows
chooses the reading and sets the unit, and then every row is measured.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from bridge_numerics.io.grids import resampled
from bridge_numerics.io.names import CONTROL, COSTATE, PARTICLES, Optional
from bridge_numerics.io.shapes import rounding_of_each
from bridge_numerics.problem.components import shared_by_components
from bridge_numerics.verification.arrays import interpolated, largest, middles, norms, spread_rows
from bridge_numerics.verification.evidence.control_floors import least_unit
from bridge_numerics.verification.reference.reference import Reference
from bridge_numerics.verification.subject.space import Minimum
from bridge_numerics.verification.subject.subject import Subject

# A departure ε sin(πt/T) of the state changes the control by about 5ε, where the physics matters.
FACTOR = 5.0
# No component is measured against less than this fraction of its like on other bodies or axes.
_OF_ITS_LIKE = 0.1
# A component has the wrong sign if the cosine of its angle with the optimum's is under this.
_OPPOSED = -0.5
# A reading with a greater defect than this gives way to one that fits but for its sign.
_NO_FIT = 0.5
# An array is too rounded to judge if its rounding is this fraction of its size.
_TOO_ROUNDED = 0.15
# A sample holds about so many values, and at least so many rows.
_SAMPLED_VALUES, _FEWEST_ROWS = 2**19, 9


@dataclass(frozen=True, eq=False)
class Comparison:
    """`given` and `right` at the times `t`, without any part that has no consequence.

    `whole` is the given array with nothing removed. `slack` is its rounding, and `jumps` what
    a jump between two times leaves open. Norms are taken over
    time and the axes `grid`, and divided by `unit`. `errors` are the reference's own in time and
    in space, as differences of `right`. If `t` is only a sample, `of_all_rows` is the whole defect.
    It is `by_field` if the axis after time runs over the fields.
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
    jumps: np.ndarray | float = 0.0
    errors: tuple[float, float] = (0.0, 0.0)
    of_all_rows: float | None = None
    by_field: bool = False

    def size(self, values: np.ndarray) -> float:
        """The norm of the worst component, in its unit."""
        return largest(norms(self.t, values, self.grid) / self.unit)

    def defect(self, right: np.ndarray | None = None) -> float:
        """The error beyond rounding, against the optimum's array or another."""
        if right is None and self.of_all_rows is not None:
            return self.of_all_rows
        return self.size(self.beyond_rounding(self.right if right is None else right))

    def beyond_rounding(self, right: np.ndarray) -> np.ndarray:
        """The error of each value against `right`."""
        return np.maximum(np.abs(self.given - right) - self.slack - self.jumps, 0)

    def is_reversed(self, limit: float) -> bool:
        """Whether a component is beyond `limit` with the wrong sign, and clear of its errors."""
        given, right, gap = (
            norms(self.t, x, self.grid) for x in (self.given, self.right, self.given - self.right)
        )
        cosine = (given**2 + right**2 - gap**2) / (2 * given * right)
        clear = right > 2 * (sum(self.errors) * self.unit + norms(self.t, self.slack, self.grid))
        return bool(np.any((cosine < _OPPOSED) & clear & (gap > limit * self.unit)))

    @property
    def as_saved(self) -> float:
        """The error with nothing allowed for rounding. A bound such as 0.1 only looks rounded."""
        return self.size(np.maximum(np.abs(self.given - self.right) - self.jumps, 0))

    @cached_property
    def too_rounded(self) -> bool:
        """Whether rounding hides so much that a wrong array could pass."""
        whole = (np.linalg.norm(x) for x in (self.slack, self.right, self.unit + 0 * self.right))
        hidden, size, unit = whole
        return bool(hidden > _TOO_ROUNDED * size and size > unit / 2)


def tolerance(rtol: float) -> float:
    """How far a control may be from the optimum's, as a fraction of its norm."""
    return min(FACTOR * rtol, 0.5)


def compare_all(
    reference: Reference, other_grid: Minimum | None = None, sample_only: bool = False
) -> Iterator[tuple[Optional, Comparison | None]]:
    """The best reading of each optional array, or None if it has the shape of no control.

    `other_grid` is the same optimum in another discretisation of space, which counts too.
    """
    minima = [reference.best, reference.lesser, *filter(None, [other_grid])]

    @cache
    def forms(role: str) -> list[tuple[np.ndarray, ...]]:
        if role == COSTATE:
            return [tuple(each.costate for each in minima)]
        others = [reference.space.controls(x.path, x.costate, x.t) for x in minima[2:]]
        return list(zip(*reference.controls, *others, strict=True))

    for each in reference.subject.trajectory.optional:
        if each.role == PARTICLES:
            continue
        candidates = (
            (found, reading, index)
            for role in ([each.role] if each.role else (CONTROL, COSTATE))
            for rights in forms(role)
            for reading in _readings(reference, each._replace(role=role), rights)
            for index, found in enumerate(reading.compared(reading.sample))
        )
        if (best := min(candidates, key=lambda x: _misfit(x[0]), default=None)) is None:
            yield each, None
            continue
        found, reading, index = best
        if len(found.t) < len(reading.t) and not sample_only:
            found = replace(found, of_all_rows=reading.defect(index, found.unit))
        yield each, found


def _misfit(found: Comparison) -> tuple[float, float]:
    """How badly a reading fits. On long steps, a shift in time must not hide a wrong sign.

    Of those that fit within the rounding, the best is the one that needs least of it.
    """
    misfit = min(found.defect(), _NO_FIT + found.defect(-found.right))
    return misfit, 0.0 if misfit else found.as_saved


@dataclass(frozen=True, eq=False)
class _Reading:
    """One way to read `given`: as `values` at the times `t`.

    `rights` has the array of the optimum, of its lesser form, and of any other grid's optimum.
    """

    reference: Reference
    given: Optional
    rights: tuple[np.ndarray, ...]
    grid: tuple[int, ...]
    floor: np.ndarray
    t: np.ndarray
    values: np.ndarray

    @property
    def sample(self) -> np.ndarray:
        """The rows that stand for all."""
        return spread_rows(len(self.t), max(_FEWEST_ROWS, _SAMPLED_VALUES // self.values[0].size))

    def compared(self, rows: np.ndarray) -> list[Comparison]:
        """The `rows` against the optimum, and against any other grid's."""
        subject, given, t, grid = self.reference.subject, self.given, self.t[rows], self.grid
        right, lesser, *others = (self.reference.sampled(x, t) for x in self.rights)
        whole, error = _on_our_grid(subject, self.values[rows], right, grid)
        seen, right, lesser, *others = map(self._visible(t), (whole, right, lesser, *others))
        unit = norms(t, right, grid)
        if unit.ndim > 2 and (not grid or grid[-1] < unit.ndim - 1):  # Bodies, or a vector.
            unit = np.maximum(unit, _OF_ITS_LIKE * unit.max(-1 if grid else 1, keepdims=True))
        if self._is_by_field:
            unit = shared_by_components(subject.space.problem.model, unit, 1)
        unit = np.maximum(unit, self.floor)
        slack = _rounding(subject, np.nan_to_num(self.values[rows]), grid)
        if grid and subject.trajectory.points:
            slack = np.broadcast_to(slack.max(grid, keepdims=True), right.shape)
        jumps = self.reference.unresolved(given.role, t, right)
        found = Comparison(given.name, given.role, t, seen, right, whole, slack, grid, unit, jumps)
        apart = sum(found.size(other - right) for other in others) * subject.coarsening**2
        scattered = subject.trajectory.interpolation_of(given, right.shape[1:])
        in_time = found.size(np.maximum(np.abs(lesser - right) - jumps, 0))
        in_time += found.size(np.broadcast_to(scattered, right.shape))
        errors = (in_time, 2 * apart + error / unit.max())
        found = replace(found, errors=errors, by_field=self._is_by_field)
        return [replace(found, right=each) for each in (right, *others)]

    def defect(self, index: int, unit: np.ndarray) -> float:
        """The defect of `compared`(all rows)[index], found a few rows at a time."""
        reference, subject, size = self.reference, self.reference.subject, len(self.sample)
        slack = _rounding(subject, np.nan_to_num(self.values[self.sample]), self.grid)
        slack = np.sqrt(np.mean(slack**2, axis=(0, *self.grid), keepdims=True))
        squares = []
        for rows in np.array_split(np.arange(len(self.t)), -(-len(self.t) // size)):
            right = reference.sampled(self.rights[index + 1 if index else 0], self.t[rows])
            whole, _ = _on_our_grid(subject, self.values[rows], right, self.grid)
            gap = np.abs(self._visible(self.t[rows])(whole - right))
            gap -= reference.unresolved(self.given.role, self.t[rows], right)
            squares.append(np.mean(np.maximum(gap - slack, 0) ** 2, self.grid, keepdims=True))
        return largest(norms(self.t, np.sqrt(np.concatenate(squares))) / unit)

    @property
    def _is_by_field(self) -> bool:
        """Whether the axis after time runs over the fields, and not over inputs or a grid."""
        problem, right = self.reference.space.problem, self.rights[0]
        are_inputs = self.given.role == CONTROL and right is self.reference.controls[0][0]
        if self.grid[:1] != (2,) or (are_inputs and problem.model.inputs):
            return False
        return right.shape[1] == len(problem.start.values)

    def _visible(self, t: np.ndarray) -> Callable[[Any], np.ndarray]:
        best = self.reference.best
        return self.reference.space.visible(self.given.role, t, interpolated(best.t, best.path, t))


def _readings(
    reference: Reference, given: Optional, rights: tuple[np.ndarray, ...]
) -> Iterator[_Reading]:
    trajectory, grid = reference.subject.trajectory, _grid_axes(reference.subject, rights[0])
    if arrays := trajectory.readings(given, rights[0].shape[1:]):
        floor = least_unit(reference, given.role, rights[0], grid)
        for t, values in (pair for each in arrays for pair in timings(trajectory.t, each)):
            yield _Reading(reference, given, rights, grid, floor, t, values)


def timings(t: np.ndarray, given: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Values may belong to the times or to the steps. A row at an end may be mere padding."""
    if len(given) < len(t):
        yield from ((middles(t), given), (t[:-1], given), (t[1:], given))
        return
    yield t, given
    for rows, (a, b, c, d) in ((given[1:], given[:4]), (given[:-1], given[:-5:-1])) * (len(t) > 3):
        bend, next_bend = (np.nanmax(np.abs(x)) for x in (a - 2 * b + c, b - 2 * c + d))
        if np.array_equal(a, b, equal_nan=True) or not np.nansum(np.abs(a)) or bend > 3 * next_bend:
            yield from timings(t, rows)


def _grid_axes(subject: Subject, values: np.ndarray) -> tuple[int, ...]:
    domain = subject.space.problem.domain
    if domain is None or not subject.space.problem.on_grid:
        return ()
    count, usual = len(domain.shape), subject.path.ndim - len(domain.shape)
    starts = (n for n in (usual, 1, 2) if values.shape[n : n + count] == domain.shape)
    return next((tuple(range(n, n + count)) for n in starts), ())


def _on_our_grid(
    subject: Subject, values: np.ndarray, right: np.ndarray, grid: tuple[int, ...]
) -> tuple[np.ndarray, float]:
    """The array, and the error of interpolation. What was not given is taken from `right`."""
    domain, points = subject.space.problem.domain, subject.trajectory.points
    if not (grid and points and domain):
        return np.where(np.isnan(values), right, values), 0.0
    last = range(-len(grid), 0)
    there, error = resampled(np.moveaxis(right, grid, last), domain.axes(), points, domain)
    gap = subject.trajectory.on_centres(np.nan_to_num(np.moveaxis(values, grid, last) - there))
    return right + np.moveaxis(gap, last, grid), error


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


def is_settled(reference: Reference, rtol: float) -> bool:
    """Whether the reference is accurate enough to decide on every optional array."""
    limit = tolerance(rtol)
    return all(
        found.errors[0] <= max(abs(limit - found.defect()), limit / 20)
        for _, found in compare_all(reference, sample_only=True)
        if found is not None
    )
