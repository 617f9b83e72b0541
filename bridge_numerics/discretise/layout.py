"""How the vectors that a solver holds appear to users."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Layout:
    """Vectors are (..., copies, size), and users see (..., *shape).

    A costate is shown per unit `volume`, so that on a grid it is the field Λ. That is one number,
    or one for each entry of a vector if the cells differ.
    """

    shape: tuple[int, ...]
    volume: Any = 1.0

    def unpack(self, vectors: np.ndarray) -> np.ndarray:
        """States or costates, as users see them."""
        return vectors.reshape(*vectors.shape[:-2], *self.shape)

    def controls(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """A run's `control`, and any parts of it that go into its details."""
        return {"control": self.unpack(vectors)}

    def pack_controls(self, values: np.ndarray, copies: int) -> np.ndarray | None:
        """The vectors of an array shaped as a run's `control`, or None if that is only a part."""
        return values.reshape(len(values), copies, -1)

    def vectors(self, shown: Mapping[str, np.ndarray], copies: int) -> np.ndarray | None:
        """The inverse of `controls`, or None if a run does not show the control exactly.

        It shows a grid's flux at the cell centres, but that acts on the faces.
        """
        return None if "flux_control" in shown else self.pack_controls(shown["control"], copies)

    def details(self, path: np.ndarray) -> dict[str, np.ndarray]:
        """What else a run keeps of the states, which have time first."""
        return {}


@dataclass(frozen=True)
class InputLayout(Layout):
    """A run's `control` has a column for each input, and a row for each body if any input does.

    Built-in controls beside them are the detail `direct_control`, which is shaped as the state.
    """

    uniform: tuple[bool, ...] = field(kw_only=True)
    channels: tuple[int, ...] = field(kw_only=True)

    def controls(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        uniform, flat = np.array(self.uniform), vectors.reshape(len(vectors), -1)
        rows, shared = np.split(flat, [flat.shape[1] - uniform.sum()], axis=1)
        rows = rows.reshape(len(flat), *self.shape[:-1], len(self.channels) + sum(~uniform))
        inputs, direct = (
            np.zeros((*rows.shape[:-1], len(uniform))),
            np.zeros((len(flat), *self.shape)),
        )
        direct[..., list(self.channels)], inputs[..., ~uniform] = np.split(
            rows, [len(self.channels)], -1
        )
        inputs[..., uniform] = shared if rows.ndim == 2 else shared[:, None]
        shown = {"control": shared if uniform.all() else inputs}
        return shown | ({"direct_control": direct} if self.channels else {})

    def pack_controls(self, values: np.ndarray, copies: int) -> np.ndarray | None:
        return None if self.channels else self.vectors({"control": values}, copies)

    def vectors(self, shown: Mapping[str, np.ndarray], copies: int) -> np.ndarray:
        uniform, nodes = np.array(self.uniform), len(shown["control"])
        inputs = shown["control"].reshape(nodes, -1, len(uniform))
        rows = inputs[..., ~uniform]
        if self.channels:
            direct = shown["direct_control"].reshape(nodes, -1, self.shape[-1])
            own = np.broadcast_to(rows, (*direct.shape[:2], rows.shape[2]))
            rows = np.concatenate([direct[..., list(self.channels)], own], axis=2)
        flat = np.hstack([rows.reshape(nodes, -1), inputs[:, 0, uniform]])
        return flat.reshape(nodes, copies, -1)


@dataclass(frozen=True)
class CarrierLayout(Layout):
    """Particles that carry a field. `rows` gives their positions and amplitudes from vectors."""

    rows: Callable[[np.ndarray], np.ndarray] = field(kw_only=True)
    target: np.ndarray = field(kw_only=True)

    def details(self, path: np.ndarray) -> dict[str, np.ndarray]:
        return {"particles": self.rows(path[:, 0]), "target_field": self.target}
