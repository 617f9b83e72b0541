"""George's nested dissection of a grid, as the index arrays of a multifrontal elimination.

A plane of cells, the separator, cuts a box in two, and each half is cut in turn. A box's front
holds its own unknowns, which are those of its separator, and then those of the cells around it.
The fronts of one depth are padded to one size, so that they are eliminated as a batch.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bridge_numerics.discretise.grid.sparsity import Sparsity

# A box of this many cells is not cut. Smaller ones would save little fill.
_SMALLEST_LEAF = 9
# Each depth takes time to compile, so a small grid has leaves of up to this many cells.
_LARGEST_LEAF = 32
# Between the two, the cells of a leaf times those of the grid.
_LEAF_TIMES_GRID = 2**15


class Level(NamedTuple):
    """The fronts of one depth. In each array an index past the end stands for padding.

    `own` and `border` are (fronts, size), and hold unknowns. For each of a front's two halves,
    `halves` has its index in the level below, and `places` has the place in that half's border of
    each entry of the front. `above` has the flat index of each border entry in the level above.
    """

    own: np.ndarray
    border: np.ndarray
    halves: np.ndarray
    places: np.ndarray
    above: np.ndarray


class _Box(NamedTuple):
    """The indices of its cells along each axis, and the front above whose `half` it is."""

    sides: tuple[np.ndarray, ...]
    parent: int = 0
    half: int = 0


@lru_cache(maxsize=16)
def dissection(sparsity: Sparsity) -> tuple[Level, ...]:
    """The levels of an operator that couples nearest neighbours, from the leaves to the root."""
    size, entries = len(sparsity.colours), sparsity.entries()
    coupled = sparse.csr_array((np.ones(len(entries[0])), entries), shape=(size, size))
    numbers = np.arange(size).reshape(sparsity.fields, *sparsity.shape)

    def unknowns(sides: Sequence[np.ndarray]) -> np.ndarray:
        return numbers[np.ix_(np.arange(sparsity.fields), *sides)].ravel()

    levels: list[Level] = []
    boxes = [_Box(tuple(map(np.arange, sparsity.shape)))]
    while boxes:
        cuts = [_cut(box.sides, sparsity) for box in boxes]
        inside = [unknowns(box.sides) for box in boxes]
        own = _padded([unknowns(separator) for separator, _ in cuts], size)
        border = _padded([np.setdiff1d(coupled[each].indices, each) for each in inside], size)
        above = np.zeros_like(border)
        if levels:
            levels[-1], above = _joined(levels[-1], boxes, border, size)
        levels.append(Level(own, border, np.zeros((0, 0), int), np.zeros((0, 0, 0), int), above))
        boxes = [
            _Box(sides, parent, half)
            for parent, (_, halves) in enumerate(cuts)
            for half, sides in enumerate(halves)
        ]
    return tuple(reversed(levels))


def factor_entries(sparsity: Sparsity) -> int:
    """About how many numbers the factors hold, for a grid that may be too large to dissect."""
    sides: tuple[np.ndarray, ...] = tuple(map(np.arange, sparsity.shape))
    boxes, total = 1, 0
    while True:
        separator, halves = _cut(sides, sparsity)
        own, cells = math.prod(map(len, separator)), math.prod(map(len, sides))
        # Fronts are padded to the largest. Half of an axis between walls has one neighbour.
        border = sum(
            cells // len(side) * (2 if wraps or len(side) < whole // 2 - 1 else 1)
            for side, whole, wraps in zip(sides, sparsity.shape, sparsity.periodic, strict=True)
            if len(side) < whole
        )
        total += boxes * own * (own + border) * sparsity.fields**2
        if not halves:
            return total
        sides, boxes = halves[0], 2 * boxes


def _cut(
    sides: tuple[np.ndarray, ...], sparsity: Sparsity
) -> tuple[tuple[np.ndarray, ...], list[tuple[np.ndarray, ...]]]:
    """A box's separator, across its longest axis, and its halves. A leaf is its own separator."""
    leaf = np.clip(_LEAF_TIMES_GRID // math.prod(sparsity.shape), _SMALLEST_LEAF, _LARGEST_LEAF)
    axis = int(np.argmax([len(side) for side in sides]))
    side = sides[axis]
    if math.prod(map(len, sides)) <= leaf or len(side) < 4:
        return sides, []

    def with_side(new: np.ndarray) -> tuple[np.ndarray, ...]:
        return (*sides[:axis], new, *sides[axis + 1 :])

    # A whole periodic axis is a ring, which takes a second cut at its start.
    first = int(sparsity.periodic[axis] and len(side) == sparsity.shape[axis])
    middle = (first + len(side)) // 2
    separator = np.append(side[:first], side[middle])
    return with_side(separator), [with_side(side[first:middle]), with_side(side[middle + 1 :])]


def _joined(
    level: Level, boxes: list[_Box], borders: np.ndarray, size: int
) -> tuple[Level, np.ndarray]:
    """`level` with the places of its halves, which are `boxes`, and their `above`."""
    fronts = np.hstack([level.own, level.border])
    halves = np.zeros((2, len(fronts)), int)
    places = np.full((2, *fronts.shape), borders.shape[1])
    above = np.full(borders.shape, fronts.size)
    for index, (box, border) in enumerate(zip(boxes, borders, strict=True)):
        shared = np.intersect1d(fronts[box.parent], border[border < size], return_indices=True)
        halves[box.half, box.parent] = index
        places[box.half, box.parent, shared[1]] = shared[2]
        above[index, shared[2]] = box.parent * fronts.shape[1] + shared[1]
    return level._replace(halves=halves, places=places), above


def _padded(rows: list[np.ndarray], fill: int) -> np.ndarray:
    found = np.full((len(rows), max(map(len, rows))), fill)
    for row, values in zip(found, rows, strict=True):
        row[: len(values)] = values
    return found
