"""The Hamiltonian, the Hamilton-Jacobi-Bellman equation and its Cole-Hopf transform."""

from collections.abc import Callable, Sequence

import sympy as sp

from bridge_theory.checking.claims import Finding
from bridge_theory.checking.optimality import boundary, totals
from bridge_theory.checking.optimality.comparison import (
    difference,
    report,
    require_regular,
)
from bridge_theory.checking.optimality.conditions import meeting
from bridge_theory.checking.optimality.examination import Examination
from bridge_theory.checking.optimality.forms import (
    UnsoundError,
    scalars,
)
from bridge_theory.checking.reference import (
    ONE,
    ZERO,
    Node,
    Problem,
    gradient,
    graph,
    replaced,
)
from bridge_theory.checking.reference.lowering import Lowering, abstract_function
from bridge_theory.checking.reference.problem import BodiesProblem, Control
from bridge_theory.models.generality import admits_noise

_METHOD = "the stated cost and dynamics, at their minimum"


def check_hamiltonian(exam: Examination, name: str) -> Finding:
    """H is the least value of the cost plus the costate times the rates."""
    # The density of a single constraint may be spread over the domain in any way.
    is_spread = any(not x.is_local and x.stated.kind == "path" for x in exam.problem.constraints)

    def compared(density: Node) -> Node:
        return exam.total(density) if is_spread else density

    def lower(problem: Problem, exprs: Sequence[sp.Expr]) -> list[Node]:
        return list(map(compared, scalars(problem, exprs)))

    defect = exam.defect(name, [compared(_least(exam))], [exam.optimal_sample], lower)
    if defect.is_small and "wall_hamiltonian" not in exam.claims:
        _require_no_wall_terms(exam)
    return report(name, _METHOD, defect, "the least value of the stated Hamiltonian")


def check_wall_hamiltonian(exam: Examination, name: str) -> Finding:
    """What the density of H leaves out, for a state and a costate that fit the walls."""
    boundary.require_walls(exam, exam.claims[name].unknowns)
    defects = []
    for wall in exam.walls:
        expected = exam.at_optimum([wall.hamiltonian])
        samples = totals.fitting_samples(exam, True)
        lower = boundary.on_wall(exam, name, wall.name)
        defects.append(exam.defect(name, expected, samples, lower, wall.side))
    truth = "the stated Hamiltonian's term on a wall"
    return report(name, _METHOD, max(defects), truth)


def check_hjb(exam: Examination, name: str) -> Finding:
    """∂ₜF + H(q, ∇F) + Σ D gᵀ (∇²F) g, for a drawn function F."""
    problem = exam.problem
    if exam.lagrangian is None:
        value = _Function(problem, "F")
        expected, lower = _bellman(exam, value.lowered), value.lower
        samples = exam.samples_for([expected]) if problem.is_general else [exam.optimal_sample]
        defect = exam.defect(name, [expected], samples, lower)
    else:
        rate = graph.partial(graph.leaf(problem.own("F"), [graph.TIME_AXIS]), graph.TIME_AXIS)
        (whole,) = replaced([whole_hamiltonian(exam)], dict.fromkeys(_idle_multipliers(exam), ZERO))
        expected = whole + (ZERO if exam.is_stationary else rate)
        defect = exam.defect(name, [expected], [exam.optimal_sample], scalars)
    return report(name, _METHOD, defect, "the equation of the stated problem")


def check_cole_hopf(exam: Examination, name: str) -> Finding:
    """With F = −θ log Z, the HJB equation is −θ/Z times the linear one."""
    problem, first = exam.problem, exam.problem.controls[0]
    temperature = first.weights[0] * _noise(problem, first) * 2
    desirability = _Function(problem, exam.claims[name].unknowns[0])
    z = desirability.lowered([])

    def value(along: Sequence[Node]) -> Node:
        slopes = [desirability.lowered([each]) / z for each in along]
        if len(along) == 1:
            return -temperature * slopes[0]
        return temperature * (slopes[0] * slopes[1] - desirability.lowered(along) / z)

    expected = -z / temperature * _bellman(exam, value)
    sample = meeting(exam, exam.claims[name].conditions)
    defect = exam.defect(name, [expected], [sample], desirability.lower)
    return report(name, "substitution into the HJB equation", defect, "the HJB equation")


def whole_hamiltonian(exam: Examination) -> Node:
    """H, with the walls' terms."""
    return exam.total(_least(exam)) + _wall_terms(exam)


class _Function:
    """A drawn function of the time and of the whole state, of which a formula names a part."""

    def __init__(self, problem: Problem, name: str) -> None:
        self.name = problem.own(name)
        self.args = [problem.space.time, *problem.state]
        # With either sign and on any scale, its slopes reach each branch of a general law.
        self._amplitude = problem.costate[0] if problem.is_general else ONE
        self._slots = {arg: slot for slot, arg in enumerate(self.args)}
        self._lowering = Lowering(problem.space, problem.lower.bound, {self.name: self._call})

    def lowered(self, along: Sequence[Node]) -> Node:
        return self._call(along, [1] * len(along))

    def lower(self, _: Problem, exprs: Sequence[sp.Expr]) -> list[Node]:
        return [self._lowering(expr) for expr in exprs]

    def _call(self, args: Sequence[Node], orders: Sequence[int]) -> Node:
        totals = [0] * len(self.args)
        for arg, order in zip(args, orders, strict=True):
            totals[self._slots[arg]] += order
        return self._amplitude * abstract_function(self.name, self.args, totals)


def _idle_multipliers(exam: Examination) -> list[Node]:
    """Those of the auxiliary fields that no control moves. Their equations add nothing to H."""
    problem, found = exam.problem, []
    for field, multiplier in zip(problem.auxiliary, problem.multipliers, strict=True):
        parts = [x for each in problem.needed_by([field]) for x in problem.determining(each)]
        if set(graph.ordered(parts)).isdisjoint(exam.controls):
            found.append(multiplier)
    return found


def _least(exam: Examination) -> Node:
    density = exam.lagrangian.hamiltonian if exam.lagrangian else exam.integrand
    return exam.at_optimum([density])[0]


def _noise(problem: Problem, control: Control) -> Node:
    """D of one control. A model with no stated problem has noise in every one."""
    channel = "reaction" if control.channel == "reaction" else "flux"
    if not admits_noise(problem.model, problem.stated):
        return ZERO
    if problem.stated is not None and not problem.stated.noise_on(channel):
        return ZERO
    if not isinstance(problem, BodiesProblem):
        return graph.leaf(problem.own("D"))
    return graph.leaf(problem.own("D_eta" if channel == "reaction" else "D_xi"))


def _bellman(exam: Examination, value: Callable[[Sequence[Node]], Node]) -> Node:
    """The HJB equation of a point or of bodies. `value` gives a derivative of F."""
    problem = exam.problem
    slopes = {p: value([x]) for x, p in zip(problem.state, problem.costate, strict=True)}
    rate = ZERO if exam.is_stationary else value([problem.space.time])
    terms = [rate, *replaced([_least(exam)], slopes)]
    forces = gradient(graph.dot(problem.costate, problem.rates), exam.controls)
    noises = [_noise(problem, each) for each in problem.controls for _ in each.leaves]
    for noise, force in zip(noises, forces, strict=True):
        if noise is not ZERO:
            gains = zip(problem.state, gradient(force, problem.costate), strict=True)
            moved = [(x, gain) for x, gain in gains if gain is not ZERO]
            terms += [noise * g * h * value([x, y]) for x, g in moved for y, h in moved]
    return graph.add(terms)


def _wall_terms(exam: Examination) -> Node:
    if "wall_hamiltonian" not in exam.claims:
        _require_no_wall_terms(exam)
        return ZERO
    claim, sides = exam.rests_on("wall_hamiltonian"), {x.name: x.side for x in exam.walls}
    pairs = zip(claim.unknowns, scalars(exam.problem, claim.compact), strict=True)
    return graph.add(graph.integral(density, sides[wall]) for wall, density in pairs)


def _require_no_wall_terms(exam: Examination) -> None:
    walls = [] if exam.subject.given_physics else exam.walls
    for wall in (wall for wall in walls if wall.hamiltonian is not ZERO):
        expected = exam.at_optimum([wall.hamiltonian])
        for sample in totals.fitting_samples(exam, True):
            if not difference([ZERO], expected, sample, wall.side).is_small:
                require_regular(sample, wall.side)
                raise UnsoundError(f"it lacks a term on the wall {wall.name}")
