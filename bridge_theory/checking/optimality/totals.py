"""The derivative of a field problem's Lagrangian by a parameter or by a uniform input.

It is an integral over the domain plus one over each wall. On a few points two such sums agree only
if they were integrated by parts alike. Where they were not, their difference is a divergence, which
is moved to the walls.
"""

from collections.abc import Mapping, Sequence

from bridge_theory.checking.optimality.comparison import Defect, difference
from bridge_theory.checking.optimality.examination import Examination
from bridge_theory.checking.optimality.forms import (
    Lower,
)
from bridge_theory.checking.reference import ONE, ZERO, Node, Sample, UndecidedError, graph, tangent
from bridge_theory.checking.reference.differentiation import variation
from bridge_theory.checking.reference.graph import Op
from bridge_theory.checking.walls.fitting import TOLERANCE


def slope(exam: Examination, changes: Mapping[Node, Node]) -> Node:
    """The first-order change of the Lagrangian."""
    assert exam.lagrangian is not None
    walls = (graph.integral(wall.density, wall.side) for wall in exam.walls)
    return tangent([graph.add([graph.integral(exam.lagrangian.density), *walls])], changes)[0]


def samples_for(exam: Examination, nodes: Sequence[Node], is_optimal: bool) -> list[Sample]:
    """Samples for `nodes`, which fit the walls if the nodes have any part there."""
    if not _on_walls(nodes):
        return [exam.optimal_sample if is_optimal else exam.sample]
    return fitting_samples(exam, is_optimal)


def fitting_samples(exam: Examination, is_optimal: bool) -> list[Sample]:
    """Samples that fit the walls. They have the η that the claimed conditions are written with."""
    if "adjoint_boundary" in exam.claims and any(wall.costates for wall in exam.walls):
        exam.rests_on("adjoint_boundary")
    return exam.fitted(is_optimal)


def total_defect(
    exam: Examination, name: str, lower: Lower, expected: Node, is_optimal: bool
) -> Defect:
    """The defect of the one total that `lower` makes of a result."""

    def defect(total: Node) -> Defect:
        return exam.defect(name, [total], samples_for(exam, [claimed, total], is_optimal), lower)

    (claimed,) = lower(exam.problem, exam.claims[name].compact)
    found = defect(expected)
    if found.value <= TOLERANCE:
        return found
    inside = [_interior(each) for each in (claimed, expected)]
    invariants = [_invariants(exam, each) for each in inside]
    sample = exam.optimal_sample if is_optimal else exam.sample
    if difference(inside[:1], inside[1:], sample).value <= TOLERANCE:
        return found  # The walls' part is wrong.
    if difference(invariants[0], invariants[1], sample).value > TOLERANCE:
        return found  # The interior is.
    excess = inside[0] - inside[1]
    found = defect(expected + excess - _through_walls(exam, excess))
    if found.value > TOLERANCE:
        raise UndecidedError("it is integrated by parts in a way that the check cannot follow")
    return found


def _on_walls(nodes: Sequence[Node]) -> list[Node]:
    return [
        x
        for x in graph.ordered(nodes)
        if (x.op is Op.INTEGRAL and x.detail) or (x.op is Op.CONVOLVE and x.detail[0])
    ]


def _interior(total: Node) -> Node:
    return graph.replaced([total], dict.fromkeys(_on_walls([total]), ZERO))[0]


def _invariants(exam: Examination, total: Node) -> list[Node]:
    """What no integration by parts changes: the variation in Λ, and the value at Λ = 0."""
    costate = exam.problem.costate
    at_rest = graph.replaced([total], dict.fromkeys(costate, ZERO))
    return [*variation([(ONE, total)], costate).slopes, *at_rest]


def _through_walls(exam: Examination, total: Node) -> Node:
    """The flux through the walls, for the integral of a divergence that is linear in Λ."""
    costate, terms = exam.problem.costate, []
    fluxes = variation([(ONE / graph.integral(ONE), total)], costate).fluxes
    for side in (wall.side for wall in exam.walls):
        pairs = fluxes.get(side.axis, [])
        parts = tangent([operand for _, operand in pairs], {each: each for each in costate})
        terms.append(
            graph.integral(graph.dot([weight for weight, _ in pairs], parts), side) * side.sign
        )
    return graph.add(terms)
