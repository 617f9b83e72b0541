"""A staggered grid: its points, and the differences and means between them.

An array with `margin` m along an axis of n cells has n + m points, centred on the box: 0 is the
cell centres, 1 the faces, 2 the centres with a ghost at each end.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array, lax

from bridge_numerics.compiling import stored
from bridge_numerics.discretise.grid.boundary import Boundary, Periodic, Walls
from bridge_theory.models import Wall

Margin = tuple[int, ...]


class Mesh(eqx.Module):
    """The cells, and the symbols that an expression on them may hold.

    `boundaries` has a row for each field, with an entry for each axis. `data` holds the values of
    the functions `given`, at even times from 0 to `horizon`.
    """

    lower: Any
    spacing: Any
    parameters: Any
    data: tuple[Any, ...]
    horizon: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    boundaries: tuple[tuple[Boundary, ...], ...] = eqx.field(static=True)
    walls: tuple[Wall, ...] = eqx.field(static=True)
    fields: tuple[sp.Expr, ...] = eqx.field(static=True)
    inputs: tuple[sp.Expr, ...] = eqx.field(static=True)
    given: tuple[sp.Expr, ...] = eqx.field(static=True)
    coordinates: tuple[sp.Symbol, ...] = eqx.field(static=True)
    symbols: tuple[sp.Symbol, ...] = eqx.field(static=True)

    @property
    def wraps(self) -> tuple[bool, ...]:
        """Whether each axis is periodic."""
        return tuple(isinstance(boundary, Periodic) for boundary in self.boundaries[0])

    @property
    def periodic(self) -> bool:
        """Whether every axis is."""
        return all(self.wraps)

    @property
    def centres(self) -> Margin:
        """The margin of the cell centres."""
        return (0,) * len(self.shape)

    def faces(self, axis: int) -> Margin:
        """The margin of the faces that are normal to `axis`."""
        return wider(self.centres, axis)

    def kinds(self, axis: int, side: int) -> set[str]:
        """The kinds of condition that are stated on one side, for any field."""
        return {wall.kind for wall in self.walls if (wall.axis, wall.side) == (axis, side)}

    def places(self, margin: Margin) -> list[Array]:
        """The coordinates, each shaped to broadcast.

        A ghost has those of the cell that it copies, unless its side has a stated condition.
        """
        result = []
        for axis, (cells, extra) in enumerate(zip(self.shape, margin, strict=True)):
            index = np.arange(cells + extra) + (1 - extra) / 2
            copied = index % cells if self.wraps[axis] else cells - abs(index % (2 * cells) - cells)
            stated = np.where(index < 0, bool(self.kinds(axis, 0)), bool(self.kinds(axis, 1)))
            index = self._along(np.where(stated, index, copied), axis)
            result.append(self.lower[axis] + self.spacing[axis] * index)
        return result

    def padded(self, values: Array, axis: int, width: int = 1) -> Array:
        """`values` wrapped or mirrored into ghosts. `axis` counts the grid's axes, the last."""
        boundary = Periodic() if self.wraps[axis] else Walls()
        return boundary.padded(values, axis + values.ndim - len(self.shape), width)

    def difference(self, values: Array, axis: int) -> Array:
        """The derivative along `axis`, between the points of `values`."""
        before, after = self._neighbours(values, axis)
        return stored((after - before) * (1 / self.spacing[axis]))

    def average(self, values: Array, axis: int) -> Array:
        """`values` between its points along `axis`."""
        before, after = self._neighbours(values, axis)
        return stored(0.5 * (after + before))

    def passable(self, flux: Array, axis: int, field: int, control: bool = False) -> Array:
        """A field's `flux` on the faces of `axis`, with nothing through a wall that stops it."""
        crossed = self.boundaries[field][axis].passable(self.shape[axis], control)
        return flux if crossed.all() else jnp.where(self._along(crossed, axis), flux, 0.0)

    def joined(self, faces: Array, axis: int) -> Array:
        """Values on the faces of `axis`. If it is periodic, the first is a copy of the last."""
        if not self.wraps[axis]:
            return faces
        axis += faces.ndim - len(self.shape)
        parts = [lax.slice_in_dim(faces, start, None, axis=axis) for start in (-1, 1)]
        return lax.concatenate(parts, axis)

    def face_shares(self, axis: int) -> np.ndarray:
        """The share of a cell that each face of `axis` stands for, shaped to broadcast."""
        shares = np.ones(self.shape[axis] + 1)
        shares[[0, -1]] = (0, 1) if self.wraps[axis] else (0.5, 0.5)
        return self._along(shares, axis)

    def _along(self, values: np.ndarray, axis: int) -> np.ndarray:
        return values.reshape(-1, *(1,) * (len(self.shape) - 1 - axis))

    def _neighbours(self, values: Array, axis: int) -> tuple[Array, Array]:
        axis += values.ndim - len(self.shape)
        return (
            lax.slice_in_dim(values, 0, -1, axis=axis),
            lax.slice_in_dim(values, 1, None, axis=axis),
        )


def wider(margin: Margin, axis: int, by: int = 1) -> Margin:
    """`margin`, with more points along `axis`."""
    return tuple(extra + by * (other == axis) for other, extra in enumerate(margin))
