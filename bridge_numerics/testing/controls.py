"""A control as a run shows it, by its components and places, and as the flat vector that acts."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from bridge_numerics.discretise.grid.task import GridLayout
from bridge_numerics.discretise.layout import InputLayout
from bridge_numerics.io.shapes import unknown_names
from bridge_numerics.testing.dynamics import Dynamics

# The waves along each axis of a grid, in which a smooth control is expanded.
_WAVES = 4


class ControlLayout:
    """One row has `shape` for the user, and (components, places) here.

    The values of one component share a unit. A `uniform` one is repeated at every place, and one
    that is not `driven` has no effect. `partial` says that the problem has controls beside these.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.problem, self.task = problem, task = dynamics.problem, dynamics.task
        self.size = len(dynamics.weights)
        shown = task.layout.controls(np.zeros((1, *self._vector_shape)))
        self.shape, inputs = shown["control"].shape[1:], problem.model.inputs
        self.partial = "direct_control" in shown or len(shown) > (1 if inputs else 2)
        self.is_flux = set(shown) == {"flux_control", "control"} and not inputs
        self.grid: tuple[int, ...] = ()
        if problem.on_grid and problem.domain and not (inputs and all(x.uniform for x in inputs)):
            self.grid = problem.domain.shape
            last = len(self.grid) if self.is_flux else 1
            self._blocks = (-1, int(np.prod(self.grid)), last)
        else:
            self._blocks = (1, -1, self.shape[-1])
        self._blocks = np.empty(self.shape).reshape(self._blocks).shape
        self.count, self.places = self._blocks[0] * self._blocks[2], self._blocks[1]
        self.names = [f"`{each.name}`" for each in inputs] or self._channel_names()
        self.uniform = np.array([each.uniform for each in inputs] or [False] * self.count)
        self.driven = np.ones(self.count, bool)
        if not inputs and not problem.on_grid:
            self.driven = task.system.driven[: self.count] > 0
        self.low, self.high = (self.of_vectors(end[None])[0, :, :1] for end in dynamics.bounds)

    @property
    def _vector_shape(self) -> tuple[int, int]:
        return len(self.task.initial), len(self.task.system.weights)

    def _channel_names(self) -> list[str]:
        names = [f"the control of {name}" for name in unknown_names(self.problem)]
        if not self.is_flux:
            return names
        names = names if len(names) == self._blocks[0] else ["the flux"]
        return [f"{name} along {x}" for name in names for x in self.problem.model.coordinates]

    def split(self, rows: np.ndarray) -> np.ndarray:
        """The user's rows as (rows, components, places)."""
        return rows.reshape(-1, *self._blocks).swapaxes(2, 3).reshape(-1, self.count, self.places)

    def joined(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `split`."""
        first, places, last = self._blocks
        return rows.reshape(-1, first, last, places).swapaxes(2, 3).reshape(-1, *self.shape)

    def of_vectors(self, vectors: np.ndarray) -> np.ndarray:
        """Flat controls as (rows, components, places)."""
        return self.split(
            self.task.layout.controls(vectors.reshape(-1, *self._vector_shape))["control"]
        )

    def vectors(self, rows: np.ndarray) -> np.ndarray:
        """The flat controls of (rows, components, places). Those that a run does not show are 0."""
        layout: Any = self.task.layout
        values, copies = self.joined(rows), len(self.task.initial)
        if isinstance(layout, InputLayout):
            shown = {"control": values, "direct_control": np.zeros((len(rows), *layout.shape))}
            return layout.vectors(shown, copies).reshape(len(rows), -1)
        if isinstance(layout, GridLayout) and self.partial:
            source = None if layout.parts.inputs else layout.parts.source
            layout = replace(layout, parts=layout.parts._replace(flux=(), source=source))
        last = layout.pack_controls(values, copies).reshape(len(rows), -1)
        return np.pad(last, [(0, 0), (self.size - last.shape[1], 0)])

    def shapes(self, component: int) -> np.ndarray:
        """Rows over the places that span the smooth values of one component."""
        if not self.driven[component]:
            return np.zeros((0, self.places))
        if self.uniform[component]:
            return np.ones((1, self.places))
        if not self.grid or self.problem.domain is None:
            return np.eye(self.places)
        along = []
        for axis, periodic in enumerate(self.problem.domain.periodic):
            angle = np.pi * (np.arange(self.grid[axis]) + 0.5) / self.grid[axis]
            if periodic:
                waves = [np.cos(2 * k * angle) for k in range(_WAVES // 2 + 1)]
                waves += [np.sin(2 * k * angle) for k in range(1, _WAVES // 2 + 1)]
            elif self.is_flux and component % len(self.grid) == axis:  # It crosses no wall.
                waves = [np.sin(k * angle) for k in range(1, _WAVES)]
            else:
                waves = [np.cos(k * angle) for k in range(_WAVES)]
            along.append(np.array(waves))
        return reduce(np.kron, along)
