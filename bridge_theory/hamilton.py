"""Hamilton's equations of any model in one form, for the checks that evaluate them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, lru_cache

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import Operator, derivative, substitute
from bridge_theory.calculus.operators import (
    Differential,
    Dot,
    Named,
    is_vector,
)
from bridge_theory.checking import Claim, Outcome, Subject, check
from bridge_theory.derivation.lowering import FieldPhysics, physics_of
from bridge_theory.derivation.measures import Bodies
from bridge_theory.derivation.smoothed import Reduction
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.models import FieldModel, Model
from bridge_theory.models.auxiliary_structure import without_explicit_fields
from bridge_theory.models.symbols import name_of


class HamiltonEquations:
    """The very expressions that `derive` typesets, with their labels and operators.

    `variables` and `costates` are those of one cell or one body, and sums over bodies run over the
    `indices`. `right_sides(name)` lists scalars: one for each variable under "state" and "costate",
    one for each component under "control" and "velocity", and a total under "hamiltonian",
    "energy" and, if the model has one, "effective_potential". `idle(name)` has every input at zero,
    and `with_inputs_free(name)` has each input's variable in the place of its law.
    Under "gradient" there is the derivative of the total of H in each input, without that of s|a|.
    The inputs of a general model are free throughout, and its equations hold the `multipliers`,
    one for each of its constraints.
    With `smoothed`, they are those of a field model's smoothed particles.
    An explicit auxiliary field is written out, and the others stand with their multipliers.
    """

    def __init__(self, model: Model, smoothed: bool) -> None:
        model = without_explicit_fields(model) if isinstance(model, FieldModel) else model
        physics = physics_of(model)
        form = replace(physics.form(), seeks_laws=False)
        self.system = system = OptimalitySystem(physics, form)
        self.multipliers = tuple(each.multiplier for each in form.constraints)
        measure = system.measure
        self._field = physics if isinstance(physics, FieldPhysics) else None
        self.reduction = Reduction(self._field) if self._field and smoothed else None
        self.variables, self.costates = tuple(system.unknowns), system.costates
        self.stated_axes = {wall.axis for wall in getattr(model, "all_walls", ())}
        self.indices: tuple[sp.Symbol, ...] = ()
        if self.reduction:
            self.variables, self.costates = self.reduction.variables, self.reduction.costates
        elif isinstance(measure, Bodies):
            self.indices = (measure.i, measure.j, measure.k, measure.n)[: 4 if model.inputs else 2]
        self.right_sides, self.idle = cache(self._right_sides), cache(self._idle)
        self.with_inputs_free = cache(self._with_inputs_free)

    @property
    def inputs(self) -> list[sp.Expr]:
        """The variable of each input."""
        return [each.variable for each in self.system.form.controls if each.channel == "input"]

    @cached_property
    def final_slopes(self) -> list[sp.Expr]:
        """The derivatives of the model's Ψ + Σ ν c: by each variable, and then by each input."""
        measure, (density, outside) = self.system.measure, self.system.final_cost
        slopes = measure.vary(sp.S(density), self.variables)
        for each in self.system.form.controls:
            if each.channel == "input" and each.uniform:
                inside = measure.vary_uniform(sp.S(density), each.variable)
                slopes.append(inside + derivative(outside, each.variable))
            elif each.channel == "input":
                slopes += measure.vary(sp.S(density), [each.variable])
        return slopes

    def _with_inputs_free(self, name: str) -> list[sp.Expr]:
        return self.with_inputs(self.right_sides(name), lambda variable: variable)

    def _idle(self, name: str) -> list[sp.Expr]:
        return self.with_inputs(self.right_sides(name), lambda _: sp.S.Zero)

    def at_optimum(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with the law of each control that has one."""
        found = self.system.laws.at_optimum(expr)
        return (
            self._field.unlabelled(found) if self._field and self._field.named_mobilities else found
        )

    def with_inputs(
        self, exprs: list[sp.Expr], value: Callable[[sp.Expr], sp.Expr]
    ) -> list[sp.Expr]:
        """`exprs` with the `value` of each input in the place of it, or of its law."""
        names = set(map(name_of, self.inputs))
        if not names:
            return exprs
        labels = {x.label: a for a, x in self.system.laws.labels.items() if name_of(a) in names}
        laws = {
            x: value(labels[x.label]) for e in exprs for x in e.atoms(Named) if x.label in labels
        }
        laws |= self.system.measure.everywhere({a: value(a) for a in self.inputs})
        return [substitute(expr, laws) for expr in exprs]

    def _right_sides(self, name: str) -> list[sp.Expr]:
        system = self.system
        if self.reduction:
            return getattr(self.reduction, name)
        if name == "energy":
            return [system.form.energy]
        if name == "velocity":
            found = self._velocity()
        elif name == "gradient":
            found = list(map(system.laws.plain, system.laws.slopes.values()))
        else:
            found = [x.right for x in getattr(system, name)]
        if self._field and self._field.named_mobilities:
            found = list(map(self._field.unlabelled, found))
        if self._field and name == "hamiltonian":
            return list(map(system.measure.total, found))
        axes = range(len(system.space.coordinates))
        return sp.flatten(
            [[system.space.along(x, k) for k in axes] if is_vector(x) else [x] for x in found]
        )

    def _velocity(self) -> list[sp.Expr]:
        """v + u of the first field, if it has either. With m = cφ, mass moves at c times it."""
        physics = self._field
        assert physics is not None
        motion = (physics.speed or 1) * (physics.velocities[0] + physics.fluxes[0])
        motion = self.system.laws.at_optimum(self.system.laws.steered(motion))
        return [motion] if motion != 0 else []


hamilton_equations = lru_cache(maxsize=64)(HamiltonEquations)


@lru_cache(maxsize=64)
def misreading(model: Model) -> str:
    """How the dynamics that solvers and judges share differ from the typed model, or nothing."""
    system = hamilton_equations(model, False).system
    rates = system.dynamics
    unknowns, sides = [each.unknown for each in rates], [each.right for each in rates]
    claims = {"dynamics": Claim("dynamics", unknowns, sides, system.space.explicit)}
    found = check(Subject(system.model, None, claims, controls=system.controls), "dynamics")
    return found.reason if found.outcome is Outcome.FAILED else ""


def leaves_of(expr: sp.Basic) -> dict[sp.Expr, None]:
    """The symbols, unknowns and outermost operators of which `expr` is a plain function."""
    if isinstance(expr, Operator | AppliedUndef | sp.Symbol):
        return {expr: None}
    return {leaf: None for argument in expr.args for leaf in leaves_of(argument)}


@lru_cache(maxsize=4096)
def depth(expr: sp.Basic) -> int:
    """How deeply the differential operators in `expr` are nested."""
    inner = max(map(depth, expr.args), default=0)
    return inner + isinstance(expr, Differential)


@lru_cache(maxsize=1024)
def fluxes_whole(expr: sp.Expr, costates: tuple[sp.Expr, ...]) -> sp.Expr:
    """Write m ∇Λ·v as (m ∇Λ)·v, so that a staggered grid forms all of it where the flux is."""

    def moved(*factors: sp.Expr) -> sp.Expr:
        for dot in (x for x in factors if isinstance(x, Dot) and x.has(*costates)):
            return Dot(sp.Mul(*(x for x in factors if x != dot), dot.args[0]), dot.args[1])
        return sp.Mul(*factors)

    return expr.replace(sp.Mul, moved)
