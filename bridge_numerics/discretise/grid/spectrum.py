"""The modes of the grid's Laplacian: Hartley's modes on a periodic axis, and cosines between walls.

A flux lives on the faces of one axis and vanishes at a wall, so it is expanded in sines along it.
"""

from functools import lru_cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.discretise.grid.boundary import Boundary, Periodic
from bridge_numerics.discretise.system import Basis


class Spectrum(Basis):
    """A state has `shape`, which is (fields, *grid).

    `channels` describes each part of a control in turn: the axis on whose faces it lives, or None
    for the cell centres, and the fields that each of its rows moves.
    """

    shape: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    boundaries: tuple[Boundary, ...] = eqx.field(static=True, kw_only=True)
    channels: tuple[tuple[int | None, tuple[tuple[int, ...], ...]], ...] = eqx.field(
        static=True, kw_only=True
    )

    def forward(self, x: Array) -> Array:
        return self._transformed(x, None, inverse=False)

    def backward(self, amplitudes: Array) -> Array:
        return self._transformed(amplitudes, None, inverse=True)

    def forward_control(self, control: Array) -> Array:
        return self._each_channel(control, inverse=False)

    def backward_control(self, amplitudes: Array) -> Array:
        return self._each_channel(amplitudes, inverse=True)

    def on_control_modes(self, values: np.ndarray) -> np.ndarray:
        fields = values.reshape(*values.shape[:-1], self.shape[0], -1)
        moved = (row for _, rows in self.channels for row in rows)
        return np.concatenate([fields.take(row, -2).mean(axis=-2) for row in moved], axis=-1)

    def _each_channel(self, values: Array, inverse: bool) -> Array:
        parts, start = [], 0
        for faces, rows in self.channels:
            size = len(rows) * int(np.prod(self._grid(None if inverse else faces)))
            parts.append(self._transformed(values[start : start + size], faces, inverse))
            start += size
        return jnp.concatenate(parts)

    def _grid(self, faces: int | None) -> list[int]:
        return [cells + (axis == faces) for axis, cells in enumerate(self.shape[1:])]

    def _transformed(self, flat: Array, faces: int | None, inverse: bool) -> Array:
        values = flat.reshape(-1, *self._grid(None if inverse else faces))
        for axis, (cells, boundary) in enumerate(zip(self.shape[1:], self.boundaries, strict=True)):
            modes = _modes(cells, isinstance(boundary, Periodic), axis == faces)
            # Contracting the first axis of the grid leaves it last, so the order is restored.
            values = jnp.tensordot(values, modes.T if inverse else modes, (1, 0))
        return values.ravel()


@lru_cache(maxsize=32)
def _modes(cells: int, periodic: bool, on_faces: bool) -> np.ndarray:
    """A column for each mode. The first face of a periodic axis is a copy of the last."""
    places = np.arange(cells + 1.0) if on_faces else np.arange(cells) + 0.5
    angles = np.outer(places, np.pi * (1 + periodic) * np.arange(cells) / cells)
    if periodic:
        return (np.cos(angles) + np.sin(angles)) * (places[:, None] > 0) / np.sqrt(cells)
    waves = np.sin(angles) if on_faces else np.cos(angles)
    return waves * np.sqrt((1 + (np.arange(cells) > 0)) / cells)
