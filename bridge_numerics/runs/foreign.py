"""Another solver's trajectory as a `RunData`, so that it can be drawn like one of ours."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bridge_numerics.io import Trajectory
from bridge_numerics.io.controls import control_at
from bridge_numerics.io.shapes import state_shape
from bridge_numerics.runs.data import RunData
from bridge_theory.errors import InputError


def run_of_trajectory(trajectory: Trajectory, control_shape: tuple[int, ...]) -> RunData:
    """Whatever the file does not hold is NaN. A field on particles is drawn as a field."""
    problem, t = trajectory.problem, trajectory.t
    if trajectory.state.shape[1:] != state_shape(problem) and not trajectory.points:
        raise InputError(f"{trajectory.name}: holds particles alone. Save their field too.")
    state, control = (
        trajectory.on_centres(trajectory.state),
        control_at(trajectory, t, control_shape),
    )
    unknown, error = np.nan * state, np.nan * t
    if problem.end is not None and problem.end.form in ("point", "field", "rows"):
        volumes = problem.domain.volumes if problem.domain and problem.end.form == "field" else 1
        if problem.constrained.shape == state.shape[1:]:
            squares = volumes * ((state - problem.target) * problem.constrained) ** 2
            error = squares.reshape(len(t), -1).sum(axis=1)
    control = np.full((len(t), *control_shape), np.nan) if control is None else control
    drawn = replace(problem, smoothing=None)
    return RunData(
        drawn, Path(trajectory.name).name, t, state, control, unknown, error, np.nan, True
    )
