"""The arrays of a source that have no role yet, looked up by name."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bridge_numerics.io.shapes import (
    Contents,
    Origin,
    Stored,
    axis_names,
    declared_fields,
    unknown_names,
)
from bridge_numerics.io.vocabulary import NUMBERED, folded, spellings
from bridge_numerics.problem import Problem
from bridge_numerics.tables import TIME_NAMES
from bridge_theory.errors import InputError

# The name of an axis that runs over the variables, or over their components.
COMPONENT = "component"


class Pool:
    """Hands out each array once. What remains is `left`, or has been set `aside` by name.

    `unknowns` are the real components of the `fields`. `notes` say what was assumed.
    """

    def __init__(self, problem: Problem, contents: Contents) -> None:
        self.problem = problem
        self.unknowns, self.axes = unknown_names(problem), axis_names(problem)
        self.inputs = [each.name for each in problem.model.inputs]
        self.fields, self.auxiliary = (declared_fields(problem, x) for x in (False, True))
        self.all_fields = [*self.fields, *self.auxiliary]
        self.declared = declared_names(problem)
        self.aside: dict[str, None] = {}
        self.left, self.taken, self.notes = dict(contents), list[np.ndarray](), list[str]()
        self.dims = dict.fromkeys(TIME_NAMES, "t")
        self.dims |= {x: name for n, name in enumerate(self.axes) for x in spellings(name, n)}
        if any(len(each.parts) > 1 for each in self.all_fields):
            self.dims[COMPONENT] = COMPONENT

    def dimension(self, name: str) -> str:
        """The problem's name for an axis of an array, if it has one."""
        return self.dims.get(name) or self.dims.get(name.lower(), "")

    def take(self, *wanted: str, padded: bool = False) -> Stored | None:
        """The first of the `wanted` arrays, whole or in numbered columns such as x_1, x_2."""
        if key := self.key(wanted):
            return self.popped(key, padded)
        for name in wanted:
            columns = {
                int(match[2]): key
                for key in self.left
                if (match := NUMBERED.fullmatch(leaf := key.rpartition("/")[2]))
                and folded(match[1]) == folded(name)
                and not {leaf, match[1]} & (self.declared - {name})
            }
            if columns:
                parts = [self.popped(columns[number], padded) for number in sorted(columns)]
                return stacked(name, parts, 1, "")
        return None

    def key(self, wanted: Sequence[str]) -> str | None:
        """The entry with one of the `wanted` names, in any group. Exact case comes first."""
        leaves = {key: key.rpartition("/")[2] for key in self.left}
        for fold in (str, folded):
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

    def has_columns(self, name: str) -> bool:
        """Whether `take` would find `name`."""
        before, taken = dict(self.left), len(self.taken)
        found = self.take(name, padded=True) is not None
        self.left, self.taken = before, self.taken[:taken]
        return found

    def popped(self, key: str, padded: bool) -> Stored:
        """The entry `key` as numbers, with the problem's names for its axes."""
        array = self.left.pop(key)
        self.taken.append(array.values)
        return array._replace(dims=tuple(map(self.dimension, array.dims))).numbers(key, padded)

    def parts(
        self, names: Sequence[str], patterns: Sequence[str], last: bool = False, whole: bool = False
    ) -> Stored | None:
        """One array for each of `names`, stacked. Unless `whole` is asked for, some may lack."""
        before = dict(self.left)
        parts = [self.take(*(x.format(n) for x in patterns), padded=not whole) for n in names]
        given = [part for part in parts if part is not None]
        if not given or (whole and len(given) < len(parts)):
            self.left = before
            return None
        lacking = Stored(np.nan * given[0].values, given[0].dims)
        axis = -1 if last or not self.axes else 1
        return stacked(", ".join(names), [part or lacking for part in parts], axis)

    def axis_keys(self) -> list[str | None]:
        """The entry with the coordinates of each axis, where there is one."""
        return [self.key(spellings(name, n)) for n, name in enumerate(self.axes)]


def declared_names(problem: Problem) -> set[str]:
    """The user's names for the arrays of a trajectory. No such array has any other role."""
    fields = [*declared_fields(problem), *declared_fields(problem, auxiliary=True)]
    names = {name for each in fields for name in (each.name, *each.parts)}
    inputs = (each.name for each in problem.model.inputs)
    return {*names, *unknown_names(problem), *axis_names(problem), *inputs}


def stacked(name: str, parts: list[Stored], axis: int, label: str = COMPONENT) -> Stored:
    """`parts` along a new axis, which is called `label`."""
    if len(parts) == 1:
        return parts[0]
    widest = max(parts, key=lambda part: part.values.ndim)
    parts = [_spread(part, widest) for part in parts]
    parts = [_turned(part, parts[0].dims) for part in parts]
    shapes = {part.values.shape for part in parts}
    if len(shapes) > 1:
        raise InputError(
            f"the parts of {name} have the shapes {' and '.join(map(str, map(list, shapes)))}. "
            "Save them at the same times and places."
        )
    dims = list(parts[0].dims or [""] * parts[0].values.ndim)
    stack, origin = partial(np.stack, axis=min(axis, len(dims))), None
    if any(part.origin for part in parts):
        origin = Origin(*map(stack, zip(*(part.traced() for part in parts), strict=True)))
    dims.insert(len(dims) if axis < 0 else axis, label)
    return Stored(stack([part.values for part in parts]), tuple(dims), origin=origin)


def _turned(part: Stored, dims: tuple[str, ...]) -> Stored:
    """`part` with its axes in the order of `dims`, if it names the same ones."""
    if part.dims == dims or not all(part.dims) or sorted(part.dims) != sorted(dims):
        return part
    return part.rearranged(lambda x: x.transpose([part.dims.index(dim) for dim in dims]), dims)


def _spread(part: Stored, like: Stored) -> Stored:
    """A uniform input, which is one function of time, at every place or body."""
    if part.values.ndim != 1 or part.values.shape != like.values.shape[:1]:
        return part
    return Stored(np.broadcast_to(part.values, like.values.T.shape).T, like.dims)
