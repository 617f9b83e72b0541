"""Hamilton's equations of any model in one form, for the checks that evaluate them."""

from functools import cache, lru_cache

import sympy as sp

from bridge_theory.calculus.operators import is_vector
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.particles import ParticleSystem
from bridge_theory.derivation.smoothed import Reduction
from bridge_theory.deriving import derive
from bridge_theory.models import Model


class HamiltonEquations:
    """The very expressions that `derive` typesets, with their labels and operators.

    `variables` and `costates` are those of one body or one cell. `right_sides(name)` lists scalars:
    one for each variable under "state" and "costate", one for each component under "control", and
    a total under "hamiltonian", "energy" and, if the model has one, "effective_potential".
    With `smoothed`, they are those of a field model's smoothed particles.
    """

    def __init__(self, model: Model, smoothed: bool) -> None:
        self.system = system = derive(model)._system
        self.reduction = Reduction(system) if isinstance(system, FieldSystem) and smoothed else None
        self.variables, self.costates = tuple(model.coordinates), system.costates
        self.partners: tuple[sp.Expr, ...] = ()
        if self.reduction:
            self.variables, self.costates = self.reduction.variables, self.reduction.costates
        elif isinstance(system, FieldSystem):
            self.variables = system.model.fields
        elif isinstance(system, ParticleSystem):
            self.variables = tuple(system.variables)
            self.partners = tuple(x.func(system.j) for x in self.variables + self.costates)
        self.right_sides = cache(self._right_sides)

    def _right_sides(self, name: str) -> list[sp.Expr]:
        system = self.system
        if self.reduction:
            return getattr(self.reduction, name)
        if name == "energy":
            return [self._energy()]
        found = [statement.right for statement in getattr(system, name)]
        if isinstance(system, FieldSystem) and name == "hamiltonian":
            return list(map(system.physics.integral, found))
        axes = range(len(system.space.coordinates))
        return sp.flatten(
            [[system.space.along(x, k) for k in axes] if is_vector(x) else [x] for x in found]
        )

    def _energy(self) -> sp.Expr:
        system = self.system
        if isinstance(system, FieldSystem):
            parts = (system.model.transport_energy, system.model.reaction_energy)
            return system.physics.integral(system.space.compact(sp.Add(*filter(None, parts))))
        if isinstance(system, ParticleSystem):
            alone, pair = map(system.on_bodies, (system.model.energy, system.model.pair_energy))
            return system.summed(system.i, alone + system.summed(system.j, pair))
        return system.model.potential or sp.S.Zero  # type: ignore[attr-defined]


hamilton_equations = lru_cache(maxsize=64)(HamiltonEquations)
