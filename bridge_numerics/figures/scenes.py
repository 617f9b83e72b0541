"""How a run's state looks at one time: a field, a crowd of bodies, or a point on its path."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize

from bridge_numerics.figures.fields import field_scenes
from bridge_numerics.figures.scene import Scene, range_of, widened
from bridge_numerics.figures.style import BLUE, GREEN, RED, shown
from bridge_numerics.runs import RunData
from bridge_numerics.runs.inputs import input_values
from bridge_theory.models import FieldModel, Input, ParticleModel

_SIGNED = LinearSegmentedColormap.from_list("signed", [BLUE, GREEN, RED])


def scenes_of(run: RunData) -> list[Scene]:
    """The scenes of a field model's fields and inputs, or one for the whole state."""
    model = run.problem.model
    if isinstance(model, FieldModel):
        return field_scenes(run, model)
    return [_bodies(run, model) if isinstance(model, ParticleModel) else _point(run)]


def input_series(run: RunData) -> list[tuple[Input, np.ndarray]]:
    """The inputs that are functions of time alone, or of time on each body, with their values."""
    field = isinstance(run.problem.model, FieldModel)
    return [(each, x) for each, x in input_values(run).items() if each.uniform or not field]


def _bodies(run: RunData, model: ParticleModel) -> Scene:
    names, places = [shown(x.name) for x in model.variables], len(model.coordinates)
    target, count = run.problem.target, run.state.shape[1]
    if target is not None and target.shape == run.state[-1].shape:
        target = np.where(run.problem.constrained, target, run.state[-1])  # Free entries, as found.
    rows = np.concatenate([*run.state, *([] if target is None else [target])])
    low, high = range_of(rows[:, places:], None) if model.states else (0.0, 1.0)
    reach = max(-low, high)
    key = (
        ScalarMappable(Normalize(-reach, reach), _SIGNED)
        if low < 0
        else ScalarMappable(Normalize(low, high))
    )
    mixed = len(model.states) == 3

    def plane(rows: np.ndarray) -> np.ndarray:
        return (
            rows[:, :2] if len(names) > 1 else np.column_stack([rows, np.arange(len(rows)) % count])
        )

    def scatter(axes: Any, bodies: np.ndarray) -> None:
        states = bodies[:, places:]
        colours = (
            states.clip(0, 1) if mixed else key.to_rgba(states[:, 0]) if model.states else BLUE
        )
        axes.scatter(*plane(bodies).T, s=min(26, 2500 / count), color=colours, lw=0)
        across, up = (widened(*range_of(column, None)) for column in plane(rows).T)
        axes.set(xlim=across, ylim=up, box_aspect=1)

    name = (
        f"red, green, blue: {', '.join(names[places:])}" if mixed else "".join(names[places:][:1])
    )
    scale = key if model.states and not mixed else None
    return Scene(name, run.state, target, scatter, (names[0], [*names, "body"][1]), scale)


def _point(run: RunData) -> Scene:
    names = [shown(x.name) for x in run.problem.model.coordinates]
    path = run.state[:, :2] if len(names) > 1 else np.column_stack([run.t, run.state])
    labels = (names[0], names[1]) if len(names) > 1 else ("t", names[0])
    return Scene("", path, None, partial(_trace, path), labels)


def _trace(path: np.ndarray, axes: Any, point: np.ndarray) -> None:
    axes.plot(*path.T, color="0.7")
    axes.plot(*point, "o", color=BLUE)
