"""The volume for which each value of a control stands, which scales its weight and its noise."""

from typing import Any

import numpy as np

from bridge_numerics.discretise.grid.equation import Control
from bridge_numerics.discretise.grid.radial_modes import Radius
from bridge_numerics.problem import Domain


def control_volumes(domain: Domain, parts: Control) -> Control:
    """The volumes, shaped to broadcast against `parts`. That of a uniform input is 1.

    That of a face is a whole cell wide even on a wall. The face on the axis has no area and no
    effect, and is given the volume of its cell, since solvers divide by these.
    """
    radius, mean = Radius.of(domain), np.mean(domain.flat_volumes())
    cells = first_faces = mean
    if radius is not None:
        column = (-1, *(1,) * (len(domain.shape) - 1))
        areas = np.where(radius.areas > 0, radius.areas, radius.volumes[0])
        cells, first_faces = mean * radius.volumes.reshape(column), mean * areas.reshape(column)
    return Control(
        tuple(cells if axis else first_faces for axis in range(len(parts.flux))),
        None if parts.source is None else cells,
        tuple(cells if each.ndim else 1.0 for each in parts.inputs),
    )


def typical_weight(weights: np.ndarray, volumes: Any) -> Any:
    """An input's mean weight for each unit of volume, where it has any, times the `volumes`."""
    relative = volumes / np.mean(volumes)
    return relative * (np.mean(weights / relative, where=weights > 0) if (weights > 0).any() else 1)
