"""The modes of a grid's states and controls, as the plain matrices that a law keeps."""

from functools import reduce

import jax.numpy as jnp
import numpy as np

from bridge_numerics.discretise.grid.radial_modes import radial_modes
from bridge_numerics.discretise.grid.spectrum import Spectrum, along_first
from bridge_numerics.feedback.law import Modes

# A column under this size is the round-off of a mode that does not exist, as a constant's slope.
_ROUND_OFF = 1e-12


def modes_of(spectrum: Spectrum, spacing: np.ndarray, count: int) -> Modes:
    """The modes of the Laplacian, of which the `count` longest waves are coupled."""
    fields, *grid = spectrum.shape
    axes, padded = range(len(grid)), np.add(grid, 1)
    waves = [np.stack([_columns(spectrum, k, a, False) for k in range(fields)]) for a in axes]
    rows = [(row[0], each.faces, each.uniform) for each in spectrum.channels for row in each.rows]
    control = [np.zeros((len(rows), n + 1, n)) for n in grid]
    used = np.zeros((len(rows), *padded), bool)
    for index, (field, faces, uniform) in enumerate(rows):
        own = [
            np.eye(1, grid[a]) if uniform else _columns(spectrum, field, a, a == faces)
            for a in axes
        ]
        for matrices, columns in zip(control, own, strict=True):
            matrices[index, : len(columns)] = columns
        used[index][tuple(slice(len(columns)) for columns in own)] = True
    squares = [np.sum(np.diff(waves[a][0], axis=0) ** 2, axis=0) / spacing[a] ** 2 for a in axes]
    longest = np.argsort(reduce(np.add.outer, squares), axis=None, kind="stable")[:count]
    # A uniform input is the first mode of its channel.
    coupled = longest if 0 in longest else np.append(0, longest[:-1])
    return Modes(tuple(map(np.linalg.inv, waves)), tuple(control), np.flatnonzero(used), coupled)


def _columns(spectrum: Spectrum, field: int, axis: int, on_faces: bool) -> np.ndarray:
    """The values of each mode along `axis`. They are orthonormal, weighted by the volumes."""
    waves, cells = spectrum.boundaries[field][axis].waves, spectrum.shape[1 + axis]
    if axis == 0 and (radius := spectrum.radius) is not None:
        modes, sizes = radial_modes(radius, waves), radius.areas if on_faces else radius.volumes
        columns = modes.faces if on_faces else modes.cells
        return columns / np.sqrt(np.where(sizes > 0, sizes, np.inf))[:, None]
    columns = np.asarray(along_first(jnp.eye(cells), waves, cells, on_faces, inverse=True)).T
    if on_faces and waves.period == 1:  # The slope of Hartley's mode k is the mode −k.
        columns = columns[:, -np.arange(cells)]
    return columns * (np.abs(columns).max(axis=0) > _ROUND_OFF)
