"""A trajectory's times: in order, within the horizon, and each once."""

import numpy as np

from bridge_numerics.io.shapes import rounding
from bridge_numerics.problem import Problem
from bridge_theory.errors import InputError

# Times agree within this fraction of the horizon, which allows for single precision.
_TIME_SLACK = 1e-6
# Rows with the same time agree within this fraction of the span, which allows for rounding.
_MOST_JUMP = 2e-3


def on_its_horizon(problem: Problem, stored: np.ndarray) -> tuple[Problem, np.ndarray]:
    """A horizon that is not fixed is the last time. An infinite one may start anywhere."""
    if stored.size < 2:
        return problem, stored
    t = stored - stored.min() if problem.infinite_horizon else stored
    return (problem.at_horizon(t.max()) if t.max() > 0 else problem), t


def checked_times(stored: np.ndarray, horizon: float) -> tuple[np.ndarray, float]:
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
            f"t goes from {t[index]:.12g} to {t[index + 1]:.12g}. "
            "Give the times in order, with enough digits to tell them apart."
        )
    slack = max(slack, min(5e-5, 1e-3 * horizon))
    if t[0] < -slack or t[-1] > horizon + slack:
        raise InputError(
            f"t runs from {t[0]:.12g} to {t[-1]:.12g}, outside the problem's 0 to {horizon:.12g}. "
            "Save the problem's own time, or change control.horizon."
        )
    if t[0] <= slack:
        t[t == t[0]] = 0.0
    if t[-1] >= horizon - slack:
        t[t == t[-1]] = horizon
    return t.clip(0, horizon)[order], jitter


def distinct_rows(t: np.ndarray, state: np.ndarray) -> np.ndarray:
    """One row for each time, in order. Joined segments and rounded times repeat some."""
    _, rows, same = np.unique(t, return_index=True, return_inverse=True)
    if len(rows) == len(t):
        return rows
    jumps = np.abs(state - state[rows[same]]).reshape(len(t), -1).max(axis=1)
    if jumps.max() > _MOST_JUMP * np.ptp(state, axis=0).max():
        raise InputError(
            f"has different states at t = {t[jumps.argmax()]:.12g}. Give each time once, "
            "with enough digits to tell them apart."
        )
    return rows
