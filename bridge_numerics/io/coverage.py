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
    spacing = (np.prod(domain.lengths / unit) / len(points)) ** (1 / len(names))
    for axis, name in enumerate(names):
        if _stops_short(domain, axis, points[:, axis], spacing * unit[axis]):
            low, high = domain.bounds[axis]
            return (
                f"its points reach only from {name} = {points[:, axis].min():g} to "
                f"{points[:, axis].max():g}, of the problem's {low:g} to {high:g}. {_REMEDY}"
            )
    place = _gap(domain, points, unit, spacing)
    if place is None:
        return ""
    where = ", ".join(f"{name} = {x:g}" for name, x in zip(names, place, strict=True))
    return f"it has no points near {where}. {_REMEDY}"


def uncovered_axis(domain: Domain, axis: int, name: str, points: np.ndarray) -> str:
    """The same for one axis of a grid."""
    line = replace(
        domain,
        bounds=(domain.bounds[axis],),
        shape=(domain.shape[axis],),
        boundary="periodic" if domain.periodic[axis] else "no-flux",
    )
    return uncovered(line, [name], points[:, None], line.lengths)


def _stops_short(domain: Domain, axis: int, coordinates: np.ndarray, spacing: float) -> bool:
    levels, length = np.unique(coordinates) - domain.lower[axis], domain.lengths[axis]
    gaps, margin = np.diff(levels), max(levels[0], length - levels[-1])
    if domain.periodic[axis]:  # The two margins are one gap, which may lie anywhere.
        levels = np.unique(levels % length)
        gaps = np.sort(np.diff(levels, append=levels[0] + length))
        gaps, margin = gaps[:-1], gaps[-1] / 2
    return bool(margin > _MOST_MARGIN * gaps.max(initial=spacing))


def _gap(domain: Domain, points: np.ndarray, unit: np.ndarray, spacing: float) -> np.ndarray | None:
    """The centre of an empty ball that is too large for the points around it, if there is one."""
    from scipy.ndimage import maximum_filter
    from scipy.spatial import KDTree

    # The tree wraps round along every axis, so a wall is given room behind it. A second modulo
    # removes the period itself, to which the first rounds a tiny negative number.
    lengths = domain.lengths / unit
    periods = np.where(domain.periodic, 1, 3) * lengths
    tree = KDTree((points - domain.lower) / unit % periods % periods, boxsize=periods)
    places = (np.moveaxis(domain.mesh(), 0, -1) - domain.lower) / unit
    distance, nearest = tree.query(places)
    modes = ["wrap" if periodic else "nearest" for periodic in domain.periodic]
    deepest = distance == maximum_filter(distance, 3, mode=modes)
    places, distance, nearest = places[deepest], distance[deepest], nearest[deepest]
    away = (tree.data[nearest] - places + periods / 2) % periods - periods / 2
    # Where the elements change in size, the point across the ball has the wider spacing.
    sides = tree.data[np.stack([nearest, tree.query(places - 2 * away)[1]])]
    reach = tree.query(sides, [min(_NEIGHBOURS + 1, len(points))])[0].max(axis=(0, 2))
    behind = np.max([tree.query(places + x * away)[0] for x in (1.25, 1.5, 2)], axis=0)
    least = max(spacing, np.min(domain.spacing / unit) / 2)
    excess = distance / np.maximum(reach, _UNEVEN * behind).clip(min=least)
    if len(unit) > 1:
        excess = np.maximum(excess, np.abs(away / lengths).max(axis=1) / _WIDEST)
    return domain.lower + unit * places[excess.argmax()] if excess.max() > 1 else None
