"""Hamilton's equations of any model in one form, for the checks that evaluate them."""

from functools import cache, lru_cache

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import Operator, substitute
from bridge_theory.calculus.operators import Div, Dot, Grad, Laplacian, Named, Partial, is_vector
from bridge_theory.calculus.tidy import tidy
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.particles import ParticleSystem
from bridge_theory.derivation.smoothed import Reduction
from bridge_theory.deriving import derive
from bridge_theory.models import Model
from bridge_theory.models.symbols import TIME


class HamiltonEquations:
    """The very expressions that `derive` typesets, with their labels and operators.

    `variables` and `costates` are those of one cell or one body, and sums over bodies run over the
    `indices`. `right_sides(name)` lists scalars: one for each variable under "state" and "costate",
    one for each component under "control" and "velocity", and a total under "hamiltonian",
    "energy" and, if the model has one, "effective_potential". `idle(name)` has every input at zero.
    With `smoothed`, they are those of a field model's smoothed particles.
    """

    def __init__(self, model: Model, smoothed: bool) -> None:
        self.system = system = derive(model)._system
        self.reduction = Reduction(system) if isinstance(system, FieldSystem) and smoothed else None
        self.variables, self.costates = tuple(model.coordinates), system.costates
        self.stated_axes = {wall.axis for wall in getattr(model, "walls", ())}
        self.indices: tuple[sp.Symbol, ...] = ()
        if self.reduction:
            self.variables, self.costates = self.reduction.variables, self.reduction.costates
        elif isinstance(system, FieldSystem):
            self.variables = system.model.fields
        elif isinstance(system, ParticleSystem):
            self.variables = tuple(system.variables)
            self.indices = (system.i, system.j, system.k, system.n)[: 4 if model.inputs else 2]
        self.right_sides, self.idle = cache(self._right_sides), cache(self._idle)

    def _idle(self, name: str) -> list[sp.Expr]:
        system, exprs = self.system, self.right_sides(name)
        inputs = getattr(system, "input_variables", [each.variable for each in system.inputs])
        labels = set(map(system.tex, inputs))
        if isinstance(system, ParticleSystem):
            labels |= {system.tex(substitute(a, {system.i: system.j})) for a in inputs}
        laws = {x for e in exprs for x in e.atoms(Named) if x.label in labels}
        return [substitute(e, dict.fromkeys(laws, sp.S.Zero)) for e in exprs] if laws else exprs

    def _right_sides(self, name: str) -> list[sp.Expr]:
        system = self.system
        if self.reduction:
            return getattr(self.reduction, name)
        if name == "energy":
            return [self._energy()]
        found = self._velocity() if name == "velocity" else [x.right for x in getattr(system, name)]
        if isinstance(system, FieldSystem) and name == "hamiltonian":
            return list(map(system.physics.integral, found))
        axes = range(len(system.space.coordinates))
        return sp.flatten(
            [[system.space.along(x, k) for k in axes] if is_vector(x) else [x] for x in found]
        )

    def _velocity(self) -> list[sp.Expr]:
        """v + u of the first field, if it has either. With m = cφ, mass moves at c times it."""
        system = self.system
        assert isinstance(system, FieldSystem)
        physics, model = system.physics, system.model
        speed = tidy(system.space.explicit(model.mobility[0]) / model.fields[0])
        speed = sp.S.One if speed.has(TIME, *model.coordinates) else speed
        motion = system.at_optimum(speed * (physics.velocities[0] + physics.fluxes[0]))
        return [motion] if motion != 0 else []

    def _energy(self) -> sp.Expr:
        system = self.system
        if isinstance(system, FieldSystem):
            parts = (system.model.transport_energy, system.model.reaction_energy)
            return system.physics.integral(system.space.compact(sp.Add(*filter(None, parts))))
        if isinstance(system, ParticleSystem):
            alone, pair = map(
                system.on_bodies, (system.model.self_energy(), system.model.pair_energy)
            )
            return system.summed(system.i, alone + system.over_others(pair))
        return system.model.potential or sp.S.Zero  # type: ignore[attr-defined]


hamilton_equations = lru_cache(maxsize=64)(HamiltonEquations)


def leaves_of(expr: sp.Basic) -> dict[sp.Expr, None]:
    """The symbols, unknowns and outermost operators of which `expr` is a plain function."""
    if isinstance(expr, Operator | AppliedUndef | sp.Symbol):
        return {expr: None}
    return {leaf: None for argument in expr.args for leaf in leaves_of(argument)}


@lru_cache(maxsize=4096)
def depth(expr: sp.Basic) -> int:
    """How deeply the differential operators in `expr` are nested."""
    inner = max(map(depth, expr.args), default=0)
    return inner + isinstance(expr, Partial | Grad | Div | Laplacian)


@lru_cache(maxsize=1024)
def fluxes_whole(expr: sp.Expr, costates: tuple[sp.Expr, ...]) -> sp.Expr:
    """Write m ∇Λ·v as (m ∇Λ)·v, so that a staggered grid forms all of it where the flux is."""

    def moved(*factors: sp.Expr) -> sp.Expr:
        for dot in (x for x in factors if isinstance(x, Dot) and x.has(*costates)):
            return Dot(sp.Mul(*(x for x in factors if x != dot), dot.args[0]), dot.args[1])
        return sp.Mul(*factors)

    return expr.replace(sp.Mul, moved)
