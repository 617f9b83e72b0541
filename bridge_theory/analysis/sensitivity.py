"""How the least cost changes with each parameter θ.

The optimum is stationary, so only the explicit dependence counts (the envelope theorem):
dC/dθ = ∫ ∂H/∂θ dt, plus a term at each end if the end states or the terminal cost hold θ.
"""

from collections.abc import Callable
from functools import cached_property

import sympy as sp

from bridge_theory.analysis.common import NO_NOISE, Study
from bridge_theory.calculus.derivatives import derivative
from bridge_theory.calculus.tidy import tidy
from bridge_theory.derivation.measures import Domain, Split
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.models import ParticleModel
from bridge_theory.models.symbols import BODY_COUNT, TIME

_MOST_PARAMETERS = 64


class Sensitivity(Study):
    """`sensitivity` is ∂H/∂θ. `initial_sensitivity` and `final_sensitivity` are the ends' terms."""

    NAMES = ("sensitivity", "initial_sensitivity", "final_sensitivity")

    @cached_property
    def parameters(self) -> list[sp.Symbol]:
        """Every symbol of the problem that is no variable."""
        model = self.model
        variables = {TIME, BODY_COUNT, *model.coordinates, *(x.variable for x in model.inputs)}
        if isinstance(model, ParticleModel):
            variables |= {*model.states, *model.pair_variables("i"), *model.pair_variables("j")}
        found = [x for x in self.system.words.declared.values() if isinstance(x, sp.Symbol)]
        found = [x for x in found if x not in variables]
        return found if len(found) <= _MOST_PARAMETERS else []

    @cached_property
    def sensitivity(self) -> list[Statement]:
        """∂H/∂θ. For a field it is a density, over which the walls' part is spread evenly."""
        measure = self.system.measure
        return self._statements(measure.entry_letter, measure.as_entry)

    @cached_property
    def initial_sensitivity(self) -> list[Statement]:
        """p·∂x(0)/∂θ, at t = 0."""
        pairs = list(zip(self.system.costates, self.stated.initial or (), strict=False))
        terms = {x: sp.Add(*(p * derivative(y, x) for p, y in pairs if y)) for x in self.parameters}
        return self._at_an_end("0", terms)

    @cached_property
    def final_sensitivity(self) -> list[Statement]:
        """∂Ψ/∂θ, less the pull of the target times ∂target/∂θ, at t = T.

        An exact target takes the final state with it, which changes the terminal cost too.
        """
        system = self.system
        final = system.measure.as_entry(Split(system.form.terminal_cost or sp.S.Zero))
        terms = {x: system.space.change(final, {x: sp.S.One}) for x in self.parameters}
        for k, aim in enumerate(self.stated.target or ()):
            if aim is None or self.stated.is_free(k):
                continue
            unknown = system.unknowns[k]
            pull = system.costates[k] if system.exact else system.terminal_weight * (unknown - aim)
            for x in self.parameters:
                shift = derivative(aim, x)
                terms[x] -= pull * shift
                if system.exact and shift != 0:
                    terms[x] += system.space.change(final, {unknown: shift})
        return self._at_an_end(self.tex(self.horizon), terms)

    def assumption(self, name: str) -> str:
        """How the entries add up to the derivative of the cost."""
        over = " and the domain" * isinstance(self.system.measure, Domain)
        needs = [
            f"d cost/d parameter is the integral of sensitivity over time{over} along the optimum, "
            "plus initial_sensitivity at t = 0 and final_sensitivity at t = T, where those exist",
            *[NO_NOISE] * self.is_noisy,
        ]
        return "; ".join(needs + ["the end states hold no parameter"] * self._ends_unknown)

    def narrate(self, out: Display) -> None:
        """The envelope theorem, and each slope that is not zero."""
        text = out.text
        ends = self.initial_sensitivity + self.final_sensitivity
        shown = [
            x
            for x in out.indices.general(self._statements("H", self.system.measure.whole)) + ends
            if x.right != 0
        ]
        if not shown:
            return
        text.heading("Sensitivity to the parameters")
        more = f", plus the terms ${self.own('B')}$ at the two ends" * bool(ends)
        text.say(
            "This is for the field equation. " * self.smoothed
            + "The noise is left out. " * self.is_noisy
            + "The end states are held fixed. " * self._ends_unknown
            + f"""The optimum is stationary, so the derivative of the least cost by a parameter is
            the Hamiltonian's, integrated over time along the optimum{more}. Thus"""
        )
        self.show_first(out, [shown, shown[:4]], "sensitivity")

    @property
    def _ends_unknown(self) -> bool:
        """Whether an end state is no formula here, so that its parameters cannot be seen."""
        aims = [x for k, x in enumerate(self.stated.target or ()) if not self.stated.is_free(k)]
        return None in (*(self.stated.initial or [None]), *aims)

    def _statements(self, letter: str, form: Callable[[Split], sp.Expr]) -> list[Statement]:
        found = []
        for parameter, parts in self._slopes.items():
            left = rf"\frac{{\partial {self.own(letter)}}}{{\partial {self.tex(parameter)}}}"
            found.append(Statement(parameter.name, left, form(parts)))
        return found

    @cached_property
    def _slopes(self) -> dict[sp.Symbol, Split]:
        return {x: Split(*map(tidy, self.system.slope(x))) for x in self.parameters}

    def _at_an_end(self, time: str, terms: dict[sp.Symbol, sp.Expr]) -> list[Statement]:
        lefts = {x: f"{self.own('B', self.tex(x))}({time})" for x in terms}
        return [Statement(x.name, lefts[x], tidy(y)) for x, y in terms.items() if y != 0]
