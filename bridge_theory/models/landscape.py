"""A point moving on a landscape."""

from dataclasses import dataclass

import sympy as sp


@dataclass(frozen=True)
class LandscapeModel:
    """dx = (b + u) dt + √(2D) dW, at the cost ∫ (γ_u |u|²/2 + running_cost) dt + terminal_cost.

    Give `potential` U for b = −∇U, or `drift` for b itself.
    """

    coordinates: tuple[sp.Symbol, ...]
    potential: sp.Expr | None = None
    drift: tuple[sp.Expr, ...] | None = None
    running_cost: sp.Expr = sp.S.Zero
    terminal_cost: sp.Expr | None = None

    def passive_drift(self) -> tuple[sp.Expr, ...]:
        """b, one component for each coordinate."""
        if self.drift is not None:
            return self.drift
        potential = sp.S.Zero if self.potential is None else self.potential
        return tuple(-potential.diff(x) for x in self.coordinates)
