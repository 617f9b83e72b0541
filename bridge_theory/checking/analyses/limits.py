"""The least cost at long horizons, against the geometric action of the stated problem.

A long path waits where waiting is free, and on its way there and back H vanishes. Its cost is then
an integral along the curve, which does not hold the time (Heymann and Vanden-Eijnden).
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from bridge_theory.checking.analyses.formulas import precisely
from bridge_theory.checking.analyses.pontryagin import PointSystem, Pontryagin
from bridge_theory.checking.analyses.quadrature import gauss_rule, legendre_rule
from bridge_theory.checking.analyses.trials import Trial, judged, relative
from bridge_theory.checking.analyses.values import Values, shown
from bridge_theory.checking.claims import Claim, Finding
from bridge_theory.checking.reference import ONE, ZERO, UndecidedError, graph, replaced, tangent

_METHOD = "the geometric action, by quadrature between numerical equilibria"
# Two equilibria within one cell of the search are taken for one, which errs by that cell's cube.
_TOLERANCE = 1e-6
# A limit is round-off at this fraction of the action of a climb as long as the end states' size.
_NEGLIGIBLE = 1e-8
# The stated values, and two pairs from each regime.
_DRAWS = 17
# The line is searched at these distances from the end states' middle, in units of their size.
_SEARCHED = np.sinh(np.linspace(-1, 1, 4001) * 12 + 1e-3) / 10
# Each zoom on a least speed has this many cells, of which it keeps two. All reach round-off.
_CELLS, _ZOOMS = 32, 10
# A least speed is zero if its square is this fraction of those one cell away.
_AT_REST = 1e-6
# Equilibria on a line, beyond which the speed must be round-off.
_MOST_RESTS = 24
# Panels between two stops, and the Gauss points in each of a coarse and a fine rule.
_PANELS, _GAUSS_POINTS = 16, (8, 12)
# Steps of a descent, each of which may depart from its linearisation by this fraction.
_MOST_STEPS, _NONLINEARITY = 400, 0.02
# A descent has ended when Newton's step is this fraction of the way that it has come.
_ARRIVED = 1e-10
# It has escaped if it still speeds up, this many times as far from the origin as the end states.
_ESCAPED = 20.0


class _Limit(NamedTuple):
    """The limit, the size of its terms, and its relative error, which is NaN if it is not known.

    With `is_exceeded`, the limit is only known to lie above the `value`.
    """

    value: float = math.nan
    size: float = math.nan
    error: float = math.nan
    is_exceeded: bool = False

    def trial(self, values: Values, claimed: np.ndarray) -> Trial:
        """The comparison with what is claimed."""
        if math.isinf(self.value):
            return Trial(values, math.inf, self.error, "the path has no equilibrium to wait at")
        if not self.is_exceeded:
            return Trial(values, relative(claimed - self.value, self.size), self.error)
        if claimed.real.item() > self.value + _TOLERANCE * self.size:
            return Trial(values, math.nan, math.nan)
        return Trial(values, 1.0, fault="the target lies in the basin of another minimum")


def check_long_horizon(principle: Pontryagin, claim: Claim) -> Finding:
    """On a line any drift is followed, and otherwise a gradient flow."""
    problem = principle.problem
    timed = graph.ordered([principle.hamiltonian])
    if problem.space.time in timed or not all(principle.is_held):
        raise UndecidedError("the problem depends on the time, or its target is not held")
    draws = principle.parameters.drawn(claim.conditions, _DRAWS)
    if len(problem.state) == 1:
        limits = [_Line(PointSystem(principle, [each])).limit() for each in draws]
    else:
        limits = _from_a_well(PointSystem(principle, draws))
    trials = [
        limit.trial(shown(values, claim.compact, problem), precisely(claim.compact, values))
        for values, limit in zip(draws, limits, strict=True)
    ]
    return judged(claim.name, _METHOD, trials, _TOLERANCE, "the least geometric action")


class _Line:
    """One draw of ẋ = b − g p with the running cost L. At H = 0, ẋ² = b² + 2gL."""

    def __init__(self, system: PointSystem) -> None:
        self.system, principle = system, system.principle
        costate, rate = principle.problem.costate[0], principle.flow[0]
        parts = [rate, -tangent([rate], {costate: ONE})[0], principle.cost]
        self.parts = replaced(parts, {costate: ZERO})
        self.start, self.target = system.initial.item(), system.target.item()

    def limit(self) -> _Limit:
        """The least action by way of a place of rest, the size of its terms, and its error."""
        span = abs(self.target - self.start) or abs(self.start) or 1.0
        places = (self.start + self.target) / 2 + span * _SEARCHED
        _, gain, squares = self._at(places)
        if not ((gain > 0) & (squares >= 0)).all():  # Waiting would earn without bound.
            return _Limit()
        rests = self._rests(places, squares)
        if not 0 < len(rests) <= _MOST_RESTS:
            return _Limit() if len(rests) else _Limit(math.inf, error=0.0)
        stops = np.unique([self.start, self.target, *rests])
        first, last = np.searchsorted(stops, [self.start, self.target])
        found = []
        for count in _GAUSS_POINTS:
            forward, backward = self._legs(stops, count)
            ways = [
                [*forward[a:b], *backward[b:a]]
                for rest in np.searchsorted(stops, rests)
                for a, b in itertools.pairwise((first, rest, last))
            ]
            found.append(
                min(sum(there + back) for there, back in zip(ways[::2], ways[1::2], strict=True))
            )
        low, high = sorted((first, last))
        beside = (span * np.sqrt(squares) / gain)[abs(_SEARCHED) < 1].max()
        size = found[1] + (forward + backward)[low:high].sum() + _NEGLIGIBLE * beside
        return _Limit(found[1], size, relative(found[1] - found[0], size))

    def _at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """b, g and ẋ²."""
        z = np.stack([places.ravel()] * 2, axis=-1)[None]
        drift, gain, cost = self.system.values(self.parts, z[..., 0], z)[0].T.reshape(
            3, *places.shape
        )
        return drift, gain, drift**2 + 2 * gain * cost

    def _rests(self, places: np.ndarray, squares: np.ndarray) -> np.ndarray:
        least = 1 + np.flatnonzero((squares[1:-1] < squares[:-2]) & (squares[1:-1] <= squares[2:]))
        if not least.size:
            return places[least]
        low, high, rows = places[least - 1], places[least + 1], np.arange(len(least))
        for _ in range(_ZOOMS):
            grid = np.linspace(low, high, _CELLS + 1, axis=1)
            values = self._at(grid)[2]
            best = values[:, 1:-1].argmin(axis=1) + 1
            low, high = grid[rows, best - 1], grid[rows, best + 1]
        beside = np.maximum(squares[least - 1], squares[least + 1])
        return grid[rows, best][values[rows, best] <= _AT_REST * beside]

    def _legs(self, stops: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The action from each stop to the next, and that of the way back."""
        nodes, weights = gauss_rule(np.linspace(0, 1, _PANELS + 1), count)
        lengths = np.diff(stops)
        drift, gain, squares = self._at(stops[:-1, None] + np.outer(lengths, nodes))
        speed = np.sqrt(abs(squares))
        return lengths * ((speed - drift) / gain @ weights), lengths * (
            (speed + drift) / gain @ weights
        )


def _from_a_well(system: PointSystem) -> list[_Limit]:
    """The cost of the target's passive path, run backwards, if the start relaxes to its end."""
    principle, problem = system.principle, system.principle.problem
    if problem.running_cost is not ZERO or problem.model.inputs or not problem.guards:
        raise UndecidedError("the problem is no gradient flow with a free rest")
    curves = _descents(system)
    pairs = zip(system.draws, np.swapaxes(curves, 0, 1), strict=True)
    return [_climb(PointSystem(principle, [values]), curve) for values, curve in pairs]


def _climb(system: PointSystem, curves: np.ndarray) -> _Limit:
    """At one draw, from the `curves` that descend from the start and from the target."""
    rests, problem = curves[-1], system.principle.problem
    if np.isinf(rests).any():
        return _Limit(math.inf, error=0.0)
    if np.isnan(rests).any():
        return _Limit()
    factor = 2 * system.draws[0][problem.gamma["flux"].detail]

    def work(curve: np.ndarray) -> float:
        """2γ ∫ b·dx, which on a passive path is the cost γ ∫ |2b|²/2 dt of running it backwards."""
        steps, (nodes, weights) = np.diff(curve, axis=0), legendre_rule(_GAUSS_POINTS[1])
        places = curve[:-1, None] + steps[:, None] * nodes[:, None]
        drift = _passive(system, places.reshape(1, -1, places.shape[-1]))[0]
        return factor * np.einsum("snc,n,sc->", drift.reshape(places.shape), weights, steps)

    slopes, reach = _passive(system, rests[None])[1][0], abs(curves).max()
    descent, climb = work(curves[:, 0]), work(curves[:, 1])
    size = descent + climb + _NEGLIGIBLE * factor * abs(slopes).max() * reach**2
    if abs(rests[0] - rests[1]).max() <= _TOLERANCE * reach:
        return _Limit(climb, size, 0.0)
    if np.linalg.eigvalsh(slopes[1])[-1] >= 0:
        return _Limit()
    between = work(np.linspace(rests[1], rests[0], _PANELS + 1))
    return _Limit(climb + between, size + abs(between), 0.0, is_exceeded=True)


def _passive(system: PointSystem, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The drift and its Jacobian."""
    count = places.shape[-1]
    rates, slopes = system.flow(places[..., 0], np.concatenate([places, 0 * places], axis=-1))
    return rates[..., :count], slopes[..., :count, :count]


def _descents(system: PointSystem) -> np.ndarray:
    """The passive paths from both end states, by step, draw and end, by exponential Euler steps.

    The last place is infinite if the path escapes, and NaN if it has not come to rest.
    """
    curve = [np.stack([system.initial, system.target], axis=1)]
    reach = abs(curve[0]).max(axis=(1, 2), keepdims=True)
    drift, slopes = _passive(system, curve[0])
    durations = _NONLINEARITY / (abs(slopes).max(axis=(2, 3))[..., None] + np.finfo(float).tiny)
    for _ in range(_MOST_STEPS):
        rates, axes = np.linalg.eigh(np.nan_to_num(slopes))
        along = (drift[..., None, :] @ axes)[..., 0, :]
        has_escaped = abs(curve[-1]).max(axis=-1, keepdims=True) > _ESCAPED * reach
        has_escaped &= (rates * along**2).sum(axis=-1, keepdims=True) > 0
        has_arrived = (abs(along) <= _ARRIVED * reach * abs(rates)).all(axis=-1, keepdims=True)
        if (is_done := has_escaped | has_arrived).all():
            break
        spans = np.where(rates == 0, durations, np.expm1(rates * durations) / rates)
        step = axes @ (spans * along)[..., None]
        ahead, ahead_slopes = _passive(system, curve[-1] + step[..., 0])
        departure = abs(ahead - drift - (slopes @ step)[..., 0]).max(axis=-1, keepdims=True)
        is_taken = ~is_done & (departure <= _NONLINEARITY * abs(drift).max(axis=-1, keepdims=True))
        is_taken &= (rates * durations <= 1).all(axis=-1, keepdims=True)
        curve.append(np.where(is_taken, curve[-1] + step[..., 0], curve[-1]))
        drift, slopes = (
            np.where(is_taken, ahead, drift),
            np.where(is_taken[..., None], ahead_slopes, slopes),
        )
        durations = durations * np.where(is_taken, 1.5, 0.5)
    last = np.where(has_escaped, np.inf, np.where(has_arrived, curve[-1], np.nan))
    return np.array([*curve, last])
