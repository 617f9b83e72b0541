"""Closed forms of the least cost and of the optimal path, against Gauss collocation."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from bridge_theory.checking.analyses import collocation
from bridge_theory.checking.analyses.collocation import STAGES
from bridge_theory.checking.analyses.convexity import has_descent
from bridge_theory.checking.analyses.formulas import precisely
from bridge_theory.checking.analyses.fourier import has_kernel
from bridge_theory.checking.analyses.modes import CELLS, ModalSystem
from bridge_theory.checking.analyses.pontryagin import PointSystem, Pontryagin
from bridge_theory.checking.analyses.trials import Trial, either, judged, relative
from bridge_theory.checking.analyses.values import Values, meets, names_in, shown
from bridge_theory.checking.claims import Claim, Finding
from bridge_theory.checking.reference import Problem
from bridge_theory.checking.reference.fields import FieldProblem
from bridge_theory.models.symbols import TIME

METHOD = "Gauss collocation of the stated problem"
# Ten times the error that the coarser of two solutions may have.
TOLERANCE = 1e-7
_TRUTH = "the numerical optimum"
# The stated values, and one pair from each of the first three regimes.
_DRAWS = 7
# With more unknowns than this, the solves take too long for more than the first pair.
_MOST_UNKNOWNS, _FEW_DRAWS = 6, 3
# A drawn horizon is cut to this many of the fastest time, so that a few elements resolve it.
_LONGEST_HORIZON = 8.0
# The factor on the elements if they do not resolve the stated problem, as with a fast forcing.
_REFINEMENT = 5
# A component that is smaller than this fraction of the largest may be round-off.
_NEGLIGIBLE = 1e-5
# Places in a field's box, as fractions along each axis. None is the node of a long wave.
_PLACES = np.array([[0.137, 0.619, 0.883], [0.757, 0.291, 0.443], [0.359, 0.929, 0.173]])
# Times at which a path is compared, with both ends.
_TIMES = 5
# Elements for a nonlinear problem on a line, whose path may have one steep part anywhere.
_ELEMENTS = 20
# Steps by which the horizon of a nonlinear problem is reached, each from the last solution.
_CONTINUATION = (1 / 16, 1 / 8, 1 / 4, 0.4, 0.6, 0.8, 1.0)


class _Optimum(NamedTuple):
    """By draw: the cost, the size of its terms, and z by time, place and component.

    Where it `is_saddle`, the extremal is no minimum. Unless it `is_unique`, other costates fit too.
    """

    costs: np.ndarray
    sizes: np.ndarray
    fractions: np.ndarray
    z: np.ndarray
    is_saddle: np.ndarray
    is_unique: bool


def check_least_cost(principle: Pontryagin, claim: Claim) -> Finding:
    """The running cost plus the terminal cost of a linear problem."""

    def compare(values: Values, k: int, coarse: _Optimum, fine: _Optimum) -> tuple[float, float]:
        gaps = precisely(claim.compact, values) - fine.costs[k], coarse.costs[k] - fine.costs[k]
        return relative(gaps[0], fine.sizes[k]), relative(gaps[1], fine.sizes[k])

    return _linear(principle, claim, compare)


def check_path(principle: Pontryagin, claim: Claim) -> Finding:
    """The state or the costate of a linear problem, at a few times and places."""
    problem, count = principle.problem, len(principle.problem.state)
    part = slice(count) if claim.name == "path" else slice(count, None)

    def compare(values: Values, k: int, coarse: _Optimum, fine: _Optimum) -> tuple[float, float]:
        chosen = np.linspace(0, len(fine.fractions) - 1, _TIMES).round().astype(int)
        at = {TIME.name: fine.fractions[chosen, None] * values[principle.parameters.horizon]}
        if isinstance(problem, FieldProblem):
            names = (x.name for x in problem.model.coordinates)
            at |= dict(zip(names, _places(problem), strict=True))
        claimed = np.moveaxis(precisely(claim.compact, values | at), 0, -1)
        rough, found = coarse.z[k, ..., part], fine.z[k, ..., part]
        sizes = abs(found).max(axis=(0, 1))
        sizes = sizes + _NEGLIGIBLE * sizes.max()
        defect = relative(claimed - found[chosen], sizes)
        if claim.name == "costate_path" and defect > TOLERANCE and not fine.is_unique:
            return defect, np.nan
        return defect, relative(rough - found, sizes)

    return _linear(principle, claim, compare)


def check_quadrature(principle: Pontryagin, claim: Claim) -> Finding:
    """At the numerical optimum's H and end, the integrals must give its horizon and its cost."""
    problem, horizon = principle.problem, principle.parameters.horizon
    level, end = problem.own("H"), problem.own(f"{problem.state[0].detail}_final")
    draws = principle.parameters.drawn(claim.conditions, _DRAWS, later=(level, end))
    rates = PointSystem(principle, draws).fastest_rates()
    draws = _shortened(principle, draws, rates, claim.conditions)
    edges = np.linspace(0, 1, _ELEMENTS + 1)
    guess = PointSystem(principle, draws).chord(edges)
    for fraction in _CONTINUATION:
        system = PointSystem(principle, [x | {horizon: x[horizon] * fraction} for x in draws])
        found = collocation.solve(system, edges, STAGES[0] // 2, guess).at_edges
        guess = np.where(np.isfinite(found), found, guess)
    defects = []
    for stages in STAGES:
        optima = collocation.solve(system, edges, stages, guess)
        (costs, sizes), z = system.costs(optima), optima.at_edges
        levels = system.values([principle.hamiltonian], np.outer(system.horizons, edges), z)[..., 0]
        rows = []
        for k, values in enumerate(draws):
            at = values | {level: np.median(levels[k]), end: z[k, -1, 0]}
            expected = [values[horizon], costs[k], 0.0][: len(claim.compact)]
            scales = [values[horizon], sizes[k], abs(z[k, :, 1]).max()][: len(claim.compact)]
            gaps = np.full(len(expected), np.nan)
            if at[level] < 0 and meets(claim.conditions, at):  # Otherwise it may turn round.
                gaps = (precisely(claim.compact, at) - expected) / scales
            rows.append(gaps)
        defects.append(rows)
    trials = [
        Trial(shown(values, claim.compact, problem), relative(fine, 1), relative(fine - coarse, 1))
        for values, coarse, fine in zip(draws, *defects, strict=True)
    ]
    return judged(claim.name, METHOD, trials, TOLERANCE, _TRUTH)


def _linear(
    principle: Pontryagin,
    claim: Claim,
    compare: Callable[[Values, int, _Optimum, _Optimum], tuple[float, float]],
) -> Finding:
    def trials(refinement: int, is_unbounded: bool) -> list[Trial]:
        draws, coarse, fine = _optima(principle, tuple(claim.conditions), refinement, is_unbounded)
        found = []
        for k, values in enumerate(draws):
            if fine.is_saddle[k]:
                found.append(Trial(values, 1.0, fault="the extremal is no minimum"))
            else:
                found.append(Trial(values, *compare(values, k, coarse, fine)))
        return [x._replace(values=shown(x.values, claim.compact, principle.problem)) for x in found]

    refinement, found = 1, trials(1, False)
    is_small = len(principle.problem.state) <= _MOST_UNKNOWNS
    if is_small and not found[0].is_decided(TOLERANCE):
        refinement, found = _REFINEMENT, trials(_REFINEMENT, False)
    if has_kernel(principle.problem):
        found = either(found, trials(refinement, True), TOLERANCE)
    return judged(claim.name, METHOD, found, TOLERANCE, _TRUTH)


@lru_cache(maxsize=4)
def _optima(
    principle: Pontryagin, conditions: Sequence[sp.Basic], refinement: int, is_unbounded: bool
) -> tuple[list[Values], _Optimum, _Optimum]:
    """The draws, and a coarse and a fine solution at each."""
    problem, horizon = principle.problem, principle.parameters.horizon

    def system_of(draws: Sequence[Values], level: int) -> PointSystem | ModalSystem:
        if isinstance(problem, FieldProblem):
            cells = CELLS[problem.space.dimension][level]
            return ModalSystem(principle, draws, cells, is_unbounded)
        return PointSystem(principle, draws)

    if is_unbounded:  # The two readings of a kernel are compared at the same draws.
        draws = _optima(principle, conditions, refinement, False)[0]
    else:
        count = _DRAWS if len(problem.state) <= _MOST_UNKNOWNS else _FEW_DRAWS
        draws = principle.parameters.drawn(conditions, count)
        draws = _shortened(principle, draws, system_of(draws, 0).fastest_rates(), conditions)
    systems = [system_of(draws, level) for level in (0, 1)]
    stiffness = max(systems[0].fastest_rates() * [each[horizon] for each in draws])
    edges, optima = collocation.mesh(stiffness, refinement), []
    is_saddle = _saddles(principle, systems[0]).reshape(len(draws), -1).max(axis=1)
    for system, stages in zip(systems, STAGES, strict=True):
        found = collocation.solve(system, edges, stages, system.chord(edges))
        z = found.at_edges[:, :, None]
        if isinstance(system, ModalSystem):
            z = system.at(found.at_edges, _places(problem))
        optima.append(_Optimum(*system.costs(found), edges, z, is_saddle, found.is_unique))
    return draws, optima[0], optima[1]


def _saddles(principle: Pontryagin, system: PointSystem | ModalSystem) -> np.ndarray:
    z = system.chord(np.zeros(1))
    slopes, final = system.flow(np.zeros((len(z), 1)), z)[1][:, 0], system.final(z[:, 0])[1]
    each = zip(slopes, final, system.horizons, strict=True)
    return np.array([has_descent(a, b, np.array(principle.is_held), end) for a, b, end in each])


def _shortened(
    principle: Pontryagin,
    draws: Sequence[Values],
    rates: np.ndarray,
    conditions: Sequence[sp.Basic],
) -> list[Values]:
    """The first draw, and the others with horizons that are easy to resolve."""
    horizon, found = principle.parameters.horizon, [draws[0]]
    is_pinned = any(isinstance(x, sp.Eq) and horizon in names_in([x]) for x in conditions)
    for values, rate in zip(draws[1:], rates[1:], strict=True):
        shorter = values | {horizon: min(values[horizon], float(_LONGEST_HORIZON / rate))}
        found.append(shorter if meets(conditions, shorter) and not is_pinned else values)
    return found


def _places(problem: Problem) -> np.ndarray:
    box = problem.space.points.box
    return np.array([x.low + x.length * row for x, row in zip(box, _PLACES, strict=False)])
