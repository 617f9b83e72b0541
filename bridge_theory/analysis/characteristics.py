"""The optimal path with the costate eliminated: an acceleration, or an interpolant."""

from functools import cached_property

import sympy as sp

from bridge_theory.analysis.common import Study
from bridge_theory.calculus.derivatives import derivative, gradient, size, substitute
from bridge_theory.calculus.operators import total
from bridge_theory.calculus.tidy import is_zero, spread, tidy
from bridge_theory.derivation.laws import interpolant
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.latex.notation import dotted
from bridge_theory.models.symbols import GAMMA_U, TIME, name_of

_LONGEST_COSTATE = 400  # Nodes. The acceleration is several times longer, and would fill pages.


class Acceleration(Study):
    """`acceleration`, for a point that every coordinate's own control pushes."""

    NAMES = ("acceleration",)

    @cached_property
    def acceleration(self) -> list[Statement]:
        """The time derivative of the state equation, with p eliminated in favour of ẋ."""
        system, found = self.system, []
        if self.model.inputs:
            return []
        drift, velocities = system.physics.formulas, system.measure.velocities
        flow = zip(system.costates, drift, velocities, strict=True)
        momenta = {p: GAMMA_U * (b - v) for p, b, v in flow}
        for x, b, force in zip(system.unknowns, drift, system.costate, strict=True):
            slopes = zip(velocities, gradient(b, system.unknowns), strict=True)
            carried = sp.Add(*(spread(v, slope) for v, slope in slopes if slope != 0))
            pushed = substitute(spread(-1 / GAMMA_U, force.right), momenta)
            rate = derivative(b, TIME) + carried + pushed
            moving = rate.free_symbols.intersection(velocities)
            turning = [v * tidy(k) for v in moving if not is_zero(k := derivative(rate, v))]
            rest = tidy(substitute(rate, dict.fromkeys(moving, sp.S.Zero)))
            found.append(Statement(x.name, dotted(self.tex(x), "ddot"), sp.Add(rest, *turning)))
        return found

    def omission(self, name: str) -> str:
        """An input need not act on every coordinate, so the costate may not follow from ẋ."""
        return "the model has inputs"

    def narrate(self, out: Display) -> None:
        """The equations, or where they are if they are very long."""
        if not self.standing("acceleration"):
            return
        out.text.heading("Acceleration")
        if max(size(law.right) for law in self.system.costate) < _LONGEST_COSTATE:
            out.text.say("Differentiating the state equation and eliminating the costate gives")
            out.show(self.acceleration, "acceleration")
        else:
            self.refer(out, "acceleration")


class Interpolant(Study):
    """`interpolant`, the paper's (8), for fields that only react and pay a plain quadratic cost."""

    NAMES = ("interpolant",)

    @cached_property
    def interpolant(self) -> list[Statement]:
        """The path under a control that is constant in time."""
        system, found = self.system, []
        if self.omission("interpolant"):
            return []
        earlier = self.symbol("tau", "t'")
        for field, reaction in zip(system.unknowns, system.physics.reactions, strict=True):
            name = name_of(field)
            rate = system.notation.function(f"R_{name}", self.tex(reaction))
            gains = [
                total(
                    rf"\int_0^{{{self.tex(upto)}}}",
                    rate(earlier, *self.model.coordinates) if reaction != 0 else 0,
                    rf"\, \mathrm{{d}}{self.tex(earlier)}",
                    (earlier, 0, upto),
                )
                for upto in (TIME, self.horizon)
            ]
            ends = system.words.initial_of(field), system.words.target_of(field)
            path = interpolant()(TIME, self.horizon, *ends, *gains)
            found.append(Statement(name, self.tex(field), path))
        return found

    def assumption(self, name: str) -> str:
        """The interpolant is optimal only if the reaction is independent of the state."""
        return "R is a given function of time and place; otherwise this path is not optimal"

    def omission(self, name: str) -> str:
        """Why the optimal control is not constant, even if R is given."""
        model = self.model
        if model.inputs or set(model.channels) != {("reaction",)}:
            return "it needs a reaction control on every field, and no other"
        if any(self.system.physics.velocities):
            return "a field is transported"
        if model.running_cost != 0 or any(weight.has(TIME) for weight in model.reaction_weight):
            return "the cost depends on the state or on the time"
        return "an entry of the target is free" if any(self.stated.free) else ""

    def narrate(self, out: Display) -> None:
        """Only where it is the optimum."""
        system = self.system
        dependent = sp.Tuple(*system.physics.reactions).has(*system.unknowns)
        if self.standing("interpolant") and system.exact and not dependent:
            out.text.heading("Interpolant")
            out.text.say(
                """The passive rate is a given function of time and place, so the costate and the
                control are constant in time. The path from the initial state to the target is"""
            )
            out.show(self.interpolant, "interpolant")
