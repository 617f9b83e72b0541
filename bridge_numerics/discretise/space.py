"""Where the entries of a state live: on a few points or bodies, or in the cells of a grid.

A solver sees flat vectors. Whatever else it needs to know of them, it asks of the space.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bridge_numerics.discretise.grid.sparsity import Sparsity
from bridge_numerics.discretise.stiffness import probed
from bridge_numerics.discretise.system import System
from bridge_numerics.problem.components import Owners, pooled_over


class Space(ABC):
    """Paths are (copies, nodes, d). All the entries of one variable or field share a unit."""

    # The volume for which one entry stands in an integral. It is an array if the entries differ.
    volume: Any
    # Whether the discretisation itself makes fast modes, which a solver must precondition.
    stiff: bool
    # The components of one field share a unit too, and so every size and range.
    owners: Owners = ()

    @property
    @abstractmethod
    def variables(self) -> np.ndarray:
        """For each entry of the state, the index of its variable or field."""

    @property
    @abstractmethod
    def fields(self) -> int:
        """Into how many equal blocks the state falls, each with the same modes."""

    @property
    @abstractmethod
    def stencil(self) -> Sparsity | None:
        """The pattern of the system's Jacobians, if they have one."""

    @property
    @abstractmethod
    def smooth_change(self) -> np.ndarray:
        """A change of each entry by about 1, which is no symmetry and excites no fast mode."""

    @abstractmethod
    def ranges(self, paths: np.ndarray) -> np.ndarray:
        """For each copy and entry, the range of values against which its changes are judged."""

    @abstractmethod
    def fast_modes(
        self, system: System, t: float, states: np.ndarray, unit: np.ndarray
    ) -> list[np.ndarray]:
        """The rates and the amplitudes, at each of `states`, of the modes that the space makes."""

    @abstractmethod
    def further_starts(
        self, line: np.ndarray, elapsed: np.ndarray, reach: np.ndarray
    ) -> list[np.ndarray]:
        """First paths that may lead to other minima than the straight `line` does.

        `elapsed` is the fraction of the time that has passed at each node, as a column. `reach`
        is how far each entry may usefully leave the line at each node.
        """

    @abstractmethod
    def is_uniform(self, paths: np.ndarray) -> bool:
        """Whether `paths` keep a symmetry of the space that a cheaper path might break."""

    def coupled_everywhere(self) -> "Space":
        """This space, for a system in which every entry acts on every other."""
        return self

    def by_variable(self, values: np.ndarray) -> np.ndarray:
        """The greatest of `values`, (..., d), for each variable or field. NaN is passed over."""
        found = np.full(self.variables.max() + 1, -np.inf)
        np.fmax.at(found, self.variables, np.fmax.reduce(values.reshape(-1, values.shape[-1])))
        return found

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """The same, but each component of a field has the greatest of them all."""
        return pooled_over(self.owners, self.by_variable(values))

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Those sizes, for each entry of the state."""
        return self.sizes(values)[self.variables]


@dataclass(frozen=True)
class Points(Space):
    """`count` bodies in turn, each with `width` variables. A landscape is one body."""

    count: int
    width: int
    # Pairs of mirrored detours. Each costs two searches, and three have found every known rival.
    detours: int = 3
    # The first pair's height as a fraction of the reach. Later pairs are its multiples.
    detour_height: float = 0.4

    volume, stiff = 1.0, False

    @property
    def variables(self) -> np.ndarray:
        return np.tile(np.arange(self.width), self.count)

    @property
    def fields(self) -> int:
        return 1

    @property
    def stencil(self) -> None:
        return None

    @property
    def smooth_change(self) -> np.ndarray:
        return np.repeat((-1.0) ** np.arange(self.count), self.width)

    def ranges(self, paths: np.ndarray) -> np.ndarray:
        return np.ptp(paths, axis=1)

    def fast_modes(
        self, system: System, t: float, states: np.ndarray, unit: np.ndarray
    ) -> list[np.ndarray]:
        return [np.zeros_like(states), states]

    def further_starts(
        self, line: np.ndarray, elapsed: np.ndarray, reach: np.ndarray
    ) -> list[np.ndarray]:
        """Smooth arches about the line in random directions, in mirrored pairs."""
        generator, starts = np.random.default_rng(0), []
        for pair in range(self.detours):
            direction = generator.standard_normal(line.shape[2])
            detour = self.detour_height * (pair + 1) * reach * direction / np.linalg.norm(direction)
            starts += [line + detour, line - detour]
        return starts

    def is_uniform(self, paths: np.ndarray) -> bool:
        return False


@dataclass(frozen=True)
class Cells(Space):
    """Each field's cells in turn, on the grid of `sparsity`."""

    sparsity: Sparsity
    volume: Any
    owners: Owners = ()
    # A front takes this fraction of its crossing time to pass one place, which is several steps.
    front_width: float = 0.3
    # A field that varies in space by under this fraction of its range is uniform but for round-off.
    uniform_within: float = 1e-6

    stiff = True

    @property
    def variables(self) -> np.ndarray:
        return np.repeat(np.arange(self.fields), np.prod(self.sparsity.shape))

    @property
    def fields(self) -> int:
        return self.sparsity.fields

    @property
    def stencil(self) -> Sparsity:
        return self.sparsity

    @property
    def smooth_change(self) -> np.ndarray:
        bump = np.prod([np.sin(np.pi * x) ** 2 for x in self._places()], axis=0).ravel()
        return np.tile(bump / np.sqrt(np.mean(bump**2)), self.fields)

    def ranges(self, paths: np.ndarray) -> np.ndarray:
        return self._ranges(paths)[:, self.variables]

    def fast_modes(
        self, system: System, t: float, states: np.ndarray, unit: np.ndarray
    ) -> list[np.ndarray]:
        return probed(system, t, states, unit)

    def further_starts(
        self, line: np.ndarray, elapsed: np.ndarray, reach: np.ndarray
    ) -> list[np.ndarray]:
        """The target invades the initial state: as a plane front, or from a nucleus.

        A front crosses along each axis. A nucleus starts in the middle, or in a walled corner.
        """
        places = self._places()
        centred = [np.abs(x - 0.5) for x in places]
        planes = [
            np.where(wraps, *pair)
            for wraps, *pair in zip(self.sparsity.periodic, centred, places, strict=True)
        ]
        distances = [*planes, np.linalg.norm(centred, axis=0), np.linalg.norm(planes, axis=0)]
        first, change, starts = line[:, :1], line[:, -1:] - line[:, :1], []
        for distance in np.unique([x.ravel() - x.min() for x in distances], axis=0).round(12):
            arrival = np.tile(distance / (distance.max() or 1), self.fields)
            passed = ((elapsed * (1 + self.front_width) - arrival) / self.front_width).clip(0, 1)
            starts.append(first + passed**2 * (3 - 2 * passed) * change)
        return starts

    def is_uniform(self, paths: np.ndarray) -> bool:
        in_space = np.ptp(self._by_field(paths), axis=3).max(axis=1)
        return bool((in_space <= self.uniform_within * self._ranges(paths)).all())

    def coupled_everywhere(self) -> "Cells":
        return replace(self, sparsity=replace(self.sparsity, radius=None))

    def _places(self) -> tuple[np.ndarray, ...]:
        """Each coordinate of the cells' centres, as a fraction of the box."""
        axes = [(np.arange(cells) + 0.5) / cells for cells in self.sparsity.shape]
        return np.meshgrid(*axes, indexing="ij")

    def _ranges(self, paths: np.ndarray) -> np.ndarray:
        return pooled_over(self.owners, np.ptp(self._by_field(paths), axis=(1, 3)), axis=1)

    def _by_field(self, paths: np.ndarray) -> np.ndarray:
        return paths.reshape(*paths.shape[:2], self.fields, -1)
