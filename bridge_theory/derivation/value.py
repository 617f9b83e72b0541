"""The value function F: the Hamilton-Jacobi-Bellman equation, and its Cole-Hopf transform."""

from functools import cached_property
from typing import TYPE_CHECKING

import sympy as sp

from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators import named
from bridge_theory.calculus.tidy import spread, tidy
from bridge_theory.derivation.measures import Split
from bridge_theory.derivation.results import Statement
from bridge_theory.models.auxiliary_structure import driven_fields
from bridge_theory.models.generality import general_features
from bridge_theory.models.symbols import TIME

if TYPE_CHECKING:
    from bridge_theory.derivation.system import OptimalitySystem


class ValueFunction:
    """F is the least expected cost to go. Under noise, Z = exp(−F/θ) is the desirability."""

    def __init__(self, system: "OptimalitySystem") -> None:
        self.system, self.measure, self.controls = system, system.measure, system.form.controls
        self.function = self.measure.function("F", system.own("F"))
        if system.is_stationary and len(self.function.args) > 1:
            self.function = self.function.func(*self.function.args[1:])

    @property
    def held_fixed(self) -> list[str]:
        """What the value of a general problem takes as given, in words."""
        system, found = self.system, []
        kinds = {each.kind for each in system.form.constraints}
        if system.has_free_horizon and not system.is_stationary:
            found.append("the horizon is held fixed")
        if any(each.static for each in self.controls):
            found.append("each static input is held fixed")
        if "total" in kinds:
            found.append("each total is part of the cost, at a fixed multiplier")
        if "path" in kinds:
            found.append("the path constraints hold, with complementary multipliers")
        return found

    @cached_property
    def hjb(self) -> list[Statement]:
        """∂ₜF + H(q, ∇F) + Σ D gᵀ (∇²F) g, for the gain g of each control.

        An auxiliary equation adds nothing to H, but that of an input is kept, with its law.
        """
        system, driven = self.system, driven_fields(self.system.model)
        hamiltonian = system.whole_hamiltonian
        if idle := [x.multiplier for x in system.form.auxiliary if x.field not in driven]:
            zeros = dict.fromkeys(idle, sp.S.Zero)
            hamiltonian = Split(
                *(self.measure.normal_form(substitute(x, zeros)) for x in hamiltonian)
            )
        return [Statement("F", "", self.equation(self.function, hamiltonian))]

    @cached_property
    def desirability(self) -> sp.Expr:
        """Z."""
        return self.measure.function("Z", self.system.notation.letter("desirability", "Z", "Y"))

    @cached_property
    def temperature(self) -> sp.Expr:
        """θ = 2wD of the first control, under its label."""
        letter = self.system.notation.letter("temperature", r"\theta", r"\Theta")
        return named(letter, self._temperatures[0])

    @cached_property
    def conditions(self) -> list[sp.Basic]:
        """Every control must have the same wD."""
        if self.obstacle:
            return []
        first, *others = dict.fromkeys(self._temperatures)
        return [sp.Eq(other / 2, first / 2, evaluate=False) for other in others]

    @cached_property
    def obstacle(self) -> str:
        """Why no transform makes the equation linear, or nothing."""
        system = self.system
        if features := general_features(system.model, system.stated):
            return f"its theory does not cover {features[0].what}"
        if not system.noisy:
            return "the problem states no noise"
        if any(each.bounded for each in self.controls):
            return "an input has bounds"
        if 0 in self._temperatures:
            return "some control has no noise"
        if system.running_cost.has(*(x for each in self.controls for x in each.components)):
            return "the running cost holds a control"
        varying = (TIME, *system.unknowns, *system.space.coordinates)
        if sp.Tuple(*self._temperatures).has(*varying):
            return "the weight of an input varies"
        first, *others = self._temperatures
        if any((ratio := tidy(x / first)).is_number and ratio != 1 for x in others):
            return "the controls differ in the product of weight and noise"
        return ""

    @cached_property
    def linear_equation(self) -> sp.Expr:
        """∂ₜZ + 𝓐Z − ℓZ/θ, where 𝓐 generates the process with no control.

        Put F = −θ log Z into the HJB equation. The noise then adds θ D (g·∇Z)²/Z² for each
        control, which cancels the control's own −θ² (g·∇Z)²/(2w Z²) just if θ = 2wD.
        """
        system, z = self.system, self.desirability
        measure, variables = self.measure, [each.variable for each in self.controls]
        zeros = [*variables, *(x for each in self.controls for x in each.components)]
        zeros += measure.multipliers  # Their equations vanish.

        def idle(expr: sp.Expr) -> sp.Expr:
            """A label that holds a control would name something else, so it is written out."""
            opened = measure.opened(system.laws.plain(expr), *zeros)
            return measure.normal_form(substitute(opened, dict.fromkeys(zeros, sp.S.Zero)))

        passive, edge = idle(system.form.pairing), system.edge
        walls = sp.Add(*(edge.total(wall, idle(x)) for wall, x in edge.hamiltonian(idle)))
        decay = self.measure.total(system.running_cost) * self.measure.bare(z) / self.temperature
        return self.equation(z, Split(passive, walls)) - decay

    @cached_property
    def cole_hopf(self) -> list[Statement]:
        """The linear equation, where the noise's term is no mere formal trace."""
        if self.obstacle or self.spreading(self.desirability) is None:
            return []
        return [Statement("Z", "", self.linear_equation)]

    def spreading(self, function: sp.Expr) -> sp.Expr | None:
        """The density of Σ D gᵀ (∇² function) g, or None if the measure has no such formula."""
        terms: dict[sp.Expr, list[sp.Expr]] = {}
        for each in (each for each in self.controls if each.noise != 0):
            rates = self.system.form.rates
            curvature = self.measure.curvature(function, rates, each.variable, each.uniform)
            if curvature is None:
                return None
            terms.setdefault(each.noise, []).append(curvature)
        return sp.Add(*(spread(noise, sp.Add(*parts)) for noise, parts in terms.items()))

    def equation(self, function: sp.Expr, hamiltonian: Split) -> sp.Expr:
        """∂ₜ of `function`, plus a `hamiltonian` with its slopes for costates, plus the noise."""
        measure = self.measure
        slopes = {p: measure.slope(function, k) for k, p in enumerate(measure.costates)}
        density = hamiltonian.density + (self.spreading(function) or 0)
        whole = measure.whole(hamiltonian._replace(density=density))
        rate = 0 if self.system.is_stationary else measure.time_slope(function)
        return rate + substitute(whole, measure.everywhere(slopes))

    @cached_property
    def _temperatures(self) -> list[sp.Expr]:
        space = self.measure.space
        return [space.compact(2 * each.weight * each.noise) for each in self.controls]
