"""Means over weighted paths, their standard errors, and bounds on the norm of many such means.

The paths are pooled in groups, and Quenouille's jackknife over the groups gives the errors. For a
Gaussian mean m̂ = m + e, whose error has a covariance with the trace v, the Frobenius norm w and the
greatest eigenvalue ℓ, each of these fails with a probability under exp(−x) (Laurent and Massart,
and Birgé):

    −2√((w² + 2ℓ|m|²) x)  ≤  |m̂|² − v − |m|²  ≤  2√((w² + 2ℓ|m|²) x) + 2ℓx.
"""

import math
from typing import NamedTuple

import numpy as np

# The errors that this many groups give are themselves good to 5%.
_MOST_GROUPS = 256


def pseudovalues(weights: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The jackknife's independent estimates of a weighted mean, one for each group.

    Along the first axis, `weights` has the groups' weights, which add up to 1, and `sums` their
    weighted sums.
    """
    count, total = len(sums), sums.sum(axis=0)
    return count * total - (count - 1) * (total - sums) / (1 - weights)


class Sample:
    """The `order` that sorts paths into groups, and their `weights` in that order.

    Copies of a path share a group. So do antithetic pairs, whether they are neighbours or lie half
    of the ensemble apart. `effective` is Kish's number of paths, among the `distinct` ones.
    """

    def __init__(self, paths: np.ndarray, weights: np.ndarray | None) -> None:
        rows = paths.reshape(len(paths), -1)
        weights = np.ones(len(rows)) if weights is None else weights
        marks = np.einsum("pi,i->p", rows, np.random.default_rng(0).uniform(1, 2, rows.shape[1]))
        _, first, family = np.unique(marks, return_index=True, return_inverse=True)
        half = max(1, len(rows) // 2)
        groups = (first[family] % half) // 2 % _MOST_GROUPS
        self.order = np.argsort(groups, kind="stable")
        self.weights = weights[self.order] / weights.sum()
        self.starts = np.unique(groups[self.order], return_index=True)[1]
        self.distinct = len(first)
        self.effective = float(weights.sum() ** 2 / np.sum(np.bincount(family, weights) ** 2))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum over each group of `values`, which have the paths last."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def estimates(self, sums: np.ndarray) -> np.ndarray:
        """The pseudovalues, with the groups first, from weighted `sums` with the groups last."""
        weights = self.sums(self.weights).reshape(-1, *[1] * (sums.ndim - 1))
        return pseudovalues(weights, np.moveaxis(sums, -1, 0))


class Norm(NamedTuple):
    """An unbiased estimate of the `square` |m|², and v, w and ℓ of the mean's covariance."""

    square: float
    trace: float
    frobenius: float
    greatest: float

    @classmethod
    def of(cls, estimates: np.ndarray) -> "Norm":
        """From independent estimates of the mean, along the first axis."""
        count = len(estimates)
        rows = estimates.reshape(count, -1)
        mean = rows.mean(axis=0)
        if not np.isfinite(mean).all():
            return cls(*[math.nan] * 4)
        gram = (rows - mean) @ (rows - mean).T / (count * (count - 1))
        trace, off_diagonal = np.trace(gram), gram - np.diag(np.diag(gram))
        frobenius = np.linalg.norm(off_diagonal)
        greatest = min(np.linalg.eigvalsh(gram)[-1], frobenius)
        return cls(*map(float, (mean @ mean - trace, trace, frobenius, greatest)))

    @property
    def value(self) -> float:
        """The best estimate of |m|."""
        return float(np.sqrt(np.maximum(self.square, 0.0)))

    @property
    def measured(self) -> float:
        """|m̂|, which errs on the high side."""
        return float(np.sqrt(np.maximum(self.square + self.trace, 0.0)))

    def least(self, x: float) -> float:
        """|m| is at least this, but for a probability of exp(−x)."""
        square = self.square - 2 * self.greatest * x
        return float(np.sqrt(np.maximum(square + self._shift(square, x, -1), 0.0)))

    def most(self, x: float) -> float:
        """|m| is at most this, but for a probability of exp(−x)."""
        square = float(np.maximum(self.square, 0.0))
        return float(np.sqrt(square + self._shift(square, x, 1)))

    def foreseen(self, norm: float, growth: float, x: float) -> "Norm":
        """An unlucky outcome with `growth` times as many paths, if |m| is `norm`."""
        trace, frobenius, greatest = (each / growth for each in self[1:])
        excess = 2 * math.sqrt((frobenius**2 + 2 * greatest * norm**2) * x) + 2 * greatest * x
        return Norm(norm**2 + excess, trace, frobenius, greatest)

    def _shift(self, square: float, x: float, sign: int) -> float:
        """The root s of s² = 4x (w² + 2ℓ (square + s)) that has this `sign`."""
        middle = 4 * x * self.greatest
        radicand = middle**2 + 4 * x * (self.frobenius**2 + 2 * self.greatest * max(square, 0.0))
        return middle + sign * math.sqrt(radicand)
