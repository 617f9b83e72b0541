"""The second variation: Jacobi's equations for a neighbouring extremal."""

import sympy as sp

from bridge_theory.analysis.common import TOO_LONG, Result, Study, result
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.analysis.sizes import printed_size
from bridge_theory.calculus.operators import Named
from bridge_theory.calculus.tidy import collected
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.latex.notation import dotted
from bridge_theory.models.symbols import name_of

LONGEST_MODEL = 500  # Nodes. The second variation is several times longer.


class SecondVariation(Study):
    """`jacobi`, for every model of moderate length."""

    NAMES: tuple[str, ...] = ("jacobi",)

    @result
    def jacobi(self) -> Result:
        """The rates of delta_NAME, the changes of the state and then of the costate."""
        system, measure = self.system, self.system.measure
        laws = system.statements("state") + system.statements("costate")
        if sum(printed_size(measure.written_out(law.right)) for law in laws) > LONGEST_MODEL:
            raise NoClosedFormError(TOO_LONG)
        etas = (x.right for x in system.wall_costate if self.tex(x.right) == x.left)
        if sp.Tuple(*(law.right for law in laws)).has(*etas):
            raise NoClosedFormError("the costate's equation holds a multiplier on a wall")
        unknowns = (*system.unknowns, *system.costates)
        changes = measure.everywhere({x: self._change(x) for x in unknowns})
        found = []
        for x, law in zip(unknowns, laws, strict=True):
            rate = system.laws.change(law.right, changes, mark=r"\delta{}")
            bare = [y for y in sp.Add.make_args(rate) if isinstance(y, Named) and y.value.is_Add]
            rate += sp.Add(*(y.value - y for y in bare))
            rate = measure.without_contact(collected(rate, lambda y: y.has(*changes.values())))
            left = self.rate_of_change(x)
            found.append(Statement(name_of(changes[x]), left, rate))
        return Result(found)

    def assumption(self, name: str) -> str:
        """Both are taken along a solution."""
        apart = self.system.measure.assumption(self.system.form.rates)
        return "the state and the costate solve Hamilton's equations" + (apart and f", and {apart}")

    def narrate(self, out: Display) -> None:
        """The equations, and the sufficient condition that they give."""
        if not any(map(self.standing, self.NAMES)):
            return
        text = out.text
        text.heading("Second variation")
        self.say_what_is_left_out(out)
        lead = "The difference from a neighbouring extremal obeys Jacobi's equations,"
        if self.show(out, lead, "jacobi") and self.system.boundary:
            fed = any(x.expr.has(a.variable) for x in self.model.walls for a in self.model.inputs)
            laws = ", with the laws of the inputs in them," if fed else ""
            text.say(f"The wall conditions{laws} are linearised likewise.")
        self.narrate_riccati(out)
        self.narrate_the_end(out)
        if not self.is_bounded:
            text.say(
                f"""If ${self.matrix_letter}$ stays finite from just before the end back to the
                start, there is no conjugate point and the second variation is positive. If it
                diverges on the way, the path is a saddle."""
            )

    def narrate_riccati(self, out: Display) -> None:
        """Riccati's equation for operators, whose letters have a typeface of their own."""
        a, g, q = (rf"\mathsf{{{x}}}" for x in "AGQ")
        state, costate = (rf"\delta\mathsf{{{x}}}" for x in "qp")
        letter = self.matrix_letter
        out.text.say(
            rf"""For the changes ${state}$ of the state and ${costate}$ of the costate, Jacobi's
            equations have the form $\delta\dot{{\mathsf{{q}}}} = {a}\,{state} - {g}\,{costate}$ and
            $\delta\dot{{\mathsf{{p}}}} = -{q}\,{state} - {a}^\dagger{costate}$. With
            ${costate} = {letter}\,{state}$ they give Riccati's equation,
            ${dotted(letter)} = {letter}{g}{letter} - {a}^\dagger {letter} - {letter}{a} - {q}$."""
        )

    def narrate_the_end(self, out: Display) -> None:
        """Where Riccati's equation starts.

        A free entry that drives a held one has no finite limit of its own, so a partly exact
        target is stated as a limit of soft ones.
        """
        system, count = self.system, len(self.system.unknowns)
        left = f"{self.matrix_letter}({self.tex(self.horizon)})"
        held = [k for k in range(count) if system.is_held(k)]
        hessian = "zero"
        if system.has_final_cost:
            hessian = "the second derivative of the whole cost at the end"
        if len(held) == count:
            out.text.say(f"The target is exact, so it starts from ${left}^{{-1}} = 0$.")
        elif held:
            out.text.say(
                f"""Take the limit of the solutions for which ${left}$ is {hessian}, plus a weight
                on the diagonal of each entry with an exact target, as that weight grows."""
            )
        elif not system.has_final_cost:
            out.text.say(f"It starts from ${left} = 0$.")
        elif self.model.terminal_cost in (None, 0) and not any(self.stated.free):
            weight = self.tex(system.terminal_weight)
            out.text.say(f"It starts from ${left} = {weight}$ times the identity.")
        else:
            out.text.say(f"It starts from ${left}$, which is {hessian}.")

    @property
    def matrix_letter(self) -> str:
        """P."""
        return self.letter("Riccati's matrix", "P", r"\Pi")

    def rate_of_change(self, unknown: sp.Expr) -> str:
        """The LaTeX of the rate of δq."""
        return rf"\delta{{}}{self.system.measure.rate_label(self.tex(unknown))}"

    def _change(self, unknown: sp.Expr) -> sp.Expr:
        name, notation = name_of(unknown), self.system.notation
        glyph = rf"\delta{{}}{notation.glyph(name)}"
        if unknown.is_Symbol:
            notation.bare.add(self.symbol(f"delta_{name}", glyph).name)
            return self.symbol(f"delta_{name}", glyph)
        return notation.function(f"delta_{name}", glyph)(*unknown.args)


class FieldSecondVariation(SecondVariation):
    """The same, with the time derivative outermost."""

    def rate_of_change(self, unknown: sp.Expr) -> str:
        """∂ₜδφ."""
        return self.system.measure.rate_label(rf"\delta{{}}{self.tex(unknown)}")
