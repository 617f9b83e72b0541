"""A field problem on Gauss points, with the weak form of its rates and its walls' conditions."""

import functools
from collections.abc import Sequence
from functools import cached_property

from bridge_theory.checking.analyses.pontryagin import Pontryagin
from bridge_theory.checking.reference import (
    ZERO,
    Node,
    Points,
    graph,
    replaced,
    tangent,
)
from bridge_theory.checking.reference.fields import FieldProblem
from bridge_theory.checking.reference.graph import Side
from bridge_theory.checking.walls.lagrangian import Lagrangian

# By the dimension, the points along an axis of the coarse and of the fine quadrature.
_POINTS = {1: (25, 41), 2: (11, 17), 3: (5, 7)}

Conditions = Sequence[tuple[Side, Node]]


class WeakForm:
    """A field problem on Gauss points, with the weak form of its rates."""

    def __init__(self, principle: Pontryagin, level: int) -> None:
        coarse = principle.problem
        assert isinstance(coarse, FieldProblem)
        box = coarse.space.points.box
        self.points = Points(box, [_POINTS[len(box)][level]] * len(box), gauss=True)
        self.problem = FieldProblem(coarse.model, coarse.stated, self.points)
        self.principle, self.lagrangian = Pontryagin(self.problem), Lagrangian(self.problem)
        self.idle = dict.fromkeys(self.lagrangian.local_controls, ZERO)

    @cached_property
    def conditions(self) -> Conditions:
        """What the state and the controls must meet."""
        return [(wall.side, x) for wall in self.lagrangian.walls for x in wall.state.conditions]

    @cached_property
    def passive_conditions(self) -> Conditions:
        """What the state must meet if no control acts beside the walls."""
        return [(side, replaced([x], self.idle)[0]) for side, x in self.conditions]

    @cached_property
    def power(self) -> Node:
        """∫ Λ·rates in its weak form, with the flux that crosses each wall."""
        terms = [self._linear_part(self.lagrangian.density)]
        for wall in self.lagrangian.walls:
            for k, costate in enumerate(self.problem.costate):
                if not wall.state.closed[k]:
                    flux = wall.state.flux(k) * wall.side.sign
                    terms.append(-graph.integral(costate * flux, wall.side))
        return graph.add(terms)

    @cached_property
    def strong_power(self) -> Node:
        """The same with only the transport integrated by parts, for a state that fits the walls."""
        problem = self.problem
        terms = [self._linear_part(self.lagrangian.hamiltonian)]
        for wall in self.lagrangian.walls:
            for k, costate in enumerate(problem.costate):
                moved = costate * problem.transported(k)[wall.side.axis - 1] * wall.side.sign
                terms.append(-graph.integral(replaced([moved], self.idle)[0], wall.side))
        return graph.add(terms)

    def perturbed(self, conditions: Conditions) -> tuple[dict[Node, Node], Conditions]:
        """A change of each field and control, and what the changes must meet."""
        changes = {x: graph.leaf(("change", x.detail), x.axes) for x in self.lagrangian.unknowns}
        return changes, [(side, tangent([x], changes)[0]) for side, x in conditions]

    def _linear_part(self, density: Node) -> Node:
        """The integral of the terms that hold the costate."""
        return graph.integral(tangent([density], {x: x for x in self.problem.costate})[0])


@functools.lru_cache(maxsize=2)
def weak_form(principle: Pontryagin, level: int) -> WeakForm:
    """The coarse or the fine quadrature, which the checks of one derivation share."""
    return WeakForm(principle, level)
