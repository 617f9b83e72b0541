"""The conditions on a start and on a horizon that are chosen, and the geometric action.

The cost of the optimum changes with T at the rate H(T) + dΨ/dT + ∫ ∂H/∂T dt. For the infimum over
all horizons H = 0, and the cost is that of a curve at any speed along it (Maupertuis' principle).
"""

from functools import cached_property
from typing import ClassVar

import sympy as sp

from bridge_theory.calculus.derivatives import Operator, derivative, substitute
from bridge_theory.calculus.operators import named
from bridge_theory.calculus.tidy import factored, is_zero, tidy
from bridge_theory.derivation.general.conditions import Conditions
from bridge_theory.derivation.measures import Split
from bridge_theory.derivation.results import Statement
from bridge_theory.models.symbols import HORIZON, TIME, name_of

_LARGEST_FULL_METRIC = 3  # Unknowns. The inverse of a larger matrix, unless diagonal, fills pages.


class HorizonConditions(Conditions):
    """`horizon_condition` is dC/dT, and `geometric_action` the cost of a curve per unit of s."""

    NAMES = ("initial_costate", "horizon_condition", "geometric_action")
    SINGLE = ("horizon_condition", "geometric_action")
    ASSUMPTIONS: ClassVar[dict[str, str]] = {
        "initial_costate": "that entry of the start is free; it is taken before any jump at t = 0",
        "geometric_action": (
            "the least cost is the least integral of this over the parameter of a curve, along "
            "which each unknown changes at the rate NAME_tangent"
        ),
    }

    def assumption(self, name: str) -> str:
        """A horizon on one of its limits meets an inequality."""
        if name != "horizon_condition":
            return super().assumption(name)
        if self.system.is_stationary:
            return "it holds all along the path" + (
                ", for data that do not vary in time" if self.system.model.data else ""
            )
        needs = (
            "an integrand is taken along the path, and all else at t = T; it is >= 0 on the lower "
            "limit of T, and <= 0 on the upper one"
        )
        if any(each.kind == "path" for each in self.form.constraints):
            needs += "; if the costate jumps at T, H is taken before that, plus hamiltonian_jump"
        return needs

    def conditions(self, name: str) -> list[sp.Basic]:
        """Those of the laws that H holds."""
        return [] if name == "initial_costate" else self.system.laws.conditions

    @cached_property
    def initial_costate(self) -> list[Statement]:
        """p(0) = 0 where the start is free, since nothing is paid for it."""
        pairs = zip(self.system.costates, self.system.ends.free_initial, strict=False)
        return [Statement(name_of(p), f"{self.tex(p)}(0)", sp.S.Zero) for p, free in pairs if free]

    @cached_property
    def horizon_condition(self) -> list[Statement]:
        """What vanishes at the best horizon."""
        system, ends = self.system, self.system.ends
        if not system.has_free_horizon:
            return []
        whole = self.measure.whole(system.whole_hamiltonian)
        if system.is_stationary:
            return [Statement("T", "", named(self.own("H"), whole))]
        if obstacle := self._obstacle():
            self.leave_out("horizon_condition", obstacle)
            return []
        final = named(f"{self.own('H')}({self.own('T')})", whole)
        at_the_end = Split(*(self._moved_end(part) for part in system.final_cost))
        totals = (x.multiplier * self._by_horizon(x.limit) for x in self.form.constraints)
        # Data span the horizon whatever it is, so a longer one stretches them.
        stretch = -TIME / system.words.horizon
        slopes = [system.slope(x, stretch * derivative(x, TIME)) for x in system.model.data]
        if ends.names_horizon:
            slopes.append(system.slope(HORIZON))
        along = Split(*(sp.Add(*parts) for parts in zip(Split(sp.S.Zero), *slopes, strict=True)))
        rest = self.measure.whole(at_the_end) + self.over_time(self.measure.whole(along))
        return [Statement("T", "", final + rest - sp.Add(*totals))]

    @cached_property
    def geometric_action(self) -> list[Statement]:
        """The least of L(q, λq′)/λ over the speed λ, for L = ℓ + ‖q̇ − b‖²/2 in the metric M⁻¹."""
        if not self.system.is_stationary:
            return []
        if isinstance(parts := self._quadratic(), str):
            self.leave_out("geometric_action", parts)
            return []
        (cost, drift, metric), words = parts, self.system.words
        tangent = sp.Matrix(
            [
                words.like(x, f"{name_of(x)}_tangent", self._primed(x), timed=True)
                for x in self.system.unknowns
            ]
        )

        def product(first: sp.Matrix, second: sp.Matrix) -> sp.Expr:
            return sp.Add(*(first[i] * x * second[j] for (i, j), x in metric.todok().items()))

        length, at_rest, aligned = (
            self.measure.total(density)
            for density in (
                product(tangent, tangent),
                product(drift, drift) + 2 * cost,
                product(tangent, drift),
            )
        )
        # L(q, λq′)/λ = λ length/2 + at_rest/(2λ) − aligned is least where two terms are equal.
        root = sp.Pow(length, sp.S.Half, evaluate=False) * sp.Pow(
            at_rest, sp.S.Half, evaluate=False
        )
        letter = self.system.notation.letter("geometric Lagrangian", r"\ell", "G")
        return [Statement("action", letter, root - aligned)]

    def _primed(self, unknown: sp.Expr) -> str:
        letter, mark, index = self.system.notation.glyph(name_of(unknown)).partition("_{")
        return f"{{{letter}'}}{mark}{index}"

    def _quadratic(self) -> tuple[sp.Expr, sp.Matrix, sp.Matrix] | str:
        """ℓ, b and M⁻¹ in H = ℓ + p·b − p·Mp/2, or why H has no such form."""
        system, measure, costates = self.system, self.measure, self.system.costates
        if any(each.kind != "final" for each in self.form.constraints):
            return "its closed form does not cover constraints before the end"
        if self.form.auxiliary:
            return "its closed form does not cover auxiliary fields"
        if any(each.static for each in self.form.controls):
            return "its closed form does not cover static inputs"
        if len(system.control) < len(self.form.controls) or any(
            each.bounded or each.sparsity != 0 for each in self.form.controls
        ):
            return "the Hamiltonian is not quadratic in the costate"
        rates = [measure.opened(each.right, *costates) for each in system.state]
        heads = [p.func if p.args else p for p in costates]
        # A uniform input of a field acts from afar, even if that is only through a wall.
        is_spread = system.space.coordinates and any(each.uniform for each in self.form.controls)
        if is_spread or any(node.has(*heads) for node in sp.Tuple(*rates).atoms(Operator)):
            return "its metric is the inverse of an operator, which has no closed form"
        mobility = -sp.Matrix([[tidy(derivative(x, p)) for p in costates] for x in rates])
        if mobility.has(*heads):
            return "the Hamiltonian is not quadratic in the costate"
        if mobility.is_diagonal() and 0 not in mobility.diagonal():
            metric = sp.diag(*(1 / x for x in mobility.diagonal()))
        elif len(rates) > _LARGEST_FULL_METRIC or is_zero(scale := mobility.det("berkowitz")):
            return "the controls were not shown to move the state in every direction"
        else:
            metric = (mobility.adjugate().applyfunc(tidy) / tidy(scale)).applyfunc(factored)
        idle = measure.everywhere(dict.fromkeys(costates, sp.S.Zero))
        cost, *drift = (
            measure.normal_form(substitute(measure.opened(x, *costates), idle))
            for x in (system.least.density, *rates)
        )
        return cost, sp.Matrix(drift), metric

    def _obstacle(self) -> str:
        ends = self.system.ends
        moving = (TIME, HORIZON) if ends.names_horizon else (TIME,)
        states = (*(ends.initial or ()), *(ends.target or ()))
        if any(x is not None and x.has(*moving) for x in states):
            return "the end states depend on the horizon"
        solves = self.system.solves
        walls = (self._moved_end(x) != 0 for x in solves.on_final_walls)
        if solves.obstacle or any(walls):
            return "the end holds an auxiliary field whose walls may move with the horizon"
        for each in self.form.controls:
            is_moved = ends.names_horizon and sp.Tuple(*each.bounds).has(HORIZON)
            if is_moved and (each.static or each.sparsity != 0):
                return f"the bounds of {each.name} depend on the horizon"
        return ""

    def _moved_end(self, expr: sp.Expr) -> sp.Expr:
        """The derivative of a term at the end by t = T. Data end at the same values."""
        return self.explicit_rate(expr, *self.system.model.data) + self._by_horizon(expr)

    def _by_horizon(self, expr: sp.Expr) -> sp.Expr:
        if not self.system.ends.names_horizon:
            return sp.S.Zero
        return self.measure.space.change(expr, {HORIZON: sp.S.One})
