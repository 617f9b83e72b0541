"""Bodies or smoothed particles in a plane: their states and their controls, where they are."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from bridge_numerics.figures.quantities import Quantity
from bridge_numerics.figures.scene import Scene, colour_key, range_of, widened
from bridge_numerics.figures.style import BLUE, GREY, shown
from bridge_numerics.problem import Problem

# The longest arrow, as a fraction of the panel's width.
_ARROW = 0.22


def crowd_scene(problem: Problem, frames: np.ndarray, target: np.ndarray | None) -> Scene:
    """The bodies, coloured by their first state, or by three states as red, green and blue."""
    count = len(problem.model.coordinates)
    states = [shown(x.name) for x in getattr(problem.model, "states", ())]
    if len(states) == 3:
        name = f"red, green, blue: {', '.join(states)}"
        return _dots(problem, name, frames, target, lambda rows: rows[:, count:].clip(0, 1), None)
    if not states:
        return _dots(problem, "", frames, target, lambda _: BLUE, None)
    rows = np.concatenate([*frames, *([] if target is None else [target])])
    key = colour_key(rows[:, count])
    return _dots(problem, states[0], frames, target, lambda rows: key.to_rgba(rows[:, count]), key)


def body_scene(problem: Problem, places: np.ndarray, quantity: Quantity, name: str) -> Scene:
    """A scalar as the colour of each body, or a vector as an arrow from it."""
    frames = np.dstack([places, quantity.values.swapaxes(1, 2)])
    if quantity.values.shape[1] == 1:
        key = colour_key(quantity.values)
        return _dots(problem, name, frames, None, lambda rows: key.to_rgba(rows[:, 2]), key)
    longest = range_of(np.linalg.norm(quantity.values, axis=1), None)[1]
    key = ScalarMappable(Normalize(0, longest), "viridis")
    dots = _dots(problem, name, frames, None, lambda _: GREY, None)

    def paint(axes: Any, rows: np.ndarray) -> None:
        colours = key.to_rgba(np.linalg.norm(rows[:, 2:], axis=1))
        size = {"scale": longest / _ARROW, "scale_units": "width", "width": 0.014}
        axes.quiver(*rows.T[:4], color=colours, headwidth=3.5, **size)
        axes.set(**_window(problem, places))

    return Scene(name, frames, None, paint, dots.axes, key, aspect=dots.aspect)


def _dots(problem: Problem, name: str, frames: Any, target: Any, colours: Any, key: Any) -> Scene:
    window = _window(problem, np.concatenate([*frames, *([] if target is None else [target])]))
    across, up = (shown(x.name) for x in problem.model.coordinates[:2])
    aspect = np.clip(np.ptp(window["ylim"]) / np.ptp(window["xlim"]), 0.5, 1.5)

    def paint(axes: Any, rows: np.ndarray) -> None:
        size = min(14, 1200 / len(rows))
        axes.scatter(*rows.T[:2], s=size, color=colours(rows), edgecolors=GREY, linewidths=0.3)
        axes.set(**window)

    return Scene(name, frames, target, paint, (across, up), key, aspect=float(aspect))


def _window(problem: Problem, rows: np.ndarray) -> dict[str, tuple[float, float]]:
    """Limits that hold the bodies at all times, and the domain of smoothed particles."""
    if problem.smoothing and problem.domain:
        limits = [range_of(rows[..., k], np.array(problem.domain.bounds[k])) for k in (0, 1)]
    else:
        limits = [widened(*range_of(rows[..., k], None)) for k in (0, 1)]
    return {"xlim": limits[0], "ylim": limits[1]}
