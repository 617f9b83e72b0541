"""The engine: Pontryagin's minimum principle for any `Form`.

The Lagrangian is the cost plus ∫ ⟨p·(f − dq/dt)⟩ dt. With h = ℓ + Σ w|c|²/2 + p·f, its first
variation gives the reduced gradient δ⟨h⟩/δc and the adjoint equation dp/dt = −δ⟨h⟩/δq. The
Hamiltonian is the least value of ⟨h⟩ over the controls.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import sympy as sp

from bridge_theory.calculus.tidy import spread, tidy
from bridge_theory.derivation import caveats
from bridge_theory.derivation.auxiliary import AuxiliaryEquations
from bridge_theory.derivation.controls import ControlLaws, squared
from bridge_theory.derivation.form import GradientFlow
from bridge_theory.derivation.lowering import FieldPhysics, physics_of
from bridge_theory.derivation.measures import Boundary, Split
from bridge_theory.derivation.posed import PosedProblem
from bridge_theory.derivation.results import Results, Statement
from bridge_theory.derivation.value import ValueFunction
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, Model, StatedProblem
from bridge_theory.models.auxiliary_structure import without_explicit_fields
from bridge_theory.models.generality import general_features, kinked_inputs
from bridge_theory.models.symbols import GAMMA_U, name_of, real


class OptimalitySystem(PosedProblem, Results):
    """The necessary conditions for the optimal control of a `form`, which `physics` lowers to.

    `dynamics`, `adjoint`, `gradient` and `adjoint_boundary` hold for any control. The other
    equations have the optimal one put in. Between walls, `model` has a formula in place of each
    auxiliary field that the `typed_model` gives explicitly.
    """

    NAMES = (
        *("hamiltonian", "control", "state", "costate", "terminal", "hjb", "transversality"),
        *("boundary", "effective_potential", "dynamics", "adjoint", "gradient"),
        *("adjoint_boundary", "wall_hamiltonian", "wall_costate", "cole_hopf", "state_boundary"),
        *AuxiliaryEquations.NAMES,
    )
    SINGLE = ("hamiltonian", "hjb", "effective_potential", "cole_hopf")

    @classmethod
    def of(
        cls, model: Model, stated: StatedProblem | None = None, given_physics: bool = False
    ) -> "OptimalitySystem":
        """The system of a model. With `given_physics`, v and R are not varied with the fields."""
        model = typed = _without_zero_weights(model, stated)
        if isinstance(model, FieldModel) and model.auxiliary:
            if given_physics:
                raise InputError(
                    "auxiliary: the paper's given physics does not cover auxiliary fields. Leave "
                    "the option out."
                )
            if not all(map(model.is_periodic, range(len(model.coordinates)))):
                model = without_explicit_fields(model)
        physics = physics_of(model, stated)
        if not given_physics:
            return cls(physics, physics.form(), typed)
        if not isinstance(physics, FieldPhysics):
            raise InputError(
                "given physics is a reading of field models only. Leave the option out."
            )
        if features := general_features(model, stated):
            raise InputError(
                f"{features[0].key}: the paper's given physics does not cover {features[0].what}. "
                "Leave the option out."
            )
        return cls(physics, replace(physics.form(), given=tuple(physics.labels)))

    # The first variation, for any control.

    @cached_property
    def integrand(self) -> Split:
        """h."""
        density = self.running_cost + self.control_cost.density + self.form.pairing
        return Split(density, self.control_cost.outside + self.adjoined("path").outside)

    @cached_property
    def edge(self) -> Boundary:
        """The walls, if the measure has any."""
        cost = self.running_cost + self.control_cost.density
        return self.measure.boundary(cost, self.form.pairing)

    @cached_property
    def laws(self) -> ControlLaws:
        """The slope of ⟨h⟩ in each control, and where that is least."""
        driven = self.running_cost + self.form.pairing
        if self.varied_walls.is_needed_inside:
            driven = self.measure.boundary(self.running_cost, self.form.pairing).density
        outside = self.adjoined("path").outside
        values = self.stated_values if self.is_general else None
        return ControlLaws(
            self.form, Split(driven, outside), self.edge, values, kinked_inputs(self.model)
        )

    @cached_property
    def solves(self) -> AuxiliaryEquations:
        """The linear equations that hold at each instant, if there are any."""
        return AuxiliaryEquations(self)

    def slopes(self, density: sp.Expr, fields: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The variation of h along `fields` in the interior, for h with this `density`."""
        return [-rate for rate in self._costate_rates(density, fields)]

    @cached_property
    def dynamics(self) -> list[Statement]:
        """dq/dt = f."""
        return self._rates(self.unknowns, self.form.rates)

    @cached_property
    def adjoint(self) -> list[Statement]:
        """dp/dt = −δ⟨h⟩/δq."""
        rates = self._costate_rates(self.integrand.density, self.unknowns)
        return self._rates(self.costates, [self.laws.plain(rate) for rate in rates])

    @cached_property
    def gradient(self) -> list[Statement]:
        """The derivative of the cost in each control: δ⟨h⟩/δc."""
        cost, found = self.own(r"\mathcal{C}"), []
        for each in self.form.controls:
            left = rf"\frac{{\delta {cost}}}{{\delta {self.tex(each.variable)}}}"
            found.append(Statement(each.name, left, self.laws.plain(self.laws.gradient(each))))
        return found

    @cached_property
    def state_boundary(self) -> list[Statement]:
        """What vanishes on each wall for the state. `unknown` names the wall."""
        return [Statement(wall, "", x) for wall, x in self.edge.state_conditions()]

    @cached_property
    def adjoint_boundary(self) -> list[Statement]:
        """What vanishes on each wall for the costate. `unknown` names the wall."""
        return [
            Statement(wall, "", self.laws.plain(x)) for wall, x in self.varied_walls.conditions()
        ]

    @cached_property
    def terminal(self) -> list[Statement]:
        """p(T) = δ⟨Ψ⟩/δq, for the model's own terminal cost."""
        # A final constraint on an auxiliary field shares that field's final multiplier.
        is_shared = self.adjoined("final").density.has(*self.form.solved_for)
        if self.form.terminal_cost is None or is_shared or self.solves.obstacle:
            return []
        return self._at_the_end(self._final_slopes(self.terminal_cost))

    @cached_property
    def transversality(self) -> list[Statement]:
        """The final costate: the slope of the whole cost at the end, or a free multiplier ν."""
        if self.solves.obstacle:
            return []
        slopes = self._final_slopes(self.final_cost.density)
        return self._at_the_end(
            [
                self.words.multiplier_of(unknown)
                if self.is_held(index)
                else slope + self.terminal_weights[index] * self.miss(index)
                for index, (unknown, slope) in enumerate(zip(self.unknowns, slopes, strict=True))
            ]
        )

    # The optimum.

    @cached_property
    def control(self) -> list[Statement]:
        """The law of each control that has one in closed form."""
        return [
            Statement(each.name, self.tex(each.variable), self.laws.plain(law))
            for each, law in self.laws.formulas.items()
        ]

    @cached_property
    def least(self) -> Split:
        """The least value of ⟨h⟩, but for the walls' terms."""
        density = self.laws.minimised(self.integrand.density, self.form.controls)
        return Split(*map(self.laws.at_optimum, (density, self.integrand.outside)))

    @cached_property
    def hamiltonian(self) -> list[Statement]:
        """H. For a field it is a density, to whose integral `wall_hamiltonian` adds."""
        return [
            Statement("H", self.own(self.measure.entry_letter), self.measure.as_entry(self.least))
        ]

    @cached_property
    def wall_hamiltonian(self) -> list[Statement]:
        """The density of H on each wall that has one."""
        terms, letter = (
            self.varied_walls.hamiltonian(self.laws.steered),
            self.own("H", r"\mathrm{wall}"),
        )
        return [Statement(wall, letter, self.laws.at_optimum(density)) for wall, density in terms]

    @cached_property
    def whole_hamiltonian(self) -> Split:
        """H, with the walls' terms."""
        walls = (self.edge.total(each.unknown, each.right) for each in self.wall_hamiltonian)
        return Split(self.least.density, sp.Add(self.least.outside, *walls))

    @cached_property
    def state(self) -> list[Statement]:
        """dq/dt = δH/δp."""
        rates = self.measure.vary(self._partly_minimised, self.costates)
        return self._rates(self.unknowns, [self.laws.at_optimum(rate) for rate in rates])

    @cached_property
    def costate(self) -> list[Statement]:
        """dp/dt = −δH/δq."""
        rates = self._costate_rates(self._partly_minimised, self.unknowns)
        return self._rates(self.costates, [self.laws.at_optimum(rate) for rate in rates])

    @cached_property
    def boundary(self) -> list[Statement]:
        """`adjoint_boundary` at the optimum."""
        conditions = self.varied_walls.conditions()
        return [Statement(wall, "", self.laws.at_optimum(x)) for wall, x in conditions]

    @cached_property
    def wall_costate(self) -> list[Statement]:
        """The multiplier of each field's equation on a wall, where that is needed."""
        return [
            Statement(name, self.tex(eta), self.laws.at_optimum(value))
            for name, eta, value in self.varied_walls.costates()
        ]

    @cached_property
    def value(self) -> ValueFunction:
        """The least cost to go."""
        return ValueFunction(self)

    @property
    def hjb(self) -> list[Statement]:
        """The Hamilton-Jacobi-Bellman equation."""
        return self.value.hjb

    @property
    def cole_hopf(self) -> list[Statement]:
        """The linear equation that it becomes for the desirability, under noise."""
        return self.value.cole_hopf

    @cached_property
    def flow(self) -> GradientFlow | str:
        """The passive motion as a gradient flow, or why it is none."""
        if any(each.kind != "final" for each in self.form.constraints):
            return "a constraint adds the force of its multiplier"
        return self.form.flow()

    @cached_property
    def effective_potential(self) -> list[Statement]:
        """V with d²q/dt² = −∇V: minus the Lagrangian at rest over γ, with dU/dt taken out."""
        if isinstance(flow := self.flow, str):
            return []
        square = sp.Add(*(squared(part, self.space) for part in flow.drift))
        return [Statement("V_eff", self.own("V", r"\mathrm{eff}"), self.potential_of(square, flow))]

    def potential_of(self, square: sp.Expr, flow: GradientFlow) -> sp.Expr:
        """V_eff, from the `square` of the drift."""
        kinetic = spread(sp.S.Half, flow.total(square))
        return flow.rate - kinetic - flow.total(flow.cost) / GAMMA_U

    def slope(self, parameter: sp.Expr, change: sp.Expr = sp.S.One) -> Split:
        """∂H/∂θ, or for data the change of H under their `change`.

        The controls minimise H, so they are held fixed, unless θ moves their bounds.
        """
        density, outside = (
            self.space.change(part, {parameter: change})
            for part in (self.edge.density, self.integrand.outside)
        )
        pressed = self.laws.through_bounds(parameter)
        outside += self.edge.slope(parameter, change) + pressed.outside
        return Split(*map(self.laws.at_optimum, (density + pressed.density, outside)))

    # How the results are given.

    def unshortened(self, name: str) -> list[Statement]:
        """The equation `name`, as it was derived."""
        return getattr(self.solves if name in self.solves.NAMES else self, name)

    def statements(self, name: str) -> list[Statement]:
        """Terms cancel in the state and costate equations, where they can."""
        found = self.unshortened(name)
        if name not in ("state", "costate") or self.given_physics or self.laws.names_a_channel:
            return found
        if name not in self._shortened:
            shorter = [each._replace(right=self.measure.shortest(each.right)) for each in found]
            self._shortened[name] = shorter
        return self._shortened[name]

    def assumption(self, name: str) -> str:
        return caveats.assumption(self, name)

    def conditions(self, name: str) -> list[sp.Basic]:
        return caveats.conditions(self, name)

    def omission(self, name: str) -> str:
        return caveats.omission(self, name)

    @cached_property
    def final_wall_terms(self) -> dict[str, Any]:
        """What varying the terminal cost leaves on each wall. An exact target is not varied."""
        varying = [x for index, x in enumerate(self.unknowns) if not self.is_held(index)]
        if self.solves.final:
            return self.solves.left_at_the_end(varying)
        return self.edge.left_by(self.final_cost.density, varying)

    @property
    def varied_walls(self) -> Boundary:
        """Given physics has no equation that the walls' terms would belong to."""
        return Boundary(self.integrand.density) if self.given_physics else self.edge

    @cached_property
    def _shortened(self) -> dict[str, list[Statement]]:
        return {}

    @cached_property
    def _partly_minimised(self) -> sp.Expr:
        """h with the labelled controls left free. They minimise it, so they need not be varied."""
        unlabelled = [each for each in self.form.controls if not each.labelled]
        return self.laws.minimised(self.integrand.density, unlabelled)

    def _costate_rates(self, density: sp.Expr, fields: Sequence[sp.Expr]) -> list[sp.Expr]:
        if self.varied_walls.is_needed_inside:
            density = self.edge.density
        slopes = self.measure.vary(-density, fields, self.form.given or ())
        return [x - self.varied_walls.interior(q) for x, q in zip(slopes, fields, strict=True)]

    def _final_slopes(self, density: sp.Expr) -> list[sp.Expr]:
        return list(map(tidy, self.measure.vary(sp.S(density), self.unknowns)))

    def _rates(self, unknowns: Sequence[sp.Expr], rates: Sequence[sp.Expr]) -> list[Statement]:
        return [
            Statement(name_of(unknown), self.measure.rate_label(self.tex(unknown)), rate)
            for unknown, rate in zip(unknowns, rates, strict=True)
        ]

    def _at_the_end(self, values: Sequence[sp.Expr]) -> list[Statement]:
        return [
            Statement(name_of(costate), f"{self.tex(costate)}({self.own('T')})", value)
            for costate, value in zip(self.costates, values, strict=True)
        ]


def _without_zero_weights(model: Model, stated: StatedProblem | None) -> Model:
    """A weight that is zero at the stated parameters is taken as zero, so nothing divides by it."""
    values = {real(name): x for name, x in (stated.parameters if stated else {}).items()}
    inputs = tuple(
        replace(each, weight=sp.S.Zero) if sp.S(each.weight.xreplace(values)).is_zero else each
        for each in model.inputs
    )
    return model if inputs == model.inputs else replace(model, inputs=inputs)
