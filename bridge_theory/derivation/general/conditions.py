"""What the conditions on inputs, constraints and the horizon have in common."""

from collections.abc import Mapping
from typing import ClassVar

import sympy as sp

from bridge_theory.calculus.derivatives import size
from bridge_theory.calculus.operators import total
from bridge_theory.calculus.tidy import collected, expanded
from bridge_theory.derivation.results import Results
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.derivation.terms import additive_terms
from bridge_theory.models.symbols import TIME

_LONGEST_RATE = 1500  # Nodes. The rate of a longer expression would fill pages.


class Conditions(Results):
    """More equations of an optimality `system`, which stand and fall with its own."""

    ASSUMPTIONS: ClassVar[dict[str, str]] = {}

    def __init__(self, system: OptimalitySystem) -> None:
        self.system, self.form, self.measure = system, system.form, system.measure
        self.tex, self.own, self.withdrawn = system.tex, system.own, system.withdrawn
        self._reasons: dict[str, list[str]] = {}

    def assumption(self, name: str) -> str:
        """Where the equation `name` holds, and what its entries mean."""
        return self.ASSUMPTIONS.get(name, "")

    def omission(self, name: str) -> str:
        """The reasons that were met while it was derived."""
        self.statements(name)
        return "; ".join(self._reasons.get(name, ()))

    def leave_out(self, name: str, reason: str) -> None:
        """Record why the equation `name` lacks an entry."""
        self._reasons.setdefault(name, []).append(reason)

    def over_time(self, integrand: sp.Expr) -> sp.Expr:
        """∫ integrand dt, over the horizon."""
        limits = TIME, 0, self.system.words.horizon
        return total(rf"\int_0^{{{self.own('T')}}}", integrand, r"\, \mathrm{d}t", limits)

    def rate(self, expr: sp.Expr, rates: Mapping[sp.Expr, sp.Expr]) -> sp.Expr | None:
        """d expr/dt under those `rates` and with constant static inputs, if it can be written."""
        if size(expr) > _LONGEST_RATE or not self.measure.can_follow(expr):
            return None
        if expr.has(*self.form.solved_for):  # Their rates would need solves of their own.
            return None
        static = {each.variable: sp.S.Zero for each in self.form.controls if each.static}
        found = self.measure.rate(expr, {**rates, **static})
        if found.has(sp.DiracDelta):
            return None
        costates = self.system.costates
        found = self.measure.space.compact(sp.Add(*additive_terms(found)))
        return collected(expanded(found, _LONGEST_RATE) or found, lambda x: x.has(*costates))

    def explicit_rate(self, expr: sp.Expr, *held: sp.Expr) -> sp.Expr:
        """∂expr/∂t, at fixed values of the state, of the controls, and of what else is `held`."""
        controls = (x for each in self.form.controls for x in each.components)
        fixed = (*self.system.unknowns, *self.form.solved_for, *controls, *held)
        return self.measure.rate(expr, dict.fromkeys(fixed, sp.S.Zero))
