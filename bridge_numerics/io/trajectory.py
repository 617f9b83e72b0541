"""A user's trajectory, in the shapes and on the times of its problem."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bridge_numerics.io import grids, meshes
from bridge_numerics.io.coverage import uncovered_axis
from bridge_numerics.io.names import PARTICLES, Optional, Reading, Selection, select
from bridge_numerics.io.pivoting import frame_time
from bridge_numerics.io.placement import Placed, Placement, ascending, place
from bridge_numerics.io.shapes import (
    Contents,
    Stored,
    axis_names,
    readings,
    real_size,
    state_shape,
    unknown_names,
)
from bridge_numerics.io.sources import contents_of, frames
from bridge_numerics.io.times import checked_times, distinct_rows, on_its_horizon
from bridge_numerics.problem import Problem
from bridge_theory.errors import InputError

_MOST_RIVALS = 12
_AS_STORED = Reading()


@dataclass(frozen=True, eq=False)
class Trajectory:
    """States at increasing times. A field lies at `points`, or if there are none, at cell centres.

    If the horizon is not fixed, `problem` has the last of the times as its horizon in hand.

    `optional` holds any controls, costates and particles as they were stored, and `unused` names
    the rest. `jitter` is how far rounding may have moved a time. Of the `stored` rows, `rows` were
    kept. `rivals` are other readings that the end states allow, and `doubt` says why the state may
    have been misread in some other way. `notes` say what was assumed.

    Scattered values are carried to the cell centres. `interpolation` then bounds the error of that,
    and the detail that the cells cannot hold, at any time. It broadcasts against one state, and is
    otherwise 0. `resolution` is the shape of a grid that is as fine as those points, or else empty.

    `auxiliary` holds any auxiliary fields. They count among the `unused` until they are compared.
    """

    problem: Problem
    name: str
    t: np.ndarray
    placement: Placement
    optional: tuple[Optional, ...]
    unused: tuple[str, ...]
    jitter: float
    stored: int
    rows: np.ndarray
    rivals: tuple[Placement, ...]
    doubt: str
    notes: tuple[str, ...]
    interpolation: np.ndarray = field(default_factory=lambda: np.zeros(()))
    resolution: tuple[int, ...] = ()
    auxiliary: tuple[Optional, ...] = ()

    @cached_property
    def state(self) -> np.ndarray:
        """The states, with time first."""
        return _taken(self.placement.state, self.rows)

    @property
    def points(self) -> grids.Points:
        """A field's coordinates along each axis, unless they are the problem's cell centres."""
        return self.placement.points

    def on_centres(self, values: np.ndarray) -> np.ndarray:
        """`values`, whose last axes lie at `points`, at the problem's cell centres."""
        domain = self.problem.domain
        if not self.points or domain is None:
            return values
        return grids.resampled(values, self.points, domain.axes(), domain)[0]

    def readings(self, given: Optional, shape: tuple[int, ...]) -> list[np.ndarray]:
        """Each way to read `given` as rows of `shape`, at the times or on the steps between them.

        Where `shape` holds the problem's grid, the values lie at `points`.
        """
        names, at = axis_names(self.problem), self._grid_start(given, shape)
        labels = ["t", *[""] * len(shape)]
        if at is not None:
            shape = (*shape[:at], *self.state.shape[-len(names) :], *shape[at + len(names) :])
            labels[at + 1 : at + 1 + len(names)] = names
        steps = np.maximum(self.rows[1:], self.rows[:-1]) - 1
        for form in _forms(given.array, shape if at is not None else ()):
            for count, rows in ((self.stored, self.rows), (self.stored - 1, steps)):
                if found := [_taken(x, rows) for x in readings(form, (count, *shape), labels)]:
                    return found if at is None else [self._ascending(x, at + 1) for x in found]
        return []

    def interpolation_of(self, given: Optional, shape: tuple[int, ...]) -> np.ndarray:
        """What `interpolation` is to the state, for `given` as rows of `shape`, on the cells."""
        if given.array.origin is None:
            return np.zeros(())
        errors = given._replace(array=Stored(given.interpolation, given.array.dims))
        found = self.readings(errors, shape)
        if not found:
            return np.zeros(())
        bound, at, domain = (
            found[0].max(axis=0),
            self._grid_start(given, shape),
            self.problem.domain,
        )
        if self.points and domain and at is not None:  # Each cell takes that of the nearest point.
            for axis, (own, centres) in enumerate(zip(self.points, domain.axes(), strict=True), at):
                bound = bound.take(np.abs(own - centres[:, None]).argmin(axis=1), axis)
        return bound

    def _grid_start(self, given: Optional, shape: tuple[int, ...]) -> int | None:
        """The axis of `shape` at which the problem's grid starts, if it holds that."""
        domain = self.problem.domain
        if not domain or not axis_names(self.problem) or given.role == PARTICLES:
            return None
        grid = domain.shape
        starts = [n for n in range(len(shape)) if shape[n : n + len(grid)] == grid]
        usual = self.state.ndim - len(grid) - 1
        return usual if usual in starts else next(iter(starts), None)

    def _ascending(self, values: np.ndarray, at: int) -> np.ndarray:
        axes = range(at, at + len(self.placement.orders))
        last = range(-len(axes), 0)
        return np.moveaxis(
            ascending(np.moveaxis(values, axes, last), self.placement.orders), last, axes
        )


def _taken(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those rows of `values`, with no copy if they are all of them."""
    return values if np.array_equal(rows, np.arange(len(values))) else values[rows]


def _forms(array: Stored, shape: tuple[int, ...]) -> Iterator[Stored]:
    """`array`; then a uniform input that a table repeats; then a line's flux at cell centres."""
    yield array
    once = array.values
    for axis in range(once.ndim - 1, 0, -1):
        if (
            "component" not in array.dims[axis : axis + 1]
            and not np.nan_to_num(np.ptp(once, axis)).any()
        ):
            once = once.take(0, axis)
    yield Stored(once)
    values, cells = array.values.squeeze(), math.prod(shape)
    for axis, size in enumerate(values.shape if values.ndim == 2 and shape else ()):
        if abs(size - cells) == 1:
            faces = np.pad(np.moveaxis(values, axis, 1), ((0, 0), (int(size < cells),) * 2))
            yield Stored((faces[:, 1:] + faces[:, :-1]) / 2)


def read_trajectories(
    problem: Problem, sources: Sequence[Any], reading: Reading = _AS_STORED
) -> list[Trajectory]:
    """One trajectory for each source, unless the sources are the frames of a single one."""
    if len(sources) == 1:
        return [read_trajectory(problem, sources[0], reading)]
    if all(isinstance(x, str | PathLike) and Path(x).is_file() for x in sources):
        with _named(str(sources[0])):
            first = contents_of(sources[0])
        one_state = all(real_size(x.values) == problem.initial.size for x in first.values())
        one_mesh = meshes.kind_of_file(Path(sources[0])) and not meshes.is_series(Path(sources[0]))
        if frame_time(first) is not None or one_state or one_mesh:
            with _named(name := f"{sources[0]} to {Path(sources[-1]).name}"):
                return [_trajectory(problem, name, frames(sources), reading, True)]
    numbered = enumerate(sources, 1)
    return [read_trajectory(problem, x, reading, f"trajectory {n}") for n, x in numbered]


def read_trajectory(
    problem: Problem,
    source: Any,
    reading: Reading = _AS_STORED,
    label: str = "trajectory",
    needs_state: bool = True,
) -> Trajectory:
    """Read a file, a folder of frames, a pair (t, state), a mapping, or a solver's result."""
    with _named(name := str(source) if isinstance(source, str | PathLike) else label):
        return _trajectory(problem, name, contents_of(source), reading, needs_state)


@contextmanager
def _named(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _trajectory(
    problem: Problem, name: str, contents: Contents, reading: Reading, needs_state: bool
) -> Trajectory:
    if reading.grid is not None and not axis_names(problem):
        raise InputError("is no field, so it has no grid. Drop --grid.")
    chosen = select(problem, contents, reading, needs_state)
    shape, notes, doubt = state_shape(problem), list(chosen.notes), ""
    if chosen.t is None:
        count, rest = divmod(chosen.state.values.size, math.prod(shape))
        count = len(np.atleast_1d(chosen.state.values)) if rest else count
        chosen = chosen._replace(t=np.linspace(0, problem.horizon, count))
        notes.append("It has no times, so its rows were spread evenly over the horizon.")
        if count != problem.steps + 1 and not problem.infinite_horizon:
            doubt = "it has no times, and not one row for each of the problem's. Save t with it."
    assert chosen.t is not None
    problem, t = on_its_horizon(problem, chosen.t)
    t, jitter = checked_times(t, problem.horizon)
    if problem.smoothing is not None and problem.smoothing.closure != "consistent":
        rows = (problem.count or 0, len(axis_names(problem)) + len(unknown_names(problem)))
        if chosen.state.values.size == len(t) * math.prod(rows) != len(t) * math.prod(shape):
            shape = rows
            chosen.optional.append(Optional("state", PARTICLES, chosen.state))
    best, rivals, unplaced, _ = _placed(problem, chosen, t, shape, reading.grid)
    if best.said:
        notes.append(f"The state was read {best.said}.")
    kept = distinct_rows(t, best.state)
    return Trajectory(
        problem,
        name,
        t[kept],
        best,
        tuple(chosen.optional),
        tuple(chosen.unused),
        jitter,
        len(t),
        kept,
        tuple(x._replace(state=_taken(x.state, kept)) for x in rivals[:_MOST_RIVALS]),
        doubt or unplaced or chosen.scatter.doubt or _uncovered(problem, chosen, best),
        tuple(notes),
        _interpolation(problem, chosen.state, best.state.shape),
        chosen.scatter.resolution,
        chosen.auxiliary,
    )


def _uncovered(problem: Problem, chosen: Selection, best: Placement) -> str:
    """A doubt, if a grid with coordinates of its own fills only part of the box."""
    for axis, (name, points) in enumerate(zip(axis_names(problem), best.points, strict=False)):
        assert problem.domain is not None
        if name in chosen.points and (doubt := uncovered_axis(problem.domain, axis, name, points)):
            return doubt
    return ""


def _interpolation(problem: Problem, state: Stored, shape: tuple[int, ...]) -> np.ndarray:
    if state.origin is None:
        return np.zeros(())
    axes = axis_names(problem)
    labels = ("t", *["component"] * (len(shape) - len(axes) - 1), *axes)
    errors = next(readings(Stored(state.origin.error, state.dims), shape, labels), None)
    return np.asarray(state.origin.error.max() if errors is None else errors.max(axis=0))


def _placed(
    problem: Problem, chosen: Selection, t: np.ndarray, shape: tuple[int, ...], grid: str | None
) -> Placed:
    """A table that is too wide may hold more after the state, as `solve_bvp` holds the costate."""
    array, width = chosen.state, math.prod(shape)
    found = place(problem, array, t, shape, chosen.points, grid)
    stated = grid is not None or bool(chosen.points)
    if found and (found.starts_right or stated or found.best.state.shape[1:] == shape):
        return found
    columns = array.values.size // len(t)
    for table in readings(array, (len(t), columns), ("t", "")) if columns > width else ():
        found = place(problem, Stored(table[:, :width]), t, shape, chosen.points, grid)
        if found and found.starts_right and array.values.ndim == 2:
            for start in range(width, columns, width):
                name = f"values {start + 1} to {min(start + width, columns)} of each row"
                chosen.optional.append(Optional(name, "", Stored(table[:, start : start + width])))
            return found
    sizes = ", ".join(f"{x.size} values of {name}" for name, x in chosen.points.items())
    raise InputError(
        f"state has shape {list(array.values.shape)}, but {len(t)} times and "
        + (f"{sizes} do not fit that. " if sizes else f"this problem call for {[len(t), *shape]}. ")
        + "Save a row for each time"
        + (
            ", and the grid's coordinates or points."
            if axis_names(problem)
            else ", or change the problem."
        )
    )
