"""Riccati's matrix at the horizon, against Jacobi's equations integrated back from there.

Their solutions (X, Y) that meet the final conditions give P = Y X⁻¹.
"""

import numpy as np

from bridge_theory.checking.analyses.collocation import STAGES, fastest_rate, integration_matrix
from bridge_theory.checking.analyses.formulas import Arrays
from bridge_theory.checking.analyses.pontryagin import Pontryagin
from bridge_theory.checking.analyses.quadrature import legendre_rule
from bridge_theory.checking.analyses.trials import Trial, judged, relative
from bridge_theory.checking.analyses.values import CANDIDATES, Values, sample_of, shown
from bridge_theory.checking.claims import Claim, Finding
from bridge_theory.checking.reference import ONE, ZERO, Draws, Node, evaluate, gradient, tangent
from bridge_theory.models.symbols import TIME

_METHOD = "Jacobi's equations, integrated back from the horizon"
# Ten times the error that the extrapolation to the horizon may have.
_TOLERANCE = 1e-6
# The stated values, and a pair from each of the first two regimes.
_DRAWS = 5
# Chebyshev points in t − T. A ratio of two like poles is analytic, so they lie on both sides.
_OFFSETS = np.cos(np.pi * (np.arange(8) + 0.5) / 8)
# The largest offset in fastest times, tried in turn until the extrapolation is accurate.
_REACHES = (1e-2, 1e-4, 1e-7, 1e-12)
# An entry that is this fraction of those on the diagonal may be round-off.
_NEGLIGIBLE = 1e-6
# Fixed-point sweeps of one Gauss step. Each gains an order, and a chain of three needs five.
_SWEEPS = 12


def check_riccati_final(principle: Pontryagin, claim: Claim) -> Finding:
    """Each entry's ratio to the numerical one tends to 1, or both tend to 0."""
    problem = principle.problem
    ends = evaluate(principle.unknowns, Draws(problem).sample)[..., 0]
    stated = principle.parameters.stated
    given = dict(zip(principle.unknowns, ends, strict=True)) | {problem.space.time: 0.0}
    weights = [x for each in problem.controls for x in each.weights]
    # A costate is a weight times a speed, in the problem's own units.
    unit = abs(evaluate(weights, sample_of([stated]).given(given))).min()
    ends[len(problem.state) :] *= unit / stated[principle.parameters.horizon]
    free = {
        x.detail: np.resize(y, CANDIDATES) for x, y in zip(principle.unknowns, ends, strict=True)
    }
    trials = []
    for values in principle.parameters.drawn(claim.conditions, _DRAWS, free):
        for reach in _REACHES:
            trial = Trial(
                shown(values, claim.compact, problem), *_limit(principle, claim, values, reach)
            )
            if trial.is_decided(_TOLERANCE):
                break
        trials.append(trial)
    return judged(claim.name, _METHOD, trials, _TOLERANCE, "the numerical solution near the end")


def _limit(
    principle: Pontryagin, claim: Claim, values: Values, reach: float
) -> tuple[float, float]:
    """The mismatch extrapolated to the horizon, and the error of that."""
    horizon = values[principle.parameters.horizon]
    try:
        times, matrices = _near_the_end(principle, values, reach)
    except np.linalg.LinAlgError:
        return np.nan, np.nan
    found = matrices[:, *np.triu_indices(matrices.shape[-1])]
    formulas = Arrays(values | {TIME.name: times})
    claimed = np.array([formulas(x) + 0 * times for x in claim.compact]).T
    # These two vanish together only if the ratio is 1, and stay finite if the orders differ.
    diagonal = np.sqrt(abs(matrices.diagonal(axis1=1, axis2=2)).min(axis=0))
    noise = _NEGLIGIBLE * np.outer(diagonal, diagonal)[np.triu_indices(len(diagonal))]
    largest = abs(found).max(axis=0) + noise
    sizes = np.where(claimed == 0, largest**2, found**2 + claimed**2)
    shares = np.where(claimed == 0, largest, claimed), np.where(claimed == 0, 0, found)
    gaps = np.hstack([np.where(found == claimed, 0, (found - claimed) * x / sizes) for x in shares])
    offsets = (times - horizon) / abs(times - horizon).max()
    if not (np.isfinite(found).all() and len(np.unique(offsets)) == len(offsets)):
        return np.nan, np.nan
    series = np.linalg.solve(np.vander(offsets, increasing=True), gaps)
    return relative(series[0], 1), relative(series[-2:], 1)


def _near_the_end(
    principle: Pontryagin, values: Values, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Times about the horizon, and P at each by one step of Gauss's method."""
    problem, count = principle.problem, len(principle.problem.state)
    horizon, (nodes, weights) = values[principle.parameters.horizon], legendre_rule(STAGES[0])

    def at(roots: list[Node], times: np.ndarray, z: np.ndarray) -> np.ndarray:
        given = dict(zip(principle.unknowns, np.moveaxis(z, -1, 0), strict=True))
        found = evaluate(roots, sample_of([values]).given(given | {problem.space.time: times}))
        return (found[..., 0].T + np.zeros((times.size, 1))).reshape(*times.shape, -1)

    def flow(times: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The rates of the extremal, which is the first column, and of its variations."""
        found = at([*principle.flow, *principle.jacobian], times, columns[..., 0])
        found = np.swapaxes(found.reshape(*times.shape, -1, 2 * count), -1, -2)
        return np.concatenate([found[..., :1], found[..., 1:] @ columns[..., 1:]], axis=-1)

    end, z = np.array(horizon), np.array([values[x.detail] for x in principle.unknowns])
    slopes = gradient(principle.final_cost([ZERO] * count), problem.state)
    hessian = at([y for x in problem.state for y in tangent(slopes, {x: ONE})], end, z)
    free = np.vstack([np.eye(count), hessian.reshape(count, count)])
    final = np.column_stack([z, np.where(principle.is_held, np.eye(2 * count)[:, count:], free)])
    rate = fastest_rate(at(principle.jacobian, end, z).reshape(2 * count, -1))
    times = horizon + reach * min(horizon, 1 / rate) * _OFFSETS
    steps, stages = times - horizon, np.tile(final, (len(times), len(nodes), 1, 1))
    for _ in range(_SWEEPS):
        rates = flow(horizon + np.outer(steps, nodes), stages) * steps[:, None, None, None]
        stages = final + np.einsum("ij,tjrc->tirc", integration_matrix(len(nodes)), rates)
    reached = np.swapaxes(final + np.einsum("j,tjrc->trc", weights, rates), 1, 2)[:, 1:]
    return times, np.linalg.solve(reached[..., :count], reached[..., count:])
