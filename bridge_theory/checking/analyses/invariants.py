"""Conserved quantities and the energy bound, as identities for the rates of change.

A point and bodies are tested by the Poisson bracket at drawn states. For a field the identities are
between integrals, which are taken on drawn fields that fit the walls.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import sympy as sp

from bridge_theory.checking import optimality
from bridge_theory.checking.analyses import profiles
from bridge_theory.checking.analyses.pontryagin import Pontryagin
from bridge_theory.checking.analyses.profiles import Identity
from bridge_theory.checking.analyses.trials import Trial, judged
from bridge_theory.checking.analyses.values import shown
from bridge_theory.checking.analyses.weak_form import WeakForm
from bridge_theory.checking.claims import Claim, Finding, Outcome, Subject
from bridge_theory.checking.optimality.comparison import TOLERANCE, difference
from bridge_theory.checking.reference import (
    ONE,
    ZERO,
    Draws,
    Node,
    Problem,
    Sample,
    UndecidedError,
    evaluate,
    gradient,
    graph,
    replaced,
    tangent,
)
from bridge_theory.checking.reference.differentiation import variation
from bridge_theory.checking.reference.fields import FieldProblem
from bridge_theory.checking.reference.graph import Op
from bridge_theory.models.walls import SIDES

_METHOD = "the rate of change under the stated dynamics, at drawn states"
_CHANGES = "one of them changes along an extremal"
_NO_BOUND = "the cheapest climb of the energy has another cost"


def check_conserved(principle: Pontryagin, claim: Claim, subject: Subject) -> Finding:
    """Each entry has no rate of change along Hamilton's equations."""
    problem = principle.problem
    if not isinstance(problem, FieldProblem):
        motion = dict(zip(principle.unknowns, principle.flow, strict=True))
        rates = tangent(list(map(problem.lower, claim.compact)), motion | {problem.space.time: ONE})
        return _pointwise(principle, claim, rates, _CHANGES)
    entries = dict(zip(claim.unknowns, claim.compact, strict=True))
    trials = _energy(problem, entries.pop("H"), subject) if "H" in entries else []
    if entries:

        def build(form: WeakForm) -> Identity:
            gaps = [
                x for entry in entries.values() for x in _noether(form, form.problem.lower(entry))
            ]
            return Identity(gaps, [*form.conditions, *form.passive_conditions], {})

        others = _on_fields(principle, claim, build, _CHANGES)
        if not any(each.defect > profiles.TOLERANCE for each in trials):
            judged(claim.name, _METHOD, others, profiles.TOLERANCE, "")  # H cannot answer for them.
        trials += others
    return judged(claim.name, _METHOD, trials, profiles.TOLERANCE, "")


def check_cost_bound(principle: Pontryagin, claim: Claim) -> Finding:
    """The controls' cost less the bound's rate of change has the least value 0, at every state.

    So the bound is never broken, and none with a larger factor would hold.
    """
    problem = principle.problem
    first, last = (graph.leaf(problem.own(f"energy_{end}")) for end in ("initial", "final"))
    bound = problem.lower(claim.compact[0])
    (factor,) = tangent([bound], {last: ONE})
    if {first, last} & set(graph.ordered([factor])):
        raise UndecidedError("it is not linear in the energies")
    offset = _pointwise(principle, claim, [bound - factor * (last - first)], _NO_BOUND)
    if offset.outcome is Outcome.FAILED:
        return offset
    if not isinstance(problem, FieldProblem):
        return _pointwise(principle, claim, [_climb(principle, factor, principle.power)], _NO_BOUND)

    def build(form: WeakForm) -> Identity:
        problem = form.problem
        energy, conditions = graph.add(problem.guards), form.passive_conditions
        changes, linearised = form.perturbed(conditions)
        fluxes, leak = variation([(ONE, energy)], problem.state).fluxes, ZERO
        for side in form.points.sides:
            for weight, operand in fluxes.get(side.axis, ()):
                leak += graph.integral(weight * tangent([operand], changes)[0], side) * side.sign
        power = form.power if problem.guards[1] is ZERO else form.strong_power
        climb = _climb(form.principle, factor, power)
        return Identity([climb, leak], [*conditions, *linearised], {})

    trials = _on_fields(principle, claim, build, _NO_BOUND)
    return judged(claim.name, _METHOD, trials, profiles.TOLERANCE, "")


def _climb(principle: Pontryagin, factor: Node, power: Node) -> Node:
    """The least value of the controls' cost less `factor` times the energy's rate."""
    problem = principle.problem
    effort = graph.add(each.cost for each in problem.controls)
    if isinstance(problem, FieldProblem):
        effort = graph.integral(effort)
    slopes = gradient(graph.add(problem.guards), problem.state)
    costates = {p: -factor * slope for p, slope in zip(problem.costate, slopes, strict=True)}
    return replaced(replaced([effort + power], principle.bounded_laws), costates)[0]


def _pointwise(principle: Pontryagin, claim: Claim, gaps: list[Node], fault: str) -> Finding:
    defect = difference(gaps, [ZERO] * len(gaps), _sample(principle, claim)).value
    if math.isinf(defect):
        raise UndecidedError("it has no value at any drawn state")
    return judged(claim.name, _METHOD, [Trial({}, defect, fault=fault)], TOLERANCE, "")


def _sample(principle: Pontryagin, claim: Claim) -> Sample:
    draws = Draws(principle.problem)
    if not claim.conditions:
        return draws.sample
    count = len(draws.chosen)
    values = principle.parameters.drawn(claim.conditions, count)
    columns = {graph.leaf(x): np.resize([each[x] for each in values], count) for x in values[0]}
    return draws.sample.given(columns)


def _on_fields(
    principle: Pontryagin, claim: Claim, build: Callable[[WeakForm], Identity], fault: str
) -> list[Trial]:
    problem = principle.problem
    draws = principle.parameters.drawn(claim.conditions, profiles.draw_count(problem))
    named = [shown(each, (), problem) for each in draws]
    return profiles.identity_trials(principle, draws, build, named, fault)


def _energy(problem: FieldProblem, claimed: sp.Expr, subject: Subject) -> list[Trial]:
    """H is conserved if it is the checked Hamiltonian, and nothing stated changes with the time."""
    for name in ("hamiltonian", "wall_hamiltonian"):
        if (
            name in subject.claims
            and optimality.CHECKS[name](subject).outcome is not Outcome.PASSED
        ):
            raise UndecidedError("it rests on the Hamiltonian, which has not passed its check")
    terms = [graph.integral(problem.lower(subject.claims["hamiltonian"].compact[0]))]
    if walls := subject.claims.get("wall_hamiltonian"):
        names = [x.name for x in problem.model.coordinates]
        sides = {f"{names[x.axis - 1]}_{SIDES[x.end]}": x for x in problem.space.points.sides}
        pairs = zip(walls.unknowns, walls.compact, strict=True)
        terms += [graph.integral(problem.lower(x), sides[wall]) for wall, x in pairs]
    sample = Draws(problem).sample
    other = difference([problem.lower(claimed)], [graph.add(terms)], sample).value
    stated = [*problem.rates, *problem.equations, problem.cost]
    stated += [problem.lower(x.expr) for x in problem.model.all_walls]
    stated += [x for each in problem.controls for x in problem.bounds(each)]
    rates = [x for x in _explicit_rates(problem, stated) if x is not ZERO]
    timed = difference(rates, [ZERO] * len(rates), sample).value
    return [
        Trial({}, other, fault="its first entry is not the Hamiltonian"),
        Trial({}, timed, fault="the problem changes with the time, and so does H"),
    ]


def _explicit_rates(problem: Problem, nodes: list[Node]) -> list[Node]:
    """How `nodes` change with the time and the data alone. A switch in time counts as a change."""
    every = graph.ordered(nodes)
    data = [x for x in every if x.op is Op.LEAF and x.detail in problem.calls]
    own = {*problem.fields, *(x for each in problem.controls for x in each.leaves)}
    changes = {x: graph.partial(x, graph.TIME_AXIS) for x in data if x not in own}
    timed = graph.holders(every, [problem.space.time])
    switches = [ONE for x in timed if x.op is Op.FLAT]
    return [*tangent(nodes, changes | {problem.space.time: ONE}), *switches]


def _noether(form: WeakForm, total: Node) -> list[Node]:
    """What must vanish for ∫ (g(φ) + Λ·ξ(φ)) to be conserved.

    That is the rate of ∫ g under any control, and the change of H and of the walls' conditions
    under the symmetry δφ = ξ, which may also turn the phases of auxiliary fields.
    """
    problem = form.problem
    if total.op is not Op.INTEGRAL or total.detail is not None:
        raise UndecidedError("it is no integral over the domain")
    slopes, shifts = (gradient(total.args[0], x) for x in (problem.state, problem.costate))
    weights = replaced(slopes, dict.fromkeys(problem.costate, ZERO))
    gaps = replaced([form.power], dict(zip(problem.costate, weights, strict=True)))
    if all(x is ZERO for x in shifts):
        return gaps
    moved = dict(zip(problem.state, shifts, strict=True))
    turned = {p: w - slope for p, w, slope in zip(problem.costate, weights, slopes, strict=True)}
    adjoined = problem.cost + graph.dot(problem.multipliers, problem.equations)
    (whole,) = replaced([graph.integral(adjoined) + form.power], form.principle.laws)
    moved |= _auxiliary_rotation(form, moved | turned)
    gaps.append(tangent([whole], moved | turned)[0] - _translation(problem, whole, shifts[0]))
    for side, condition in form.passive_conditions:
        gaps.append(graph.integral(tangent([condition], moved)[0] * problem.costate[0], side))
    return gaps


def _auxiliary_rotation(form: WeakForm, changes: dict[Node, Node]) -> dict[Node, Node]:
    """The rotation of typed auxiliary fields and their multipliers that best goes with `changes`.

    H is stationary in both, so a symmetry may change them in any way. Its rates are fitted here.
    """
    problem = form.problem
    duals, turns = dict(zip(problem.auxiliary, problem.multipliers, strict=True)), []
    for field in problem.model.types:
        for a, b in itertools.combinations(map(problem.lower, field.components), 2):
            if a in duals and b in duals:
                turns.append({a: -b, b: a, duals[a]: -duals[b], duals[b]: duals[a]})
    if not turns:
        return {}
    (density,) = replaced([problem.cost + problem.pairing], form.principle.laws)
    slopes = [tangent([density], each)[0] for each in (changes, *turns)]
    values = evaluate(slopes, Draws(problem).sample).reshape(len(slopes), -1)
    values = values[:, np.isfinite(values).all(axis=0) & values.any(axis=0)]
    values = values / abs(values).max(axis=0, initial=0.0)
    rates, found = np.linalg.lstsq(values[1:].T, -values[0])[0], dict[Node, Node]()
    for rate, turn in zip(rates, turns, strict=True):
        found |= {x: found.get(x, ZERO) + change * float(rate) for x, change in turn.items()}
    return found


def _translation(problem: FieldProblem, total: Node, shift: Node) -> Node:
    """The integral of a derivative along each periodic axis that `shift` moves along.

    It vanishes, but its quadrature has the same error as that of the change of `total`.
    """
    terms = []
    integrals = [x for x in graph.ordered([total]) if x.op is Op.INTEGRAL]
    for axis, interval in enumerate(problem.space.points.box, 1):
        (speed,) = tangent([shift], {graph.partial(problem.state[0], axis): ONE})
        if interval.periodic and speed is not ZERO and not speed.axes:
            if profiles.has_switch(problem, [axis]):
                raise UndecidedError(
                    "it holds a momentum along an axis on which the model switches"
                )
            slopes = {
                x: graph.integral(graph.partial(x.args[0], axis), x.detail) for x in integrals
            }
            terms.append(speed * tangent([total], slopes)[0])
    return graph.add(terms)
