"""The least cost at short horizons, against the Taylor coefficients of numerical solutions."""

from collections.abc import Sequence

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.operators import Series
from bridge_theory.checking.analyses import collocation, profiles
from bridge_theory.checking.analyses.formulas import Arrays
from bridge_theory.checking.analyses.pontryagin import PointSystem, Pontryagin
from bridge_theory.checking.analyses.profiles import Identity
from bridge_theory.checking.analyses.quadrature import legendre_rule
from bridge_theory.checking.analyses.trials import Trial, judged, relative
from bridge_theory.checking.analyses.values import Values, shown
from bridge_theory.checking.analyses.weak_form import WeakForm
from bridge_theory.checking.claims import Claim, Finding
from bridge_theory.checking.reference import (
    ONE,
    ZERO,
    Node,
    UndecidedError,
    gradient,
    graph,
    replaced,
    tangent,
)
from bridge_theory.checking.reference.fields import FieldProblem
from bridge_theory.checking.reference.graph import Op, Side

_TRUTH = "the series of the numerical least cost"
# The terms that a landscape's series has.
_TERMS = 3
# Chebyshev points in T. An extremal's cost is analytic, so they lie on both sides of zero.
_HORIZONS = np.cos(np.pi * (np.arange(8) + 0.5) / 8)
# The largest horizon, in fastest times. The third term is then about 1e-3 of the first.
_REACH = 0.05
# Halvings of it on account of the terminal cost, which span thirty decades.
_MOST_HALVINGS = 100
# It is cut by this factor, this many times at most, until the last coefficients are negligible.
_SHRINKAGE, _MOST_CUTS = 5.0, 4
# Ten times the error that a coefficient may have, as a fraction of the cost.
_TOLERANCE = 1e-9
# The stated values and a pair from the first three regimes, or from the first for a large model.
_DRAWS, _FEW_DRAWS, _MOST_UNKNOWNS = 7, 3, 3
# Elements along the chord, at first and if those do not resolve the physics along it.
_ELEMENTS = (2, 12)
# Gauss points along the chord of a field, whose ends are close.
_CHORD_POINTS = 8


def check_short_horizon(principle: Pontryagin, claim: Claim) -> Finding:
    """The remainder has no term of an order that the series claims."""
    problem = principle.problem
    if isinstance(problem, FieldProblem):
        plain = [x for x in claim.conditions if not x.atoms(AppliedUndef)]
        draws = principle.parameters.drawn(plain, profiles.draw_count(problem))
        named = [shown(each, (), problem) for each in draws]
        trials = profiles.identity_trials(principle, draws, lambda x: _one_step(x, claim), named)
        method = "the stated cost of one short step, on drawn fields that fit the walls"
        return judged(claim.name, method, trials, profiles.TOLERANCE, "the cost of one short step")
    count = _DRAWS if len(problem.state) <= _MOST_UNKNOWNS else _FEW_DRAWS
    draws = principle.parameters.drawn(claim.conditions, count)
    reaches = _reaches(PointSystem(principle, draws))
    found: dict[int, Trial] = {}
    elements = _ELEMENTS[0]
    for _ in range(_MOST_CUTS):
        if not (left := [k for k in range(len(draws)) if k not in found]):
            break
        remainders = _remainders(
            principle, claim, [draws[k] for k in left], reaches[left], elements
        )
        for k, (coarse, fine) in zip(left, remainders, strict=True):
            tail, gap = relative(fine[-2:], 1), relative(fine - coarse, 1)
            trial = Trial(shown(draws[k], (), problem), relative(fine[:_TERMS], 1), tail + gap)
            if trial.is_decided(_TOLERANCE):
                found[k] = trial
            elif gap > tail:
                elements = _ELEMENTS[1]
            else:
                reaches[k] /= _SHRINKAGE
    method = "Gauss collocation at short horizons"
    return judged(claim.name, method, [found[k] for k in sorted(found)], _TOLERANCE, _TRUTH)


def _reaches(system: PointSystem) -> np.ndarray:
    """For each draw, a horizon that is short beside the physics and the terminal cost's pull."""
    rates, z = system.fastest_rates(), system.chord(np.ones(1))
    reaches, count = np.where(rates > 0, _REACH / rates, system.horizons), z.shape[-1] // 2
    slopes, pull = (
        system.flow(system.horizons[:, None], z)[1][:, 0],
        np.zeros(z.shape[:1] + 2 * z.shape[2:]),
    )
    is_free = ~np.array(system.principle.is_held)
    pull[:, count:, :count] = system.final(z[:, 0])[1][..., :count] * np.outer(is_free, is_free)
    for _ in range(_MOST_HALVINGS):
        # The terminal cost acts as a running cost does that is spread over the fastest time.
        rates = collocation.fastest_rate(slopes + pull * (_REACH / reaches)[:, None, None])
        if not (is_long := rates * reaches > 2 * _REACH).any():
            break
        reaches[is_long] /= 2
    return reaches


def _remainders(
    principle: Pontryagin, claim: Claim, draws: Sequence[Values], reaches: np.ndarray, elements: int
) -> np.ndarray:
    """The remainder's coefficients in T over its reach, by draw, solution and power.

    They are fractions of the cost. For an exact target the cost is first multiplied by T.
    """
    horizon, horizons = principle.parameters.horizon, np.outer(reaches, _HORIZONS)
    each = [x | {horizon: value} for x, row in zip(draws, horizons, strict=True) for value in row]
    system, edges = PointSystem(principle, each), np.linspace(0, 1, elements + 1)
    table = {name: np.array([[x[name]] for x in draws]) for name in draws[0]}
    claimed = Arrays(table | {horizon: horizons})(claim.compact[0])
    factors = _HORIZONS if principle.problem.is_exact else 1.0
    guess, found = system.chord(edges), []
    for stages in collocation.STAGES:
        extremals = collocation.solve(system, edges, stages, guess)
        costs, sizes = (x.reshape(horizons.shape) * factors for x in system.costs(extremals))
        gaps = claimed * factors - costs
        gaps = np.where(gaps == 0, 0.0, gaps / abs(sizes).max(axis=1, keepdims=True))
        found.append(gaps @ np.linalg.inv(np.vander(_HORIZONS, increasing=True)).T)
    return np.swapaxes(found, 0, 1)


def _one_step(form: WeakForm, claim: Claim) -> Identity:
    """The first two coefficients of the claim, less those of the cost of a single time step."""
    problem, fields = form.problem, form.problem.state
    starts, aims = (
        [graph.leaf(problem.own(f"{x.detail}_{end}"), problem.space.axes[1:]) for x in fields]
        for end in ("initial", "target")
    )
    ends = [dict(zip(fields, each, strict=True)) for each in (starts, aims)]
    expected = (
        _on_the_chord(form, starts, aims) if problem.is_exact else _at_rest(form, ends[0], aims)
    )
    horizon = sp.Symbol(form.principle.parameters.horizon, real=True)
    claimed = dict.fromkeys(expected, ZERO)
    series = claim.compact[0]
    for term in sp.Add.make_args(series.args[0] if isinstance(series, Series) else series):
        coefficient, power = term.as_coeff_exponent(horizon)
        if coefficient.has(horizon) or power not in claimed:
            raise UndecidedError("it has other powers of the horizon than one step gives")
        claimed[power] += problem.lower(coefficient)
    conditions = [_on_its_wall(problem, x) for x in claim.conditions if _is_on_a_wall(x)]
    for at in ends[:1] if conditions and not problem.is_exact else ends:
        conditions += [(side, replaced([x], at)[0]) for side, x in form.passive_conditions]
    alike = {leaf: field for at in ends for field, leaf in at.items()}
    return Identity([claimed[power] - expected[power] for power in expected], conditions, alike)


def _is_on_a_wall(condition: sp.Basic) -> bool:
    return isinstance(condition, sp.Eq) and bool(condition.atoms(AppliedUndef))


def _on_its_wall(problem: FieldProblem, condition: sp.Eq) -> tuple[Side, Node]:
    """The wall on which a printed condition takes the end states, and what vanishes there."""
    gap = problem.lower(condition.lhs) - problem.lower(condition.rhs)
    traces, space = [x for x in graph.ordered([gap]) if x.op is Op.AT], problem.space
    sides = {
        space.side_at(coordinate, place)
        for trace in traces
        for coordinate, place in zip(space.coordinates, trace.args[1:], strict=True)
        if place is not coordinate
    }
    if len(sides) != 1:
        raise UndecidedError("one of its conditions belongs to no wall")
    return sides.pop(), replaced([gap], {x: x.args[0] for x in traces})[0]


def _at_rest(form: WeakForm, start: dict[Node, Node], aims: list[Node]) -> dict[int, Node]:
    """For a soft target: the terminal cost at the start, and its rate under the best control."""
    problem, principle = form.problem, form.principle
    final = principle.final_cost(aims)
    slopes = dict(zip(problem.costate, gradient(final, problem.state), strict=True))
    whole = graph.integral(problem.cost) + form.strong_power
    rate = replaced(replaced([whole], principle.laws), slopes)[0]
    return dict(enumerate(replaced([graph.integral(final), rate], start)))


def _on_the_chord(form: WeakForm, starts: list[Node], aims: list[Node]) -> dict[int, Node]:
    """For an exact target: the sources (jump/T − rate) that keep the fields on a straight path."""
    problem = form.problem
    if [each.channel for each in problem.controls] != ["reaction"] * len(starts):
        raise UndecidedError("not every field has a source as its only control")
    jumps = [aim - start for start, aim in zip(starts, aims, strict=True)]
    sources = dict(zip(problem.sources, jumps, strict=True))
    effort = graph.add(each.cost for each in problem.controls)
    forces = replaced([tangent([effort], {x: ONE})[0] for x in sources], sources)
    passive = replaced(
        [form.strong_power], form.idle | dict(zip(problem.costate, forces, strict=True))
    )
    found = {-1: ZERO, 0: ZERO}
    for place, weight in zip(*legendre_rule(_CHORD_POINTS), strict=True):
        path = {x: a + d * place for x, a, d in zip(problem.state, starts, jumps, strict=True)}
        first, second = replaced([*replaced([graph.integral(effort)], sources), *passive], path)
        found[-1] += first * weight
        found[0] -= second * weight
    final = graph.integral(problem.terminal_cost)
    found[0] += replaced([final], dict(zip(problem.state, aims, strict=True)))[0]
    return found
