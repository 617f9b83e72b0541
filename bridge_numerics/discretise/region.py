"""Where a path may go: linear equality constraints (conserved masses) and bounds on the state."""

from dataclasses import dataclass
from typing import Any

import numpy as np

# One step may use up at most this fraction of the distance to a bound.
_FRACTION_TO_BOUND = 0.9


@dataclass(frozen=True)
class Region:
    """A state is equal parts in turn, such as fields. Each has an entry in every array here.

    The mass of a `conserved` part never changes. That is its sum, weighted by the `volumes` of its
    values over their mean. `lower` and `upper` may be infinite. Paths are (nodes, d).
    """

    conserved: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    volumes: Any = 1.0

    @staticmethod
    def unbounded(parts: int = 1) -> "Region":
        """Every state."""
        return Region(np.zeros(parts, bool), np.full(parts, -np.inf), np.full(parts, np.inf))

    @property
    def bounds(self) -> list[tuple[int, float, float]]:
        """Each finite bound, as (part, sign, level) with sign · (x − level) ≥ 0."""
        return [
            (part, sign, float(level))
            for sign, levels in ((1.0, self.lower), (-1.0, self.upper))
            for part, level in enumerate(levels)
            if np.isfinite(level)
        ]

    def parts(self, path: np.ndarray) -> np.ndarray:
        """A view of `path` as (nodes, parts, values)."""
        return path.reshape(len(path), len(self.conserved), -1)

    def masses(self, parts: np.ndarray) -> np.ndarray:
        """The weighted sum along the last axis, which is kept."""
        return np.sum(self.volumes * parts, axis=-1, keepdims=True)

    def gaps(self, path: np.ndarray) -> list[np.ndarray]:
        """The distances of `path` from each bound."""
        return [sign * (self.parts(path)[:, part] - level) for part, sign, level in self.bounds]

    def overshoots(self, path: np.ndarray, values: int) -> tuple[np.ndarray, np.ndarray]:
        """The limits of an interpolant of `path` with so many `values` in each part.

        They lie halfway from the extremes of the path to the bounds.
        """
        parts = self.parts(path)
        lows = (self.lower + parts.min(axis=(0, 2))) / 2
        highs = (self.upper + parts.max(axis=(0, 2))) / 2
        return np.repeat(lows, values), np.repeat(highs, values)

    def mass_weights(self, path: np.ndarray) -> np.ndarray:
        """A change of unit mass in each conserved part, largest where there is most room."""
        parts = self.parts(path)
        weights = np.zeros_like(parts)
        for part in np.flatnonzero(self.conserved):
            room = np.minimum(parts[:, part] - self.lower[part], self.upper[part] - parts[:, part])
            room = np.where(np.isfinite(room) & room.any(axis=1, keepdims=True), room, 1.0)
            weights[:, part] = room / self.masses(room)
        return weights

    def moved(self, path: np.ndarray, change: np.ndarray) -> np.ndarray:
        """`path` + `change`, stopped short of the bounds, with the masses of its first state."""
        result = self.parts(path + change)
        for (part, sign, level), gap in zip(self.bounds, self.gaps(path), strict=True):
            kept = np.maximum(sign * (result[:, part] - level), (1 - _FRACTION_TO_BOUND) * gap)
            result[:, part] = level + sign * kept
        return self.with_mass(result.reshape(path.shape), path[0])

    def with_mass(self, path: np.ndarray, start: np.ndarray) -> np.ndarray:
        """`path` with the conserved masses of `start`, restored where there is most room."""
        if not self.conserved.any():
            return path
        missing = self.masses(self.parts(start - path))
        return path + (self.mass_weights(path) * missing).reshape(path.shape)

    def inside(self, path: np.ndarray, blend: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """`path`, with each bounded part blended with a flat state by the column `blend`.

        A part that rests on its bound is lifted from it by its entries' `sizes`.
        """
        parts = self.parts(path.copy())
        for part in {part for part, _, _ in self.bounds}:
            values = np.clip(parts[:, part], self.lower[part], self.upper[part])
            flat = np.mean(self.volumes * values) if np.ptp(values) else values[0, 0]
            for own, sign, level in self.bounds:
                if own == part and flat == level:
                    size = self.parts(sizes[None])[0, part, 0]
                    flat += sign * min(size, (self.upper[part] - self.lower[part]) / 2)
            parts[:, part] = values + blend * (flat - values)
        return parts.reshape(path.shape)
