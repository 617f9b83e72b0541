"""Carry states and controls between two grids of one box, by local cubic interpolation.

It works alike in NumPy and in compiled code, where a feedback law needs it. It is exact where two
points coincide, and a jump disturbs it for only two cells.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from bridge_numerics.discretise.grid.equation import Control
from bridge_numerics.discretise.grid.system import unflattened
from bridge_numerics.problem import Domain

_POINTS = 4


class Taps(NamedTuple):
    """For each new point along one axis, the indices of old points and their weights."""

    indices: Any
    weights: Any


class Transfer(eqx.Module):
    """The taps of each axis, from cells to `cells` and from faces to `faces`."""

    cells: tuple[Taps, ...]
    faces: tuple[Taps, ...]

    def __call__(self, values: Any, normal: int | None = None) -> Any:
        """`values`, (..., *grid), at the cell centres or on the faces of the axis `normal`."""
        for axis in range(len(self.cells)):
            indices, weights = (self.faces if axis == normal else self.cells)[axis]
            last = values.swapaxes(axis - len(self.cells), -1)
            moved: Any = sum(last[..., indices[k]] * weights[k] for k in range(len(weights)))
            values = moved.swapaxes(axis - len(self.cells), -1)
        return values

    def control(self, vectors: Any, like: Control, xp: Any = np) -> Any:
        """Controls as vectors along the last axis. `like` has the shapes of their old parts."""
        old = unflattened(vectors, like)
        parts = [self(faces, axis) for axis, faces in enumerate(old.flux)]
        parts += [] if old.source is None else [self(old.source)]
        pairs = zip(old.inputs, like.inputs, strict=True)
        parts += [self(values) if shape.ndim else values for values, shape in pairs]
        return xp.concatenate([part.reshape(*vectors.shape[:-1], -1) for part in parts], axis=-1)


def transfer(old: Domain, new: Domain) -> Transfer:
    """The interpolation from the grid `old` to `new`."""
    sizes = list(zip(old.shape, new.shape, old.periodic, strict=True))
    return Transfer(
        *(tuple(_taps(*each, on_faces) for each in sizes) for on_faces in (False, True))
    )


def _taps(old: int, new: int, periodic: bool, on_faces: bool) -> Taps:
    """Lagrange's weights. Beside a wall the points all lie on one side."""
    start = 0.0 if on_faces else 0.5
    places = (np.arange(new + on_faces) + start) * old / new - start
    count = min(_POINTS, old + on_faces)
    first = np.floor(places).astype(int) - (count - 1) // 2
    if not periodic:
        first = first.clip(0, old + on_faces - count)
    points = np.arange(count)
    weights = [
        np.prod([(places - first - other) / (own - other) for other in points if other != own], 0)
        for own in points
    ]
    indices = first + points[:, None]
    if periodic:  # The first face is only a copy of the last.
        indices = (indices - on_faces) % old + on_faces
    return Taps(indices, np.array(weights))
