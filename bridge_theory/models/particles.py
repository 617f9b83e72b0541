"""Identical bodies with positions and internal states."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, gradient, regular_value, substitute
from bridge_theory.calculus.tidy import even_signs
from bridge_theory.models.adoption import Adoption
from bridge_theory.models.constraints import Constraint, adopt_constraints
from bridge_theory.models.controls import (
    DEFAULT_CHANNELS,
    adopt_controls,
    adopt_inputs,
    check_inputs,
)
from bridge_theory.models.declarations import listed
from bridge_theory.models.inputs import Input
from bridge_theory.models.symbols import BODY_COUNT, CHANNELS, real

_GIVEN = ("velocity", "reaction", "pair_velocity", "pair_reaction")


def indexed(variable: sp.Symbol, body: str) -> sp.Symbol:
    """The symbol for `variable` on one body of a pair: x_i or x_j."""
    return real(f"{variable.name}_{body}")


def distance(coordinates: tuple[sp.Symbol, ...]) -> sp.Expr:
    """r_ij, the distance between the two bodies of a pair."""
    return sp.sqrt(sp.Add(*((indexed(x, "i") - indexed(x, "j")) ** 2 for x in coordinates)))


@dataclass(frozen=True)
class ParticleModel:
    """ẋᵢ = velocity − ∂E/∂xᵢ + uᵢ and φ̇ᵢ = reaction − ∂E/∂φᵢ + Sᵢ, plus noise, for N bodies.

    E = Σᵢ energy + Σᵢ Σⱼ pair_energy, where the double sum runs over all ordered pairs. It includes
    i = j, as in the paper's S7, unless `pair_energy` is singular there. `pair_velocity` and
    `pair_reaction` are what body j adds to the drift of body i, summed over j ≠ i. Pair terms are
    written in x_i, x_j, ... and everything else in one body's own variables. Each body pays
    (γ_u |u|² + γ_v |S|²)/2 + running_cost per unit time and terminal_cost at the end.

    A symbol N is the number of bodies, and r_ij the distance between two, unless it is declared
    real and nothing more, as a parameter is. The drift may hold `inputs`; in `pair_velocity` and
    `pair_reaction` an input is that of body i. `data` lists given functions of time.
    `definitions` maps names to parts of the model, which a derivation prints under those names.
    `constraints` limit the state and the inputs. An undeclared symbol T is the horizon.
    """

    coordinates: tuple[sp.Symbol, ...]
    states: tuple[sp.Symbol, ...] = ()
    controls: tuple[str, ...] = DEFAULT_CHANNELS
    energy: sp.Expr = sp.S.Zero
    pair_energy: sp.Expr = sp.S.Zero
    velocity: tuple[sp.Expr, ...] | None = None
    reaction: tuple[sp.Expr, ...] | None = None
    running_cost: sp.Expr = sp.S.Zero
    terminal_cost: sp.Expr | None = None
    inputs: tuple[Input, ...] = ()
    pair_velocity: tuple[sp.Expr, ...] | None = None
    pair_reaction: tuple[sp.Expr, ...] | None = None
    data: tuple[sp.Expr, ...] = ()
    definitions: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()
    constraints: tuple[Constraint, ...] = ()

    def __post_init__(self) -> None:
        adopt = Adoption(self)
        count = len(adopt.convert("coordinates", adopt.symbols))
        states = adopt.convert("states", lambda value: adopt.symbols(value, least=0))
        adopt.reserve(f"p_{x.name}" for x in self.variables)
        adopt.convert("data", adopt.data)
        adopt.aliases["N"] = BODY_COUNT
        adopt_inputs(adopt, self.variables)
        if adopt_controls(adopt, CHANNELS if states else ("flux",)) == ("reaction",) and not states:
            raise adopt.error("reaction control needs states. Add some, or use flux.")
        adopt.aliases["r_ij"] = distance(self.coordinates)
        adopt.convert("definitions", adopt.definitions)
        adopt.convert("pair_energy", adopt.scalar)
        for key, size in (("pair_velocity", count), ("pair_reaction", len(states))):
            adopt.convert(key, partial(adopt.scalars, count=size), optional=True)
        for key in ("pair_energy", "pair_velocity", "pair_reaction"):
            if sp.Tuple(*listed(getattr(self, key) or ())).has(*self.variables):
                x = self.coordinates[0]
                raise adopt.error(
                    f"must name the body of each variable, as in {x}_i and {x}_j.", key
                )
        if self.pair_energy.has(*(each.variable for each in self.inputs if not each.uniform)):
            raise adopt.error(
                "holds an input of each body. Make it uniform, or move its term to pair_velocity.",
                "pair_energy",
            )
        paired = self.pair_variables("i") + self.pair_variables("j")
        adopt.reserve(x.name for x in paired)
        for key in ("energy", "running_cost"):
            adopt.convert(key, adopt.scalar)
        adopt.convert("terminal_cost", adopt.scalar, optional=True)
        adopt.convert("velocity", lambda value: adopt.scalars(value, count), optional=True)
        adopt.convert("reaction", lambda value: adopt.scalars(value, len(states)), optional=True)
        for key in ("energy", "velocity", "reaction", "running_cost", "terminal_cost"):
            if sp.Tuple(*listed(getattr(self, key) or ())).has(*paired):
                raise adopt.error("holds a quantity of two bodies. Move it to a pair's terms.", key)
        adopt_constraints(adopt, self.variables)
        for each in self.constraints:
            if each.expr.has(*paired):
                raise adopt.error(
                    "holds a quantity of two bodies, but a constraint is on each body by itself. "
                    "State the bodies as the coordinates of one landscape.",
                    each.key,
                )
        check_inputs(adopt)

    def input_rates(self) -> dict[str, Sequence[sp.Expr]]:
        """What each attribute adds to the dynamics, as far as it bears on the inputs' degree."""
        parts = {key: getattr(self, key) or () for key in _GIVEN}
        energy = gradient(self.energy, self.variables)
        return parts | {"energy": energy, "pair_energy": self.pair_drift()}

    @property
    def variables(self) -> tuple[sp.Symbol, ...]:
        """One body's position, then its internal states."""
        return self.coordinates + self.states

    def pair_variables(self, body: str) -> tuple[sp.Symbol, ...]:
        """`variables` on the body "i" or "j" of a pair."""
        return tuple(indexed(variable, body) for variable in self.variables)

    @property
    def pair_includes_self(self) -> bool:
        """Whether E counts i = j."""
        return self._self_energy is not None

    def self_energy(self) -> sp.Expr:
        """The part of E that one body has alone: `energy`, and its term with itself if any."""
        return self.energy + (self._self_energy or 0)

    def self_drift(self) -> tuple[sp.Expr, ...]:
        """The drift that a body has alone, one component for each variable."""
        given, energy = self._per_variable(self.velocity, self.reaction), self.self_energy()
        return tuple(b - derivative(energy, x) for b, x in zip(given, self.variables, strict=True))

    def neighbour_drift(self) -> tuple[sp.Expr, ...]:
        """The drift that a body j ≠ i adds to body i."""
        given = self._per_variable(self.pair_velocity, self.pair_reaction)
        return tuple(b + force for b, force in zip(given, self.pair_drift(), strict=True))

    def own_drift(self) -> tuple[sp.Expr, ...]:
        """`self_drift` without the pair energy's term at i = j."""
        given = self._per_variable(self.velocity, self.reaction)
        return tuple(
            b - derivative(self.energy, x) for b, x in zip(given, self.variables, strict=True)
        )

    def swapped(self, expr: sp.Expr) -> sp.Expr:
        """An expression in a pair's variables, with the two bodies exchanged."""
        first, second = self.pair_variables("i"), self.pair_variables("j")
        return even_signs(substitute(expr, dict(zip(first + second, second + first, strict=True))))

    def pair_drift(self) -> tuple[sp.Expr, ...]:
        """The energy's part of `neighbour_drift`. Body i stands in both places of a pair."""
        both = even_signs(self.pair_energy) + self.swapped(self.pair_energy)
        return tuple(-derivative(both, variable) for variable in self.pair_variables("i"))

    @cached_property
    def _self_energy(self) -> sp.Expr | None:
        """`pair_energy` at i = j, or None if it has no finite value there."""
        pair = self.pair_variables("i") + self.pair_variables("j")
        return regular_value(self.pair_energy, dict(zip(pair, self.variables * 2, strict=True)))

    def _per_variable(
        self, moving: tuple[sp.Expr, ...] | None, reacting: tuple[sp.Expr, ...] | None
    ) -> tuple[sp.Expr, ...]:
        zero = (sp.S.Zero,)
        return (moving or zero * len(self.coordinates)) + (reacting or zero * len(self.states))
