"""The horizon and the least cost of a nonlinear problem on a line, as integrals in H."""

from functools import cached_property

import sympy as sp

from bridge_theory.analysis.common import Result, result
from bridge_theory.analysis.conditions import defined, pinned, positive
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.analysis.first_integral import FirstIntegral
from bridge_theory.analysis.optimum import PointOptimum
from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators.labels import labelled
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.latex.notation import dotted


class LineOptimum(PointOptimum):
    """The closed forms of a point, and `quadrature` where it has none."""

    NAMES = (*PointOptimum.NAMES, "quadrature")

    @result
    def quadrature(self) -> Result:
        """The horizon and the cost in terms of H, and the condition on a soft target's end."""
        if self.least_cost or len(self.system.unknowns) > 1:
            return Result([])
        if self.horizon not in self.numbers:
            raise NoClosedFormError("no horizon is stated")
        line = self._line
        level, x, end = self.symbol("H", self.own("H")), line.x, line.target
        needs = [*positive(-level), *positive(line.direction * (end - line.start))]
        needs += line.conditions + defined(sp.Tuple(line.drift, line.start, end), [x])
        if line.weight is not None:
            end = self.symbol(f"{x.name}_final", f"{self.tex(x)}({self.tex(self.horizon)})")
        velocity = labelled(dotted(self.tex(x)), line.direction * line.speed(level))
        costate = (line.drift - velocity) / line.gain
        cost = level * self.horizon + self.integral(
            (velocity - line.drift) / line.gain, x, line.start, end
        )
        time = Statement(
            "T", self.tex(self.horizon), self.integral(1 / velocity, x, line.start, end)
        )
        if line.weight is None:
            return Result([time, Statement("cost", self.own(r"\mathcal{C}"), cost)], needs)
        cost += line.weight * (end - line.target) ** 2 / 2
        final = substitute(self.system.space.explicit(costate), {x: end})
        # Only a search shows that no other final state is cheaper.
        needs += pinned(cost.free_symbols, self.numbers)
        balance = Statement(end.name, "", final - line.weight * (end - line.target))
        return Result([time, Statement("cost", self.own(r"\mathcal{C}"), cost), balance], needs)

    def assumption(self, name: str) -> str:
        """H is found from the horizon."""
        if name != "quadrature":
            return super().assumption(name)
        needs = ["H < 0 solves the equation for T, as at the stated values"]
        if self.stated.terminal_weight is not None:
            needs.append("of several final states that solve the equations, the cheapest counts")
        return self.without_noise(*needs)

    def narrate(self, out: Display) -> None:
        """The integrals, and their value for the stated problem."""
        super().narrate(out)
        if not self.standing("quadrature"):
            return
        text = out.text
        text.heading("The optimum by quadrature")
        self.say_what_is_left_out(out)
        text.say("The Hamiltonian is conserved, and gives the velocity as a function of place.")
        self.show(
            out, "The horizon fixes the Hamiltonian's value, and that fixes the cost:", "quadrature"
        )
        level, _, cost = map(self.figure, self._line.solved)
        text.say(
            f"""At {self.values_in(self.quadrature)}, the least cost is ${cost}$, with
            ${self.own("H")} = {level}$. Since that is negative, no path that turns round is
            cheaper."""
        )

    @cached_property
    def _line(self) -> FirstIntegral:
        """The quadratures, if they give the global optimum."""
        line = FirstIntegral(self)
        _ = line.solved
        return line
