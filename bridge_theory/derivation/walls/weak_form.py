"""The cost plus Σ Λ φ_t with every divergence moved onto Λ, and what that leaves on the walls."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, size, substitute
from bridge_theory.calculus.operators import (
    Differential,
    DomainIntegral,
    Dot,
    Nonlocal,
    Vector,
    WallIntegral,
    is_vector,
    named,
)
from bridge_theory.calculus.tidy import tidy
from bridge_theory.calculus.variation import ByParts, leaves
from bridge_theory.derivation.measures import Boundary, Steering
from bridge_theory.derivation.walls.axis import AxisConditions
from bridge_theory.derivation.walls.side import Product, Side
from bridge_theory.derivation.walls.traces import Terms
from bridge_theory.errors import InputError
from bridge_theory.latex.notation import subscripted
from bridge_theory.models.inputs import is_affine
from bridge_theory.models.symbols import name_of

if TYPE_CHECKING:
    from bridge_theory.derivation.lowering import FieldPhysics

_LONG_MULTIPLIER = 150  # Nodes. A longer one stands under a label.


class WeakForm(Boundary):
    """The boundary of a domain. `density` is the `cost`, plus J·∇Λ + Λ s for each field.

    `fields` has the auxiliary fields after the others, and each list below has an entry for each.
    An auxiliary equation counts as the rate of a field that nothing transports or controls.
    """

    def __init__(self, physics: "FieldPhysics", cost: sp.Expr) -> None:
        self.physics, self.space, self.model = physics, physics.space, physics.model
        self.inputs = [each.variable for each in self.model.inputs]
        derivatives = sp.Tuple(*cost.atoms(Differential))
        # The value of such an input on a wall is not free of cost.
        self.smooth = [each for each in self.inputs if derivatives.has(each) and len(each.args) > 1]
        self._labels: dict[sp.Expr, sp.Expr] = {}
        self.balances, idle = physics.balances, [sp.S.Zero] * len(physics.auxiliary)
        self.fields, equations = self.model.all_fields, [x.equation for x in physics.auxiliary]
        self.duals = (*physics.costates, *physics.measure.multipliers)
        self.rates, self.pushes = [*physics.rates, *equations], [*physics.fluxes, *idle]
        self.velocities, self.mobilities = (
            [*physics.velocities, *idle],
            [*physics.mobilities, *idle],
        )
        self.carried = [field in self.model.advected for field in self.fields]
        terms = [cost, physics.pairing_without_reactions]
        for costate, reaction, (fluxes, source) in zip(
            self.duals, [*physics.reactions, *equations], self.balances, strict=True
        ):
            terms.append(costate * (source if fluxes else reaction))
            terms += [-self.space.dot(flux, self.space.grad(g * costate)) for g, flux in fluxes]
        super().__init__(physics.tidied(sp.Add(*terms)))

    @cached_property
    def sides(self) -> list[Side]:
        """Every wall of the box. The axis of a round one is none."""
        axes = [k for k in range(len(self.model.coordinates)) if not self.model.is_periodic(k)]
        places = ((axis, end) for axis in axes for end in (0, 1))
        return [Side(self, *x) for x in places if not (x == (0, 0) and self.space.reaches_axis)]

    @cached_property
    def axis(self) -> AxisConditions | None:
        """What holds at r = 0, if a round domain reaches it."""
        return AxisConditions.of(self) if self.space.reaches_axis else None

    @cached_property
    def failure(self) -> str:  # type: ignore[override]
        """Why the costate's wall conditions cannot be found, or nothing."""
        try:
            for side in self.sides:
                _ = side.conditions
        except InputError as error:
            return str(error)
        return ""

    @cached_property
    def is_needed_inside(self) -> bool:  # type: ignore[override]
        """The variation of an integral that stands before a divergence feels the walls."""
        fluxes = sp.Tuple(*(flux for fluxes, _ in self.balances for _, flux in fluxes))
        return bool(self.sides) and fluxes.has(DomainIntegral)

    @property
    def outflow(self) -> sp.Expr:
        """−∮ Σ Λ J·n, over the walls that a flux crosses."""
        totals = (side.face.total(sp.Mul(*pair)) for side in self.sides for pair in side.outflow)
        return sp.Add(*totals)

    def interior(self, unknown: sp.Expr) -> sp.Expr:
        """A nonlocal term on a wall depends on the fields everywhere."""
        if not sp.Tuple(self.density, *(x.expr for x in self.model.all_walls)).has(Nonlocal):
            return sp.S.Zero
        spread = sp.Add(*(side.nonlocal_density for side in self.sides))
        return self.space.vary(spread, unknown, spread.atoms(WallIntegral))

    def force(self, control: sp.Expr) -> sp.Expr:
        """Through the walls' conditions and the fluxes that cross them."""
        walls = (side.force(control) for side in self.sides)
        return sp.Add(self.space.integral(self.interior(control)), *walls)

    def slope(self, parameter: sp.Expr, change: sp.Expr) -> sp.Expr:
        """Likewise."""
        return sp.Add(*(side.slope(parameter, change) for side in self.sides))

    def total_of(self, multiplier: sp.Expr) -> sp.Expr:
        """The integral of the equation that has this `multiplier`, by the divergence theorem."""
        inside = self.space.change(self.density, {multiplier: sp.S.One})
        walls = (side.inflow(self.duals.index(multiplier)) for side in self.sides)
        return sp.Add(self.space.integral(inside), *walls)

    def natural_conditions(self) -> list[tuple[str, sp.Expr, int, sp.Expr]]:
        """The coefficient of each of their traces."""
        return [(side.name, *each) for side in self._solved_sides for each in side.natural]

    def conditions(self) -> list[tuple[str, sp.Expr]]:
        """The costate's conditions."""
        walls = [(side.name, each) for side in self._solved_sides for each in side.conditions]
        axis = None if self.failure else self.axis
        return walls + ([(axis.name, each) for each in axis.costate] if axis else [])

    def hamiltonian(self, steer: Steering) -> list[tuple[str, sp.Expr]]:
        """What is carried through each wall, and what its own costates add."""
        found = ((side.name, side.hamiltonian(steer)) for side in self._solved_sides)
        return [(name, density) for name, density in found if density != 0]

    def costates(self) -> list[tuple[str, sp.Expr, sp.Expr]]:
        """Those that are not zero."""
        return [
            (f"{side.name}:{name_of(field)}", self.wall_costates[field], value)
            for side in self._solved_sides
            for field, value in side.wall_costates.items()
        ]

    def state_conditions(self) -> list[tuple[str, sp.Expr]]:
        """Those that are stated, and the defaults."""
        walls = [(side.name, each) for side in self.sides for each in side.state.conditions]
        return walls + ([(self.axis.name, each) for each in self.axis.state] if self.axis else [])

    def held(self) -> dict[sp.Expr, sp.Expr]:
        """Any control that has a value at each place may be given on a wall."""
        return {twin: control for control, twin in self.stand_ins.items()}

    @cached_property
    def stand_ins(self) -> dict[sp.Expr, sp.Expr]:
        """A second function for each control, for its value on a wall."""
        physics = self.physics
        pushes = (part for flux in physics.fluxes if flux != 0 for part in flux.value.args)
        return {
            control: sp.Function(f"{name_of(control)} on a wall", real=True)(*control.args)
            for control in (*self.inputs, *pushes, *filter(None, physics.sources))
        }

    def left_by(
        self,
        density: sp.Expr,
        varying: Sequence[sp.Expr],
        on_walls: Mapping[str, Sequence[Product]] | None = None,
    ) -> dict[str, Terms]:
        """Only a density that holds derivatives leaves any, unless it has terms `on_walls`."""
        found = {
            side.name: side.left_by(density, varying, (on_walls or {}).get(side.name, ()))
            for side in self._solved_sides
        }
        return {name: terms for name, terms in found.items() if terms}

    def total(self, wall: str, density: sp.Expr) -> sp.Expr:
        """The integral over the side of that name."""
        return next(side for side in self.sides if side.name == wall).face.total(density)

    def assumption(self, name: str) -> str:
        """The conditions are formal for physics of odd order, and may hold a given control."""
        if name in ("costate", "adjoint", "hamiltonian", "hjb") and self.failure:
            return f"its terms on the walls were not found: {self.failure}"
        if name not in ("boundary", "adjoint_boundary"):
            return ""
        needs = [
            f"{name_of(control)} is given on the wall {side.name}, and is not varied there"
            for side in self._solved_sides
            for control in side.held
        ]
        if any(side.state.is_odd for side in self.sides):
            needs.append(
                "the physics is of odd order, so the state's conditions may be too many or few"
            )
        needs += [
            f"the state's conditions on the wall {side.name} are more than its order takes, so "
            "they must agree with each other"
            for side in self.sides
            if side.state.is_overdetermined
        ]
        if self.axis and not self.axis.is_smooth:
            needs.append(self.axis.assumption)
        return "; ".join(needs)

    @cached_property
    def steps(self) -> dict[sp.Expr, list[ByParts]]:
        """The integrations by parts in the variation along each field and each input."""
        return {unknown: steps for unknown, (steps, _) in self._variations.items()}

    @property
    def multipliers(self) -> list[sp.Expr]:
        """The multipliers in `steps` that are long enough to stand under labels."""
        return list(self._labels.values()) if self.steps else []

    def variation(self, field: sp.Expr) -> sp.Expr:
        """δ/δφ of the integral of `density`, in terms of `multipliers`."""
        return self._variations[field][1] + self.interior(field)

    def transported(self, index: int, controlled: bool = True) -> sp.Expr:
        """m (v + u) of one field."""
        motion = self.velocities[index] + (self.pushes[index] if controlled else 0)
        return self.physics.unlabelled(self.mobilities[index] * motion)

    def flux(self, index: int, controlled: bool = True) -> sp.Expr:
        """J of one field."""
        diffusive = sp.Add(*(g * flux for g, flux in self.balances[index][0]))
        return self.space.merged(self.transported(index, controlled) - diffusive)

    @cached_property
    def wall_costates(self) -> dict[sp.Expr, sp.Expr]:
        """The function η that adjoins each field's equation on a wall, should that be needed."""
        physics = self.physics
        letter = physics.notation.letter("wall costate", r"\eta", r"\zeta")
        return {
            x: physics.measure.field(f"eta_{name_of(x)}", subscripted(letter, physics.tex(x)))
            for x in self.fields
        }

    @property
    def _solved_sides(self) -> list[Side]:
        return [] if self.failure else self.sides

    @cached_property
    def _variations(self) -> dict[sp.Expr, tuple[list[ByParts], sp.Expr]]:
        unknowns = (*self.fields, *self.inputs)
        return {each: self.space.by_parts(self.density, each, self._named) for each in unknowns}

    def _named(self, multiplier: sp.Expr) -> sp.Expr:
        """A long multiplier under a label, as a combination of the costate's derivatives."""
        space, axes = self.space, range(len(self.space.coordinates))
        if size(multiplier) < _LONG_MULTIPLIER:
            return multiplier
        if is_vector(multiplier):
            return Vector(*(self._named(space.along(multiplier, axis)) for axis in axes))
        if multiplier not in self._labels:
            value, costates = space.compact(multiplier, keep=lambda _: True), self.duals
            products = {
                dot: sp.Add(*(sp.Mul(*(space.along(v, axis) for v in dot.args)) for axis in axes))
                for dot in leaves(value)
                if isinstance(dot, Dot) and dot.has(*costates)
            }
            opened = substitute(value, products)
            slopes = {x: tidy(derivative(opened, x)) for x in leaves(opened) if x.has(*costates)}
            if is_affine([opened], slopes):
                value = substitute(opened, dict.fromkeys(slopes, sp.S.Zero))
                value += sp.Add(*(x * slope for x, slope in slopes.items()))
            letter = self.physics.notation.letter("long multiplier", "M", "Y")
            label = subscripted(letter, str(len(self._labels) + 1))
            self._labels[multiplier] = named(label, value)
        return self._labels[multiplier]
