"""The derivative of a field problem's Lagrangian by a parameter or by a uniform input.

It is an integral over the domain plus one over each wall. On a few points two such sums agree only
if they were integrated by parts alike, so the derivative is given in each of the usual ways.
"""

from collections.abc import Callable, Mapping, Sequence

from bridge_theory.checking.optimality.comparison import Defect, difference
from bridge_theory.checking.optimality.examination import Examination, Lower
from bridge_theory.checking.reference import ONE, ZERO, Node, Sample, UndecidedError, graph, tangent
from bridge_theory.checking.reference.differentiation import variation
from bridge_theory.checking.reference.graph import Op
from bridge_theory.checking.walls.fitting import TOLERANCE


def slopes(exam: Examination, changes: Mapping[Node, Node]) -> list[Node]:
    """The change of the Lagrangian, from its weak form and then from its strong one."""
    lagrangian, problem = exam.lagrangian, exam.problem
    assert lagrangian is not None
    weak, strong = [graph.integral(lagrangian.density)], [graph.integral(exam.integrand)]
    for wall in lagrangian.walls:
        fluxes = [wall.state.flux(k) * wall.side.sign for k in wall.state.indices]
        weak.append(graph.integral(wall.density, wall.side))
        strong.append(graph.integral(wall.density + graph.dot(problem.costate, fluxes), wall.side))
    return tangent([graph.add(weak), graph.add(strong)], changes)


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
    exam: Examination,
    name: str,
    lower: Lower,
    candidates: Sequence[Node],
    samples: Callable[[Sequence[Node]], list[Sample]],
) -> Defect:
    """The defect of the one total that `lower` makes of a result, against its nearest candidate."""
    assert exam.lagrangian is not None
    (claimed,) = lower(exam.lagrangian.problem, exam.claims[name].compact)
    found = []
    for candidate in candidates:
        found.append(exam.defect(name, [candidate], samples([claimed, candidate]), lower))
        if found[-1].value <= TOLERANCE:
            return found[-1]
    inside, *others = (_interior(each) for each in (claimed, *candidates))
    sample = exam.wall_draws.sample
    if all(difference([inside], [other], sample).value > TOLERANCE for other in others):
        first, second = (_without_divergences(exam, each) for each in (inside, others[0]))
        if difference(first, second, sample).value <= TOLERANCE:
            raise UndecidedError("it is integrated by parts in a way that the check cannot follow")
    return min(found)


def _on_walls(nodes: Sequence[Node]) -> list[Node]:
    return [
        x
        for x in graph.ordered(nodes)
        if (x.op is Op.INTEGRAL and x.detail) or (x.op is Op.CONVOLVE and x.detail[0])
    ]


def _interior(total: Node) -> Node:
    return graph.replaced([total], dict.fromkeys(_on_walls([total]), ZERO))[0]


def _without_divergences(exam: Examination, total: Node) -> list[Node]:
    """What no integration by parts changes: the variation in Λ, and the value at Λ = 0."""
    costate = exam.problem.costate
    at_rest = graph.replaced([total], dict.fromkeys(costate, ZERO))
    return [*variation([(ONE, total)], costate).slopes, *at_rest]
