"""The stated problem of fields: φ_t + ∇·(m (v + u)) = R + S."""

from collections.abc import Sequence
from functools import cached_property

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.operators import Convolve
from bridge_theory.checking.reference import graph
from bridge_theory.checking.reference.differentiation import gradient
from bridge_theory.checking.reference.graph import ZERO, Node
from bridge_theory.checking.reference.lowering import Lowering
from bridge_theory.checking.reference.points import Interval, Points
from bridge_theory.checking.reference.problem import Adjoined, Control, Problem
from bridge_theory.checking.reference.spaces import Box
from bridge_theory.models import FieldModel, StatedProblem
from bridge_theory.models.radius import inner_walls
from bridge_theory.models.symbols import name_of, real
from bridge_theory.models.walls import SIDES

# The ends of an axis that the problem does not state. Neither is 0 or 1, and x is positive.
_UNSTATED = (0.2, 1.5)
# The angles that each round geometry leaves out.
_ANGLES = {"cylindrical": 1, "spherical": 2}
# Points along each axis, by the dimension. Each has a jet of its own, so few are needed.
_COUNTS = {1: 7, 2: 3, 3: 2}
# The same for a model that switches from place to place, as under a mask.
_MASKED_COUNTS = {1: 31, 2: 9, 3: 3}
# Along a periodic axis a convolution needs an odd count, and three to tell left from right.
_PERIODIC_COUNT = 3
# Between walls it needs two.
_WALLED_COUNT = 2


class FieldProblem(Problem):
    """Fields in a box, on a few points or on the given `points`.

    `mobilities`, `velocities` (v), `fluxes` (u) and `reactions` (R) have an entry for each field.
    An advected field has no mobility, and the velocity of its carrier.
    """

    model: FieldModel

    def __init__(
        self, model: FieldModel, stated: StatedProblem | None, points: Points | None = None
    ) -> None:
        super().__init__(model, stated)
        self.lower = lower = self._lowering(points)
        self.state = [lower(field) for field in model.fields]
        self.costate = [self.like(field, f"Lambda_{field.detail}") for field in self.state]
        self.carried = [field in model.advected for field in model.fields]
        self.mobilities = [
            ZERO if is_carried else lower(mobility)
            for mobility, is_carried in zip(model.mobility, self.carried, strict=True)
        ]
        self.guards += [
            lower(x or sp.S.Zero) for x in (model.transport_energy, model.reaction_energy)
        ]
        self.velocities = self._velocities(gradient(self.guards[0], self.state))
        given = model.reaction or [sp.S.Zero] * len(self.state)
        self.reactions = [
            graph.tagged("reaction", [lower(typed), -slope])
            for typed, slope in zip(given, gradient(self.guards[1], self.state), strict=True)
        ]
        self.controls = []
        self.fluxes, self.sources = self._fluxes(), self._sources()
        self.controls += map(self._input, model.inputs)
        self.rates = [self._rate(index) for index in range(len(self.state))]
        self.terminal_cost = lower(model.terminal_cost or sp.S.Zero)
        self._adjoin_auxiliary_equations()

    def _adjoin_auxiliary_equations(self) -> None:
        model, lower = self.model, self.lower
        self.auxiliary = [lower(each.field) for each in model.auxiliary]
        self.equations = [lower(each.equation) for each in model.auxiliary]
        self.multipliers = [self.like(x, f"Lambda_{x.detail}") for x in self.auxiliary]
        self.guards += self.equations
        final = (lower(each.expr) for each in model.constraints if each.kind == "final")
        for field in self.needed_by([self.terminal_cost, *final]):
            multiplier = self.like(field, self.own(f"Lambda_{field.detail}_final"))
            self.final_multipliers[field] = multiplier
            self.terminal_cost += multiplier * self.determining(field)[0]

    @cached_property
    def cost(self) -> Node:
        """The density of the cost per unit time. That of a uniform input is shared out evenly."""
        volume = graph.integral(graph.ONE)
        costs = [x.cost / volume if x.is_uniform else x.cost for x in self.controls]
        return graph.add([self.running_cost, *costs])

    def adjoin(self, constraint: Adjoined) -> Node:
        """A single constraint is shared out evenly."""
        is_density = constraint.is_local or constraint.stated.kind == "total"
        term = super().adjoin(constraint)
        return term if is_density else term / graph.integral(graph.ONE)

    def coarsest(self) -> "FieldProblem":
        """The same problem with as few points on its walls as can be."""
        box = self.space.points.box
        count = len(self.space.points.rules[0]) if len(box) == 1 else 1
        return FieldProblem(self.model, self.stated, self._points(box, count))

    def transported(self, index: int) -> list[Node]:
        """m (v + u) of one field."""
        pairs = zip(self.velocities[index], self.fluxes[index], strict=True)
        return [self.mobilities[index] * (v + u) for v, u in pairs]

    def advection(self, index: int) -> Node:
        """(v + u)·∇φ of an advected field, and zero for any other."""
        if not self.carried[index]:
            return ZERO
        motion = [v + u for v, u in zip(self.velocities[index], self.fluxes[index], strict=True)]
        return graph.dot(motion, self.space.grad(self.state[index]))

    def _rate(self, index: int) -> Node:
        parts = zip(self.transported(index), self.space.axes[1:], strict=True)
        outflows = (graph.weighted_partial(*each, self.space.angles) for each in parts)
        moved = graph.add([*outflows, self.advection(index)])
        return self.reactions[index] + self.sources[index] - moved

    def _points(self, box: Sequence[Interval], count: int) -> Points:
        if not self.typed.has(Convolve):
            return Points(box, [count] * len(box))
        least = [_PERIODIC_COUNT if each.periodic else _WALLED_COUNT for each in box]
        return Points(box, [max(count, each) for each in least])

    def _lowering(self, points: Points | None) -> Lowering:
        model, bound = self.model, {}
        if points is None:
            ends = self.ends.box or [_UNSTATED] * len(model.coordinates)
            box = [
                Interval(float(a), float(b), model.is_periodic(k)) for k, (a, b) in enumerate(ends)
            ]
            box[0] = box[0]._replace(angles=_ANGLES.get(model.geometry, 0))
            if box[0].angles and self.ends.box is None and not inner_walls(model):
                box[0] = box[0]._replace(low=0.0)
            switches = [x.cond for each in self.typed.atoms(sp.Piecewise) for x in each.args]
            switches += self.typed.atoms(sp.Heaviside, sp.Max, sp.Min)
            is_masked = any(x.has(*model.coordinates) and not x.has(AppliedUndef) for x in switches)
            points = self._points(box, (_MASKED_COUNTS if is_masked else _COUNTS)[len(box)])
        if self.ends.box is None:
            for x, interval in zip(model.coordinates, points.box, strict=True):
                for side, end in zip(SIDES, interval, strict=False):
                    bound[real(self.own(f"{x.name}_{side}"))] = graph.constant(end)
        known = (*model.all_fields, *model.data, *(each.variable for each in model.inputs))
        return Lowering(
            Box(model.coordinates, points, self.calls - set(map(name_of, known))), bound
        )

    def _velocities(self, potentials: Sequence[Node]) -> list[list[Node]]:
        given, found = self.model.velocity or [sp.S.Zero] * len(self.state), []
        for typed, potential in zip(given, potentials, strict=True):
            parts = zip(self.lower.vector(typed), self.space.grad(potential), strict=True)
            found.append([graph.tagged("velocity", [v, -slope]) for v, slope in parts])
        return [found[0 if is_carried else k] for k, is_carried in enumerate(self.carried)]

    def _fluxes(self) -> list[list[Node]]:
        model, groups = self.model, dict[str, list[int]]()
        for index, (field, channels) in enumerate(zip(self.state, model.channels, strict=True)):
            if "flux" in channels:
                name = "u" if model.shared_flux else f"u_{field.detail}"
                groups.setdefault(name, []).append(index)
        found = [[ZERO] * self.space.dimension for _ in self.state]
        for name, members in groups.items():
            parts = [self._free(f"{name}_{x.name}") for x in model.coordinates]
            weight = self.gamma["flux"] * graph.add(self.mobilities[k] for k in members)
            self.controls.append(Control(name, "flux", parts, [weight] * len(parts)))
            for index in members:
                found[index] = parts
        return found

    def _sources(self) -> list[Node]:
        found = [ZERO] * len(self.state)
        for index, field in enumerate(self.state):
            if "reaction" in self.model.channels[index]:
                name = f"S_{field.detail}"
                found[index] = self._free(name)
                weight = self.gamma["reaction"] * self.lower(self.model.reaction_weight[index])
                self.controls.append(Control(name, "reaction", [found[index]], [weight]))
        return found

    def _free(self, name: str) -> Node:
        return graph.leaf(self.own(name), self.space.axes)
