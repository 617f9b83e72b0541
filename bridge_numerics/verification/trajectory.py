"""A user's trajectory, in the shapes and on the times of its problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bridge_numerics.problem import Problem
from bridge_numerics.verification.shapes import arranged, rounding
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, LandscapeModel

OPTIONAL = ("control", "costate", "particles")
_TIME_SLACK, _MOST_JUMP = 1e-6, 2e-3


@dataclass(frozen=True, eq=False)
class Trajectory:
    """States at increasing times. `optional` holds any control, costate and particles, unshaped.

    `jitter` is how far rounding may have moved a time. Of the `stored` rows, `rows` were kept.
    """

    name: str
    t: np.ndarray
    state: np.ndarray
    optional: Mapping[str, np.ndarray]
    jitter: float
    stored: int
    rows: np.ndarray

    def extra(self, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
        """An optional array, at the times or on the steps between them, if it was given."""
        if name not in self.optional:
            return None
        try:
            values = arranged(name, self.optional[name], (self.stored, self.stored - 1), shape)
        except InputError as error:
            raise InputError(f"{self.name}: {error} It is optional.") from None
        steps = np.maximum(self.rows[1:], self.rows[:-1]) - 1
        return values[self.rows if len(values) == self.stored else steps]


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


def conform(problem: Problem, name: str, arrays: Mapping[str, np.ndarray]) -> Trajectory:
    """Check the times, and put the state's axes in order."""
    try:
        t, jitter = _times(arrays["t"], problem.horizon)
        state, shape = arrays["state"], state_shape(problem)
        optional = {key: arrays[key] for key in OPTIONAL if key in arrays}
        if problem.smoothing is not None and problem.smoothing.closure != "consistent":
            assert problem.count is not None
            rows = (problem.count, len(problem.model.coordinates) + len(unknown_names(problem)))
            if state.size == len(t) * math.prod(rows) != len(t) * math.prod(shape):
                shape, optional["particles"] = rows, state
        ends = {
            0.0: problem.initial,
            problem.horizon: problem.target if problem.exact_target else None,
        }
        given = {row: ends.get(t[row]) for row in (0, -1)}
        known = {row: x for row, x in given.items() if x is not None and x.shape == shape}
        state = arranged("state", state, (len(t),), shape, known)
        kept = _distinct(t, state)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return Trajectory(name, t[kept], state[kept], optional, jitter, len(t), kept)


def _times(stored: np.ndarray, horizon: float) -> tuple[np.ndarray, float]:
    """The times with their rounding undone where it can be, and how much of it may remain."""
    if stored.squeeze().ndim > 1 or stored.size < 2:
        raise InputError(f"t has shape {list(stored.shape)}. Give a list of two or more times.")
    order = slice(None, None, -1 if stored.flat[-1] < stored.flat[0] else 1)
    t = stored.ravel()[order].copy()
    jitter, even = rounding(t, fewest=4), np.linspace(0, horizon, len(t))
    slack = max(1.001 * jitter, _TIME_SLACK * horizon)
    if np.abs(t - even).max() <= slack:
        return even[order], 0.0
    if np.ptp(t) == 0 or (np.diff(t) < 0).any():
        index = int(np.argmin(np.diff(t)))
        raise InputError(
            f"t goes from {t[index]:g} to {t[index + 1]:g}. "
            "Give the times in order, with enough digits to tell them apart."
        )
    slack = max(slack, min(5e-5, 1e-3 * horizon))
    if t[0] < -slack or t[-1] > horizon + slack:
        raise InputError(
            f"t runs from {t[0]:g} to {t[-1]:g}, outside the problem's 0 to {horizon:g}. "
            "Save the problem's own time, or change control.horizon."
        )
    if t[0] <= slack:
        t[t == t[0]] = 0.0
    if t[-1] >= horizon - slack:
        t[t == t[-1]] = horizon
    return t.clip(0, horizon)[order], jitter


def _distinct(t: np.ndarray, state: np.ndarray) -> np.ndarray:
    """One row for each time, in order. Joined segments and rounded times repeat some."""
    _, rows, same = np.unique(t, return_index=True, return_inverse=True)
    jumps = np.abs(state - state[rows[same]]).reshape(len(t), -1).max(axis=1)
    if jumps.max() > _MOST_JUMP * np.ptp(state, axis=0).max():
        raise InputError(
            f"has different states at t = {t[jumps.argmax()]:g}. Give each time once, "
            "with enough digits to tell them apart."
        )
    return rows
