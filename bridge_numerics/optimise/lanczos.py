"""Trust-region steps and the lowest curvature, from a Lanczos basis that is kept in memory.

This is the generalised Lanczos trust-region method of Gould, Lucidi, Roma and Toint. Keeping the
basis orthogonal pays when a product with the Hessian costs two sweeps in time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq


@dataclass(frozen=True)
class LanczosSettings:
    """The size of the basis, and when it has told enough."""

    # The most vectors. Keeping more of them orthogonal costs as much as the sweeps.
    most_vectors: int = 300
    # The most numbers in them, which is 1.2 gigabytes if all are needed.
    most_numbers: float = 1.5e8
    # The fewest vectors, however long each is. A smaller basis gives no useful step.
    fewest_vectors: int = 30
    # At the edge of the trust region the gain is level if it was this fraction of itself before.
    level_gain: float = 0.97
    # That many iterations before, since the gain rises in bursts.
    level_iterations: int = 5
    # A negative Ritz value whose residual is this fraction of it is surely negative.
    settled_residual: float = 0.1
    # The shift exceeds a negative eigenvalue by this fraction, so that the step is finite.
    least_excess_shift: float = 1e-12


LANCZOS = LanczosSettings()
_TINY = 1e-300  # Only keeps a division finite.


class Lanczos:
    """The Krylov space of `hessian` from the vector `start`, which grows on demand."""

    def __init__(self, hessian: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> None:
        self.hessian, self.size = hessian, float(np.linalg.norm(start))
        fitting = max(LANCZOS.fewest_vectors, LANCZOS.most_numbers / start.size)
        most = int(min(LANCZOS.most_vectors, fitting))
        self.basis = np.empty((most + 1, start.size))
        self.basis[0] = start.ravel() / self.size
        self.diagonal: list[float] = []
        self.beside: list[float] = []

    def step(
        self, radius: float, accuracy: float, most: float = np.inf
    ) -> tuple[np.ndarray, float, bool]:
        """The s within `radius` that minimises start·s + s·Hs/2, its gain, and if it is whole.

        The best s among the `most` vectors counts as that minimum.
        """
        gains: list[float] = []
        while True:
            if self.diagonal:
                values, vectors = self._eigenpairs()
                slopes = self.size * vectors[0]
                shift = _shift(values, slopes, radius)
                parts = -slopes / (values + shift)
                step = vectors @ parts
                solved = self.beside[-1] * abs(step[-1]) <= accuracy * self.size
                solved |= len(step) >= most
                gains.append(-float(parts @ (slopes + values * parts / 2)))
                # At the edge of the trust region the model is not worth solving closely.
                earlier = gains[: -LANCZOS.level_iterations]
                level = shift > 0 and earlier and earlier[-1] > LANCZOS.level_gain * gains[-1]
                if solved or level or self._is_full():
                    return step @ self.basis[: len(step)], gains[-1], bool(solved and shift == 0)
            self._extend()

    def lowest(self, accuracy: float) -> tuple[float, np.ndarray, bool]:
        """The lowest Ritz pair, once any eigenvector with this fraction of the start would show.

        Then whether it came to that, rather than the basis filling first.
        """
        self._extend()
        while True:
            values, vectors = self._eigenpairs()
            # With no negative Ritz value, the residual of H s = start bounds such a fraction.
            residual = self.beside[-1] * abs(vectors[-1] @ (vectors[0] / values))
            error = self.beside[-1] * abs(vectors[-1, 0])
            settled = error <= LANCZOS.settled_residual * abs(values[0])
            decided = bool(residual < accuracy if values[0] > 0 else settled)
            if decided or self._is_full():
                return float(values[0]), vectors[:, 0] @ self.basis[: len(values)], decided
            self._extend()

    def _eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        return eigh_tridiagonal(self.diagonal, self.beside[:-1])

    def _is_full(self) -> bool:
        return len(self.diagonal) == len(self.basis) - 1 or self.beside[-1] == 0

    def _extend(self) -> None:
        known = self.basis[: len(self.diagonal) + 1]
        image = self.hessian(known[-1]).ravel()
        if not np.isfinite(image).all():
            raise FloatingPointError
        self.diagonal.append(float(known[-1] @ image))
        # The last two vectors hold nearly all of it. One pass then removes the rest, unless that
        # too cancels much, by the rule of Daniel, Gragg, Kaufman and Stewart.
        image = image - (known[-2:] @ image) @ known[-2:]
        before, image = image @ image, image - (known @ image) @ known
        if 2 * image @ image < before:
            image = image - (known @ image) @ known
        self.beside.append(float(np.linalg.norm(image)))
        self.basis[len(known)] = image / (self.beside[-1] or 1.0)


def _shift(values: np.ndarray, slopes: np.ndarray, radius: float) -> float:
    """The least shift of the eigenvalues that makes them positive, with a step within `radius`."""

    def excess(shift: float) -> float:
        return 1 / radius - 1 / float(np.linalg.norm(slopes / (values + shift)))

    low = 0.0 if values[0] > 0 else -values[0] * (1 + LANCZOS.least_excess_shift) + _TINY
    if excess(low) <= 0:
        return low
    return brentq(excess, low, low + 2 * float(np.linalg.norm(slopes)) / radius, xtol=_TINY)
