"""The conditions on the inputs of a general problem, and its singular arcs."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np
import sympy as sp

from bridge_theory.checking.claims import Finding
from bridge_theory.checking.optimality import boundary, totals
from bridge_theory.checking.optimality.comparison import Defect, difference, report
from bridge_theory.checking.optimality.examination import Examination
from bridge_theory.checking.optimality.forms import UnsoundError, by_control, named_controls
from bridge_theory.checking.optimality.in_time import (
    OVER_TIME,
    compared,
    depends_on,
    held,
    rates_of,
)
from bridge_theory.checking.optimality.variations import hamiltons_rates
from bridge_theory.checking.reference import (
    ONE,
    ZERO,
    Node,
    Problem,
    gradient,
    graph,
    replaced,
    tangent,
)
from bridge_theory.checking.reference.problem import Control
from bridge_theory.checking.walls.conventions import holds

_SLOPE = "automatic differentiation of the stated problem", "the slope of the stated Hamiltonian"
_ARC = "time derivatives along Hamilton's equations", "the rates of the switching function"
_MOST_RATES = 8  # Of a switching function, in the search for its input.


def check_stationarity(exam: Examination, name: str) -> Finding:
    """δH/δa of every input that varies in time."""
    inputs = (each for each in exam.problem.controls if each.input and not each.input.static)
    return compared(exam, name, [(x.name, _with_kink(exam, x)) for x in inputs], *_SLOPE)


def check_static_condition(exam: Examination, name: str) -> Finding:
    """∫ δH/δa dt + δΨ/δa of every static input."""
    problem, expected = exam.problem, []
    for each in (each for each in problem.controls if each.input and each.input.static):
        at_the_end = gradient(problem.final_cost, each.leaves)
        if each.is_uniform and problem.final_multipliers:
            at_the_end = tangent([problem.final_cost], {each.leaves[0]: ONE})
        if each.is_uniform:
            at_the_end = [exam.total(at_the_end[0])]
        pairs = zip(_with_kink(exam, each), at_the_end, strict=True)
        expected.append((each.name, [OVER_TIME * slope + end for slope, end in pairs]))
    return compared(exam, name, expected, *_SLOPE)


def check_input_conditions(exam: Examination, name: str) -> Finding:
    """Each is the coefficient of one of an input's traces, in the variation on its wall."""
    assert exam.lagrangian is not None
    static = {x.leaves[0] for x in exam.problem.controls if x.input and x.input.static}
    unknowns, defects = set(exam.claims[name].unknowns), [Defect(0.0)]
    for wall in exam.walls:
        for (leaf, order), slope in wall.variation.slopes.items():
            if leaf not in exam.lagrangian.smooth_inputs:
                continue
            unknown = f"{wall.name}:{leaf.detail}" + (f":{order}" if order else "")
            unknowns.discard(unknown)
            samples = totals.fitting_samples(exam, False)
            if leaf in static:  # The coefficient vanishes if its integral over time does.
                samples = [each.given({OVER_TIME: 1.0}) for each in samples]
            lower = boundary.on_wall(exam, name, unknown, is_optimal=False)
            expected = replaced([slope], wall.state.stopped)
            defects.append(exam.defect(name, expected, samples, lower, wall.side))
    if unknowns:
        raise UnsoundError("it has an entry for a trace that the variation does not hold")
    method = "Lagrange's identity on each wall"
    return report(name, method, max(defects), "the variation on a wall")


def check_switching_function(exam: Examination, name: str) -> Finding:
    """The slope of H in an input in which it is linear."""
    expected = []
    for each in _claimed(exam, name):
        slopes = [exam.slopes[x] for x in each.leaves]
        if depends_on(exam, slopes, each.leaves):
            raise UnsoundError(f"the Hamiltonian is not linear in {each.name}")
        expected.append((each.name, slopes))
    return compared(exam, name, expected, *_SLOPE)


def check_singular_order(exam: Examination, name: str) -> Finding:
    """Half the number of time derivatives after which the input appears."""
    orders = ((x.name, (len(_arc(exam, x)) - 1) / 2) for x in _claimed(exam, name))
    return compared(exam, name, [(x, [graph.constant(order)]) for x, order in orders], *_ARC)


def check_singular_arc(exam: Examination, name: str) -> Finding:
    """The derivatives before that one."""
    expected, zeros = [], list[dict[Node, Node]]()
    for each in _claimed(exam, name):
        rates = _arc(exam, each)[1:-1]
        expected += [(each.name, row) for row in (_with_kink(exam, each), *rates)]
        on_the_arc = _vanishing(exam, each)
        zeros += [{}] * len(on_the_arc) + on_the_arc * len(rates)
    return compared(exam, name, expected, *_ARC, partial(_restricted, zeros))


def check_singular_control(exam: Examination, name: str) -> Finding:
    """It makes that derivative vanish."""
    controls = _claimed(exam, name)

    def lower(problem: Problem, exprs: Sequence[sp.Expr]) -> list[Node]:
        found = []
        for each, expr in zip(controls, exprs, strict=True):
            law = dict(zip(each.leaves, by_control(problem, [expr], [each]), strict=True))
            found += _restricted(_vanishing(exam, each), replaced(_arc(exam, each)[-1], law))
        return found

    zeros = [ZERO for each in controls for _ in each.leaves]
    defect = exam.defect(name, zeros, [exam.optimal_sample], lower)
    return report(name, _ARC[0], defect, "the input that keeps the switching function at zero")


def check_legendre_clebsch(exam: Examination, name: str) -> Finding:
    """(−1)^q ∂/∂a of that derivative. For an input that enters nonlinearly, q = 0."""
    expected, zeros = [], list[dict[Node, Node]]()
    for each in _claimed(exam, name):
        arc = _arc(exam, each)
        zeros += _vanishing(exam, each)
        slopes = tangent(arc[-1], dict.fromkeys(each.leaves, ONE))
        expected.append((each.name, [slope * (-1) ** (len(arc) // 2) for slope in slopes]))
    return compared(exam, name, expected, *_ARC, partial(_restricted, zeros))


def _vanishing(exam: Examination, control: Control) -> list[dict[Node, Node]]:
    """On each body, a costate that is zero on a singular arc, since σ is a constant times it."""
    problem, sample = exam.problem, exam.optimal_sample
    found: list[dict[Node, Node]] = [{} for _ in problem.entries(sp.S.Zero)]
    for body, leaf in enumerate(control.leaves if control.sparsities[0] is ZERO else ()):
        slope = exam.slopes[leaf]
        for p in set(graph.ordered([slope])).intersection(problem.costate):
            (factor,) = tangent([slope], {p: ONE})
            varying = [problem.space.time, *problem.state, *problem.costate, leaf]
            is_constant = not factor.axes and not holds(factor, varying)
            if is_constant and difference([factor * p], [slope], sample).is_small:
                found[body] = held([p])
    return found


def _restricted(zeros: Sequence[dict[Node, Node]], nodes: list[Node]) -> list[Node]:
    return [replaced([node], each)[0] for node, each in zip(nodes, zeros, strict=False)]


def _claimed(exam: Examination, name: str) -> list[Control]:
    return named_controls(exam.problem, list(dict.fromkeys(exam.claims[name].unknowns)))


def _with_kink(exam: Examination, control: Control) -> list[Node]:
    pairs = zip(control.leaves, control.sparsities, strict=True)
    return [exam.slopes[x] + s * graph.flat(np.sign, x) for x, s in pairs]


def _arc(exam: Examination, control: Control) -> list[list[Node]]:
    """The slope of H and its time derivatives, up to the first that holds the input."""
    found = []
    for nodes in islice(_rates(exam, control), _MOST_RATES):
        found.append(nodes)
        if depends_on(exam, nodes, control.leaves):
            return found
    raise UnsoundError(f"{control.name} is in no time derivative of its switching function")


def _rates(exam: Examination, control: Control) -> Iterator[list[Node]]:
    """No constraint along the path is active."""
    problem, nodes = exam.problem, [exam.slopes[x] for x in control.leaves]
    yield nodes
    path = (x for x in problem.constraints if x.stated.kind == "path")
    slack = held([mu for each in path for mu in each.multipliers])
    nodes, moving = replaced(nodes, slack), replaced(hamiltons_rates(exam), slack)
    rates = dict(zip([*problem.state, *problem.costate], moving, strict=True))
    while True:
        nodes = rates_of(problem, nodes, rates | held(exam.controls))
        yield nodes
