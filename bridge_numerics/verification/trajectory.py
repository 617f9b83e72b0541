"""A user's trajectory, read from a file or taken from memory, in the shapes of its problem."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bridge_numerics.problem import Problem
from bridge_numerics.verification.archives import Loaders, open_archive
from bridge_numerics.verification.shapes import arranged, numbers, rounding
from bridge_numerics.verification.tables import TIME_NAMES, read_columns
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, LandscapeModel

_ARRAYS = ("t", "state", "control", "costate", "particles")
_TIME_SLACK = 1e-6


@dataclass(frozen=True, eq=False)
class Trajectory:
    """States at increasing times. `extras` holds any control, costate and particles, unshaped.

    `jitter` is how far rounding may have moved a time.
    """

    name: str
    t: np.ndarray
    state: np.ndarray
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)
    jitter: float = 0.0
    backwards: bool = False

    def extra(self, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
        """An optional array, at the times or on the steps between them, if it was given."""
        if name not in self.extras:
            return None
        try:
            values = arranged(name, self.extras[name], (len(self.t), len(self.t) - 1), shape)
        except InputError as error:
            raise InputError(f"{self.name}: {error} It is optional.") from None
        return values[::-1] if self.backwards else values


def unknown_names(problem: Problem) -> list[str]:
    """The names of the coordinates, of one body's variables, or of the fields."""
    model = problem.model
    if isinstance(model, FieldModel):
        return [each.func.__name__ for each in model.fields]
    variables = model.coordinates if isinstance(model, LandscapeModel) else model.variables
    return [each.name for each in variables]


def state_shape(problem: Problem) -> tuple[int, ...]:
    """The shape of one row of `state`."""
    if not isinstance(problem.model, FieldModel):
        return problem.initial.shape
    assert problem.domain is not None
    count = len(problem.model.fields)
    return (*([count] if count > 1 else []), *problem.domain.shape)


def gather(problem: Problem, source: Any, label: str) -> tuple[str, dict[str, np.ndarray]]:
    """The name and the arrays of a file, a mapping, a pair (t, state) or an object like a `Run`."""
    name = str(source) if isinstance(source, str | PathLike) else label
    select = partial(_selected, problem)
    try:
        if not isinstance(source, str | PathLike):
            return name, select({k: partial(lambda x: x, v) for k, v in _members(source).items()})
        path = Path(source)
        return name, open_archive(path, select) or select(read_columns(path.read_bytes()))
    except OSError as error:
        raise InputError(f"{name}: cannot read: {error.strerror}. Check the path.") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def conform(problem: Problem, name: str, arrays: Mapping[str, np.ndarray]) -> Trajectory:
    """Check the times, and put the state's axes in order."""
    try:
        t, backwards = _ordered(arrays["t"])
        t, jitter = _snapped(t, problem.horizon)
        state, shape = arrays["state"], state_shape(problem)
        extras = {key: arrays[key] for key in _ARRAYS[2:] if key in arrays}
        if problem.smoothing is not None:
            assert problem.count is not None
            rows = (problem.count, len(problem.model.coordinates) + len(unknown_names(problem)))
            if state.size == len(t) * math.prod(rows) != len(t) * math.prod(shape):
                shape, extras["particles"] = rows, state
        known = problem.initial if problem.initial.shape == shape and not backwards else None
        state = arranged("state", state, (len(t),), shape, known)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return Trajectory(name, t, state[::-1] if backwards else state, extras, jitter, backwards)


def _members(source: Any) -> Mapping[str, Any]:
    if isinstance(source, Mapping):
        return {str(key): value for key, value in source.items() if value is not None}
    if isinstance(source, Sequence) and 2 <= len(source) <= 4:
        return _members(dict(zip(_ARRAYS, source, strict=False)))
    if hasattr(source, "t") and hasattr(source, "state"):
        own = {key: getattr(source, key, None) for key in _ARRAYS}
        return _members(own | {"particles": getattr(source, "details", own).get("particles")})
    raise InputError("is no trajectory. Give a file, a pair (t, state), or a mapping with both.")


def _selected(problem: Problem, loaders: Loaders) -> dict[str, np.ndarray]:
    """The arrays that matter, whether stored whole or as one for each unknown."""
    names = unknown_names(problem)

    def find(*wanted: str) -> np.ndarray | None:
        key = _key(loaders, wanted, reserved=[name for name in names if name not in wanted])
        return None if key is None else numbers(key, loaders[key]())

    def stacked(*prefixes: str) -> np.ndarray | None:
        parts = [find(*(prefix + name for prefix in prefixes)) for name in names]
        if any(part is None for part in parts):
            return None
        return _stack(problem, [part for part in parts if part is not None], found["t"])

    found: dict[str, Any] = {"t": find(*TIME_NAMES)}
    held = ", ".join(list(loaders)[:12]) or "nothing"
    if found["t"] is None:
        raise InputError(f"has no t. It holds {held}. Save the times as t.")
    ways: dict[str, list[Callable[[], np.ndarray | None]]] = {
        "state": [
            partial(find, "state", "states"),
            partial(stacked, ""),
            partial(_numbered, problem, loaders),
        ],
        "control": [partial(find, "control"), partial(stacked, "u_", "control_")],
        "costate": [partial(find, "costate"), partial(stacked, "p_", "costate_", "Lambda_")],
        "particles": [partial(find, "particles")] if problem.smoothing else [],
    }
    for key, attempts in ways.items():
        found[key] = next((x for attempt in attempts if (x := attempt()) is not None), None)
    found["state"] = found["particles"] if found["state"] is None else found["state"]
    if found["state"] is None:
        raise InputError(f"has neither state nor all of {', '.join(names[:12])}. It holds {held}.")
    return {key: value for key, value in found.items() if value is not None}


def _key(loaders: Loaders, wanted: Sequence[str], reserved: Sequence[str]) -> str | None:
    """The entry with one of the `wanted` names, in any group. Exact case comes first."""
    leaves = {key: key.rpartition("/")[2] for key in loaders}
    for fold in (str, lambda text: re.sub(r"[\s_-]", "", text).lower()):
        for name in wanted:
            keys = [k for k, x in leaves.items() if fold(x) == fold(name) and x not in reserved]
            if len(keys) > 1:
                raise InputError(f"holds {' and '.join(keys[:3])}. Keep one trajectory to a file.")
            if keys:
                return keys[0]
    return None


def _stack(problem: Problem, parts: list[np.ndarray], t: np.ndarray) -> np.ndarray:
    if len(parts) == 1:
        return parts[0]
    shape, axis = state_shape(problem), 1 if isinstance(problem.model, FieldModel) else -1
    shape = shape[1:] if axis == 1 else shape[:-1]
    rows = [
        arranged(f"an array of {part.size}", part, (t.size, t.size - 1), shape) for part in parts
    ]
    if len({len(each) for each in rows}) > 1:
        raise InputError("has arrays of unequal length. Give each a row for every time.")
    return np.stack(rows, axis=axis)


def _numbered(problem: Problem, loaders: Loaders) -> np.ndarray | None:
    """Numbered columns: x_1, y_1, x_2, ... for bodies and cells, or 1, 2, ... in C order."""
    groups: dict[str, dict[int, str]] = {}
    for key in loaders:
        if match := re.fullmatch(r"(.*?)[\s_(\[]*(\d{1,9})[)\]]?", key):
            groups.setdefault(match[1].lower(), {})[int(match[2])] = key
    shape, names = state_shape(problem), [name.lower() for name in unknown_names(problem)]
    named = set(names) <= set(groups)
    blocks = (
        [groups[name] for name in names] if named else [groups.get("") or groups.get("state", {})]
    )
    if any(len(block) * len(blocks) != math.prod(shape) for block in blocks):
        return None
    columns = [[numbers(key, loaders[key]()) for _, key in sorted(b.items())] for b in blocks]
    order = (2, 0, 1) if isinstance(problem.model, FieldModel) else (2, 1, 0)
    return (
        numbers("state", columns)
        .reshape(len(blocks), len(blocks[0]), -1)
        .transpose(order)
        .reshape(-1, *shape)
    )


def _ordered(t: np.ndarray) -> tuple[np.ndarray, bool]:
    if t.squeeze().ndim > 1 or t.size < 2:
        raise InputError(f"t has shape {list(t.shape)}. Give a list of two or more times.")
    t = t.ravel()
    backwards = bool(t[-1] < t[0])
    wrong = np.flatnonzero(np.diff(t) * (-1 if backwards else 1) <= 0)
    if wrong.size:
        raise InputError(
            f"t goes from {t[wrong[0]]:g} to {t[wrong[0] + 1]:g} at index {wrong[0] + 1}. "
            "Give each time once and in order, with enough digits to tell them apart."
        )
    return (t[::-1] if backwards else t), backwards


def _snapped(t: np.ndarray, horizon: float) -> tuple[np.ndarray, float]:
    """Times with their rounding undone where it can be, and how much of it may remain."""
    jitter, even = rounding(t, fewest=4), np.linspace(0, horizon, len(t))
    slack = max(1.001 * jitter, _TIME_SLACK * horizon)
    if np.abs(t - even).max() <= slack:
        return even, 0.0
    slack = max(slack, min(5e-5, 1e-3 * horizon))
    if t[0] < -slack or t[-1] > horizon + slack:
        raise InputError(
            f"t runs from {t[0]:g} to {t[-1]:g}, outside the problem's 0 to {horizon:g}. "
            "Save the problem's own time, or change control.horizon."
        )
    t = t.copy()
    t[0] = 0.0 if t[0] <= slack < t[1] else t[0]
    t[-1] = horizon if t[-1] >= horizon - slack > t[-2] else t[-1]
    return t, jitter
