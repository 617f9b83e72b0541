"""The box on which patterns live, and its grid of cell centres."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bridge_theory.calculus.geometry import Geometry
from bridge_theory.reading.model import read_geometry, read_periodic
from bridge_theory.reading.table import Table

MAX_GRID_POINTS = 2**24


@dataclass(frozen=True)
class Domain:
    """A box with `shape` cells. Axes follow the model's coordinates.

    `boundary` is "periodic" or "no-flux", or has one of them for each axis if they differ. In a
    round `geometry` the first axis is the radius, and a cell is a ring or a shell.
    """

    bounds: tuple[tuple[float, float], ...]
    shape: tuple[int, ...]
    boundary: str | tuple[str, ...] = "no-flux"
    geometry: Geometry = Geometry.CARTESIAN

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis wraps round."""
        return tuple(kind == "periodic" for kind in np.broadcast_to(self.boundary, len(self.shape)))

    @property
    def lower(self) -> np.ndarray:
        """The lowest corner."""
        return np.array([low for low, _ in self.bounds])

    @property
    def lengths(self) -> np.ndarray:
        """The sides of the box."""
        return np.array([high - low for low, high in self.bounds])

    @property
    def spacing(self) -> np.ndarray:
        """The sides of a cell."""
        return self.lengths / np.array(self.shape)

    @property
    def reaches_axis(self) -> bool:
        """Whether the first axis is a radius that starts at 0, so that its low end is no wall."""
        return self.geometry.is_round and self.bounds[0][0] == 0

    @property
    def cell_volume(self) -> float:
        """The weight of one grid value in an integral, where all cells are alike."""
        if self.geometry.is_round:
            raise ValueError(f"the cells of a {self.geometry} domain differ. Use volumes.")
        return float(np.prod(self.spacing))

    @property
    def volumes(self) -> np.ndarray:
        """The weight of each grid value in an integral, shaped as the grid."""
        step, angles = self.spacing[0], self.geometry.angles
        # The mean of rᵃ over a cell is r for a ring, and r² + Δr²/12 for a shell.
        means = self.axes()[0] ** angles + (angles == 2) * step**2 / 12
        column = float(self.geometry.full_angle) * np.prod(self.spacing) * means
        return np.broadcast_to(column.reshape(-1, *(1,) * (len(self.shape) - 1)), self.shape)

    def flat_volumes(self, fields: int = 1) -> Any:
        """The weight of each entry of so many flattened fields. In a box it is one number."""
        return np.tile(self.volumes.ravel(), fields) if self.geometry.is_round else self.cell_volume

    def integral(self, values: np.ndarray) -> np.ndarray:
        """The integral over the last axes of `values`, which are the grid's."""
        axes = tuple(range(-len(self.shape), 0))
        if self.geometry.is_round:
            return np.sum(self.volumes * values, axis=axes)
        return self.cell_volume * np.sum(values, axis=axes)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean over the body, along those axes."""
        axes = tuple(range(-len(self.shape), 0))
        if self.geometry.is_round:
            return self.integral(values) / self.volumes.sum()
        return np.mean(values, axis=axes)

    def axes(self) -> list[np.ndarray]:
        """The cell centres along each axis."""
        return [
            low + (np.arange(count) + 0.5) * step
            for low, count, step in zip(self.lower, self.shape, self.spacing, strict=True)
        ]

    def cells_at(self, places: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index of the cell that holds each place. The first axis runs over the coordinates."""
        parts = zip(places, self.lower, self.spacing, self.shape, strict=True)
        return tuple(np.clip((x - low) // h, 0, n - 1).astype(int) for x, low, h, n in parts)

    def mesh(self) -> np.ndarray:
        """The coordinates of every cell centre, with shape (dimensions, *shape)."""
        return np.stack(np.meshgrid(*self.axes(), indexing="ij"))


def read_domain(table: Table, dimensions: int, gridded: bool) -> Domain:
    """Read [domain]. A model of bodies needs only the bounds, in which its layouts are drawn."""
    rows = table.get("bounds", str([[0.0, 1.0]] * dimensions))
    if dimensions == 1 and isinstance(rows, list) and not any(isinstance(r, list) for r in rows):
        rows = [rows]
    bounds = []
    for row in table.as_list("bounds", rows, dimensions, "coordinate, as [low, high]"):
        low, high = (
            table.as_number("bounds", end) for end in table.as_list("bounds", row, 2, "end")
        )
        if not 0 < high - low < math.inf:
            raise table.error(
                "bounds", f"[{low:.12g}, {high:.12g}] is empty. Put the lower end first."
            )
        bounds.append((low, high))
    default = [64 if dimensions < 4 else 2] * dimensions
    sizes = table.get("shape", str(default), None if gridded else default)
    shape = tuple(
        table.as_count("shape", size, 2, MAX_GRID_POINTS)
        for size in table.as_list("shape", sizes, dimensions, "coordinate")
    )
    if math.prod(shape) > MAX_GRID_POINTS:
        raise table.error(
            "shape",
            f"{math.prod(shape):.3g} grid points are over the limit of {MAX_GRID_POINTS:,}. "
            "Use a coarser grid.",
        )
    flags = read_periodic(table, dimensions) or (False,)
    kinds = tuple("periodic" if flag else "no-flux" for flag in flags)
    boundary = kinds[0] if len(set(kinds)) == 1 else kinds
    return Domain(tuple(bounds), shape, boundary, read_geometry(table))
