"""The modes of the Laplacian along a radius: the grid's own Bessel functions.

With the cells' volumes V, the faces' areas A and the differences D, they solve the generalised
eigenproblem DᵀA D φ = k² V φ. Times √V they are the eigenvectors of a symmetric tridiagonal matrix.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from bridge_numerics.discretise.grid.boundary import Waves
from bridge_numerics.problem import Domain


@dataclass(frozen=True)
class Radius:
    """An axis of `cells` rings or shells, whose area grows as r to the power `angles`.

    It starts at the radius `inner`, which is counted in cells.
    """

    cells: int
    angles: int
    inner: float

    @staticmethod
    def of(domain: Domain) -> "Radius | None":
        """The first axis of `domain`, if that is a radius."""
        if not domain.geometry.is_round:
            return None
        inner = float(domain.lower[0] / domain.spacing[0])
        return Radius(domain.shape[0], domain.geometry.angles, inner)

    @property
    def areas(self) -> np.ndarray:
        """The area of each face times the cells' width, over the mean volume of a cell."""
        faces = (self.inner + np.arange(self.cells + 1)) ** self.angles
        return faces / self._volumes.mean()

    @property
    def volumes(self) -> np.ndarray:
        """The volume of each cell, over their mean."""
        return self._volumes / self._volumes.mean()

    @property
    def _volumes(self) -> np.ndarray:
        centres = self.inner + np.arange(self.cells) + 0.5
        return centres**self.angles + (self.angles == 2) / 12


def half_cell_factors(cells: int, angles: int, inner: Any, xp: Any = np) -> Any:
    """How much better than a flat slab the half cell at each wall conducts, for the wall's area.

    It is a ring or a shell, of resistance ∫ dr / rᵃ. As a slab it would leave an error of order one
    in the rate of the last cell, even for a Bessel mode. `xp` is NumPy or jax.numpy.
    """
    widths = xp.stack([0.5 / xp.where(inner > 0, inner, 1.0), -0.5 / (inner + cells)])
    return 1 + widths if angles == 2 else widths / xp.log1p(widths)


class RadialModes(NamedTuple):
    """Orthonormal columns, from the longest wave on: √V φ in the `cells`, √A Dφ on the `faces`.

    A constant mode has no slope, and a column of zeros on the faces.
    """

    cells: np.ndarray
    faces: np.ndarray


@lru_cache(maxsize=8)
def radial_modes(radius: Radius, waves: Waves) -> RadialModes:
    """The modes that vanish on the walls where the plane `waves` do, and are flat on the others."""
    conductances, roots = radius.areas, np.sqrt(radius.volumes)
    # A wall is half a cell from the nearest centre.
    factors = half_cell_factors(radius.cells, radius.angles, radius.inner)
    conductances[[0, -1]] *= 2 * factors * waves.vanish
    diagonal = (conductances[:-1] + conductances[1:]) / radius.volumes
    squares, cells = eigh_tridiagonal(diagonal, -conductances[1:-1] / (roots[:-1] * roots[1:]))
    has_constant = not conductances[[0, -1]].any()
    if has_constant:
        squares[0], cells[:, 0] = 0.0, roots / np.linalg.norm(roots)
    steps = np.diff(np.pad(cells / roots[:, None], ((1, 1), (0, 0))), axis=0)
    faces = np.sqrt(conductances)[:, None] * steps
    faces[:, 0] *= not has_constant
    return RadialModes(cells, faces / np.sqrt(np.where(squares > 0, squares, 1.0)))
