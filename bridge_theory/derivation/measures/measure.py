"""What the engine asks of a measure, and of its boundary."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Named, WallIntegral
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.vocabulary import Vocabulary
from bridge_theory.latex.notation import dotted
from bridge_theory.models.symbols import TIME

Steering = Callable[[sp.Expr], sp.Expr]  # Puts in the optimal controls.


class Split(NamedTuple):
    """A quantity in two parts: the total of a `density`, and what stands `outside` that total."""

    density: sp.Expr
    outside: sp.Expr = sp.S.Zero


class Boundary:
    """What the edge of a measure adds to the first variation. This one has no edge.

    `density` is the cost plus p·f, written so that every other term is one of those below.
    """

    failure = ""  # Why the terms could not be found.
    is_needed_inside = False  # Whether only `density` has the right variation in the interior.

    def __init__(self, density: sp.Expr) -> None:
        self.density = density

    def interior(self, unknown: sp.Expr) -> sp.Expr:
        """What it adds, through a nonlocal term, to the variation along `unknown` inside."""
        return sp.S.Zero

    def force(self, control: sp.Expr) -> sp.Expr:
        """What it adds to the derivative by a uniform `control`."""
        return sp.S.Zero

    def slope(self, parameter: sp.Expr, change: sp.Expr) -> sp.Expr:
        """What it adds to the first-order effect of the `change` of a `parameter`."""
        return sp.S.Zero

    def natural_conditions(self) -> list[tuple[str, sp.Expr, int, sp.Expr]]:
        """What must vanish for the inputs whose derivatives have a cost.

        Each has its wall, its input, and the order of the derivative that it multiplies.
        """
        return []

    def conditions(self) -> list[tuple[str, sp.Expr]]:
        """What must vanish for the costate, each with the name of its wall."""
        return []

    def hamiltonian(self, steer: Steering) -> list[tuple[str, sp.Expr]]:
        """The density that each wall adds to the Hamiltonian."""
        return []

    def held(self) -> dict[sp.Expr, sp.Expr]:
        """Stand-ins for controls that are given on a wall, so that no law is put in for them."""
        return {}

    def costates(self) -> list[tuple[str, sp.Expr, sp.Expr]]:
        """For each equation that is adjoined on a wall: "wall:field", its η, and η's value."""
        return []

    def state_conditions(self) -> list[tuple[str, sp.Expr]]:
        """What must vanish for the state, each with the name of its wall."""
        return []

    def left_by(self, density: sp.Expr, varying: Sequence[sp.Expr]) -> dict[str, Any]:
        """The terms that varying the total of `density` leaves, on each wall that has any."""
        return {}

    def total(self, wall: str, density: sp.Expr) -> sp.Expr:
        """The integral of `density` over one wall."""
        raise KeyError(wall)

    def assumption(self, name: str) -> str:
        """What the equation `name` needs because of the edge, in words."""
        return ""


class Measure(ABC):
    """The unknowns and costates of one point, body or place, and the calculus of their totals."""

    unknowns: Sequence[sp.Expr]
    costates: tuple[sp.Expr, ...]
    multipliers: tuple[sp.Expr, ...] = ()  # Those of any auxiliary equations.
    space: VectorCalculus
    velocities: tuple[sp.Symbol, ...] = ()  # Symbols for the unknowns' rates, if it has any.
    entry_letter = "H"  # For the Hamiltonian as `as_entry` gives it.

    def __init__(self, words: Vocabulary) -> None:
        self.words, self.tex = words, words.tex

    @abstractmethod
    def total(self, density: sp.Expr) -> sp.Expr:
        """⟨density⟩."""

    @abstractmethod
    def vary(
        self, density: sp.Expr, along: Sequence[sp.Expr], fixed: Collection[sp.Expr] = ()
    ) -> list[sp.Expr]:
        """The derivative of ⟨density⟩ by the local value of each of `along`.

        The labelled quantities in `fixed` are held constant.
        """

    @abstractmethod
    def function(self, name: str, glyph: str) -> sp.Expr:
        """A new function of the time and of the whole state, such as the value function."""

    @abstractmethod
    def slope(self, function: sp.Expr, index: int) -> sp.Expr:
        """Its derivative by the unknown at `index`."""

    @abstractmethod
    def curvature(
        self, function: sp.Expr, rates: Sequence[sp.Expr], control: sp.Expr, uniform: bool
    ) -> sp.Expr | None:
        """The density of gᵀ (∇² function) g, for g = ∂rates/∂control. None if it is only formal."""

    def vary_uniform(self, density: sp.Expr, control: sp.Expr) -> sp.Expr:
        """The derivative of ⟨density⟩ by a `control` that is the same everywhere."""
        return self.total(self.vary(density, [control])[0])

    def boundary(self, cost: sp.Expr, pairing: sp.Expr) -> Boundary:
        """The edge, for the densities of the running cost and of p·f."""
        return Boundary(cost + pairing)

    def whole(self, parts: Split) -> sp.Expr:
        """The value of a quantity."""
        return self.total(parts.density) + parts.outside

    def split(self, single: sp.Expr) -> Split:
        """A quantity with one value, with all that it holds of the state in the density."""
        return Split(single)

    def rate(self, expr: sp.Expr, rates: Mapping[sp.Expr, sp.Expr]) -> sp.Expr:
        """d expr/dt, where each of the variables in `rates` changes at its rate."""
        changes = self.everywhere(rates) | {TIME: sp.S.One}
        found = self.space.change(self.space.compact(expr), changes)
        counted = {derivative(x, TIME): sp.S.Zero for x in rates if x.has(TIME)}
        return self.space.compact(substitute(found, counted))

    def can_follow(self, expr: sp.Expr) -> bool:
        """Whether `rate` can be taken of `expr`."""
        return not expr.has(WallIntegral)

    def as_entry(self, parts: Split) -> sp.Expr:
        """A quantity as `Derivation.equations` holds it."""
        return self.whole(parts)

    def everywhere(self, values: Mapping[sp.Expr, sp.Expr]) -> dict[sp.Expr, sp.Expr]:
        """Local `values`, also for every other body that an equation may name."""
        return dict(values)

    def bare(self, function: sp.Expr) -> sp.Expr:
        """A function of the whole state, as it stands outside every total."""
        return function

    def time_slope(self, function: sp.Expr) -> sp.Expr:
        """∂function/∂t."""
        return derivative(self.bare(function), TIME)

    def rate_label(self, glyph: str) -> str:
        """The LaTeX of an unknown's rate of change."""
        return dotted(glyph)

    def normal_form(self, expr: sp.Expr) -> sp.Expr:
        """`expr` after a substitution, without the operators that now vanish."""
        return expr

    def shortest(self, rate: sp.Expr) -> sp.Expr:
        """One of Hamilton's equations, in the form that is given to the user."""
        return rate

    def written_out(self, expr: sp.Expr) -> sp.Expr:
        """`expr`, still compact, with every label that a reader must look up replaced."""
        return self.space.compact(expr)

    def opened(self, expr: sp.Expr, *holding: sp.Expr) -> sp.Expr:
        """`expr` with those labels written out that hold any of `holding`."""
        wanted = set(holding)

        def keep(label: Named) -> bool:
            return not label.has(*wanted)

        return self.space.compact(expr, keep)

    def without_contact(self, expr: sp.Expr) -> sp.Expr:
        """`expr` without what acts only where two bodies meet."""
        return expr

    def assumption(self, rates: Sequence[sp.Expr]) -> str:
        """What varying these `rates` takes for granted, in words."""
        return ""
