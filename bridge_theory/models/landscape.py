"""A point moving on a landscape."""

from dataclasses import dataclass

import sympy as sp

from bridge_theory.calculus.derivatives import gradient
from bridge_theory.models.adoption import Adoption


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

    def __post_init__(self) -> None:
        adopt = Adoption(self)
        coordinates = adopt.convert("coordinates", adopt.symbols)
        adopt.reserve(f"p_{x.name}" for x in coordinates)
        adopt.either("potential", "drift")
        adopt.convert("potential", adopt.scalar, optional=True)
        adopt.convert("drift", lambda value: adopt.scalars(value, len(coordinates)), optional=True)
        adopt.convert("running_cost", adopt.scalar)
        adopt.convert("terminal_cost", adopt.scalar, optional=True)

    def passive_drift(self) -> tuple[sp.Expr, ...]:
        """b, one component for each coordinate."""
        if self.drift is not None:
            return self.drift
        potential = sp.S.Zero if self.potential is None else self.potential
        return tuple(-slope for slope in gradient(potential, self.coordinates))
