"""Whether a file's points fill the problem's box. Values in a gap would be invented."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bridge_numerics.problem import Domain

# A place is in a gap if it is further from the nearest point than so many others are from that
# point. With twelve, that is so for about one place in 10⁵ among random points.
_NEIGHBOURS = 12
# Stretched elements leave as much room behind that point, so a gap must be this many times wider.
_UNEVEN = 3.0
# Scattered points always leave a gap if none is within this fraction of the box.
_WIDEST = 0.25
# The points may stop short of a wall by this many spacings. Interior nodes stop short by one.
_MOST_MARGIN = 1.5
_REMEDY = "Save the field in the whole box, or change domain.bounds."


def uncovered(domain: Domain, names: Sequence[str], points: np.ndarray, unit: np.ndarray) -> str:
    """Where `points`, (N, axes), leave a gap, or "". Distances are in each axis's `unit`."""
    from scipy.spatial import KDTree

    lengths = domain.lengths / unit
    own = (points - domain.lower) / unit
    spacing = (np.prod(lengths) / len(points)) ** (1 / len(names))
    for axis, name in enumerate(names):
        levels = np.unique(own[:, axis])
        margin = max(levels[0], lengths[axis] - levels[-1])
        gaps = np.diff(levels)
        if domain.periodic[axis]:  # The two margins are one gap, which may lie anywhere.
            levels = np.unique(levels % lengths[axis])
            gaps = np.sort(np.diff(levels, append=levels[0] + lengths[axis]))
            gaps, margin = gaps[:-1], gaps[-1] / 2
        if margin > _MOST_MARGIN * gaps.max(initial=spacing):
            low, high = domain.bounds[axis]
            return (
                f"its points reach only from {name} = {points[:, axis].min():g} to "
                f"{points[:, axis].max():g}, of the problem's {low:g} to {high:g}. {_REMEDY}"
            )
    # The tree wraps round along every axis, so a wall is given room behind it.
    periods = np.where(domain.periodic, 1, 3) * lengths
    tree = KDTree(own % periods % periods, boxsize=periods)
    centres = domain.mesh().reshape(len(names), -1).T
    places = (centres - domain.lower) / unit
    distance, nearest = tree.query(places)
    away = (tree.data[nearest] - places + periods / 2) % periods - periods / 2
    # Where the elements change in size, the point across the gap has the wider spacing.
    sides = tree.data[np.stack([nearest, tree.query(places - away)[1]])]
    reach = tree.query(sides, [min(_NEIGHBOURS + 1, len(points))])[0].max(axis=(0, 2))
    behind = np.max([tree.query(places + x * away)[0] for x in (1.25, 1.5, 2)], axis=0)
    excess = distance / np.maximum(np.maximum(reach, spacing), _UNEVEN * behind)
    if len(names) > 1:
        excess = np.maximum(excess, np.abs(away / lengths).max(axis=1) / _WIDEST)
    if excess.max() <= 1:
        return ""
    place = ", ".join(f"{k} = {x:g}" for k, x in zip(names, centres[excess.argmax()], strict=True))
    return f"it has no points near {place}. {_REMEDY}"


def uncovered_axis(domain: Domain, axis: int, name: str, points: np.ndarray) -> str:
    """The same for one axis of a grid."""
    line = replace(
        domain,
        bounds=(domain.bounds[axis],),
        shape=(domain.shape[axis],),
        boundary="periodic" if domain.periodic[axis] else "no-flux",
    )
    return uncovered(line, [name], points[:, None], line.lengths)
