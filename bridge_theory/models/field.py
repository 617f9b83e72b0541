"""Fields that are transported and that react."""

from dataclasses import dataclass

import sympy as sp

from bridge_theory.models.symbols import CHANNELS


@dataclass(frozen=True)
class FieldModel:
    """φ_t + ∇·(m (v + u)) = R + S for each field, at the cost ∫∫ (γ_u m |u|² + γ_v w S²)/2.

    `fields` are functions of (t, *coordinates). The tuples `mobility` (m), `velocity` (v, a vector),
    `reaction` (R) and `reaction_weight` (w) hold one entry for each field; m and w default to 1.
    `transport_energy` gives v = −∇ δE₁/δφ and `reaction_energy` gives R = −δE₂/δφ instead.
    Energies and costs are densities.

    With `shared_flux`, one u moves every field, at the cost γ_u (Σ m)|u|²/2, as in the paper's (11).
    A field in `advected` is carried by the first field, φ_t + (v₁ + u)·∇φ = R + S, as in its (12).
    It adds nothing to Σ m, and it needs `shared_flux`.
    """

    fields: tuple[sp.Expr, ...]
    coordinates: tuple[sp.Symbol, ...]
    controls: tuple[str, ...] = CHANNELS
    mobility: tuple[sp.Expr, ...] = ()
    transport_energy: sp.Expr | None = None
    velocity: tuple[sp.Expr, ...] | None = None
    reaction_energy: sp.Expr | None = None
    reaction: tuple[sp.Expr, ...] | None = None
    reaction_weight: tuple[sp.Expr, ...] = ()
    shared_flux: bool = False
    advected: tuple[sp.Expr, ...] = ()
    running_cost: sp.Expr = sp.S.Zero
    terminal_cost: sp.Expr | None = None

    def __post_init__(self) -> None:
        for name in ("mobility", "reaction_weight"):
            if not getattr(self, name):
                object.__setattr__(self, name, (sp.S.One,) * len(self.fields))
