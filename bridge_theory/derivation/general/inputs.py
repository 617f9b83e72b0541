"""The conditions on each input: stationarity, switching, singular arcs and their curvature.

Where H is linear in an input a, its slope σ is the switching function. On a singular arc σ vanishes
with all its time derivatives. The input first appears in one of even order 2q, which then gives the
singular control. Kelley's generalised Legendre-Clebsch condition is (−1)^q ∂/∂a d^2q σ/dt^2q ≥ 0.
"""

from functools import cached_property
from typing import ClassVar, NamedTuple

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Differential, Named
from bridge_theory.calculus.tidy import tidy
from bridge_theory.derivation.form import Control
from bridge_theory.derivation.general.conditions import Conditions
from bridge_theory.derivation.laws import projected
from bridge_theory.derivation.results import Statement
from bridge_theory.latex.notation import dotted, subscripted
from bridge_theory.models.symbols import TIME

_MOST_RATES = 6  # Time derivatives of σ, which reach singular arcs of the third order.
_INSIDE = "the input is strictly within its bounds, and is not zero if it is sparse"
_ON_AN_ARC = "on an open set where the input is singular, and no path constraint is active"


class _Arc(NamedTuple):
    """σ and its `rates` vanish, and so does the next one, which is `rest` + `gain` · a."""

    rates: list[sp.Expr]
    rest: sp.Expr
    gain: sp.Expr

    @property
    def order(self) -> int:
        return len(self.rates) // 2


class InputConditions(Conditions):
    """Each entry's `unknown` names its input."""

    NAMES = (
        *("stationarity", "static_condition", "input_boundary", "switching_function", "bang_bang"),
        *("singular_order", "singular_arc", "singular_control", "legendre_clebsch"),
    )
    ASSUMPTIONS: ClassVar[dict[str, str]] = {
        "stationarity": _INSIDE,
        "static_condition": f"{_INSIDE}; the integrand is along the path, and all else at t = T",
        "input_boundary": _INSIDE,
        "bang_bang": "one of its cases holds; otherwise the input is singular, or constrained",
        "singular_arc": _ON_AN_ARC,
        "singular_control": f"{_ON_AN_ARC}; its denominator is not zero",
        "legendre_clebsch": (
            f"each entry is >= 0 where {_INSIDE}; that of a singular control holds {_ON_AN_ARC}"
        ),
    }

    def assumption(self, name: str) -> str:
        """A slope need not vanish where it jumps."""
        found = super().assumption(name)
        if name in ("stationarity", "static_condition") and self.system.laws.kinked:
            found += "; it is not on a kink or a jump of the Hamiltonian"
        return found

    def conditions(self, name: str) -> list[sp.Basic]:
        """A singular arc follows Hamilton's equations, which hold the laws of other inputs."""
        return self.system.laws.conditions if name.startswith("singular") else []

    @cached_property
    def stationarity(self) -> list[Statement]:
        """δH/δa = 0."""
        varying = self.system.laws.minimisers.varying
        return [Statement(each.name, "", self._slope(each) + each.kink) for each in varying]

    @cached_property
    def static_condition(self) -> list[Statement]:
        """∫ δH/δa dt + δΨ/δa = 0."""
        measure, (density, outside), found = self.measure, self.system.final_cost, []
        for each in (each for each in self.form.controls if each.static):
            solves = self.system.solves
            if solves.obstacle or each.is_in(solves.on_final_walls):
                self.leave_out("static_condition", f"{each.name} may act on the end through a wall")
                continue
            if each.uniform:
                at_the_end = measure.vary_uniform(density, each.variable)
                if solves.final:  # By parts, an auxiliary equation would leave terms on the walls.
                    change = measure.space.change(density, {each.variable: sp.S.One})
                    at_the_end = measure.space.integral(change)
                at_the_end += derivative(outside, each.variable)
            else:
                (at_the_end,) = measure.vary(density, [each.variable])
            along = self.over_time(self._slope(each) + each.kink)
            found.append(Statement(each.name, "", along + at_the_end))
        return found

    @cached_property
    def input_boundary(self) -> list[Statement]:
        """What vanishes on each wall for an input whose derivatives have a cost."""
        system, found = self.system, []
        at_the_end = sp.Tuple(*system.final_cost.density.atoms(Differential))
        for wall, variable, order, condition in system.edge.natural_conditions():
            control = next(each for each in self.form.controls if each.variable == variable)
            if control.is_in(at_the_end):
                self.leave_out("input_boundary", f"the end holds a derivative of {control.name}")
                continue
            condition = system.laws.plain(condition)
            if control.static and self.measure.rate(condition, {variable: sp.S.Zero}) != 0:
                condition = self.over_time(condition)
            name = f"{wall}:{control.name}" + (f":{order}" if order else "")
            found.append(Statement(name, "", condition))
        return found

    @cached_property
    def linear(self) -> list[Control]:
        """The inputs in which H is linear, but for any cost s|a|."""
        minimisers = self.system.laws.minimisers
        return [each for each in minimisers.varying if minimisers.curvature(each) == 0]

    @cached_property
    def switching_function(self) -> list[Statement]:
        """σ."""
        return [Statement(each.name, self.sigma(each), self._slope(each)) for each in self.linear]

    @cached_property
    def bang_bang(self) -> list[Statement]:
        """The input is on the bound towards which H falls. A cost s|a| adds a band of rest."""
        found = []
        for each in self.linear:
            (low, high), sigma, levels = each.bounds, self._labelled(each), self.levels(each)
            cases = [
                (high, sp.Lt(sigma, levels[0], evaluate=False)),
                (low, sp.Gt(sigma, levels[-1], evaluate=False)),
            ]
            if len(levels) > 1:
                rest = projected(sp.S.Zero, low, high)
                rest = rest.doit() if rest.is_number else rest
                is_idle = sp.Lt(sp.Abs(sigma, evaluate=False), each.sparsity, evaluate=False)
                cases.insert(1, (rest, is_idle))
            if cases := [case for case in cases if not case[0].is_infinite]:
                law = sp.Piecewise(*cases, evaluate=False)
                found.append(Statement(each.name, self.tex(each.variable), law))
        return found

    @cached_property
    def singular_order(self) -> list[Statement]:
        """q."""
        letter = self.system.notation.letter("order", "q", "n", "r")
        return [
            Statement(x.name, subscripted(letter, self.tex(x.variable)), sp.Integer(arc.order))
            for x, arc in self._arcs.items()
        ]

    @cached_property
    def singular_arc(self) -> list[Statement]:
        """σ and those of its time derivatives that do not hold the input. Each vanishes."""
        return [
            Statement(each.name, "", rate + each.kink if count == 0 else rate)
            for each, arc in self._arcs.items()
            for count, rate in enumerate(arc.rates)
        ]

    @cached_property
    def singular_control(self) -> list[Statement]:
        """The input at which the next derivative vanishes too."""
        return [
            Statement(each.name, self.tex(each.variable), tidy(-arc.rest) / arc.gain)
            for each, arc in self._arcs.items()
        ]

    @cached_property
    def legendre_clebsch(self) -> list[Statement]:
        """∂²H/∂a², or on a singular arc its generalisation."""
        minimisers, found = self.system.laws.minimisers, []
        for each in minimisers.varying:
            if self.system.solves.drives(each.variable):
                self.leave_out("legendre_clebsch", f"{each.name} acts through an auxiliary field")
                continue
            a = self.tex(each.variable)
            if arc := self._arcs.get(each):
                sign = "-" if arc.order % 2 else ""
                rate = self.sigma(each, len(arc.rates))
                left = rf"{sign}\frac{{\partial {rate}}}{{\partial {a}}}"
                found.append(Statement(each.name, left, tidy((-1) ** arc.order * arc.gain)))
            elif (curvature := minimisers.curvature(each)) and not minimisers.is_constrained(each):
                square = rf"{{{a}}}^{{2}}"
                left = rf"\frac{{\partial^{{2}} {self.own('h')}}}{{\partial {square}}}"
                found.append(Statement(each.name, left, self.system.laws.plain(curvature)))
        return found

    def levels(self, control: Control) -> list[sp.Expr]:
        """The values of σ at which an input switches. With one sign, its cost s|a| is linear."""
        (low, high), s = control.bounds, control.sparsity
        if s == 0 or low.is_nonnegative:
            return [-s]
        return [s] if high.is_nonpositive else [-s, s]

    def sigma(self, control: Control, count: int = 0) -> str:
        """The LaTeX of an input's switching function, or of one of its time derivatives."""
        letter = self.system.notation.letter("switching function", r"\sigma", r"\varsigma")
        if count > 2:
            letter += f"^{{({count})}}"
        glyph = subscripted(letter, self.tex(control.variable) if len(self.linear) > 1 else "")
        return dotted(glyph, "d" * count + "ot") if count in (1, 2) else glyph

    def _slope(self, control: Control) -> sp.Expr:
        return self.system.laws.plain(self.system.laws.minimisers.slopes[control])

    def _labelled(self, control: Control) -> sp.Expr:
        return Named(Str(self.sigma(control)), self._slope(control))

    @cached_property
    def _arcs(self) -> dict[Control, _Arc]:
        found = {each: self._arc(each) for each in self.linear}
        for each, arc in found.items():
            if isinstance(arc, str):
                self.leave_out("singular_control", f"the switching function of {each.name} {arc}")
        return {each: arc for each, arc in found.items() if not isinstance(arc, str)}

    @cached_property
    def _flow(self) -> dict[sp.Expr, sp.Expr]:
        """Hamilton's equations where no constraint along the path is active."""
        system = self.system
        pairs = zip(
            (*system.unknowns, *system.costates), system.state + system.costate, strict=True
        )
        return {x: self._slack(row.right) for x, row in pairs}

    def _slack(self, expr: sp.Expr) -> sp.Expr:
        """`expr` where no constraint along the path is active."""
        idle = {x.multiplier: sp.S.Zero for x in self.form.constraints if x.kind == "path"}
        compact = self.measure.space.compact
        return compact(substitute(compact(expr), self.measure.everywhere(idle)))

    def _reduced(self, control: Control, arc: _Arc) -> _Arc:
        """If σ is a constant times one costate, then that costate is zero all over the arc."""
        system, sigma = self.system, arc.rates[0]
        factor, costate = sigma.as_independent(*system.costates, as_Add=False)
        varies = factor.has(TIME, *system.unknowns, *system.space.coordinates)
        if costate not in system.costates or varies or control.sparsity != 0:
            return arc
        *rates, rest, gain = (
            system.space.compact(substitute(x, {costate: sp.S.Zero}))
            for x in (*arc.rates[1:], arc.rest, arc.gain)
        )
        return arc if gain == 0 else _Arc([sigma, *rates], rest, gain)

    def _arc(self, control: Control) -> _Arc | str:
        """Differentiate σ until the input appears, or say why that cannot be done."""
        minimisers = self.system.laws.minimisers
        path = [each for each in self.form.constraints if each.kind == "path"]
        needed = sp.Tuple(*self.system.laws.conditions)
        if any(each.is_equality or needed.has(each.multiplier) for each in path):
            return "is followed only where the path constraints are slack, which they may never be"
        if self.system.solves.drives(control.variable):
            return "holds the input itself, through an auxiliary field"
        if control.sparsity.has(TIME, *self.system.unknowns):
            return "must equal a sparsity that varies"
        rates = [self.measure.space.compact(self._slope(control))]
        while len(rates) <= _MOST_RATES:
            if any(each.is_in(self._slack(rates[-1])) for each in minimisers.varying):
                return "or a low derivative of it holds another input"
            rate = self.rate(self._slack(rates[-1]), self._flow)
            if rate is None:
                return "has time derivatives that cannot be written out"
            gain, rest = minimisers.coefficient(rate, control), minimisers.at_zero(rate, control)
            if gain is None:
                return "has a time derivative that holds the input at other places"
            if gain != 0 and len(rates) % 2:
                return "has an odd time derivative in which the input was not shown to cancel"
            if gain != 0:
                return self._reduced(control, _Arc(rates, rest, gain))
            rates.append(rest)
        return f"does not hold the input in its first {_MOST_RATES} time derivatives"
