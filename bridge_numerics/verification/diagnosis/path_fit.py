"""Test each cause against the states alone, by solving its equations between the path's own ends.

A cause is named only if that solution reproduces the path.
"""

from collections.abc import Set
from dataclasses import replace
from functools import cached_property

import numpy as np

from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.arrays import interpolated, largest, span_of
from bridge_numerics.verification.diagnosis.causes import FactoredEquations
from bridge_numerics.verification.diagnosis.mistakes import (
    COARSE,
    END,
    EXACT,
    GAMMA,
    INVERSE,
    NO_CAUSE,
    SIGN,
    START,
    UNCONVERGED,
    Cause,
    Mistake,
)
from bridge_numerics.verification.diagnosis.naming import Fit, named
from bridge_numerics.verification.diagnosis.posing import (
    LARGEST_UNREDUCED,
    MOST_COMPONENTS,
    Posed,
    steps_for,
)
from bridge_numerics.verification.diagnosis.two_point import TwoPointProblem
from bridge_numerics.verification.evidence.ends import end_misses
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.reference.gauge import GAUGE
from bridge_theory.models import FieldModel

# A cause must leave under this fraction of the departure.
_UNEXPLAINED = 0.05
# Rounding and the grid's error may add at most this fraction of it.
_MOST_NOISE = 0.2
# Misfits are equal if they differ by under this fraction of what a cause may leave.
_SLACK = 0.02
# Solving for an auxiliary field takes about as long as the rates of so many fields.
_WORK_OF_A_SOLVE = 10
# Values in one Jacobian's evaluation: the most that are tried, and the budget for all causes.
_MOST_WORK, _BUDGET, _FEWEST_TRIED = 3e7, 1e6, 5
# Two causes are the same if, at so many drawn points, their rates differ by this fraction.
_DRAWS, _SAME = 12, 0.03
# Where in a step each rule takes the state and the costate.
_RULES = {
    (0.0, 1.0): "Euler's rule",
    (1.0, 0.0): "the implicit Euler rule",
    (0.0, 0.0): "Euler's rule for both equations",
    (0.5, 0.5): "the midpoint rule",
}
_OBEYS = "the path obeys Hamilton's equations, but "


class PathFit:
    """A path that is not optimal, tried against the derived equations and against changed ones."""

    def __init__(
        self,
        departure: Departure,
        factored: FactoredEquations | None,
        rtol: float,
        monitor: Monitor,
    ) -> None:
        self.departure, self.factored, self.rtol, self.monitor = departure, factored, rtol, monitor
        self.subject, self.space = departure.subject, departure.space
        unit, gauge = _unit(departure, rtol), departure.reference.gauge
        entries = np.broadcast_to(unit, self.subject.path.shape[1:]).ravel()
        if self.space.problem.smoothing is not None:
            entries = np.full(self.space.packed(self.subject.path[:1]).size, unit)
        self.posed = Posed(departure, factored, entries)
        size = largest(departure.sampled / unit)
        rounding = self.subject.rounding if unit.ndim else departure.rounding
        noise = 2 * largest(rounding / unit) + departure.reference.grid_error / 4
        self.close = min(_UNEXPLAINED * size, rtol / 2) + min(noise, _MOST_NOISE * size)
        self.slack = _SLACK * self.close
        misses = end_misses(self.subject)
        self.missed = {end for end, x in misses.items() if gauge.relative(x).max() > rtol}
        own, right = (
            largest((each[-1] - self.space.ends()[1]) / unit)
            for each in (departure.path, departure.base)
        )
        self.ends_on_target = own <= min(rtol / 10, right / 2)

    @staticmethod
    def is_feasible(departure: Departure) -> bool:
        """Whether the problem is small enough to fit."""
        size, model = departure.subject.path[0].size, departure.space.problem.model
        solves = len(model.auxiliary) / len(model.fields) if isinstance(model, FieldModel) else 0
        work = 2 * MOST_COMPONENTS * steps_for(size) * size
        return work * (1 + _WORK_OF_A_SOLVE * solves) <= _MOST_WORK

    @cached_property
    def is_stationary(self) -> bool:
        """Whether the right equations, solved from the path between its own ends, stay on it."""
        return self._reproduces(self.posed.problem)

    def mistakes(self, refuted: Set[Cause]) -> list[Mistake]:
        """Other ends, other steps, or any cause that is not `refuted`."""
        if self.is_stationary:
            return self._other_ends()
        if found := self._other_steps():
            return found
        problem = self.posed.problem
        held = replace(problem, pinned=problem.pinned | True)
        only_the_end = not problem.pinned.all() and self._reproduces(held)
        if only_the_end and self.ends_on_target and not self.space.problem.exact_target:
            evidence = "ends on the target, which is only a cost in this problem"
            return [Mistake(EXACT, _OBEYS + evidence)]
        causes = [x for x in self.factored.causes if x not in refuted] if self.factored else []
        found = named(self._fits(causes), self._same, self.slack)
        if self.missed:
            remark = " (between its own ends, which are not the problem's)"
            found = [Mistake(name, evidence + remark) for name, evidence in found]
        if only_the_end and not any(x.name in (SIGN, GAMMA) for x in found):
            evidence = "its last costate is not the terminal cost's slope"
            found.append(Mistake(UNCONVERGED, _OBEYS + evidence))
        return found

    def _reproduces(self, problem: TwoPointProblem) -> bool:
        self._require_time()
        z = interpolated(self.posed.t, problem.reduced(*self.posed.guess), problem.t)
        return problem.solved(Fit(np.inf, NO_CAUSE, (), z)).misfit <= self.close

    def _other_ends(self) -> list[Mistake]:
        if "start" in self.missed:
            return [Mistake(START, _OBEYS + "starts elsewhere")]
        if self.missed:
            return [Mistake(UNCONVERGED, _OBEYS + "misses the target, as an unfinished shot does")]
        return []

    def _other_steps(self) -> list[Mistake]:
        problem, t = self.posed.problem, self.subject.t
        for weights, rule in _RULES.items() if len(t) == len(problem.at) else ():
            own = replace(problem, t=t, weights=weights, source=0.0, bias=0 * problem.bias)
            if self._reproduces(own) and not self._is_uncontrolled():
                return [
                    Mistake(COARSE, f"the path is what {rule} gives in these {len(t) - 1} steps")
                ]
        return []

    def _is_uncontrolled(self) -> bool:
        """To do nothing is the optimum of any rule that is unstable, so it shows no rule."""
        t, passive = self.subject.passive(GAUGE.first_accuracy)
        gap = interpolated(self.subject.t, self.subject.path, t) - passive
        return largest(self.posed.states(gap)) <= self.close

    def _fits(self, causes: list[Cause]) -> list[Fit]:
        """Those of the `causes` that reproduce the path, in their order."""
        problem = self.posed.problem
        z = problem.reduced(*self.posed.guess)
        starts = [Fit(0.0, x, x.start, z) for x in causes]
        count = max(_FEWEST_TRIED, int(_BUDGET / (z.size * len(problem.basis))))
        if count < len(starts):
            if (shared := problem.factorised({}, z)) is None:
                return []
            misfits = [self._fitted(x, shared).misfit for x in starts]
            starts = [starts[n] for n in sorted(np.argsort(misfits)[:count])]
        # The path is often even in a factor, so both signs are tried.
        opposites = [x._replace(values=(-1.0,)) for x in starts if x.cause.has_one_free_value]
        if not (found := self._solved(starts) or self._solved(opposites)):
            return []
        found += self._solved(self._in_the_weights(found, causes))
        found.sort(key=lambda x: causes.index(x.cause))
        assert self.factored is not None
        return found + self._solved(
            [
                Fit(0.0, mean, mean.start, x.solution)
                for x in found
                for mean in self.factored.as_means(x.cause, x.values[0])
            ]
        )

    def _in_the_weights(self, found: list[Fit], causes: list[Cause]) -> list[Fit]:
        """A factor on the costs does what its inverse does on the weights, with another costate."""
        starts = [x for x in found if len(x.values) == 1 and x.values[0] > 0][:1]
        weights = [x for x in causes if x.name in INVERSE and x.has_one_free_value]
        return [
            Fit(0.0, cause, x.values, x.solution / [[1], x.values])
            for x in starts
            for cause in weights
            if all(cause != each.cause for each in found)
        ]

    def _fitted(self, start: Fit, shared: object = None) -> Fit:
        self._require_time()
        return self.posed.problem.fit(start.cause, start.solution, start.values, shared)

    def _solved(self, starts: list[Fit]) -> list[Fit]:
        """The fits from these `starts` whose full solutions reproduce the path."""
        solved = self.posed.problem.solved
        near = [x for x in map(self._fitted, starts) if x.misfit <= 2 * self.close]
        fits = [solved(x).rounded(solved, self.slack) for x in near if x.cause.admits(x.values)]
        return [x for x in fits if x.misfit <= self.close]

    def _same(self, first: Fit, second: Fit) -> bool:
        """Whether two fits change the equations alike, also off the path.

        Scaling γ is the same as scaling the terminal cost, since the costate takes up the factor.
        """
        at_the_end = [END in x.cause.groups[0] for x in (first, second)]
        of_gamma = [x.cause.name == GAMMA for x in (first, second)]
        if all(at_the_end) or (any(at_the_end) and any(of_gamma)):
            return True
        generator, (x, p) = np.random.default_rng(0), self.posed.guess
        rows = generator.integers(len(x), size=(3, _DRAWS))
        mix = generator.random((_DRAWS, x.shape[1] if x.shape[1] <= LARGEST_UNREDUCED else 1))
        x, p = x[rows[0]] + mix * (x[rows[1]] - x[rows[0]]), p[rows[2]] * (0.5 + mix[::-1])
        plain, a, b = (
            self.posed.rates(factors, self.posed.t[rows[0]], x, p)
            for factors in ({}, *(y.cause.factors(y.values) for y in (first, second)))
        )
        gap, *changes, size = np.abs([a - b, a - plain, b - plain, plain]).max(axis=(2, 3))
        return bool((gap <= _SAME * (np.max(changes, axis=0) + 1e-6 * size)).all())

    def _require_time(self) -> None:
        if self.monitor.expired:
            raise TimeoutError


def _unit(departure: Departure, rtol: float) -> np.ndarray:
    """Each variable's range on the optimum or on the path, in which its rounding is under rtol.

    The particles that carry a field share one unit.
    """
    subject = departure.subject
    if subject.space.problem.smoothing is not None:
        return np.array(max(departure.span, span_of(subject.path)))
    own = subject.by_variable(np.ptp(subject.path, axis=0)[None])
    return np.maximum(np.maximum(departure.reference.gauge.span, own), subject.rounding / rtol)
