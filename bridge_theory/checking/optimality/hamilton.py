"""The control law, Hamilton's equations and the final condition."""

import math
from collections.abc import Sequence

from bridge_theory.checking.claims import Finding
from bridge_theory.checking.optimality import boundary, minimum, totals
from bridge_theory.checking.optimality.comparison import (
    report,
)
from bridge_theory.checking.optimality.examination import Examination
from bridge_theory.checking.optimality.forms import (
    UnsoundError,
    by_control,
)
from bridge_theory.checking.reference import ONE, Node, Problem, gradient, graph

_DIFFERENTIATION = "automatic differentiation of the stated problem"


def check_rates(exam: Examination, name: str) -> Finding:
    """`dynamics` is the stated rates, and `state` the same under the optimal control."""
    _require_names(exam, name, exam.problem.state)
    if name == "state":
        defect = exam.defect(name, exam.at_optimum(exam.problem.rates), [exam.optimal_sample])
    else:
        defect = exam.defect(name, exam.problem.rates, [exam.sample])
    return report(name, "the stated dynamics, at drawn states", defect, "the stated dynamics")


def check_costate_rates(exam: Examination, name: str) -> Finding:
    """`adjoint` is −δ⟨h⟩/δq, and `costate` the same under the optimal control."""
    _require_names(exam, name, exam.problem.costate)
    expected, is_optimal = exam.adjoint, name == "costate"
    if not exam.subject.given_physics:
        added = exam.from_walls(exam.problem.state)
        expected = [rate - part for rate, part in zip(expected, added, strict=True)]
    defect = totals.defect(exam, name, expected, is_optimal)
    if defect.is_small:
        boundary.require_conditions(exam)
    truth = "the variation of the stated cost and dynamics"
    return report(name, _DIFFERENTIATION, defect, truth)


def check_control(exam: Examination, name: str) -> Finding:
    """Each law is the least point of a convex parabola, within the control's bounds."""
    if exam.problem.is_general:
        return minimum.check_laws(exam, name)
    _require_controls(exam, name)
    defect = exam.defect(name, exam.at_optimum(exam.controls), [exam.optimal_sample], by_control)
    method = "the minimum of the stated Hamiltonian, within the bounds"
    return report(name, method, defect, "the minimum of the Hamiltonian")


def check_gradient(exam: Examination, name: str) -> Finding:
    """δ⟨h⟩/δc. That of a uniform input of a field is a total, with the walls' part."""
    _require_controls(exam, name)
    slopes = gradient(exam.integrand, exam.controls)
    expected = dict(zip(exam.controls, slopes, strict=True))
    for each in exam.integrated_inputs:
        (leaf,) = each.leaves
        if each.is_uniform:
            expected[leaf] = totals.slope(exam, {leaf: ONE})
        else:
            expected[leaf] += exam.from_walls([leaf])[0]
    defect = totals.defect(exam, name, list(expected.values()), False, by_control)
    return report(name, _DIFFERENTIATION, defect, "the variation of the stated cost and dynamics")


def check_final_costate(exam: Examination, name: str) -> Finding:
    """`terminal` is δΨ/δq. `transversality` adds a soft target's pull, or is a free multiplier."""
    problem = exam.problem
    _require_names(exam, name, problem.costate)
    cost, held = problem.terminal_cost, {}
    if name == "transversality":
        cost, weights = problem.final_cost + penalty(problem), _weights(problem)
        held = {x: _beside(problem, x, "nu_{}") for x in targets(problem) if weights[x] == math.inf}
    if problem.final_multipliers:
        exam.rests_on("terminal_adjoint")
    slopes = gradient(cost, problem.state)
    expected = [held.get(x, slope) for x, slope in zip(problem.state, slopes, strict=True)]
    defect = exam.defect(name, expected, [exam.sample])
    return report(name, _DIFFERENTIATION, defect, "the slope of the stated final cost")


def targets(problem: Problem) -> dict[Node, Node]:
    """The target of each unknown that has one."""
    ends, found = problem.ends, {}
    for unknown, index in zip(problem.state, _indices(problem), strict=True):
        if not ends.is_free(index):
            aim = ends.target[index] if ends.target else None
            is_formula = aim is not None
            found[unknown] = problem.lower(aim) if is_formula else _beside(problem, unknown)
    return found


def penalty(problem: Problem) -> Node:
    """What is paid for missing a soft target."""
    weights = _weights(problem)
    soft = ((x, aim) for x, aim in targets(problem).items() if weights[x] < math.inf)
    return graph.add((x - aim) ** 2 * (weights[x] / 2) for x, aim in soft)


def _weights(problem: Problem) -> dict[Node, float]:
    """The weight of each unknown's miss, which is infinite if the target is held."""
    ends, pairs = problem.ends, zip(problem.state, _indices(problem), strict=True)
    common = math.inf if problem.is_exact else ends.terminal_weight or 0.0
    return {x: ends.terminal_weights[k] if ends.terminal_weights else common for x, k in pairs}


def _beside(problem: Problem, unknown: Node, pattern: str = "{}_target") -> Node:
    """A quantity that is constant in time, with a value wherever `unknown` has one."""
    like = problem.like(unknown, problem.own(pattern.format(problem.name_of(unknown))))
    return graph.leaf(like.detail, like.axes - {graph.TIME_AXIS})


def _indices(problem: Problem) -> list[int]:
    """Which of the model's unknowns each entry of the state is."""
    names = {name: k for k, name in enumerate(dict.fromkeys(map(problem.name_of, problem.state)))}
    return [names[problem.name_of(unknown)] for unknown in problem.state]


def _require_names(exam: Examination, name: str, leaves: Sequence[Node]) -> None:
    if list(exam.claims[name].unknowns) != list(dict.fromkeys(map(exam.problem.name_of, leaves))):
        raise UnsoundError("its entries are not those of the model's unknowns")


def _require_controls(exam: Examination, name: str) -> None:
    claimed = [each.rstrip("_") for each in exam.claims[name].unknowns]
    if claimed != [each.name.rstrip("_") for each in exam.problem.controls]:
        raise UnsoundError("its entries are not those of the model's controls")
