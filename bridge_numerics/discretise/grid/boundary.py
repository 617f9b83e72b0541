"""The two ends of one axis of the grid: their ghost cells, what crosses them, their modes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridge_numerics.compiling import stored


class Waves(NamedTuple):
    """The modes cos(2π (k + `shift`) x / (`period` · L) − `phase`) of −∂², for k = 0, 1, ...

    `face_phase` is the phase of the modes in which a flux is expanded.
    """

    period: int
    shift: float
    phase: float
    face_phase: float

    @property
    def vanish(self) -> tuple[bool, bool]:
        """Whether modes between walls vanish on the low one, and on the high one."""
        low = self.phase > 0
        return low, 2 * self.shift > low


class Boundary(ABC):
    """A kind of boundary, for one field."""

    @abstractmethod
    def ghosts(self, values: Array, axis: int, width: int, given: Any) -> tuple[Array, Array]:
        """The `width` cells before `values` and those after them."""

    @abstractmethod
    def passable(self, cells: int, control: bool) -> np.ndarray:
        """Whether the passive flux, or that of the control, may cross each face."""

    @property
    @abstractmethod
    def conserves(self) -> bool:
        """Whether no flux changes the mass."""

    @property
    @abstractmethod
    def waves(self) -> Waves:
        """The modes that meet the costate's conditions."""

    def padded(self, values: Array, axis: int, width: int = 1, given: Any = (0, 0)) -> Array:
        """`values` between its ghosts.

        `given` has, for each wall, its value, or its outward gradient times the cell's side.
        """
        before, after = self.ghosts(values, axis, width, given)
        return stored(lax.concatenate([before, values, after], axis))


@dataclass(frozen=True)
class Periodic(Boundary):
    """What leaves at one end enters at the other."""

    def ghosts(self, values: Array, axis: int, width: int, given: Any) -> tuple[Array, Array]:
        first, last = _ends(values, axis, width, "wrap")
        return last, first

    def passable(self, cells: int, control: bool) -> np.ndarray:
        return np.ones(cells + 1, bool)

    @property
    def conserves(self) -> bool:
        return True

    @property
    def waves(self) -> Waves:
        return Waves(1, 0.0, np.pi / 4, np.pi / 4)  # Hartley's


@dataclass(frozen=True)
class Side:
    """One wall: whether it fixes the field's value or its gradient, and lets a passive flux by."""

    fixes_value: bool = False
    open: bool = False

    @property
    def absorbs(self) -> bool:
        """Whether the costate vanishes there, so that the control's flux may cross."""
        return self.fixes_value and self.open


@dataclass(frozen=True)
class Walls(Boundary):
    """Two walls. The field is reflected oddly about a given value, and otherwise evenly."""

    low: Side = Side()
    high: Side = Side()

    def ghosts(self, values: Array, axis: int, width: int, given: Any) -> tuple[Array, Array]:
        apart = (2 * np.arange(width) + 1.0).reshape(-1, *(1,) * (values.ndim - 1 - axis))
        first, last = (lax.rev(end, [axis]) for end in _ends(values, axis, width, "symmetric"))
        return (
            2 * given[0] - first if self.low.fixes_value else first + given[0] * apart[::-1],
            2 * given[1] - last if self.high.fixes_value else last + given[1] * apart,
        )

    def passable(self, cells: int, control: bool) -> np.ndarray:
        low, high = (side.absorbs if control else side.open for side in (self.low, self.high))
        return np.array([low, *[True] * (cells - 1), high])

    @property
    def conserves(self) -> bool:
        return not (self.low.open or self.high.open)

    @property
    def waves(self) -> Waves:
        low, high = self.low.absorbs, self.high.absorbs
        return Waves(2, (low + high) / 2, np.pi / 2 * low, np.pi / 2 * (not low))


def _ends(values: Array, axis: int, width: int, mode: str) -> tuple[Array, Array]:
    """The first and the last `width` cells. An axis with fewer is continued by `mode`."""
    first = last = values
    if (lack := width - values.shape[axis]) > 0:
        own = np.arange(values.ndim)[:, None] == axis
        first, last = (jnp.pad(values, own * side, mode) for side in ([0, lack], [lack, 0]))
    return lax.slice_in_dim(first, 0, width, 1, axis), lax.slice_in_dim(last, -width, None, 1, axis)
