"""How the least cost changes with each parameter θ.

The optimum is stationary, so only the explicit dependence counts (the envelope theorem):
dC/dθ = ∫ ∂H/∂θ dt, plus a term at each end if the end states or the terminal cost hold θ.
"""

import dataclasses
from functools import cached_property

import sympy as sp

from bridge_theory.analysis.common import NO_NOISE, Study, varied
from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import DomainIntegral, wall_integral
from bridge_theory.calculus.tidy import tidy
from bridge_theory.derivation.display import Display
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.particles import ParticleSystem
from bridge_theory.derivation.system import Statement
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
        if isinstance(self.system, ParticleSystem):
            variables |= {*model.states, *model.pair_variables("i"), *model.pair_variables("j")}
        found = [x for x in self.system.declared.values() if isinstance(x, sp.Symbol)]
        found = [x for x in found if x not in variables]
        return found if len(found) <= _MOST_PARAMETERS else []

    @cached_property
    def sensitivity(self) -> list[Statement]:
        """∂H/∂θ. For a field it is a density, over which the walls' part is shared out."""
        is_field = isinstance(self.system, FieldSystem)
        slope, letter = (self._of_field, r"\mathcal{H}") if is_field else (self._of_points, "H")
        return [self._statement(self.own(letter), x, slope(x)) for x in self.parameters]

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
        system, final = self.system, self.model.terminal_cost or sp.S.Zero
        if isinstance(system, ParticleSystem):
            final = system.summed(system.i, system.on_bodies(final))
        final = system.space.compact(final)
        terms = {x: varied(final, {x: sp.S.One}, system.space) for x in self.parameters}
        for k, aim in enumerate(self.stated.target or ()):
            if aim is None or self.stated.is_free(k):
                continue
            unknown = system.unknowns[k]
            pull = system.costates[k] if system.exact else system.terminal_weight * (unknown - aim)
            for x in self.parameters:
                shift = derivative(aim, x)
                terms[x] -= pull * shift
                if system.exact and shift != 0:
                    terms[x] += varied(final, {unknown: shift}, system.space)
        return self._at_an_end(self.tex(self.horizon), terms)

    def assumption(self, name: str) -> str:
        """How the entries add up to the derivative of the cost."""
        over = " and the domain" * isinstance(self.system, FieldSystem)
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
        shown = [x for x in out.indices.general(self.sensitivity) + ends if x.right != 0]
        if not shown:
            return
        text.heading("Sensitivity to the parameters")
        over = " and the domain" * isinstance(self.system, FieldSystem)
        more = f", plus the terms ${self.own('B')}$ at the two ends" * bool(ends)
        text.say(
            "This is for the field equation. " * getattr(self.system, "smoothed", False)
            + "The noise is left out. " * self.is_noisy
            + "The end states are held fixed. " * self._ends_unknown
            + f"""The optimum is stationary, so the derivative of the least cost by a parameter is
            the Hamiltonian's, integrated over time{over} along the optimum{more}. Thus"""
        )
        self.show_first(out, [shown, shown[:4]], "sensitivity")

    @property
    def _ends_unknown(self) -> bool:
        """Whether an end state is no formula here, so that its parameters cannot be seen."""
        aims = [x for k, x in enumerate(self.stated.target or ()) if not self.stated.is_free(k)]
        return None in (*(self.stated.initial or [None]), *aims)

    def _statement(self, letter: str, parameter: sp.Symbol, value: sp.Expr) -> Statement:
        left = rf"\frac{{\partial {letter}}}{{\partial {self.tex(parameter)}}}"
        return Statement(parameter.name, left, tidy(value))

    def _at_an_end(self, time: str, terms: dict[sp.Symbol, sp.Expr]) -> list[Statement]:
        lefts = {x: f"{self.own('B', self.tex(x))}({time})" for x in terms}
        return [Statement(x.name, lefts[x], tidy(y)) for x, y in terms.items() if y != 0]

    def _of_points(self, parameter: sp.Symbol) -> sp.Expr:
        """The inputs minimise H, so they are held fixed, unless the parameter moves a bound."""
        system = self.system
        moves = any(x.has(parameter) for each in system.inputs for x in each.bounds)
        fixed = () if moves else list(system.optimal.values())
        return varied(system.hamiltonian[0].right, {parameter: sp.S.One}, system.space, fixed)

    def _of_field(self, parameter: sp.Symbol) -> sp.Expr:
        """From the weak form, in which a closed wall's condition holds no parameter."""
        system, space = self.system, self.system.space

        def slope(expr: sp.Expr) -> sp.Expr:
            return varied(expr, {parameter: sp.S.One}, space)

        density, shared = slope(system.weak.density), self._through_walls(parameter)
        for each in system.inputs:
            a = each.variable
            shared += derivative(each.weight, parameter) * a**2 / 2 if each.uniform else 0
            if any(x.has(parameter) for x in each.bounds):
                pressed = (each.weight * a + system.forces[a]) * slope(
                    system.optimal_inputs[a].value
                )
                density, shared = (
                    (density, shared + pressed) if each.uniform else (density + pressed, shared)
                )
        for side in system.weak.sides:
            for index, costate in enumerate(system.costates):
                if not side.is_closed(index) and costate not in side.conditions:
                    flux = system.weak.flux(index, controlled=0 in side.prescribed(index))
                    crossing = -side.sign * costate * space.along(slope(flux), side.axis)
                    shared += wall_integral(sp.S.One, crossing, side.x, side.position)
        return system.at_optimum(density + shared / DomainIntegral(1))

    def _through_walls(self, parameter: sp.Symbol) -> sp.Expr:
        """A parameter in a wall's value or gradient acts there as a uniform input would."""
        if not any(wall.expr.has(parameter) for wall in self.model.walls):
            return sp.S.Zero
        moving = sp.Function("wall_parameter", real=True)(TIME)
        walls = [
            dataclasses.replace(x, expr=substitute(x.expr, {parameter: moving}))
            for x in self.model.walls
        ]
        system = FieldSystem(
            dataclasses.replace(self.model, walls=tuple(walls)), stated=self.system.stated
        )
        system.weak.inputs.append(moving)
        force = sp.Add(*(side.force(moving) for side in system.weak.sides))
        force += system.space.integral(system.weak.from_walls(moving))
        return substitute(force, {moving: parameter})
