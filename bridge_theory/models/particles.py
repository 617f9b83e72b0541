"""Identical bodies with positions and internal states."""

from dataclasses import dataclass

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.tidy import even_signs
from bridge_theory.models.adoption import Adoption
from bridge_theory.models.symbols import BODY_COUNT, CHANNELS, real


def indexed(variable: sp.Symbol, body: str) -> sp.Symbol:
    """The symbol for `variable` on one body of a pair: x_i or x_j."""
    return real(f"{variable.name}_{body}")


@dataclass(frozen=True)
class ParticleModel:
    """ẋᵢ = velocity − ∂E/∂xᵢ + uᵢ and φ̇ᵢ = reaction − ∂E/∂φᵢ + Sᵢ, plus noise, for N bodies.

    E = Σᵢ energy + Σᵢ Σⱼ pair_energy, where the double sum runs over all ordered pairs, i = j
    included, as in the paper's S7. `pair_energy` is written in x_i, x_j, ... and everything else
    in one body's own variables. Each body pays (γ_u |u|² + γ_v |S|²)/2 + running_cost per unit
    time and terminal_cost at the end. A symbol N is the number of bodies, unless it is declared
    real and not an integer, as a parameter is.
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

    def __post_init__(self) -> None:
        adopt = Adoption(self)
        count = len(adopt.convert("coordinates", adopt.symbols))
        states = adopt.convert("states", lambda value: adopt.symbols(value, least=0))
        adopt.reserve(f"p_{x.name}" for x in self.variables)
        if adopt.convert("controls", adopt.channels) == ("reaction",) and not states:
            raise adopt.error("reaction control needs states. Add some, or use flux.")
        adopt.body_count = BODY_COUNT
        if adopt.convert("pair_energy", adopt.scalar).has(*self.variables):
            x = self.coordinates[0]
            raise adopt.error(f"must name the body of each variable, as in {x}_i and {x}_j.")
        adopt.reserve(x.name for body in "ij" for x in self.pair_variables(body))
        for key in ("energy", "running_cost"):
            adopt.convert(key, adopt.scalar)
        adopt.convert("terminal_cost", adopt.scalar, optional=True)
        adopt.convert("velocity", lambda value: adopt.scalars(value, count), optional=True)
        adopt.convert("reaction", lambda value: adopt.scalars(value, len(states)), optional=True)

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
            given - derivative(self.energy, variable)
            for given, variable in zip(velocity + reaction, self.variables, strict=True)
        )

    def swapped(self, expr: sp.Expr) -> sp.Expr:
        """An expression in a pair's variables, with the two bodies exchanged."""
        first, second = self.pair_variables("i"), self.pair_variables("j")
        return even_signs(substitute(expr, dict(zip(first + second, second + first, strict=True))))

    def pair_drift(self) -> tuple[sp.Expr, ...]:
        """The drift that body j adds to body i. Body i enters E in both places of a pair."""
        both = even_signs(self.pair_energy) + self.swapped(self.pair_energy)
        return tuple(-derivative(both, variable) for variable in self.pair_variables("i"))
