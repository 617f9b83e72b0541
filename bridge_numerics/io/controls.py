"""The control in a user's file, in the form that `simulate` takes."""

import warnings
from typing import Any

import numpy as np

from bridge_numerics.io.names import CONTROL, Optional, Reading
from bridge_numerics.io.trajectory import Trajectory, read_trajectory
from bridge_numerics.problem import Problem
from bridge_theory.errors import InputError


def read_control(
    problem: Problem, source: Any, reading: Reading, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Times from 0 to the horizon, and rows of `shape`. The source need not hold a state."""
    trajectory = read_trajectory(problem, source, reading, needs_state=False)
    t, problem = trajectory.t, trajectory.problem
    if t[0] > 0 or t[-1] + np.diff(t)[-1] < problem.horizon * (1 - 1e-6):
        raise InputError(
            f"{trajectory.name}: t runs from {t[0]:.12g} to {t[-1]:.12g}. "
            f"Give the control from 0 to the horizon, {problem.horizon:.12g}."
        )
    rows = [len(x) for each in trajectory.optional for x in trajectory.readings(each, shape)]
    midway = (t[1:] + t[:-1]) / 2 if min(rows, default=0) < max(len(t), 3) else []
    times = np.unique([0, *t, *midway, problem.horizon])
    control = control_at(trajectory, times, shape)
    given = [x.name for x in trajectory.optional if x.role == CONTROL]
    if control is None or len(given) > 1:
        held = " and ".join(given or [x.name for x in trajectory.optional] + [*trajectory.unused])
        raise InputError(
            f"{trajectory.name}: has no single control of shape {[len(t), *shape]}. "
            f"Beside any state it holds {held or 'nothing'}. "
            "Use --rename NAME=control or --ignore NAME."
        )
    others = [x.name for x in trajectory.optional if x.role != CONTROL] + [*trajectory.unused]
    notes = list(trajectory.notes)
    if trajectory.doubt:
        notes.append(trajectory.doubt)
    if others:
        notes.append(f"Not used: {', '.join(others)}.")
    for note in notes:
        warnings.warn(f"{trajectory.name}: {note}", stacklevel=2)
    if np.isnan(control).any():
        warnings.warn(f"{trajectory.name}: gives only {given[0]}; the rest is 0.", stacklevel=2)
    return times, np.nan_to_num(control)


def control_at(
    trajectory: Trajectory, times: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray | None:
    """The first control, on the problem's grid and linear in time. One on the steps lies midway."""
    from scipy.interpolate import make_interp_spline

    t, domain = trajectory.t, trajectory.problem.domain
    for given in (each for each in trajectory.optional if each.role == CONTROL):
        for values in trajectory.readings(given, shape)[:1]:
            if domain and trajectory.points and trajectory.problem.on_grid:
                if shape[-len(domain.shape) :] == domain.shape:
                    values = trajectory.on_centres(values)
                elif shape[-len(domain.shape) - 1 : -1] == domain.shape:  # Components come last.
                    values = np.moveaxis(trajectory.on_centres(np.moveaxis(values, -1, 0)), 0, -1)
            values = _without_overshoot(trajectory.problem, given, values)
            at = t if len(values) == len(t) else (t[1:] + t[:-1]) / 2
            line = make_interp_spline(at, values, min(1, len(at) - 1), check_finite=False)
            return line(times.clip(at[0], at[-1]))
    return None


def _without_overshoot(problem: Problem, given: Optional, values: np.ndarray) -> np.ndarray:
    """Interpolation must not take a bounded input beyond the user's own values."""
    bounded = np.array([each.bounded for each in problem.model.inputs], bool)
    if not problem.on_grid or not bounded.any() or given.extremes.shape[1] != len(bounded):
        return values
    low, high = np.where(bounded, given.extremes, [[-np.inf], [np.inf]])[..., None]
    return values.reshape(len(values), len(bounded), -1).clip(low, high).reshape(values.shape)
