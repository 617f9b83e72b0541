"""Which array is which: the times, the state, the grid, the controls, and what is left over."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bridge_numerics.io.pivoting import joined_frames, pivoted, split_by_name
from bridge_numerics.io.shapes import (
    UNNAMED,
    Contents,
    Stored,
    axis_names,
    state_shape,
    unknown_names,
)
from bridge_numerics.io.tables import TIME_NAMES
from bridge_numerics.problem import Problem
from bridge_theory.errors import InputError, suggestion

CONTROL, COSTATE, PARTICLES = "control", "costate", "particles"

# Julia calls its state u, so u is the state if nothing else is.
_STATES = ("state", "states")
_OTHER_STATES = (
    *("y", "x", "ys", "xs", "x_opt", "sol", "solution", "path", "trajectory", "data", "field"),
    *("value", "values", "z", "", "u"),
)
_CONTROLS = ("control", "controls", "flux_control", "reaction_control", "direct_control")
_OTHER_CONTROLS = ("u", "S", "us", "u_opt", "ctrl", "input", "inputs")
_COSTATES = ("costate", "costates", "Lambda", "p", "adjoint")
_LABELS = ("body", "id", "particle", "agent", "i", "variable", "name", "field", "component")
_LIKE_A_CONTROL = re.compile(
    r"^(u|s|v|f|lam)(\d|_|$)|^u[a-z]$|(^|_)u$|contr|ctrl|input|forc(e|ing)|actuat|source|flux|"
    r"costate|adjoint|lambda"
)
_LIKE_A_DIAGNOSTIC = re.compile(
    r"^(h|j|k|n|i|dt|id)$|cost|energ|hamilt|err|resid|index|step|iter|mass|speed|norm|objective|"
    r"potential|time|target|exact|unnamed"
)
_NUMBERED = re.compile(r"(.*?)[\s_(\[]*(\d{1,9})[)\]]?")


@dataclass(frozen=True)
class Reading:
    """What a file does not say: which names to `rename` or `ignore`, and where its `grid` lies."""

    rename: Mapping[str, str] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    grid: str | None = None


class Optional(NamedTuple):
    """An array beside the state. Its `role` is empty if only its shape suggests one.

    A part that was not given, as when u_x comes without u_y, is NaN.
    """

    name: str
    role: str
    array: Stored


class Selection(NamedTuple):
    """`t` is None if the source has no times. `points` holds the coordinates that it does have."""

    t: np.ndarray | None
    state: Stored
    points: dict[str, np.ndarray]
    optional: list[Optional]
    unused: list[str]


def select(problem: Problem, contents: Contents, reading: Reading, needs_state: bool) -> Selection:
    """Give every array of `contents` its role, or list it as unused. A state that lacks is 0."""
    names = _Names(problem, _renamed(problem, contents, reading))
    if not needs_state and UNNAMED in contents and "state" in names.left:
        names.left[CONTROL] = names.left.pop("state")
    t, state = names.times(), names.state(_OTHER_STATES if needs_state else _OTHER_STATES[:-1])
    if t is None and not names.untimed:
        raise InputError(
            f"has no column t and no array t. It holds {names.held}. "
            "Save the times as t, or say which they are, as in --rename seconds=t."
        )
    if state is None and needs_state:
        raise InputError(
            f"has neither state nor all of {', '.join(names.unknowns[:12])}. It holds "
            f"{names.held}. Say which is which, as in --rename pos={names.unknowns[0]}."
        )
    points = {
        name: array.values
        for index, name in enumerate(names.axes)
        if (array := names.take(*_spellings(name, index))) is not None
    }
    optional = list(names.optional())
    if state is None:
        shape, axes = state_shape(problem), names.axes
        grid = [
            points[x].size if x in points else n
            for x, n in zip(axes, shape[-len(axes) :], strict=False)
        ]
        rows = max(len(np.atleast_1d(x.array.values)) for x in optional) if t is None else t.size
        state = Stored(np.zeros((rows, *shape[: len(shape) - len(axes)], *grid)))
    optional += names.possible_controls(0 if t is None else t.size, state.values.size)
    return Selection(t, state, points, optional, list(names.left))


def _spellings(axis: str, index: int) -> tuple[str, ...]:
    return (axis, f"axis {index}", *(axis + end for end in ("s", "grid", "c", "coords")))


def _renamed(problem: Problem, contents: Contents, reading: Reading) -> Contents:
    def parts(key: str) -> tuple[str, str, str]:
        leaf = key.rpartition("/")[2]
        return key, leaf, match[1] if (match := _NUMBERED.fullmatch(leaf)) else leaf

    held = {part for key, x in contents.items() for part in (*parts(key), *x.dims)}
    for name in (*reading.rename, *reading.ignore):
        if name not in held:
            raise InputError(
                f"has no '{name}' to rename or ignore. {suggestion(name, sorted(held))}"
            )
    found: Contents = {}
    for key, array in contents.items():
        _, leaf, stem = parts(key)
        if {key, leaf, stem} & {*reading.ignore, "hbridge_seed"} or not array.values.size:
            continue
        old = next((x for x in (leaf, stem) if x in reading.rename), None)
        new = key if old is None else key[: -len(leaf)] + reading.rename[old] + leaf[len(old) :]
        if (new := reading.rename.get(key, new)) in found:
            raise InputError(f"would hold '{new}' twice. Rename or ignore the other one too.")
        found[new] = array._replace(dims=tuple(reading.rename.get(x, x) for x in array.dims))
    return joined_frames(found, problem.horizon, axis_names(problem))


class _Names:
    """Hands out each array once. What remains is `left`."""

    def __init__(self, problem: Problem, contents: Contents) -> None:
        self.problem, self.unknowns, self.axes = (
            problem,
            unknown_names(problem),
            axis_names(problem),
        )
        self.inputs = [each.name for each in problem.model.inputs]
        self.declared = {*self.unknowns, *self.axes, *self.inputs}
        self.held, self.untimed = ", ".join(list(contents)[:12]) or "nothing", False
        self.left, self.taken = dict(contents), list[np.ndarray]()
        self.dims = {"t": "t"} | dict.fromkeys(TIME_NAMES, "t")
        self.dims |= {x: name for n, name in enumerate(self.axes) for x in _spellings(name, n)}
        if UNNAMED in self.left:
            self._name_columns(self.left.pop(UNNAMED).numbers(UNNAMED))
        self._pivot()

    def take(self, *wanted: str, padded: bool = False) -> Stored | None:
        """The first of the `wanted` arrays, whole or in numbered columns such as x_1, x_2."""
        if key := self._key(wanted):
            return self._popped(key, padded)
        for name in wanted:
            columns = {
                int(match[2]): key
                for key in self.left
                if (match := _NUMBERED.fullmatch(leaf := key.rpartition("/")[2]))
                and _folded(match[1]) == _folded(name)
                and not {leaf, match[1]} & (self.declared - {name})
            }
            if columns:
                parts = [self._popped(columns[number], padded) for number in sorted(columns)]
                return self._stacked(name, parts, 1, "")
        return None

    def times(self) -> np.ndarray | None:
        """The times. An index counts only if it ends at the horizon."""
        key = self._key(TIME_NAMES)
        if key is None and (index := self._key(["index"])):
            ends = self.left[index].values.flat[-1]
            key = (
                index
                if isinstance(ends, float) and np.isclose(ends, self.problem.horizon)
                else None
            )
        return None if key is None else self._popped(key, False).values

    def state(self, other_names: Sequence[str]) -> Stored | None:
        """The state, whole or as one array for each unknown, or else under another name."""
        self._name_points()
        state = self.take(*_STATES) or self._parts(self.unknowns, ["{}"], whole=True)
        if state is None and self.problem.smoothing is not None:
            state = self._particles()
        for name in (x for x in other_names if x not in self.inputs):
            key = self._key([name])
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
            (CONTROL, fields, ("u_{}", "S_{}", "control_{}", "{}_control"), False),
            (CONTROL, axes, ("u_{}", "control_{}"), True),
            (COSTATE, fields, ("p_{}", "costate_{}", "Lambda_{}"), False),
        ):
            before = list(self.left)
            last = last or not axes
            if (array := self._parts(names, patterns, last=last)) is not None:
                yield Optional(", ".join(k for k in before if k not in self.left), role, array)
        if axes and all(self._key([f"u_{name}"]) for row in fluxes for name in row):
            parts = [self._parts(row, ["u_{}"], last=True) for row in fluxes]
            yield Optional("u", CONTROL, self._stacked("u", list(filter(None, parts)), 1))
        # Beside an array that is called control, a U may well be something else.
        other = "" if self._key(_CONTROLS) else CONTROL
        for role, usual in ((CONTROL, _CONTROLS), (other, _OTHER_CONTROLS), (COSTATE, _COSTATES)):
            for name in (name for name in usual if name not in self.declared):
                while (key := self._key([name])) or self._has_columns(name):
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
            named = _LIKE_A_CONTROL.search(leaf) and "cost" not in leaf.replace("costate", "")
            timed = values.dtype.kind in "iuf" and {times, times - 1} & set(values.shape)
            if named and (array.fault or (values.dtype.kind in "iuf" and values.size > 2)):
                found.append(key)
            elif timed and not array.fault and not _LIKE_A_DIAGNOSTIC.search(leaf):
                large = values.size >= (size // times) * (times - 1)
                (found if large else columns).append(key)
        found += columns if len(columns) >= width and not self.axes else []
        return [Optional(key, "", self._guessed(key)) for key in found]

    def _guessed(self, key: str) -> Stored:
        array = self.left[key]
        try:
            return self._popped(key, padded=True)
        except InputError:  # It may be no control at all, so it must not stop the reading.
            return array._replace(values=np.zeros(0))

    def _key(self, wanted: Sequence[str]) -> str | None:
        """The entry with one of the `wanted` names, in any group. Exact case comes first."""
        leaves = {key: key.rpartition("/")[2] for key in self.left}
        for fold in (str, _folded):
            for name in filter(None, wanted):
                reserved = self.declared - {name}
                keys = [k for k, x in leaves.items() if fold(x) == fold(name) and x not in reserved]
                first = self.left[keys[0]].values if keys else None
                if any(not np.array_equal(self.left[k].values, first) for k in keys[1:]):  # type: ignore[arg-type]
                    raise InputError(
                        f"holds {' and '.join(keys[:3])}. Keep one trajectory to a file, "
                        f"or choose with --ignore {keys[1]}."
                    )
                if keys:
                    return keys[0]
        return None

    def _has_columns(self, name: str) -> bool:
        before, taken = dict(self.left), len(self.taken)
        found = self.take(name, padded=True) is not None
        self.left, self.taken = before, self.taken[:taken]
        return found

    def _popped(self, key: str, padded: bool) -> Stored:
        array = self.left.pop(key)
        self.taken.append(array.values)
        dims = tuple(self.dims.get(x) or self.dims.get(x.lower(), "") for x in array.dims)
        return array._replace(dims=dims).numbers(key, padded)

    def _parts(
        self, names: Sequence[str], patterns: Sequence[str], last: bool = False, whole: bool = False
    ) -> Stored | None:
        """One array for each of `names`, stacked. Unless `whole` is asked for, some may lack."""
        before = dict(self.left)
        parts = [self.take(*(x.format(n) for x in patterns), padded=not whole) for n in names]
        given = [part for part in parts if part is not None]
        if not given or (whole and len(given) < len(parts)):
            self.left = before
            return None
        lacking = given[0]._replace(values=np.nan * given[0].values)
        axis = -1 if last or not self.axes else 1
        return self._stacked(", ".join(names), [part or lacking for part in parts], axis)

    def _stacked(
        self, name: str, parts: list[Stored], axis: int, label: str = "component"
    ) -> Stored:
        if len(parts) == 1:
            return parts[0]
        widest = max(parts, key=lambda part: part.values.ndim)
        parts = [_spread(part, widest) for part in parts]
        dims, arrays = list(parts[0].dims or [""] * parts[0].values.ndim), []
        for values, own, _ in parts:
            turned = own != parts[0].dims and all(own) and sorted(own) == sorted(dims)
            arrays.append(values.transpose([own.index(x) for x in dims]) if turned else values)
        shapes = {x.shape for x in arrays}
        if len(shapes) > 1:
            raise InputError(
                f"the parts of {name} have the shapes {' and '.join(map(str, map(list, shapes)))}. "
                "Save them at the same times and places."
            )
        dims.insert(len(dims) if axis < 0 else axis, label)
        return Stored(np.stack(arrays, axis=min(axis, arrays[0].ndim)), tuple(dims))

    def _particles(self) -> Stored | None:
        names = [*self.axes, *self.unknowns]
        return self.take(PARTICLES) or self._parts(names, ["particle_{}"], last=True, whole=True)

    def _is_axis(self, key: str) -> bool:
        return self.left[key].values.squeeze().ndim < 2

    def _name_columns(self, array: Stored) -> None:
        """An array without a name is a table that starts with t, either way up, or the state."""
        values, horizon = array.values, self.problem.horizon
        width = math.prod(state_shape(self.problem))
        long = ["t", *self.axes, *self.unknowns]
        bare = width in values.shape and width + 1 not in values.shape
        tables = [values, values.T] if values.ndim == 2 and not bare else []
        for table in sorted(tables, key=lambda x: x.shape[1] != width + 1):
            t, steps = table[:, 0], np.diff(table[:, 0])
            if self.axes and table.shape[1] == len(long) and len(np.unique(t)) <= len(t) / 2:
                self.left |= {name: Stored(x) for name, x in zip(long, table.T, strict=True)}
                return
            timed = t.min() == 0 and np.isclose(t.max(), horizon, rtol=1e-3)
            ordered = (steps >= 0).all() or (steps <= 0).all()
            if table.shape[1] > 1 and ordered and (table.shape[1] == width + 1 or timed):
                self.left |= {"t": Stored(t), "state": Stored(table[:, 1:])}
                return
        self.left["state"], self.untimed = array, True

    def _name_points(self) -> None:
        """A wide table may have the places of its columns as their names."""
        places = {k: float(k) for k in self.left if re.fullmatch(r"-?\d*\.?\d+(e[+-]?\d+)?", k)}
        if len(self.axes) == 1 and not all(x.isdigit() for x in places):
            columns = [self._popped(key, False) for key in places]
            self.left["state"] = self._stacked("the table", columns, 1, "")
            self.left[self.axes[0]] = Stored(np.array(list(places.values())))

    def _pivot(self) -> None:
        self.untimed |= any(x.dims[:1] == ("t",) for x in self.left.values())
        time = self._key(TIME_NAMES)
        places = [self._key(_spellings(name, n)) for n, name in enumerate(self.axes)]
        labels = [self._key([name]) for name in _LABELS if name not in self.declared]
        for keys in ([time, *labels, *places], places):
            usable = [k for k in keys if k and not self.left[k].fault]
            shape = self.left[usable[0]].values.shape if usable else ()
            self.left = pivoted(
                self.left, [k for k in usable if self.left[k].values.shape == shape]
            )
        for key in filter(None, labels):
            is_axis = any(key in x.dims for k, x in self.left.items() if k != key)
            if is_axis and self.left[key].values.dtype.kind != "U":
                del self.left[key]
        known = [*self.unknowns, *self.inputs]
        self.left = split_by_name(self.left, known, (*_CONTROLS, *_COSTATES))


def _spread(part: Stored, like: Stored) -> Stored:
    """A uniform input, which is one function of time, at every place or body."""
    if part.values.ndim != 1 or part.values.shape != like.values.shape[:1]:
        return part
    return like._replace(values=np.broadcast_to(part.values, like.values.T.shape).T)


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).lower()
