"""Fields that are transported and that react."""

from dataclasses import dataclass

import sympy as sp

from bridge_theory.models.adoption import Adoption, listed
from bridge_theory.models.symbols import CHANNELS


@dataclass(frozen=True)
class FieldModel:
    """φ_t + ∇·(m (v + u)) = R + S for each field, at the cost ∫∫ (γ_u m |u|² + γ_v w S²)/2.

    `fields` are functions of (t, *coordinates). The tuples `mobility` (m), `velocity` (v, a
    vector), `reaction` (R) and `reaction_weight` (w) hold one entry for each field; m and w
    default to 1.
    `transport_energy` gives v = −∇ δE₁/δφ and `reaction_energy` gives R = −δE₂/δφ instead.
    Energies and costs are densities.

    With `shared_flux`, one u moves every field, at the cost γ_u (Σ m)|u|²/2, as in the paper's
    (11). A field in `advected` is carried by the first field, φ_t + (v₁ + u)·∇φ = R + S, as in its
    (12). It adds nothing to Σ m, and it needs `shared_flux`.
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
        adopt = Adoption(self)
        adopt.axes = adopt.convert("coordinates", adopt.symbols)
        if len(adopt.axes) > 3:
            raise adopt.error(f"lists {len(adopt.axes)} symbols. Use one to three.")
        count = len(adopt.convert("fields", adopt.unknowns))
        adopt.convert("controls", adopt.channels)
        adopt.either("transport_energy", "velocity")
        adopt.either("reaction_energy", "reaction")
        for key in ("mobility", "reaction_weight"):
            adopt.convert(key, lambda value: adopt.scalars(listed(value) or 1, count, repeat=True))
        for key in ("transport_energy", "reaction_energy", "terminal_cost"):
            adopt.convert(key, adopt.scalar, optional=True)
        adopt.convert("running_cost", adopt.scalar)
        adopt.convert("velocity", adopt.vectors, optional=True)
        adopt.convert("reaction", lambda value: adopt.scalars(value, count), optional=True)
        advected = adopt.convert("advected", lambda value: tuple(map(adopt.scalar, listed(value))))
        if advected and not (self.shared_flux and set(advected) <= set(self.fields[1:])):
            raise adopt.error("must list fields after the first, and needs shared_flux=True.")
