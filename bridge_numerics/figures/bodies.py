"""Bodies or smoothed particles in a plane: their states and their controls, where they are."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from bridge_numerics.figures.quantities import Quantity
from bridge_numerics.figures.scene import Scene, colour_key, range_of, widened
from bridge_numerics.figures.style import BLUE, GREY, shown
from bridge_numerics.figures.times import interpolated
from bridge_numerics.runs import RunData

# The longest arrow, as a fraction of the panel's width.
_ARROW = 0.2
# More arrows than this hide each other, and the outlines of more dots hide their colours.
_FEW = 80


@dataclass(frozen=True)
class Crowd:
    """Makes scenes at some `times` of the bodies whose `places` are (nodes, bodies, 2)."""

    run: RunData
    places: np.ndarray
    times: np.ndarray

    @property
    def has_colours(self) -> bool:
        """Whether the states can stand for red, green and blue: three, given between 0 and 1."""
        problem, count = self.run.problem, len(self.run.problem.model.coordinates)
        if len(getattr(problem.model, "states", ())) != 3:
            return False
        ends = np.concatenate([x for x in (problem.initial, problem.target) if x is not None])
        return bool(((ends[:, count:] >= 0) & (ends[:, count:] <= 1)).all())

    def state(self) -> Scene:
        """The bodies, coloured by their first state, or by three states as red, green and blue."""
        problem, target = self.run.problem, self.run.problem.target
        if target is not None and target.shape == self.run.state[-1].shape:
            target = np.where(problem.constrained, target, self.run.state[-1])  # Free, as found.
        frames, k = (
            interpolated(self.run.t, self.run.state, self.times),
            len(problem.model.coordinates),
        )
        states = [shown(x.name) for x in getattr(problem.model, "states", ())]
        if self.has_colours:
            name = f"red, green, blue: {', '.join(states)}"
            scene = self._dots(name, frames, lambda rows: rows[:, k:].clip(0, 1))
        elif states:
            key = colour_key(np.append(frames[..., k], [] if target is None else target[:, k]))
            scene = self._dots(states[0], frames, lambda rows: key.to_rgba(rows[:, k]), key)
        else:
            scene = self._dots("", frames, lambda _: BLUE)
        return replace(scene, target=target)

    def scene(self, quantity: Quantity, name: str) -> Scene:
        """A scalar as the colour of each body, or a vector as an arrow from it."""
        rows = np.dstack([self.places, quantity.values.swapaxes(1, 2)])
        frames = interpolated(self.run.t, rows, self.times)
        if quantity.values.shape[1] == 1:
            key = colour_key(frames[..., 2], is_control=bool(quantity.role))
            return self._dots(name, frames, lambda rows: key.to_rgba(rows[:, 2]), key)
        longest = range_of(np.linalg.norm(frames[..., 2:], axis=2), None)[1]
        key = ScalarMappable(Normalize(0, longest), "viridis")

        def paint(axes: Any, rows: np.ndarray) -> None:
            rows = rows[:: -(-len(rows) // _FEW)]
            colours = key.to_rgba(np.linalg.norm(rows[:, 2:], axis=1))
            size = {"scale": longest / _ARROW, "scale_units": "width", "width": 0.014}
            axes.quiver(*rows.T[:4], color=colours, pivot="middle", headwidth=3.5, **size)
            axes.set(**self._window)

        return self._scene(name, frames, paint, key)

    def _dots(self, name: str, frames: np.ndarray, colours: Any, key: Any = None) -> Scene:
        def paint(axes: Any, rows: np.ndarray) -> None:
            outline = {"edgecolors": GREY, "linewidths": 0.3 if len(rows) <= _FEW else 0}
            axes.scatter(*rows.T[:2], min(20, 1600 / len(rows)), color=colours(rows), **outline)
            axes.set(**self._window)

        return self._scene(name, frames, paint, key)

    def _scene(self, name: str, frames: np.ndarray, paint: Any, key: Any) -> Scene:
        across, up = (shown(x.name) for x in self.run.problem.model.coordinates[:2])
        aspect = np.clip(np.ptp(self._window["ylim"]) / np.ptp(self._window["xlim"]), 0.5, 1.5)
        return Scene(name, frames, None, paint, (across, up), key, aspect=float(aspect))

    @cached_property
    def _window(self) -> dict[str, tuple[float, float]]:
        """Limits for every scene, which hold the bodies at all times and their target or domain."""
        problem, found = self.run.problem, {}
        for k, name in enumerate(("xlim", "ylim")):
            if problem.smoothing and problem.domain:
                found[name] = range_of(self.places[..., k], np.array(problem.domain.bounds[k]))
            else:
                target = None if problem.target is None else problem.target[:, k]
                found[name] = widened(*range_of(self.places[..., k], target))
        return found
