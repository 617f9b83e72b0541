"""How far a root of F(z) = 0 lies from z, by the affine-covariant Newton-Kantorovich theorem.

The correction Δ = −F′(z)⁻¹F(z) turns a residual into a distance. It can be trusted where F is
nearly linear, which Deuflhard's contraction factor measures along a step e:

    θ = ‖F′(z)⁻¹(F(z + e) − F(z)) − e‖ / ‖e‖ ≈ ω‖e‖/2,

where ω is the Lipschitz constant of F′(z)⁻¹F′. If θ ≤ 1/4 for e = Δ, then a root lies within 2‖Δ‖
of z, and no other does. No scaling of the equations changes θ. It samples ω and does not bound it,
so this is numerical evidence and not a proof. Nothing here knows how F was discretised.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from bridge_numerics.verification.reference.residuals.estimate import Undecided

Map = Callable[[np.ndarray], np.ndarray]
Norm = Callable[[np.ndarray], float]

# Kantorovich's condition ω‖Δ‖ ≤ 1/2, and the distance to the root in corrections when it holds.
MOST_CONTRACTION = 0.25
KANTOROVICH_RADIUS = 2.0


@dataclass(frozen=True, eq=False)
class Linearisation:
    """F near `z`. `residual` is F, `value` is F(z), and `solve` applies F′(z)⁻¹ or nearly that."""

    residual: Map
    solve: Map
    norm: Norm
    z: np.ndarray
    value: np.ndarray

    def correction(self) -> np.ndarray:
        """Δ."""
        return -self.solve(self.value)

    def contraction(self, step: np.ndarray) -> float:
        """θ along `step`. It is infinite where F is not finite."""
        linear = self.solve(self.residual(self.z + step) - self.value)
        factor = self.norm(linear - step) / self.norm(step)
        return float(factor) if np.isfinite(factor) else np.inf

    def is_nearly_linear(self, radius: float, directions: Iterable[np.ndarray]) -> bool:
        """Whether θ ≤ 1/4 out to `radius`, both ways along each of the `directions`.

        That ball then holds one root at most, and none if ‖Δ‖ exceeds 5/4 of the radius.
        """
        steps = (radius / size * each for each in directions if (size := self.norm(each)) != 0)
        return all(
            self.contraction(sign * step) <= MOST_CONTRACTION for step in steps for sign in (1, -1)
        )


@dataclass(frozen=True)
class Newton:
    """Newton's method, damped by Deuflhard's natural monotonicity test."""

    # A start that needs more Jacobians than this is not near the root.
    most_jacobians: int = 15
    # The same holds if a step must be cut to less than this fraction.
    least_damping: float = 1 / 256
    # A Jacobian is kept while each correction is under this fraction of the last.
    reuse: float = 0.1
    # Corrections that stop falling below this size are round-off.
    round_off: float = 1e-8

    def root(
        self,
        residual: Map,
        inverse: Callable[[np.ndarray], Map],
        norm: Norm,
        z: np.ndarray,
        tolerance: float,
    ) -> Linearisation:
        """F at the root that `z` leads to. `inverse(z)` applies F′(z)⁻¹. Raises `Undecided`."""
        value, damping = residual(z), 1.0
        for _ in range(self.most_jacobians):
            solve = inverse(z)
            step = -solve(value)
            while True:
                size = norm(step)
                if size <= tolerance:
                    return Linearisation(residual, solve, norm, z + step, residual(z + step))
                trial = residual(z + damping * step)
                following = -solve(trial)
                ratio = norm(following) / size
                if size <= self.round_off and not ratio <= MOST_CONTRACTION:
                    return Linearisation(residual, solve, norm, z, value)
                if ratio <= 1 - damping / 4:
                    z, value, step = z + damping * step, trial, following
                    if damping < 1 or ratio > self.reuse:
                        break
                elif (damping := damping / 2) < self.least_damping:
                    raise Undecided("the path is too far from any solution of the equations")
            damping = min(1.0, 4 * damping)
        raise Undecided("the path is too far from any solution of the equations")
