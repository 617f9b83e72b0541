"""Which array is which: the times, the state, the grid, the controls, and what is left over."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bridge_numerics.io import netcdf, py_pde
from bridge_numerics.io.beside import check_geometry, take_auxiliary
from bridge_numerics.io.extremes import extremes_of
from bridge_numerics.io.layouts import arrange
from bridge_numerics.io.pivoting import joined_frames
from bridge_numerics.io.points import Scatter
from bridge_numerics.io.pool import Pool, declared_names, stacked
from bridge_numerics.io.shapes import UNNAMED, Contents, Stored, axis_names, state_shape
from bridge_numerics.io.static_inputs import repeat_static_inputs
from bridge_numerics.io.vocabulary import (
    CONTROLS,
    COSTATES,
    LIKE_A_CONTROL,
    LIKE_A_DIAGNOSTIC,
    NUMBERED,
    OF_A_CONTROL,
    OF_A_COSTATE,
    OF_AN_OPTIMUM,
    OTHER_CONTROLS,
    OTHER_STATES,
    PLACES,
    SEED,
    STATES,
    spellings,
    unclaimed,
)
from bridge_numerics.problem import Problem
from bridge_numerics.tables import TIME_NAMES
from bridge_theory.errors import InputError, suggestion

CONTROL, COSTATE, PARTICLES, AUXILIARY = "control", "costate", "particles", "auxiliary"


@dataclass(frozen=True)
class Reading:
    """What a file does not say: which names to `rename` or `ignore`, and where its `grid` lies."""

    rename: Mapping[str, str] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    grid: str | None = None


class Optional(NamedTuple):
    """An array beside the state. Its `role` is empty if only its shape suggests one.

    A part that was not given, as when u_x comes without u_y, is NaN. `extremes` has two rows, the
    least and the greatest of the user's own values, before any interpolation. It has a column for
    each of the problem's inputs if the array holds them, or else one column.
    """

    name: str
    role: str
    array: Stored
    extremes: np.ndarray = np.full((2, 1), np.nan)

    @property
    def interpolation(self) -> np.ndarray:
        """A bound on the error of each value of `array`, if it comes from scattered points.

        `Trajectory.interpolation_of` gives it in the shape of a reading.
        """
        return self.array.traced().error


class Selection(NamedTuple):
    """`t` is None if the source has no times. `points` holds the coordinates that it does have.

    Scattered values have been carried to a grid, as `scatter` says. `notes` say what was assumed.
    """

    t: np.ndarray | None
    state: Stored
    points: dict[str, np.ndarray]
    optional: list[Optional]
    unused: list[str]
    scatter: Scatter = Scatter()
    notes: tuple[str, ...] = ()
    auxiliary: tuple[Optional, ...] = ()


def select(problem: Problem, contents: Contents, reading: Reading, needs_state: bool) -> Selection:
    """Give every array of `contents` its role, or list it as unused. A state that lacks is 0."""
    names = _Names(problem, _renamed(problem, contents, reading))
    held = ", ".join([x for x in names.left if x != py_pde.GRID][:12]) or "nothing"
    check_geometry(names)
    py_pde.apply_grid(names, needs_state)
    untimed, scatter = arrange(names)
    auxiliary = tuple(Optional(k, AUXILIARY, x) for k, x in take_auxiliary(names).items())
    if not needs_state and UNNAMED in contents and "state" in names.left:
        names.left[CONTROL] = names.left.pop("state")
    t, state = names.times(), names.state(OTHER_STATES if needs_state else OTHER_STATES[:-1])
    if t is None and (problem.horizon_limits or not (untimed or problem.infinite_horizon)):
        raise InputError(
            f"has no column t and no array t. It holds {held}. "
            "Save the times as t, or say which they are, as in --rename seconds=t."
        )
    if state is None and needs_state:
        wanted = [each.name for each in names.fields] or names.unknowns
        raise InputError(
            f"has neither state nor all of {', '.join(wanted[:12])}. It holds "
            f"{held}. Say which is which, as in --rename pos={wanted[0]}."
        )
    points = {
        name: array.values
        for index, name in enumerate(names.axes)
        if (array := names.take(*spellings(name, index))) is not None
    }
    if t is not None and t.size:
        size = t.size * problem.initial.size if state is None else state.values.size
        repeat_static_inputs(names, t.size, size)
    optional = list(names.optional())
    if state is None:
        shape, axes = state_shape(problem), names.axes
        grid = [
            points[x].size if x in points else n
            for x, n in zip(axes, shape[-len(axes) :], strict=False)
        ]
        rows = (
            max((len(np.atleast_1d(x.array.values)) for x in optional), default=0)
            if t is None
            else t.size
        )
        state = Stored(np.zeros((rows, *shape[: len(shape) - len(axes)], *grid)))
    optional += names.possible_controls(0 if t is None else t.size, state.values.size)
    optional = [
        x._replace(extremes=extremes_of(problem, x.array, 0 if t is None else t.size))
        for x in optional
    ]
    unused = [*names.left, *(each.name for each in auxiliary), *names.aside]
    return Selection(t, state, points, optional, unused, scatter, tuple(names.notes), auxiliary)


def _renamed(problem: Problem, contents: Contents, reading: Reading) -> Contents:
    def parts(key: str) -> tuple[str, str, str]:
        leaf = key.rpartition("/")[2]
        return key, leaf, match[1] if (match := NUMBERED.fullmatch(leaf)) else leaf

    held = {part for key, x in contents.items() for part in (*parts(key), *x.dims)}
    for name in (*reading.rename, *reading.ignore):
        if name not in held:
            raise InputError(
                f"has no '{name}' to rename or ignore. {suggestion(name, sorted(held))}"
            )
    found: Contents = {}
    seed = unclaimed(SEED, declared_names(problem))
    for key, array in contents.items():
        _, leaf, stem = parts(key)
        if {key, leaf, stem} & {*reading.ignore, seed} or not array.values.size:
            continue
        old = next((x for x in (leaf, stem) if x in reading.rename), None)
        new = key if old is None else key[: -len(leaf)] + reading.rename[old] + leaf[len(old) :]
        if (new := reading.rename.get(key, new)) in found:
            raise InputError(f"would hold '{new}' twice. Rename or ignore the other one too.")
        found[new] = array._replace(dims=tuple(reading.rename.get(x, x) for x in array.dims))
    shared = [
        *axis_names(problem),
        py_pde.GRID,
        *(name for names in PLACES.values() for name in names),
    ]
    return joined_frames(found, problem.horizon, shared)


class _Names(Pool):
    """Finds the arrays of each role."""

    def times(self) -> np.ndarray | None:
        """The times. An index counts only if it ends at the horizon."""
        key = self.key(TIME_NAMES)
        if key is None and (index := self.key(["index"])):
            ends = self.left[index].values.flat[-1]
            key = (
                index
                if isinstance(ends, float) and np.isclose(ends, self.problem.horizon)
                else None
            )
        if key is None:
            return None
        t, seconds = self.popped(key, False).values, self.take(netcdf.SECONDS)
        ends = [x.max() for x in (t, seconds.values)] if seconds else []
        if seconds and list(np.isclose(ends, self.problem.horizon, 1e-6, 0)) == [False, True]:
            self.notes.append("Its times have a unit, and were read in seconds.")
            return seconds.values
        return t

    def state(self, other_names: Sequence[str]) -> Stored | None:
        """The state, whole or as one array for each unknown, or else under another name."""
        state = (
            self.take(*(name for name in STATES if name not in self.declared))
            or self.parts(self.unknowns, ["{}"], whole=True)
            or self.take(*STATES)  # A run file has this name, whatever the problem declares.
        )
        if state is None and self.problem.smoothing is not None:
            state = self._particles()
        for name in (x for x in other_names if x not in self.inputs):
            key = self.key([name])
            if state is None and not (name in self.axes and key and self._is_axis(key)):
                before = dict(self.left)
                state = self.take(name)
                if state and state.values.squeeze().ndim < 2 and self.problem.initial.size > 1:
                    state, self.left = None, before
        return state

    def optional(self) -> Iterator[Optional]:
        """The controls, costates and particles that their names declare."""
        if self.problem.smoothing is not None and (rows := self._particles()) is not None:
            yield Optional(PARTICLES, PARTICLES, rows)
        fields, axes = self.unknowns, self.axes
        if self.problem.smoothing is not None:
            fields, axes = [*axes, *fields], []
        fluxes = [[f"{x}_{name}" for x in axes] for name in fields]
        for role, names, patterns, last in (
            (CONTROL, self.inputs, ("{}", "control_{}"), False),
            (CONTROL, fields, OF_A_CONTROL, False),
            (CONTROL, axes, ("u_{}", "control_{}"), True),
            (COSTATE, fields, OF_A_COSTATE, False),
        ):
            before = list(self.left)
            last = last or not axes
            if (array := self.parts(names, patterns, last=last)) is not None:
                yield Optional(", ".join(k for k in before if k not in self.left), role, array)
        if axes and all(self.key([f"u_{name}"]) for row in fluxes for name in row):
            parts = [self.parts(row, ["u_{}"], last=True) for row in fluxes]
            yield Optional("u", CONTROL, stacked("u", list(filter(None, parts)), 1))
        # Beside an array that is called control, a U may well be something else.
        other = "" if self.key(CONTROLS) else CONTROL
        for role, usual in ((CONTROL, CONTROLS), (other, OTHER_CONTROLS), (COSTATE, COSTATES)):
            for name in (name for name in usual if name not in self.declared):
                while (key := self.key([name])) or self.has_columns(name):
                    if key and len(name) == 1 and name != "u" and self.left[key].values.size == 1:
                        break
                    array = self.take(name, padded=True)
                    assert array is not None
                    yield Optional(key or name, role, array)

    def possible_controls(self, times: int, size: int) -> list[Optional]:
        """Arrays with a row for each time that are named like a control, or as large as one."""
        found, columns = list[str](), list[str]()
        width = len(self.inputs) or len(self.unknowns)
        for key, array in list(self.left.items()):
            leaf, values = key.rpartition("/")[2].lower(), array.values
            if any(x.shape == values.shape and np.array_equal(x, values) for x in self.taken):
                continue
            if OF_AN_OPTIMUM.match(leaf):
                continue
            named = LIKE_A_CONTROL.search(leaf) and "cost" not in leaf.replace("costate", "")
            timed = values.dtype.kind in "iuf" and {times, times - 1} & set(values.shape)
            if named and (array.fault or (values.dtype.kind in "iuf" and values.size > 2)):
                found.append(key)
            elif timed and not array.fault and not LIKE_A_DIAGNOSTIC.search(leaf):
                large = values.size >= (size // times) * (times - 1)
                (found if large else columns).append(key)
        found += columns if len(columns) >= width and not self.axes else []
        return [Optional(key, "", self._guessed(key)) for key in found]

    def _guessed(self, key: str) -> Stored:
        try:
            return self.popped(key, padded=True)
        except InputError:  # It may be no control at all, so it must not stop the reading.
            return Stored(np.zeros(0))

    def _particles(self) -> Stored | None:
        names = [*self.axes, *self.unknowns]
        return self.take(PARTICLES) or self.parts(names, ["particle_{}"], last=True, whole=True)

    def _is_axis(self, key: str) -> bool:
        return self.left[key].values.squeeze().ndim < 2
