"""Compare results that hold integrals over the domain and over its walls.

On a few points two integrals agree only if they were integrated by parts alike. If they differ,
both are brought into one normal form, in which no derivative of the costate stands in the domain:

    ∫ f[Λ] = ∫ f[0] + ∫₀¹ dλ (∫ Λ δf/δΛ [λΛ] + the flux through the walls).

That is the homotopy formula of the variational complex (Olver).
"""

import contextlib
from collections.abc import Mapping, Sequence

from bridge_theory.checking.optimality.comparison import Defect, difference, require_regular
from bridge_theory.checking.optimality.examination import Examination
from bridge_theory.checking.optimality.forms import Lower, entries
from bridge_theory.checking.reference import (
    ONE,
    ZERO,
    Node,
    Sample,
    UndecidedError,
    gradient,
    graph,
    tangent,
)
from bridge_theory.checking.reference.differentiation import variation
from bridge_theory.checking.reference.graph import Op
from bridge_theory.checking.walls.conventions import order_along

# The Gauss rule in λ, exact up to Λ⁴. A Hamiltonian is quadratic where no bound is active.
_FRACTIONS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


def slope(exam: Examination, changes: Mapping[Node, Node]) -> Node:
    """The first-order change of a field problem's Lagrangian."""
    assert exam.lagrangian is not None
    walls = (graph.integral(wall.density, wall.side) for wall in exam.walls)
    return tangent([graph.add([graph.integral(exam.lagrangian.density), *walls])], changes)[0]


def fitting_samples(exam: Examination, is_optimal: bool) -> list[Sample]:
    """Samples that fit the walls. They have the η that the claimed conditions are written with."""
    if "adjoint_boundary" in exam.claims and any(wall.costates for wall in exam.walls):
        with contextlib.suppress(UndecidedError):
            exam.rests_on("adjoint_boundary")
    return exam.fitted(is_optimal)


def defect(
    exam: Examination, name: str, expected: Sequence[Node], is_optimal: bool, lower: Lower = entries
) -> Defect:
    """The defect of a result against `expected`, whose controls are free."""
    expected = exam.at_optimum(expected) if is_optimal else expected
    claimed = lower(exam.problem, exam.claims[name].compact)
    plain = exam.optimal_sample if is_optimal else exam.sample
    in_laws = set(graph.remote(exam.at_optimum(exam.controls))) if is_optimal else set()
    walls = [x for x in graph.remote([*claimed, *expected]) if _is_on_a_wall(x)]
    needs_fit = not in_laws.issuperset(walls)
    samples = fitting_samples(exam, is_optimal) if needs_fit else [plain]
    found = exam.defect(name, expected, samples, lower)
    totals = _with_costates(exam, [*claimed, *expected])
    if exam.problem.is_general:  # Both sides have the very same laws.
        totals = [each for each in totals if each not in in_laws]
    if (found.is_small and not needs_fit) or not (found.is_small or totals):
        return found
    # Samples that fit the walls have few points, so the part in the domain is compared on more.
    inside = [graph.replaced(x, dict.fromkeys(walls, ZERO)) for x in (claimed, expected)]
    if difference(inside[0], inside[1], plain).is_small:
        return found
    has_laws = is_optimal and bool(exam.problem.model.inputs)
    invariant = difference(_invariants(exam, inside[0]), _invariants(exam, inside[1]), plain)
    if not invariant.is_small and not (is_optimal and exam.integrated_inputs):
        return invariant
    if found.is_small:
        return found
    for sample in fitting_samples(exam, is_optimal) if exam.walls else [plain]:
        found = difference(_normal(exam, claimed), _normal(exam, expected), sample)
        if not found.is_small:
            require_regular(sample)
            # The rule in λ is inexact for an input's law. A mixed derivative's flux is not unique.
            if invariant.is_small and (
                has_laws or (exam.walls and _has_mixed_derivative(exam, totals))
            ):
                raise UndecidedError("it is integrated by parts in a way that cannot be followed")
            return found
    other_forms = exam.defect(name, claimed, [plain], lower)
    return found if other_forms.is_small else other_forms


def _invariants(exam: Examination, roots: Sequence[Node]) -> list[Node]:
    """What no integration by parts changes: the variation in Λ, and the value at Λ = 0."""
    costate = exam.problem.duals
    slopes = [slope for root in roots for slope in gradient(root, costate)]
    return [*slopes, *graph.replaced(roots, dict.fromkeys(costate, ZERO))]


def _has_mixed_derivative(exam: Examination, totals: Sequence[Node]) -> bool:
    return any(
        order_along(node.args[0], costate, axis) > 0
        for node in graph.ordered(totals)
        if node.op is Op.PARTIAL
        for axis in node.axes - {node.detail}
        for costate in exam.problem.duals
    )


def _is_on_a_wall(node: Node) -> bool:
    side = node.detail[0] if node.op is Op.CONVOLVE else node.detail
    return side is not None


def _with_costates(exam: Examination, roots: Sequence[Node]) -> list[Node]:
    """The integrals over the domain that hold the costate, from the inside out."""
    nodes = graph.ordered(roots)
    held = graph.holders(nodes, exam.problem.duals)
    return [x for x in nodes if x.op is Op.INTEGRAL and x.detail is None and x in held]


def _normal(exam: Examination, roots: Sequence[Node]) -> list[Node]:
    costate, forms = exam.problem.duals, dict[Node, Node]()
    for total in _with_costates(exam, roots):
        (density,) = graph.replaced(total.args, forms)
        fixed = [x for x in graph.remote([density]) if _is_on_a_wall(x)]
        varied = variation([(ONE, density)], costate, fixed)
        terms = [graph.integral(graph.dot(costate, varied.slopes))]
        for side in (wall.side for wall in exam.walls):
            pairs = varied.fluxes.get(side.axis, [])
            parts = tangent([x for _, x in pairs], {each: each for each in costate})
            terms.append(graph.integral(graph.dot([x for x, _ in pairs], parts), side) * side.sign)
        along = [
            graph.replaced([graph.add(terms)], {each: each * fraction for each in costate})[0]
            * (1 / fraction / len(_FRACTIONS))
            for fraction in _FRACTIONS
        ]
        at_rest = graph.replaced([graph.integral(density)], dict.fromkeys(costate, ZERO))
        forms[total] = graph.add([*at_rest, *along])
    return graph.replaced(roots, forms)
