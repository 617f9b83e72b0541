"""The two ends of one axis of the grid: their ghost cells, and what may cross them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Boundary(ABC):
    """A kind of boundary. Positions along the axis are in cells, from its lower end."""

    @abstractmethod
    def ghosts(self, values: Array, axis: int, width: int) -> tuple[Array, Array]:
        """The `width` cells before `values` and those after them."""

    @abstractmethod
    def folded(self, positions: np.ndarray, cells: int) -> np.ndarray:
        """The positions at which coefficients are read. A ghost has that of the cell it copies."""

    @abstractmethod
    def passable(self, cells: int) -> np.ndarray:
        """Whether a flux may cross each face."""

    def padded(self, values: Array, axis: int, width: int = 1) -> Array:
        """`values` between its ghosts."""
        before, after = self.ghosts(values, axis, width)
        return lax.concatenate([before, values, after], axis)


@dataclass(frozen=True)
class Periodic(Boundary):
    """What leaves at one end enters at the other."""

    def ghosts(self, values: Array, axis: int, width: int) -> tuple[Array, Array]:
        first, last = _ends(values, axis, width, "wrap")
        return last, first

    def folded(self, positions: np.ndarray, cells: int) -> np.ndarray:
        return positions % cells

    def passable(self, cells: int) -> np.ndarray:
        return np.ones(cells + 1, bool)


@dataclass(frozen=True)
class Walls(Boundary):
    """Two no-flux walls, in which the field is mirrored."""

    def ghosts(self, values: Array, axis: int, width: int) -> tuple[Array, Array]:
        first, last = _ends(values, axis, width, "symmetric")
        return lax.rev(first, [axis]), lax.rev(last, [axis])

    def folded(self, positions: np.ndarray, cells: int) -> np.ndarray:
        return cells - abs(positions % (2 * cells) - cells)

    def passable(self, cells: int) -> np.ndarray:
        return np.pad(np.ones(cells - 1, bool), 1)


def _ends(values: Array, axis: int, width: int, mode: str) -> tuple[Array, Array]:
    """The first and the last `width` cells. An axis with fewer is continued by `mode`."""
    first = last = values
    if (lack := width - values.shape[axis]) > 0:
        own = np.arange(values.ndim)[:, None] == axis
        first, last = (jnp.pad(values, own * side, mode) for side in ([0, lack], [lack, 0]))
    return lax.slice_in_dim(first, 0, width, 1, axis), lax.slice_in_dim(last, -width, None, 1, axis)
