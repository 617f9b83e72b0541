"""Solve ẋ = f(t, x, p; θ), ṗ = g(t, x, p; θ) between two ends, and fit θ to a given path.

The equations need not be Hamiltonian, as those of a faulty solver are not. They are discretised by
the midpoint rule and solved by Newton's method. A large state is first projected on the principal
components of the paths at hand (POD-Galerkin). θ is fitted by the Gauss-Newton method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bridge_numerics.verification.arrays import interpolated, largest
from bridge_numerics.verification.diagnosis.mistakes import END, Cause, Factors
from bridge_numerics.verification.diagnosis.naming import Fit
from bridge_numerics.verification.reference.residuals.contraction import Map
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.points.banded import Blocks, inverse_of

Rates = Callable[[Factors, np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_STEP, _MOST_ITERATIONS = 1e-6, 12
# A fit ends once it changes by less than this, or its misfit falls to no less than this fraction.
_SETTLED, _STALLED = 1e-4, 0.7
# Every variable gets a control this weak, so that a conserved mass is no singularity.
_LEAK = 1e-9


@dataclass(frozen=True, eq=False)
class TwoPointProblem:
    """The unknown z, (nodes, 2, r), holds x and p in the orthonormal `basis`, in their `units`.

    `given` are the states to match, at the times `at`, with as much of `bias` as helps. They fix
    x(0) and the `pinned` part of x(T). The rest of p(T) is ∇Ψ, which is `slope` at the given end
    and has the derivative `curvature`. `weights` place x and p within a step. `source` is added to
    the residual of each step.
    """

    rates: Rates
    t: np.ndarray
    basis: np.ndarray
    origin: np.ndarray
    units: np.ndarray
    at: np.ndarray
    given: np.ndarray
    bias: np.ndarray
    pinned: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    weights: tuple[float, float] = (0.5, 0.5)
    source: Any = 0.0

    def reduced(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """States and costates as z."""
        return np.stack([x - self.origin, p], axis=1) @ self.basis / self.units[:, None]

    def exact_for(self, z: np.ndarray) -> "TwoPointProblem":
        """The problem with the source under which `z` solves the unchanged equations."""
        return replace(self, source=-self._steps({}, z))

    def factorised(self, factors: Factors, z: np.ndarray) -> Map | None:
        """The inverse of the Jacobian, by forward differences, or None if it is singular."""
        steps, size = len(z) - 1, z[0].size
        shifts = _STEP * np.eye(size + 1, size, -1).reshape(size + 1, 1, *z[0].shape)
        rates = self._rates(factors, self._within(z) + shifts).reshape(size + 1, steps, size)
        slopes = np.diff(self.t)[:, None, None] * (rates[1:] - rates[0]).transpose(1, 2, 0) / _STEP
        late, eye = np.repeat(self.weights, size // 2), np.eye(size)
        inner = np.concatenate([-eye - slopes * (1 - late), eye - slopes * late], axis=2)
        held = np.diag(1.0 * self.pinned)
        free = np.eye(size // 2) - held
        last = np.hstack([held - factors.get(END, 1.0) * free @ self.curvature, free])
        starts, zero = size * np.arange(steps + 1), np.array(0)
        parts = [
            Blocks(zero, zero, eye[: size // 2]),
            Blocks(size // 2 + starts[:-1], starts[:-1], inner),
            Blocks(size // 2 + starts[-1], starts[-1], last),
        ]
        try:
            return inverse_of(parts, z.size)
        except Undecided:
            return None

    def fit(self, cause: Cause, z: np.ndarray, values: Sequence[float], shared: Any = None) -> Fit:
        """The factors whose linearised solution is nearest to the path, about the path itself.

        With a `shared` Jacobian, this is a cheap estimate by which to rank causes.
        """
        theta, best = np.array(values, float), Fit(np.inf, cause, tuple(values), z)
        for iteration in range(3 if shared else _MOST_ITERATIONS):
            factors = cause.factors(theta)
            residual = self._residual(factors, z)
            shifts = () if cause.fixed is not None else _STEP * np.eye(len(theta))
            changes = [
                (self._residual(cause.factors(theta + x), z) - residual) / _STEP for x in shifts
            ]
            finite = np.isfinite([residual, *changes]).all()
            if not (solver := finite and (shared or self.factorised(factors, z))):
                break
            step, *slopes = (-solver(x).reshape(z.shape) for x in (residual, *changes))
            misfit, change = self._nearest(z + step, slopes)
            change /= max(1.0, np.abs(change).sum() / (1 + largest(theta)))
            theta[: len(change)] += change
            step = step + sum(x * slope for x, slope in zip(change, slopes, strict=True))
            z = z + step * [[0], [1]]
            moved = max(largest(step[:, 1]) / (1 + largest(z[:, 1])), np.abs(change).sum())
            stalled = iteration > 1 and misfit > _STALLED * best.misfit
            best = min(Fit(misfit, cause, tuple(theta), z), best, key=lambda each: each.misfit)
            if moved < _SETTLED or stalled:
                break
        return best

    def solved(self, fit: Fit) -> Fit:
        """`fit` with its equations solved in full. If that fails, the misfit is infinite."""
        factors, z, before, solver = fit.cause.factors(fit.values), fit.solution, np.inf, None
        for _ in range(_MOST_ITERATIONS):
            residual = self._residual(factors, z)
            if not (
                solver := np.isfinite(residual).all() and (solver or self.factorised(factors, z))
            ):
                break
            step = -solver(residual).reshape(z.shape)
            z, size = z + step, largest(step[:, 0])
            if size < 1e-6 and before < np.inf:
                return fit._replace(misfit=self._nearest(z, [])[0])
            solver, before = solver if size < before / 4 else None, size
        return fit._replace(misfit=np.inf)

    @cached_property
    def _sampling(self) -> np.ndarray:
        """The matrix that interpolates from the nodes to the times of the given states."""
        return interpolated(self.t, np.eye(len(self.t)), self.at)

    def _within(self, z: np.ndarray) -> np.ndarray:
        return z[:-1] + np.array(self.weights)[:, None] * np.diff(z, axis=0)

    def _rates(self, factors: Factors, z: np.ndarray) -> np.ndarray:
        x, p = np.moveaxis(z * self.units[:, None] @ self.basis.T, -2, 0)
        t = self.t[:-1] + self.weights[0] * np.diff(self.t)
        rates = np.moveaxis(self.rates(factors, t, x + self.origin, p) @ self.basis, 0, -2)
        return rates / self.units[:, None] - _LEAK / self.t[-1] * z[..., ::-1, :] * [[1], [0]]

    def _steps(self, factors: Factors, z: np.ndarray) -> np.ndarray:
        return np.diff(z, axis=0) - np.diff(self.t)[:, None, None] * self._rates(
            factors, self._within(z)
        )

    def _residual(self, factors: Factors, z: np.ndarray) -> np.ndarray:
        first, last = (
            z[[0, -1], 0] - (self.given[[0, -1]] - self.origin) @ self.basis / self.units[0]
        )
        slope = factors.get(END, 1.0) * (self.slope + self.curvature @ last)
        steps = self._steps(factors, z) + self.source
        return np.concatenate([first, steps.ravel(), np.where(self.pinned, last, z[-1, 1] - slope)])

    def _nearest(self, z: np.ndarray, slopes: list[np.ndarray]) -> tuple[float, np.ndarray]:
        """The largest miss, in the unit of x, after the best combination of `slopes` and bias."""
        if not np.isfinite([z, *slopes]).all():
            return np.inf, np.zeros(len(slopes))
        own, *changes = (self._sampling @ x[:, 0] @ self.basis.T for x in (z, *slopes))
        gap = ((self.given - self.origin) / self.units[0] - own).ravel()
        bias = self.bias.ravel() / self.units[0]
        matrix = np.reshape(changes, (len(changes), gap.size)).T
        # A factor that barely moves the path is held back, or noise would set it.
        ridge = 1e-9 * gap.size * np.eye(len(changes))
        inverse = np.linalg.solve(matrix.T @ matrix + ridge, matrix.T)
        rest, unexplained = (x - matrix @ (inverse @ x) for x in (gap, bias))
        used = np.clip(rest @ unexplained / (unexplained @ unexplained or np.inf), -0.5, 1.5)
        return largest(rest - used * unexplained), inverse @ (gap - used * bias)


def principal_components(snapshots: Sequence[np.ndarray], most: int) -> np.ndarray:
    """Up to `most` orthonormal columns that span the rows of `snapshots`, each to about 1e-4."""
    rows = np.concatenate(
        [x / np.linalg.norm(x) for x in snapshots if np.isfinite(x).all() and x.any()]
    )
    energies, mixes = np.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(energies > 1e-9)[::-1][:most]
    return np.linalg.qr(rows.T @ mixes[:, kept])[0]
