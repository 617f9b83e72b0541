"""The modes of each field's Laplacian: Hartley's if periodic, cosines or sines between walls.

A flux lives on the faces of one axis, and is expanded along it in the slopes of those modes. Short
axes are transformed by a matrix product, and long ones by the FFT. A radius has modes of its own.
"""

import math
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.discretise.grid.boundary import Boundary, Waves
from bridge_numerics.discretise.grid.radial_modes import Radius, radial_modes
from bridge_numerics.discretise.system import Basis

_LONGEST_PRODUCT = 256


class Channel(NamedTuple):
    """One part of a control, with the fields that each of its `rows` moves.

    It lives on the `faces` of one axis, or at the cell centres, unless it is `uniform`.
    """

    rows: tuple[tuple[int, ...], ...]
    faces: int | None = None
    uniform: bool = False


class Spectrum(Basis):
    """A state has `shape`, which is (fields, *grid), and `boundaries` for each field and axis.

    In a round geometry the first axis is the `radius`.
    """

    shape: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    boundaries: tuple[tuple[Boundary, ...], ...] = eqx.field(static=True, kw_only=True)
    channels: tuple[Channel, ...] = eqx.field(static=True, kw_only=True)
    radius: Radius | None = eqx.field(static=True, kw_only=True, default=None)

    @property
    def relative_volumes(self) -> Any:
        if self.radius is None:
            return 1.0
        return np.tile(np.repeat(self.radius.volumes, math.prod(self.shape[2:])), self.shape[0])

    def forward(self, x: Array) -> Array:
        return self._transformed(x * self.relative_volumes**0.5, (self._state,), inverse=False)

    def backward(self, amplitudes: Array) -> Array:
        scaled = self._transformed(amplitudes, (self._state,), inverse=True)
        return scaled * self.relative_volumes**-0.5

    def forward_control(self, control: Array) -> Array:
        return self._transformed(control, self.channels, inverse=False)

    def backward_control(self, amplitudes: Array) -> Array:
        return self._transformed(amplitudes, self.channels, inverse=True)

    def on_controls(self, values: np.ndarray) -> np.ndarray:
        fields, parts = values.reshape(len(values), *self.shape), []
        for rows, faces, uniform in self.channels:
            for row in rows:
                mean = fields[:, row].mean(axis=1)
                if faces is not None:
                    cells, period = mean.shape[1 + faces], self.boundaries[0][faces].waves.period
                    beside = np.arange(cells + 1) - np.arange(2)[:, None]
                    mean = mean.take(beside, 1 + faces, mode="wrap" if period == 1 else "clip")
                    mean = mean.mean(axis=1 + faces)
                flat = mean.reshape(len(values), -1)
                parts.append(flat.mean(axis=1, keepdims=True) if uniform else flat)
        return np.concatenate(parts, axis=1)

    def on_control_modes(self, values: np.ndarray) -> np.ndarray:
        fields, parts = values.reshape(*values.shape[:-1], self.shape[0], -1), []
        for rows, _, uniform in self.channels:
            means = (fields.take(row, -2).mean(axis=-2) for row in rows)
            parts += [mean.mean(axis=-1, keepdims=True) if uniform else mean for mean in means]
        return np.concatenate(parts, axis=-1)

    @property
    def _state(self) -> Channel:
        return Channel(tuple((index,) for index in range(self.shape[0])))

    def _transformed(self, flat: Array, channels: tuple[Channel, ...], inverse: bool) -> Array:
        parts, start = [], 0
        for rows, faces, uniform in channels:
            cells = () if uniform else self.shape[1:]
            grid = [n + (axis == faces and not inverse) for axis, n in enumerate(cells)]
            for waves, alike in groupby([x.waves for x in self.boundaries[row[0]]] for row in rows):
                shape = (len(list(alike)), *grid)
                values = flat[start : start + int(np.prod(shape))].reshape(shape)
                start += values.size
                for axis, n in enumerate(cells):
                    if axis == 0 and self.radius is not None:
                        modes = radial_modes(self.radius, waves[0])
                        values = _product(
                            values, modes.faces if faces == 0 else modes.cells, inverse
                        )
                    else:
                        values = along_first(values, waves[axis], n, axis == faces, inverse)
                parts.append(values.ravel())
        return jnp.concatenate(parts)


def along_first(values: Array, waves: Waves, cells: int, on_faces: bool, inverse: bool) -> Array:
    """Transform the grid's first axis and leave it last, so that the order returns in the end."""
    if cells <= _LONGEST_PRODUCT:
        return _product(values, _matrix(waves, cells, on_faces), inverse)
    before, after = _twiddles(waves, cells, on_faces)[:: -1 if inverse else 1]
    sums = jnp.fft.fft(jnp.moveaxis(values, 1, -1) * before, 2 * cells)
    stride = 2 // waves.period
    return (after * sums[..., stride * np.arange(len(after)) % (2 * cells)]).real


def _product(values: Array, modes: np.ndarray, inverse: bool) -> Array:
    return jnp.tensordot(values, modes.T if inverse else modes, (1, 0))


def _twiddles(waves: Waves, cells: int, on_faces: bool) -> tuple[np.ndarray, np.ndarray]:
    """The a and b for which mode k at point j is Re a_j b_k exp(−2πi jk / (period · cells))."""
    points, wavenumbers = np.arange(cells + on_faces), np.arange(cells) + waves.shift
    unit, periodic = 2 * np.pi / (waves.period * cells), waves.period == 1
    at_points = np.exp(-1j * unit * waves.shift * points)
    at_points[0] *= not (periodic and on_faces)  # That face is a copy of the last.
    phases = waves.face_phase if on_faces else waves.phase - unit * wavenumbers / 2
    flat = (wavenumbers % cells == 0) & (not periodic)
    return at_points, np.exp(1j * phases) * np.sqrt((2 - flat) / cells)


@lru_cache(maxsize=32)
def _matrix(waves: Waves, cells: int, on_faces: bool) -> np.ndarray:
    """A column for each mode."""
    at_points, at_modes = _twiddles(waves, cells, on_faces)
    turns = np.outer(np.arange(cells + on_faces), np.arange(cells)) / (waves.period * cells)
    return (at_points[:, None] * at_modes * np.exp(-2j * np.pi * turns)).real
