"""Find a trajectory's arrays by name, in a file or in cache."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bridge_numerics.problem import Problem
from bridge_numerics.verification.archives import Loaders, open_archive
from bridge_numerics.verification.shapes import arranged, numbers
from bridge_numerics.verification.tables import TIME_NAMES, read_columns
from bridge_numerics.verification.trajectory import OPTIONAL, state_shape, unknown_names
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel

_ARRAYS = ("t", "state", *OPTIONAL)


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
    names, loaders = unknown_names(problem), _upright(problem, loaders)

    def find(*wanted: str, padded: bool = False) -> np.ndarray | None:
        key = _key(loaders, wanted, reserved=[name for name in names if name not in wanted])
        values = None if key is None else numbers(key, loaders[key](), padded)
        return values if values is not None and values.size else None  # MATLAB's [] is no array.

    def stacked(*prefixes: str, padded: bool = False) -> np.ndarray | None:
        parts = [find(*(prefix + name for prefix in prefixes), padded=padded) for name in names]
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
        "control": [
            partial(find, "control", padded=True),
            partial(stacked, "u_", "control_", padded=True),
        ],
        "costate": [partial(find, "costate"), partial(stacked, "p_", "costate_", "Lambda_")],
        "particles": [partial(find, "particles")] if problem.smoothing else [],
    }
    for key, attempts in ways.items():
        found[key] = next((x for attempt in attempts if (x := attempt()) is not None), None)
    found["state"] = found["particles"] if found["state"] is None else found["state"]
    if found["state"] is None:
        raise InputError(
            f"has neither state nor all of {', '.join(names[:12])}. It holds {held}. "
            "Save the path as state, or name each part as the problem does."
        )
    return {key: value for key, value in found.items() if value is not None}


def _upright(problem: Problem, loaders: Loaders) -> Loaders:
    """A table with no header is turned if only its rows can be t and the values of a state."""
    width = math.prod(state_shape(problem)) + 1
    if len(loaders) == width or list(loaders) != ["t", *map(str, range(1, len(loaders)))]:
        return loaders
    if np.shape(loaders["t"]()) != (width,):
        return loaders
    rows = numbers("the table", [load() for load in loaders.values()]).T
    return {str(index or "t"): partial(np.asarray, row) for index, row in enumerate(rows)}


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
