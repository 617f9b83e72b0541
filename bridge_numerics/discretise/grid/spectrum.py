"""The modes of the grid's Laplacian: Fourier modes if periodic, and cosines between walls."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from bridge_numerics.discretise.grid.stencil import Mesh


class Spectrum:
    """Transforms over the last axes of an array.

    Values on the upper faces of one `axis` vanish at a wall, and are expanded in sines along it.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.shape, self.periodic, self.spacing = mesh.shape, mesh.periodic, mesh.spacing
        self.axes = tuple(range(-len(self.shape), 0))

    @cached_property
    def angles(self) -> list[np.ndarray]:
        """Each mode's change of phase from one cell to the next, along each axis."""
        angles = [np.pi * (1 + self.periodic) * np.arange(n) / n for n in self.shape]
        if self.periodic:
            angles[-1] = angles[-1][: self.shape[-1] // 2 + 1]
        return list(np.meshgrid(*angles, indexing="ij", sparse=True))

    @cached_property
    def stiffness(self) -> np.ndarray:
        """The eigenvalues of −Δ."""
        pairs = zip(self.angles, self.spacing, strict=True)
        return sum(((2 * np.sin(angle / 2) / step) ** 2 for angle, step in pairs), np.zeros(()))

    def forward(self, values: np.ndarray, axis: int | None = None) -> np.ndarray:
        """The amplitude of each mode."""
        if self.periodic:
            return fft.rfftn(values, axes=self.axes)
        if axis is not None:
            values = np.roll(self._sines(values, axis), 1, self.axes[axis])
        return fft.dctn(values, axes=self._others(axis), norm="ortho")

    def backward(self, modes: np.ndarray, axis: int | None = None) -> np.ndarray:
        """The inverse of `forward`."""
        if self.periodic:
            return fft.irfftn(modes, self.shape, axes=self.axes)
        values = fft.idctn(modes, axes=self._others(axis), norm="ortho")
        return values if axis is None else self._sines(np.roll(values, -1, self.axes[axis]), axis)

    def _others(self, axis: int | None) -> tuple[int, ...]:
        return tuple(other for index, other in enumerate(self.axes) if index != axis)

    def _sines(self, values: np.ndarray, axis: int) -> np.ndarray:
        inner: Any = (..., slice(-1), *(slice(None),) * (len(self.shape) - 1 - axis))
        result = np.zeros_like(values)
        result[inner] = fft.dst(values[inner], 1, axis=self.axes[axis], norm="ortho")
        return result
