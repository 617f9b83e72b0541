"""Invert an operator with constant coefficients by fast transforms.

Along a periodic axis the modes are Fourier's, and between walls they are cosines or sines. In them
the operator is one small matrix for each mode, its symbol. The symbol is read from the stencil
itself, so the result solves the discrete equations to round-off.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.discretise.grid.boundary import Waves
from bridge_numerics.discretise.grid.spectrum import along_first


class Modes(eqx.Module):
    """The transform of arrays (fields, *`shape`). `waves` has each field's modes on each axis."""

    shape: tuple[int, ...] = eqx.field(static=True)
    waves: tuple[tuple[Waves, ...], ...] = eqx.field(static=True)

    @property
    def periodic_axes(self) -> tuple[int, ...]:
        """Those axes of the grid, counted from the last."""
        axes = enumerate(self.waves[0], -len(self.shape))
        return tuple(axis for axis, waves in axes if waves.period == 1)

    def forward(self, values: Array) -> Array:
        """The amplitudes of the modes."""
        values, axes = self._between_walls(values, inverse=False), self.periodic_axes
        return jnp.fft.rfftn(values, axes=axes) if axes else values

    def backward(self, amplitudes: Array) -> Array:
        """The inverse of `forward`."""
        if axes := self.periodic_axes:
            amplitudes = jnp.fft.irfftn(amplitudes, [self.shape[axis] for axis in axes], axes)
        return self._between_walls(amplitudes, inverse=True)

    def _between_walls(self, values: Array, inverse: bool) -> Array:
        if len(self.periodic_axes) == len(self.shape):
            return values
        rows = []
        for index, own in enumerate(self.waves):
            row = values[index : index + 1]
            for waves, cells in zip(own, self.shape, strict=True):
                if waves.period == 1:
                    row = jnp.moveaxis(row, 1, -1)
                else:
                    row = along_first(row, waves, cells, False, inverse)
            rows.append(row)
        return jnp.concatenate(rows)


class Multiplier(eqx.Module):
    """The operator whose `symbol` in these `modes` is (rows, columns, *modes)."""

    modes: Modes
    symbol: Any

    def __call__(self, values: Array, transposed: bool = False) -> Array:
        symbol = jnp.swapaxes(self.symbol, 0, 1).conj() if transposed else self.symbol
        amplitudes = self.modes.forward(values)
        first, *others = (symbol[:, k] * each for k, each in enumerate(amplitudes))
        return self.modes.backward(sum(others, first))

    def inverse(self, null: np.ndarray) -> "Multiplier":
        """The inverse, in which a field has none of its `null` modes, (fields, *modes).

        Its equation is not imposed in those modes. A singular symbol gives NaN.
        """
        kept = np.moveaxis(~null[:, None] & ~null, (0, 1), (-2, -1))
        symbol = np.moveaxis(np.asarray(self.symbol), (0, 1), (-2, -1))
        symbol = np.where(kept, symbol, np.eye(len(null)))
        try:
            inverse = np.linalg.inv(symbol) * kept
        except np.linalg.LinAlgError:
            inverse = np.full_like(symbol, np.nan)
        return Multiplier(self.modes, np.ascontiguousarray(np.moveaxis(inverse, (-2, -1), (0, 1))))
