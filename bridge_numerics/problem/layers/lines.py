"""Adaptive Gauss quadrature along many short lines of a grid at once.

Places and lengths are counted in cells, from the lowest corner of the box. A line is first cut
where a landmark changes sign, so that no layer is too thin to be seen. Its pieces are then halved
until the rules of Gauss and of Simpson agree.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

# Maps the numbers of some lines, and offsets along them, to the values of functions, (rows, n).
Sampler = Callable[[np.ndarray, np.ndarray], np.ndarray]

# The ends of a piece are read this far inside it, which is well above the round-off of a place.
_INSET = 1e-9
# A slope is a difference over this length, which is far above round-off and far under a cell.
_STEP = 1e-4
# So many halvings place a zero far within the inset.
_BISECTIONS = 42
# A function that a cubic fits to this fraction of its size is smooth. A sine with eight cells in
# its period just passes, and so does x³ beside its zero.
_SMOOTH = 1.5e-4
# Each piece may err by this fraction of its line's integral, which is far under a grid's error.
_TOLERANCE = 1e-5
# The halving stops at so many pieces, beyond four to a line, since every rate must evaluate them.
_MOST_PIECES = 2**15
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_CHEBYSHEV = 0.5 + np.cos(np.pi * (np.arange(4) + 0.5) / 4) / 2


class Nodes(NamedTuple):
    """The line and the offset of each node of a quadrature, and the length that it stands for."""

    line: np.ndarray
    offset: np.ndarray
    length: np.ndarray

    def integrals(self, values: np.ndarray, count: int) -> np.ndarray:
        """The integral of each row of `values` along each of `count` lines."""
        return np.stack([np.bincount(self.line, self.length * row, count) for row in values])


class Pieces(NamedTuple):
    """Parts of lines, each from the offset `low` to `high`."""

    line: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def where(self, chosen: np.ndarray) -> "Pieces":
        """Only the `chosen` pieces."""
        return Pieces(*(each[chosen] for each in self))

    def divided(self, count: int) -> "Pieces":
        """Each piece in `count` equal ones."""
        cuts = np.linspace(self.low, self.high, count + 1, axis=1)
        return Pieces(np.repeat(self.line, count), cuts[:, :-1].ravel(), cuts[:, 1:].ravel())

    def at(self, fraction: float) -> np.ndarray:
        """The offsets at this `fraction` of the way along each piece."""
        return self.low + _INSET + fraction * (self.high - self.low - 2 * _INSET)

    def nodes(self) -> Nodes:
        """Gauss's two nodes in each piece."""
        offsets = np.concatenate([self.at(fraction) for fraction in _GAUSS])
        return Nodes(np.tile(self.line, 2), offsets, np.tile(self.high - self.low, 2) / 2)


def cut_at_zeros(pieces: Pieces, landmarks: Iterable[Sampler]) -> Pieces:
    """`pieces`, cut where each landmark in turn changes sign. A landmark has one row.

    They are first cut where it turns, which parts two zeros in one piece, as in sin x − 0.999.
    """
    for landmark in landmarks:
        pieces = _cut(_cut(pieces, partial(_slope, landmark)), landmark)
    return pieces


def _slope(landmark: Sampler, line: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return landmark(line, offset + _STEP) - landmark(line, offset - _STEP)


def _cut(pieces: Pieces, function: Sampler) -> Pieces:
    """`pieces`, each cut once if `function` has opposite signs at its ends."""
    first, last = (function(pieces.line, pieces.at(end))[0] for end in (0, 1))
    crossed = np.sign(first) * np.sign(last) < 0
    if not crossed.any():
        return pieces
    cut, sign = pieces.where(crossed), np.sign(first[crossed])
    low, high = cut.at(0), cut.at(1)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        before = np.sign(function(cut.line, middle)[0]) == sign
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    pieces = _joined((pieces.where(~crossed), cut._replace(high=low), cut._replace(low=low)))
    return pieces.where(pieces.high - pieces.low > 4 * _INSET)


def are_sharp(lines: Pieces, pieces: Pieces, sample: Sampler, relative: np.ndarray) -> np.ndarray:
    """Whether any function departs from a cubic along each of the whole `lines`.

    A row that is `relative` is measured by its size on that line, and any other by its greatest
    size. The value at the offset 0, which a grid would take, counts too.
    """
    known = np.stack([sample(lines.line, lines.at(x)) for x in _CHEBYSHEV])
    cubics = np.tensordot(np.linalg.inv(np.vander(_CHEBYSHEV)), known, 1)
    sizes = np.abs(known).max(axis=0)
    greatest = np.max(sizes, axis=1, keepdims=True, where=np.isfinite(sizes), initial=0)
    sizes = np.where(relative[:, None], sizes, greatest)
    sharp = np.zeros(len(lines.line), bool)
    tested = [(pieces.line, pieces.at(x)) for x in (0, 0.5, 1)] + [(lines.line, 0 * lines.low)]
    for line, offset in tested:
        fraction = (offset - lines.low[line]) / (lines.high - lines.low)[line]
        misses = np.abs(sample(line, offset) - np.polyval(cubics[:, :, line], fraction))
        sharp[line[(misses > _SMOOTH * sizes[:, line]).any(axis=0)]] = True
    return sharp


def refined(pieces: Pieces, sample: Sampler, count: int) -> tuple[Nodes, bool]:
    """Nodes that integrate each function along each of `count` lines, and whether they suffice.

    The functions are not negative.
    """
    most, done = _MOST_PIECES + 4 * len(pieces.line), list[Pieces]()
    settled: np.ndarray | float = 0.0
    while True:
        lengths = pieces.high - pieces.low
        gauss = lengths * sum(sample(pieces.line, pieces.at(x)) for x in _GAUSS) / 2
        low, middle, high = (sample(pieces.line, pieces.at(x)) for x in (0, 0.5, 1))
        errors = np.abs(gauss - lengths * (low + 4 * middle + high) / 6)
        totals = settled + np.stack([np.bincount(pieces.line, row, count) for row in gauss])
        coarse = (errors > _TOLERANCE * totals[:, pieces.line]).any(axis=0)
        coarse &= lengths > 16 * _INSET
        spent = sum(len(each.line) for each in done) + len(lengths) + coarse.sum()
        if not coarse.any() or spent > most:
            return _joined([*done, pieces]).nodes(), not coarse.any()
        done.append(pieces.where(~coarse))
        settled += np.stack([np.bincount(done[-1].line, row[~coarse], count) for row in gauss])
        pieces = pieces.where(coarse).divided(2)


def _joined(parts: Iterable[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))
