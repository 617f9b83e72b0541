"""GMRES for (I − K) s = r, and what its residual polynomial shows of the spectrum of K."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvals

from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.grids.settings import SETTINGS


class Gmres:
    """The Krylov space of `operator` from `right`, in the norm with these `weights`.

    The basis is in single precision, which is ample for a correction and halves time and memory.
    """

    def __init__(
        self, operator: Callable[[np.ndarray], np.ndarray], right: np.ndarray, weights: np.ndarray
    ) -> None:
        self.operator, self.weights, self.shape = operator, weights, right.shape
        start, most = (weights * right).ravel(), SETTINGS.most_vectors
        self.size = float(np.linalg.norm(start))
        if not np.isfinite(self.size):
            raise Undecided("the equations are not finite near the path")
        self.basis = np.empty((most + 1, start.size), np.float32)
        self.basis[0] = start / (self.size or 1.0)
        self.hessenberg = np.zeros((most + 1, most))
        self.count, self.residual, self.parts = 0, float(self.size > 0), np.zeros(0)

    def solution(self, accuracy: float) -> np.ndarray:
        """The s whose relative residual is at most `accuracy`."""
        while self.residual > accuracy:
            self._extend()
        return self.size * self._path(self.parts.astype(np.float32) @ self.basis[: self.count])

    def excludes_negative(self, component: float) -> bool:
        """Whether I − K has no real eigenvalue ≤ 0 that holds this `component` of r.

        The residual is ρ(I − K) r, with ρ(0) = 1. If every root of ρ has a positive real part then
        |ρ| ≥ 1 on the negative axis, so such a component would still be in the residual.
        """
        self.solution(component)
        if self.count == 0:
            return True
        matrix = self.hessenberg[: self.count + 1, : self.count]
        orthogonal, triangle = np.linalg.qr(matrix)
        roots = eigvals(triangle, orthogonal[:-1].T)  # The harmonic Ritz values.
        # A complex root on the left lowers |ρ| on that axis by at most the sine of its angle.
        left = roots[roots.real <= 0]
        floor = float(np.prod(np.abs(left.imag) / np.abs(left)))
        return self.residual < component * floor or (
            floor > 0 and self.excludes_negative(component * floor)
        )

    def _path(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(self.shape) / self.weights

    def _extend(self) -> None:
        if self.count == SETTINGS.most_vectors:
            raise Undecided("the equations are too far from any with constant coefficients")
        known, column = self.basis[: self.count + 1], self.hessenberg[:, self.count]
        image = known[-1] - (self.weights * self.operator(self._path(known[-1]))).ravel()
        image = image.astype(np.float32)
        if not np.isfinite(image).all():
            raise Undecided("the equations are not finite near the path")
        for _ in range(2):
            overlaps = known @ image
            column[: len(known)] += overlaps
            image -= overlaps @ known
        self.count += 1
        column[self.count] = np.linalg.norm(image)
        self.basis[self.count] = image / (column[self.count] or 1.0)
        matrix, first = self.hessenberg[: self.count + 1, : self.count], np.eye(self.count + 1)[0]
        self.parts = np.linalg.lstsq(matrix, first)[0]
        self.residual = float(np.linalg.norm(first - matrix @ self.parts))
