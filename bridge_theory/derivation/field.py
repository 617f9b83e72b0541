"""The optimality system of fields that are transported and that react."""

from functools import cached_property

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.cancelling import cancelled
from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Axis, Convolve, DomainIntegral, Named, named, total
from bridge_theory.calculus.tidy import is_zero, tidy
from bridge_theory.calculus.variation import VectorCalculus, leaves
from bridge_theory.derivation.field_physics import FieldPhysics
from bridge_theory.derivation.landscape import is_static_gradient
from bridge_theory.derivation.laws import channel_control, channel_hamiltonian, interpolant
from bridge_theory.derivation.system import OptimalitySystem, Statement, name_of
from bridge_theory.derivation.walls import Form, Side, WeakForm
from bridge_theory.errors import InputError
from bridge_theory.latex.notation import subscripted
from bridge_theory.models import FieldModel, StatedProblem
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME
from bridge_theory.models.walls import SIDES


class FieldSystem(OptimalitySystem):
    """Hamilton's equations for φ_t + ∇·(m (v + u)) = R + S.

    With `given_physics`, v and R are held fixed when φ is varied, as the paper does. With
    `smoothed`, the text ends with the model on smoothed particles.
    """

    NAMES = (
        *("hamiltonian", "control", "state", "costate", "terminal", "hjb"),
        *("transversality", "boundary", "effective_potential", "interpolant"),
    )

    def __init__(
        self,
        model: FieldModel,
        given_physics: bool = False,
        smoothed: bool = False,
        stated: StatedProblem | None = None,
    ) -> None:
        super().__init__(model, model.coordinates, stated)
        self.model, self.given_physics, self.smoothed = model, given_physics, smoothed
        self.unknowns, self.space = model.fields, VectorCalculus(model.coordinates, self._box())
        self.physics = FieldPhysics(model, self.space, self.notation)
        self.costates, self.weak = self.physics.costates, WeakForm(self.physics)
        self.value = self.notation.function("F", self.notation.own(r"\mathcal{F}"))(TIME)

    @cached_property
    def pairing(self) -> sp.Expr:
        """The cost plus Σ Λ φ_t, with the flux integrated by parts and the controls still free."""
        physics = self.physics
        return physics.cost + physics.pairing(physics.fluxes, physics.sources)

    @cached_property
    def channels(self) -> dict[sp.Expr, tuple[sp.Expr, sp.Expr]]:
        """For each control c, the weight γ and the force p in γ|c|²/2 + p·c."""
        physics, found = self.physics, {}
        driven = physics.pairing(physics.fluxes, physics.sources)
        for control, weight in physics.weights.items():
            alone = control in physics.fluxes and not self.model.shared_flux
            if not alone and is_zero(self.space.compact(weight) / GAMMA_U / GAMMA_V):
                key = "mobility" if control in physics.fluxes else "reaction_weight"
                raise InputError(
                    f"model.{key}: zero makes a control free, so it has no optimum. "
                    "To switch a channel off, leave it out of controls."
                )
            found[control] = weight, self.space.vary(driven, control)
        return found

    @cached_property
    def optimal(self) -> dict[sp.Expr, sp.Expr]:
        """Each control's minimiser."""
        return {
            control: self.physics.unlabelled(channel_control()(0, 1, weight, 1) * force)
            for control, (weight, force) in self.channels.items()
        }

    @cached_property
    def control(self) -> list[Statement]:
        """u for each flux, then S for each field, then each input."""
        names = self.physics.control_names
        built_in = [Statement(names[c], self.tex(c), value) for c, value in self.optimal.items()]
        best = self.optimal_inputs.items()
        return built_in + [Statement(name_of(a), law.label, law.value) for a, law in best]

    @cached_property
    def forces(self) -> dict[sp.Expr, sp.Expr]:
        """The variation of ∫ Σ Λ φ_t along each input, with the walls' part for a uniform one."""
        weak, found = self.weak, {}
        for each in self.inputs:
            a = each.variable
            paired = weak.density - (0 if each.uniform else each.weight * a**2 / 2)
            found[a] = self.space.vary(paired, a) + weak.from_walls(a)
            if each.uniform:
                walls = (side.force(a) for side in weak.sides)
                found[a] = sp.Add(self.space.integral(found[a]), *walls)
        return {a: self._steered(force) for a, force in found.items()}

    @cached_property
    def optimal_inputs(self) -> dict[sp.Expr, sp.Expr]:
        """Each input's minimiser, under the input's own name."""
        return {
            a: Named(Str(self.tex(a)), self.best_input(each, each.weight, force))
            for each, (a, force) in zip(self.inputs, self.forces.items(), strict=True)
        }

    @cached_property
    def hamiltonian(self) -> list[Statement]:
        """The density of H: the least value of `pairing`. A uniform input's cost is shared."""
        density = self._least_by_channels
        for each in self.inputs:
            a, volume = each.variable, DomainIntegral(1)
            opened = self.space.compact(density, keep=lambda label: not label.has(a))  # noqa: B023
            if each.uniform:
                density += each.weight * a**2 / (2 * volume)
            elif not each.bounded and all(x == a or not x.has(a) for x in leaves(opened)):
                least = channel_hamiltonian()(0, 1, each.weight, self.forces[a])
                density = substitute(opened, {a: sp.S.Zero}) + least
        density = substitute(density, self.optimal_inputs)
        return [Statement("H", self.notation.own(r"\mathcal{H}"), density)]

    @cached_property
    def state(self) -> list[Statement]:
        """φ_t = δH/δΛ."""
        return [
            self._rate(field, self.space.vary(self._varied, costate, self._labelled.values()))
            for field, costate in zip(self.model.fields, self.costates, strict=True)
        ]

    @cached_property
    def costate(self) -> list[Statement]:
        """Λ_t = −δH/δφ."""
        fixed = [*self._labelled.values(), *(self.physics.labels if self.given_physics else ())]
        return [
            self._rate(
                costate, -self.space.vary(self._varied, field, fixed) - self._from_walls(field)
            )
            for field, costate in zip(self.model.fields, self.costates, strict=True)
        ]

    @cached_property
    def boundary(self) -> list[Statement]:
        """What vanishes on each wall for the costate. `unknown` names the wall."""
        sides = [] if self.given_physics or self.weak.failure else self.weak.sides
        return [
            Statement(side.name, "", self.at_optimum(condition))
            for side in sides
            for condition in side.conditions
        ]

    @cached_property
    def shown_costate(self) -> list[Statement]:
        """The costate equation, in the labels of the first variation's long multipliers if any."""
        if self.given_physics or not self.weak.multipliers:
            return self.statements("costate")
        rates = (-self._steered(self.weak.variation(field)) for field in self.model.fields)
        return list(map(self._rate, self.costates, rates))

    def at_optimum(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with every control at its optimal value."""
        return substitute(self._steered(expr), self.optimal_inputs)

    def statements(self, name: str) -> list[Statement]:
        """Let terms cancel in the state and costate equations, where they do."""
        if name not in ("state", "costate") or self._labelled or self.given_physics:
            return getattr(self, name)
        found = []
        for each in getattr(self, name):
            short = cancelled(each.right, self.space, self.model.fields)
            found.append(each if short is None else each._replace(right=short))
        return found

    @cached_property
    def terminal(self) -> list[Statement]:
        """Λ(T) = δΨ/δφ."""
        if self.model.terminal_cost is None:
            return []
        cost, end = self.space.compact(self.model.terminal_cost), self.notation.own("T")
        return [
            Statement(name_of(costate), f"{self.tex(costate)}({end})", self.space.vary(cost, field))
            for field, costate in zip(self.model.fields, self.costates, strict=True)
        ]

    @cached_property
    def slopes(self) -> dict[sp.Expr, sp.Expr]:
        """Each costate, labelled as the variation of the value function that it equals."""
        return {
            costate: named(self.physics.variation(self.tex(self.value), field), costate)
            for field, costate in zip(self.model.fields, self.costates, strict=True)
        }

    @cached_property
    def hjb(self) -> list[Statement]:
        """∂ₜF + H[φ, δF/δφ]."""
        density = substitute(self.hamiltonian[0].right, self.slopes)
        return [Statement("F", "", derivative(self.value, TIME) + self.physics.integral(density))]

    @cached_property
    def effective_potential(self) -> list[Statement]:
        """V with z̈ = −∇V, for one density with m = cφ in a static gradient flow."""
        model, space, physics = self.model, self.space, self.physics
        field, velocity = model.fields[0], physics.velocities[0]
        if len(model.fields) > 1 or model.controls != ("flux",) or physics.reactions[0] != 0:
            return []
        if self.inputs or (velocity + physics.running_cost).has(Convolve, DomainIntegral):
            return []
        speed = tidy(space.explicit(model.mobility[0]) / field)
        if speed == 0 or speed.has(TIME, *model.coordinates):
            return []
        parts = space.explicit(velocity) if velocity != 0 else ()
        slope = space.explicit(space.vary(physics.running_cost, field))
        if slope.has(field) or not is_static_gradient(parts, model.coordinates):
            return []
        value = -(speed**2) * space.dot(velocity, velocity) / 2 - speed * slope / GAMMA_U
        return [Statement("V_eff", self.notation.own("V", r"\mathrm{eff}"), value)]

    @cached_property
    def interpolant(self) -> list[Statement]:
        """The paper's (8), for fields that only react and pay a plain quadratic cost."""
        model, physics, notation = self.model, self.physics, self.notation
        varying = any(weight.has(TIME) for weight in model.reaction_weight)
        moving = any(velocity != 0 for velocity in physics.velocities)
        if self.inputs or not all(model.channels) or any(self.ends.free):
            return []
        if model.controls != ("reaction",) or model.running_cost != 0 or varying or moving:
            return []
        end, tau = (
            notation.symbol("T", notation.own("T")),
            notation.symbol("tau", notation.own(r"\tau")),
        )
        found = []
        for field, reaction in zip(model.fields, physics.reactions, strict=True):
            name, glyph = name_of(field), self.tex(field)
            first = self.initial_of(field)
            last = self.target_of(field)
            rate = notation.function(f"R_{name}", self.tex(reaction))(tau, *model.coordinates)
            gains = [
                total(
                    rf"\int_0^{{{self.tex(upto)}}}",
                    rate if reaction != 0 else 0,
                    rf"\, \mathrm{{d}}{self.tex(tau)}",
                    (tau, 0, upto),
                )
                for upto in (TIME, end)
            ]
            found.append(Statement(name, glyph, interpolant()(TIME, end, first, last, *gains)))
        return found

    def assumption(self, name: str) -> str:
        """The interpolant is optimal only if the reaction is independent of the state."""
        if name == "interpolant":
            return "R is a given function of time and place; otherwise this path is not optimal"
        if name in ("hamiltonian", "hjb") and self._omits_wall_term:
            return "H also has the term -Lambda m v.n on each wall that the velocity crosses"
        if name == "transversality" and any(self.terminal_on_walls.values()):
            return "the terminal cost also leaves a term on the walls, which the document shows"
        if name == "boundary" and any(side.is_odd for side in self.weak.sides):
            return "the physics is of odd order, so the state's conditions may be too many or few"
        if name == "costate" and not self.given_physics and self.weak.failure:
            return f"its wall conditions were not found: {self.weak.failure}"
        frozen = name == "costate" and self.given_physics
        return "v and R are given fields" if frozen else super().assumption(name)

    @cached_property
    def terminal_on_walls(self) -> dict[Side, Form]:
        """What varying the terminal cost leaves on each wall. An exact target is not varied."""
        cost = self.space.compact(self.model.terminal_cost or sp.S.Zero)
        varying = [
            field
            for index, field in enumerate(self.model.fields)
            if not self.exact or self.ends.is_free(index)
        ]
        sides = () if self.weak.failure else self.weak.sides
        return {side: side.left_by(cost, varying) for side in sides}

    def written_out(self, expr: sp.Expr) -> sp.Expr:
        """Keep δF/δφ, which needs no definition."""
        return self.space.compact(expr, keep=lambda label: label in self.slopes.values())

    @cached_property
    def _labelled(self) -> dict[sp.Expr, sp.Expr]:
        """A shared optimal flux keeps its label, because its formula is long."""
        flux = next((u for u in self.physics.fluxes if u != 0), None)
        if not (self.model.shared_flux and isinstance(flux, Named)):
            return {}
        return {flux: named(flux.label, self.optimal[flux])}

    @cached_property
    def _varied(self) -> sp.Expr:
        """H, with the inputs and a shared flux left in. They minimise it, so are not varied."""
        if not self._labelled:
            return self._least_by_channels
        return self.physics.unlabelled(substitute(self.pairing, self.optimal | self._labelled))

    def _rate(self, unknown: sp.Expr, value: sp.Expr) -> Statement:
        value = substitute(value, self.optimal_inputs)
        return Statement(name_of(unknown), rf"\partial_{{t}} {self.tex(unknown)}", value)

    @cached_property
    def _least_by_channels(self) -> sp.Expr:
        """The least value of `pairing` over the built-in controls."""
        physics = self.physics
        idle = [sp.S.Zero] * len(self.costates)
        terms = [physics.pairing(idle, idle), physics.cost_without_channels]
        for control, (weight, force) in self.channels.items():
            square = self.space.dot(force, force) if control in physics.fluxes else force**2
            terms.append(channel_hamiltonian()(0, 1, weight, 1) * square)
        return physics.unlabelled(sp.Add(*terms))

    @property
    def _omits_wall_term(self) -> bool:
        return any(
            velocity != 0 and (self.weak.balances[index][0] or not side.is_closed(index))
            for index, velocity in enumerate(self.physics.velocities)
            if not self.physics.carried[index]
            for side in self.weak.sides
        )

    def _from_walls(self, field: sp.Expr) -> sp.Expr:
        return sp.S.Zero if self.given_physics else self._steered(self.weak.from_walls(field))

    def _steered(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with the built-in controls at their optimal values."""
        values = dict(self.optimal)
        for flux in values.keys() & set(self.physics.fluxes):
            for axis, part in enumerate(flux.value.args):
                values[part] = self.space.along(values[flux], axis)
        steered = substitute(expr, values)
        return expr if steered == expr else self.space.compact(steered, keep=lambda _: True)

    def _box(self) -> tuple[Axis, ...]:
        """The domain's ends, as symbols if the problem does not state them."""
        box = []
        for axis, x in enumerate(self.model.coordinates):
            if self.ends.box is None:
                glyphs = (subscripted(self.tex(x), rf"\mathrm{{{side}}}") for side in SIDES)
                low, high = map(self.notation.symbol, (f"{x}_{side}" for side in SIDES), glyphs)
            else:
                low, high = (sp.sympify(end, strict=True) for end in self.ends.box[axis])
            box.append(Axis(low, high, self.model.is_periodic(axis)))
        return tuple(box)
