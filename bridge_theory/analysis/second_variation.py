"""The second variation: Jacobi's equations for a neighbouring extremal, and Riccati's equation."""

import itertools
from functools import cached_property

import sympy as sp

from bridge_theory.analysis.common import Study, printed_size
from bridge_theory.calculus.derivatives import size
from bridge_theory.calculus.operators import Named
from bridge_theory.calculus.tidy import collected, tidy
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.latex.notation import dotted
from bridge_theory.models.symbols import name_of

_MOST_COORDINATES, _LONGEST_MODEL = 4, 500


class SecondVariation(Study):
    """`jacobi`, for every model of moderate length."""

    NAMES: tuple[str, ...] = ("jacobi",)

    @cached_property
    def jacobi(self) -> list[Statement]:
        """The rates of delta_NAME, the changes of the state and then of the costate."""
        system, measure = self.system, self.system.measure
        laws = system.statements("state") + system.statements("costate")
        if sum(printed_size(measure.written_out(law.right)) for law in laws) > _LONGEST_MODEL:
            return []
        unknowns = (*system.unknowns, *system.costates)
        changes = measure.everywhere({x: self._change(x) for x in unknowns})
        found = []
        for x, law in zip(unknowns, laws, strict=True):
            rate = system.laws.change(law.right, changes, mark=r"\delta{}")
            bare = [y for y in sp.Add.make_args(rate) if isinstance(y, Named) and y.value.is_Add]
            rate += sp.Add(*(y.value - y for y in bare))
            rate = measure.without_contact(collected(rate, lambda y: y.has(*changes.values())))
            left = rf"\delta{{}}{measure.rate_label(self.tex(x))}"
            found.append(Statement(name_of(changes[x]), left, rate))
        return found

    @property
    def riccati(self) -> list[Statement]:
        """Only finitely many coordinates have it entry by entry."""
        return []

    def assumption(self, name: str) -> str:
        """Both are taken along a solution."""
        apart = self.system.measure.assumption(self.system.form.rates)
        return "the state and the costate solve Hamilton's equations" + (apart and f", and {apart}")

    def narrate(self, out: Display) -> None:
        """The equations, and the sufficient condition that they give."""
        text = out.text
        if not self.jacobi:
            return
        text.heading("Second variation")
        text.say("The difference from a neighbouring extremal obeys Jacobi's equations,")
        self.show(out, self.jacobi, "jacobi")
        if self.system.boundary:
            fed = any(x.expr.has(a.variable) for x in self.model.walls for a in self.model.inputs)
            laws = ", with the laws of the inputs in them," * fed
            text.say(f"The wall conditions{laws} are linearised likewise.")
        letter = self.own("P")
        if self.riccati:
            text.say(
                f"""Write the change of the costate as a symmetric ${letter}$ times that of the
                state. Then Riccati's equation follows:"""
            )
            self.show(out, self.riccati, "riccati")
        else:
            a, g, q, x, p = map(self.own, ("A", "G", "Q", r"\xi", r"\eta"))
            text.say(
                rf"""For the changes ${x}$ of the state and ${p}$ of the costate, the equations
                have the form $\dot{{{x}}} = {a}{x} - {g}{p}$ and $\dot{{{p}}} = -{q}{x} -
                {a}^\dagger{p}$. With ${p} = {letter}{x}$ they give Riccati's equation,
                $-\dot{{{letter}}} = {q} + {a}^\dagger {letter} + {letter}{a} -
                {letter}{g}{letter}$."""
            )
        text.say(self._final_condition(letter))
        if not self.is_bounded:
            text.say(
                f"""If ${letter}$ stays finite from there back to the start, there is no conjugate
                point and the second variation is positive. If it diverges on the way, the path is
                a saddle."""
            )

    def _final_condition(self, letter: str) -> str:
        """Where Riccati's equation starts.

        A free entry that drives a held one has no finite limit of its own, so a partly exact
        target is stated as a limit of soft ones.
        """
        final = "the terminal cost's Hessian" if self.system.has_final_cost else "zero"
        if not self.system.exact or (self.stated.free and all(self.stated.free)):
            return f"At the end ${letter}$ is {final}."
        if not any(self.stated.free):
            return f"At the end ${letter}$ is infinite along each exact target."
        return f"""Take ${letter}$ as the limit of the solutions that end at {final} plus a weight
            on the diagonal of each entry with an exact target, as that weight grows."""

    def _change(self, unknown: sp.Expr) -> sp.Expr:
        name, notation = name_of(unknown), self.system.notation
        glyph = rf"\delta{{}}{notation.glyph(name)}"
        if unknown.is_Symbol:
            notation.bare.add(self.letter(f"delta_{name}", glyph).name)
            return self.letter(f"delta_{name}", glyph)
        return notation.function(f"delta_{name}", glyph)(*unknown.args)


class Riccati(SecondVariation):
    """`riccati` too, for a point with few coordinates."""

    NAMES = ("jacobi", "riccati")

    @cached_property
    def riccati(self) -> list[Statement]:
        """The rates of P_a_b, the upper triangle of the symmetric P with δp = P δx."""
        system = self.system
        x, both, n = system.unknowns, (*system.unknowns, *system.costates), len(system.unknowns)
        rates = [law.right for law in system.state + system.costate]
        if n > _MOST_COORDINATES or size(sp.Tuple(*rates)) > _LONGEST_MODEL:
            return []
        flow = sp.Matrix(
            [[tidy(system.laws.change(rate, {y: sp.S.One})) for y in both] for rate in rates]
        )
        upper = list(itertools.combinations_with_replacement(range(n), 2))
        matrix = sp.zeros(n)
        for i, j in upper:
            index = f"{self.tex(x[i])}{self.tex(x[j])}" * (n > 1)
            matrix[i, j] = matrix[j, i] = self.letter(
                f"P_{x[i].name}_{x[j].name}", self.own("P", index)
            )
        letters, found = set(matrix), []
        for i, j in upper:
            terms = [flow[n + i, j]]
            for a in range(n):
                terms += [flow[n + i, n + a] * matrix[a, j], -matrix[i, a] * flow[a, j]]
                terms += [-matrix[i, a] * flow[a, n + b] * matrix[b, j] for b in range(n)]
            rate = collected(sp.Add(*terms), lambda y: y.has(*letters))
            found.append(Statement(matrix[i, j].name, dotted(self.tex(matrix[i, j])), rate))
        return found
