"""Where bodies stand, and which body goes to which place."""

import numpy as np

from bridge_numerics.problem.domain import Domain

_EXACT_ASSIGNMENT = 1024
_LLOYD_SWEEPS = 40


def lattice(domain: Domain, count: int) -> np.ndarray:
    """`count` sites of the most nearly square lattice that fills the box."""
    sides: list[int] = []
    for axis, length in enumerate(domain.lengths):
        rest = domain.lengths[axis:]
        remaining = count / np.prod(sides)
        ideal = length * (remaining / np.prod(rest)) ** (1 / len(rest))
        sides.append(int(np.ceil(remaining)) if len(rest) == 1 else max(1, round(ideal)))
    sites = Domain(domain.bounds, tuple(sides)).mesh().reshape(len(sides), -1).T
    return sites[np.linspace(0, len(sites) - 1, count).round().astype(int)]


def filling(domain: Domain, density: np.ndarray, count: int) -> np.ndarray:
    """`count` points spread evenly by the non-negative `density`, by Lloyd's algorithm."""
    from scipy.spatial import KDTree

    dimensions = density.ndim
    cells, density = domain.mesh().reshape(dimensions, -1).T, density.ravel()
    cells, density = cells[density > 0], density[density > 0]
    # A fixed scatter breaks ties: the layout is part of the problem, whatever the seed.
    scatter = np.random.default_rng(0).uniform(-0.5, 0.5, (count, dimensions)) * domain.spacing
    points = _median_cuts(cells, density, count) + scatter
    # Lloyd's points have density weight^(d/(d+2)).
    weights = (density / density.max()) ** (1 + 2 / dimensions)
    for _ in range(_LLOYD_SWEEPS):
        owner = KDTree(points).query(cells)[1]
        mass = np.bincount(owner, weights, count)
        moments = np.stack([np.bincount(owner, weights * axis, count) for axis in cells.T], axis=1)
        points[mass > 0] = moments[mass > 0] / mass[mass > 0, None]
    return points


def _median_cuts(cells: np.ndarray, mass: np.ndarray, count: int) -> np.ndarray:
    """The centres of `count` parts of equal mass."""
    centre = np.average(cells, axis=0, weights=mass)
    if count == 1 or len(cells) == 1:
        return np.tile(centre, (count, 1))
    order = np.argsort(cells[:, np.argmax(mass @ (cells - centre) ** 2)], kind="stable")
    cut = np.searchsorted(np.cumsum(mass[order]), mass.sum() * (count // 2) / count)
    low, high = np.split(order, [min(max(cut, 1), len(cells) - 1)])
    return np.concatenate(
        [
            _median_cuts(cells[low], mass[low], count // 2),
            _median_cuts(cells[high], mass[high], count - count // 2),
        ]
    )


def assigned(starts: np.ndarray, ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`ends` reordered to lie nearest to `starts`, in the squared distance with column `weights`.

    The assignment is optimal up to 1,024 bodies. More are first halved at medians.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    if len(starts) <= _EXACT_ASSIGNMENT:
        return ends[linear_sum_assignment(cdist(starts, ends, "sqeuclidean", w=weights))[1]]
    axis = np.argmax(weights * starts.var(axis=0))
    halves = (np.array_split(np.argsort(points[:, axis]), 2) for points in (starts, ends))
    result = np.empty_like(ends)
    for these, those in zip(*halves, strict=True):
        result[these] = assigned(starts[these], ends[those], weights)
    return result
