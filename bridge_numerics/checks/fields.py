"""Measures of a path of fields on a grid, an array (nodes, fields, *grid)."""

import numpy as np
from scipy.fft import dctn
from scipy.ndimage import minimum_filter

from bridge_numerics.checks.derived import DerivedEquations

# The weak form is tested with so many cosines along each axis.
TEST_FUNCTIONS = 8
# At this multiple of the floor on weights, what the floor adds has fallen by e⁻¹⁰.
CLEAR_OF_THE_FLOOR = 10


def weak_norms(fields: np.ndarray) -> np.ndarray:
    """The size of each of `fields`, (n, fields, *grid), in its longest waves."""
    axes = tuple(range(2, fields.ndim))
    longest = dctn(fields, axes=axes, norm="ortho")[:, :, *[slice(TEST_FUNCTIONS)] * len(axes)]
    return np.sqrt(np.sum(longest**2, axis=axes))


def clear_of_vacuum(density: np.ndarray, fraction: float) -> np.ndarray:
    """The cells of `density`, (n, 1, *grid), that with their neighbours exceed this of its mean."""
    return minimum_filter(density, 3, axes=range(2, density.ndim)) > fraction * density.mean()


def weak_residuals(
    derived: DerivedEquations,
    t: np.ndarray,
    path: np.ndarray,
    costate: np.ndarray,
    cells: np.ndarray | bool = True,
) -> list[float]:
    """How far the state and the costate drift from their derived equations, in the longest waves.

    Each residual is summed over time, and is a share of the greatest size of its own field. Short
    waves are left out: stiff physics magnifies their round-off, and the grid hardly resolves them.
    `cells`, (steps, 1, *grid), marks those that count.
    """

    def tested(values: np.ndarray) -> np.ndarray:
        return weak_norms(values.reshape(-1, *path.shape[1:])).max(axis=0)

    x, p = (each.reshape(len(t), -1) for each in (path, costate))
    middles = [(each[1:] + each[:-1]) / 2 for each in (t, x, p)]
    counted, found = np.broadcast_to(cells, path[1:].shape).reshape(len(t) - 1, -1), []
    for nodes, rate in ((x, derived.state(*middles)), (p, derived.costate(*middles))):
        unmet = np.where(counted, np.diff(nodes, axis=0) - np.diff(t)[:, None] * rate, 0)
        drift = np.cumsum(unmet, axis=0)
        found.append(float(np.max(tested(drift) / tested(nodes - nodes[0] * (nodes is x)))))
    return found


def speckle(path: np.ndarray) -> float:
    """The largest share of a field's variation that lies in waves shorter than 8/3 cells.

    It is a ratio of amplitudes, at the worst node. White noise on a plane gives 0.66.
    """
    axes = tuple(range(2, path.ndim))
    power = dctn(path - path.mean(axis=axes, keepdims=True), axes=axes, norm="ortho") ** 2
    shortest = (np.indices(path.shape[2:]).T / path.shape[2:]).max(axis=-1).T >= 0.75
    largest = power.sum(axis=axes).max(axis=0) + 1e-300
    return float(np.sqrt(np.max((power * shortest).sum(axis=axes) / largest)))


def fates(
    density: np.ndarray, fate: np.ndarray, axes: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The share of the mass whose `fate` is under −½ or over ½, and the centre of each."""
    masses = np.stack([density * (sign * fate > 0.5) for sign in (-1, 1)]).reshape(2, -1)
    places = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    totals = masses.sum(axis=1)
    return totals / density.sum(), masses @ places / np.where(totals > 0, totals, np.nan)[:, None]
