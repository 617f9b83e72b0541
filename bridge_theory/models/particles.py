"""Identical bodies with positions and internal states."""

from dataclasses import dataclass

import sympy as sp

from bridge_theory.models.symbols import CHANNELS, real


def indexed(variable: sp.Symbol, body: str) -> sp.Symbol:
    """The symbol for `variable` on one body of a pair: x_i or x_j."""
    return real(f"{variable.name}_{body}")


@dataclass(frozen=True)
class ParticleModel:
    """ẋᵢ = velocity − ∂E/∂xᵢ + uᵢ and φ̇ᵢ = reaction − ∂E/∂φᵢ + Sᵢ, plus noise, for N bodies.

    E = Σᵢ energy + Σᵢ Σⱼ pair_energy, where the double sum runs over all ordered pairs, i = j
    included, as in the paper's S7. `pair_energy` is written in x_i, x_j, ... and everything else
    in one body's own variables. Each body pays (γ_u |u|² + γ_v |S|²)/2 + running_cost per unit
    time and terminal_cost at the end.
    """

    coordinates: tuple[sp.Symbol, ...]
    states: tuple[sp.Symbol, ...] = ()
    controls: tuple[str, ...] = CHANNELS
    energy: sp.Expr = sp.S.Zero
    pair_energy: sp.Expr = sp.S.Zero
    velocity: tuple[sp.Expr, ...] | None = None
    reaction: tuple[sp.Expr, ...] | None = None
    running_cost: sp.Expr = sp.S.Zero
    terminal_cost: sp.Expr | None = None

    @property
    def variables(self) -> tuple[sp.Symbol, ...]:
        """One body's position, then its internal states."""
        return self.coordinates + self.states

    def pair_variables(self, body: str) -> tuple[sp.Symbol, ...]:
        """`variables` on the body "i" or "j" of a pair."""
        return tuple(indexed(variable, body) for variable in self.variables)

    def own_drift(self) -> tuple[sp.Expr, ...]:
        """The drift that a body has alone, one component for each variable."""
        velocity = self.velocity or (sp.S.Zero,) * len(self.coordinates)
        reaction = self.reaction or (sp.S.Zero,) * len(self.states)
        return tuple(
            given - self.energy.diff(variable)
            for given, variable in zip(velocity + reaction, self.variables, strict=True)
        )

    def pair_drift(self) -> tuple[sp.Expr, ...]:
        """The drift that body j adds to body i. Body i enters E in both places of a pair."""
        first, second = self.pair_variables("i"), self.pair_variables("j")
        swap = dict(zip(first + second, second + first, strict=True))
        both = self.pair_energy + self.pair_energy.xreplace(swap)
        return tuple(-both.diff(variable) for variable in first)
