"""The infimum over all horizons where the control gives no metric, by any finite-horizon solver.

That is so if some rate has no control of its own, or the problem has bounds, constraints or any
other general feature.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_numerics.problem.guess import SampledGuess
from bridge_numerics.quasipotential.horizons import Infimum, Optimum, Trend, infimum
from bridge_numerics.quasipotential.settings import HORIZONS
from bridge_numerics.runs import RunData
from bridge_numerics.status import Status

# A problem with a finite or a free horizon, to its run and the doubts about that.
Method = Callable[[Problem, Monitor], tuple[RunData, tuple[str, ...]]]


def with_fixed_horizon(problem: Problem, horizon: float) -> Problem:
    """The problem that its file would state with this number in place of `horizon = inf`."""
    document = problem.document.overridden({"control.horizon": float(horizon)})
    return replace(problem.at_horizon(horizon), infinite_horizon=False, document=document)


class FiniteSearch:
    """The `solution` of each optimum is what `method` returns."""

    def __init__(
        self, problem: Problem, method: Method, tolerance: float, monitor: Monitor
    ) -> None:
        self.problem, self.method = problem, method
        self.tolerance, self.monitor = tolerance, monitor
        self.least_size = 0.0

    def run(self, horizon: float) -> Infimum:
        """Search from this first horizon, or from the first longer one that has a solution."""
        first = self._optimum(self._posed(horizon))
        for _ in range(HORIZONS.most_strides):
            if first.cost < math.inf or self.monitor.expired:
                break
            first = self._optimum(self._posed(HORIZONS.stride * first.horizon))
        if not math.isfinite(first.cost):
            return Infimum(Trend.UNDECIDED, first)
        self.least_size = HORIZONS.least_cost * first.size
        found = infimum(first, self._solve, self.tolerance, self.monitor)
        if found.trend != Trend.HAS_MINIMUM:
            return found
        problem = self._posed(found.best.horizon)
        document = problem.document.overridden({"control.horizon": list(found.bracket)})
        guess = _with_waiting(found.best, found.best.horizon, problem)
        free = replace(problem, horizon_limits=found.bracket, document=document, guess=guess)
        best = self._optimum(free)
        if best.cost > found.best.cost + self.tolerance * best.size:
            return Infimum(Trend.UNDECIDED, found.best)
        return replace(found, best=best)

    def _solve(self, horizon: float, near: Optimum) -> Optimum:
        """The method's own search may miss the minimum to which the path in hand leads."""
        problem = self._posed(horizon)
        found = self._optimum(problem)
        if found.cost <= near.cost or self.monitor.expired:
            return found
        again = self._optimum(replace(problem, guess=_with_waiting(near, horizon, problem)))
        return min(found, again, key=lambda each: each.cost)

    def _posed(self, horizon: float) -> Problem:
        """Even steps cannot follow a long horizon, so a grid is always given a tolerance."""
        problem = with_fixed_horizon(self.problem, horizon)
        if problem.tolerance is not None or (problem.on_grid and not problem.steps_stated):
            return replace(problem, tolerance=self.tolerance / 2)
        return problem

    def _optimum(self, problem: Problem) -> Optimum:
        answer = self.method(problem, self.monitor)
        run, cost = answer[0], math.inf
        if run.converged:
            cost = run.cost - float(np.nan_to_num(run.details.get("cost_error", 0.0)))
        elif run.status == Status.UNBOUNDED:
            cost = -math.inf
        return Optimum(run.t, run.state, cost, abs(run.cost) + self.least_size, answer)


def _with_waiting(near: Optimum, horizon: float, problem: Problem) -> SampledGuess:
    """The path of `near` over `horizon`. Any further time is spent where it moves most slowly."""
    steps, states = np.diff(near.times), near.states.reshape(len(near.times), -1)
    ranges = np.ptp(states, axis=0)
    moves = np.linalg.norm(np.diff(states, axis=0) / np.where(ranges > 0, ranges, 1), axis=1)
    steps[np.argmin(moves / steps)] += max(horizon - near.horizon, 0.0)
    fractions = np.append(0, np.cumsum(steps)) / steps.sum()
    return SampledGuess(fractions, states.reshape(-1, *problem.start.values.shape), horizon)
