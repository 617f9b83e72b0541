"""Fit each cause to the residuals by least squares, and keep those that leave only the scheme's.

No equation is solved. The residuals are linear in a term's factor, and nearly so in a parameter,
so the Gauss-Newton method needs a step or a few.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.diagnosis.causes import FactoredEquations
from bridge_numerics.verification.diagnosis.mistakes import (
    INVERSE,
    LAG,
    MASS,
    MEAN,
    NO_CAUSE,
    Cause,
)
from bridge_numerics.verification.diagnosis.naming import Fit
from bridge_numerics.verification.diagnosis.residuals import slips
from bridge_numerics.verification.diagnosis.residuals.allowance import Allowance
from bridge_numerics.verification.diagnosis.residuals.conditions import (
    Condition,
    Hypothesis,
    WeakForm,
    conditions_of,
)
from bridge_numerics.verification.diagnosis.residuals.operands import Completion
from bridge_numerics.verification.diagnosis.residuals.places import Mesh
from bridge_numerics.verification.diagnosis.residuals.record import Record

# A condition fails if its misfit is this many times what a right solver may leave.
FAILS = 2.0
# A cause must leave at most this fraction of the misfit of the right equations.
_UNEXPLAINED = 0.1
# If it leaves only this fraction, it is enough that no condition fails.
_NEGLIGIBLE = 0.02
# Only so many causes get an allowance of their own, and only if they leave under this fraction.
_MOST_FINALISTS, _PROMISING = 16, 0.3
# An allowance is made anew if a factor has changed by this fraction.
_STALE = 0.1
# A condition is tested if it is known at this fraction of the times and places.
_LEAST_KNOWN = 0.05
# Misfits that differ by less than this say nothing about which cause is true.
SLACK = 0.1
_STEP, _MOST_ITERATIONS, _SETTLED = 1e-4, 8, 1e-4
# Two causes are the same if their equations differ by this fraction of the change that they make.
_SAME = 0.03


class ResidualFit:
    """The conditions that a `record` can test, with the `allowances` of the right equations."""

    def __init__(self, record: Record, equations: FactoredEquations, monitor: Monitor) -> None:
        self.record, self.equations, self.monitor = record, equations, monitor
        self.completion = Completion(record, equations)
        self._jittered = Completion(record.jittered(), equations, self.completion.flat)
        forms = [WeakForm(each, self.completion) for each in conditions_of(self.completion)]
        every = self._allowances(forms, NO_CAUSE, ())
        self.allowances = [x for x in every if x.known.mean() >= _LEAST_KNOWN]
        self.untested = [x.weak.condition for x in every if x not in self.allowances]
        self.misfits = {x.weak.condition: x.misfit() for x in self.allowances}
        self.failing = [condition for condition, x in self.misfits.items() if x > FAILS]
        self.refuted: set[Cause] = set()

    @property
    def is_first_order(self) -> bool:
        """Whether a scheme of first order explains the residuals, and none of second order does."""
        second = max(x.misfit(2) for x in self.allowances)
        return max(self.misfits.values()) <= min(1, _UNEXPLAINED * second) and second > FAILS

    def fits(self, waived: Sequence[Condition] = ()) -> list[Fit]:
        """The causes that explain every condition but the `waived` ones, the likeliest first.

        A lag of one step is an error of first order. Where such errors explain all, it is sought
        in a scheme of second order, and nothing else is.
        """
        terms, order = self.equations.terms, 1 if self.failing else 2
        causes = [
            *self.equations.causes,
            *slips.of_walls(self.failing, terms),
            *slips.of_indices(terms),
            *slips.of_bounds(self.equations),
        ]
        if order == 2:
            causes = [each for each in causes if each.name == LAG]
        tested = [x for x in self.allowances if x.weak.condition not in waived]
        before = max((x.misfit(order) for x in tested), default=0.0)
        if before <= FAILS:
            return []
        unexplained = np.linalg.norm(self._whitened(tested, NO_CAUSE, (), order))
        fitted = list(self._fitted(causes, tested, order))
        finalists = [x for x in fitted if x.misfit <= _PROMISING * unexplained]
        finalists = sorted(finalists, key=lambda x: x.misfit)[:_MOST_FINALISTS]
        found = [self._judged(x, tested, order) for x in fitted if x in finalists]
        if not waived and order == 1:
            self.refuted = set(causes) - {x.cause for x in found if x.misfit <= FAILS}
        limit = max(min(1, _UNEXPLAINED * before), min(FAILS, _NEGLIGIBLE * before))
        return [x for x in found if x.misfit <= limit]

    def same(self, first: Fit, second: Fit) -> bool:
        """Whether two fits give the same equations off the path too."""
        completion, forms = self._scrambled
        hypotheses = [
            self._hypothesis(x.cause, x.values, completion)
            for x in (first, second, Fit(0.0, NO_CAUSE, ()))
        ]
        for form in forms:
            a, b, right = (np.nan_to_num(form.residual(x)) for x in hypotheses)
            gap, *changes, size = np.linalg.norm([a - b, a - right, b - right, right], axis=1)
            if gap > _SAME * (max(changes) + 1e-6 * size):
                return False
        return True

    @cached_property
    def _scrambled(self) -> tuple[Completion, list[WeakForm]]:
        completion = Completion(self.record.scrambled(), self.equations, {})
        return completion, [WeakForm(x.weak.condition, completion) for x in self.allowances]

    def _hypothesis(
        self, cause: Cause, values: Sequence[float], completion: Completion | None = None
    ) -> Hypothesis:
        if cause.slip and cause.slip.kind == slips.VOLUMES:
            values = [self.record.volumes**power for power in values]
        return Hypothesis(completion or self.completion, cause.factors(values), cause.slip)

    def _allowances(
        self, forms: Sequence[WeakForm], cause: Cause, values: Sequence[float]
    ) -> list[Allowance]:
        own, jittered = (self._hypothesis(cause, values, x) for x in (None, self._jittered))
        return [Allowance(form, own, jittered) for form in forms]

    def _whitened(
        self, tested: Sequence[Allowance], cause: Cause, values: Sequence[float], order: int
    ) -> np.ndarray:
        hypothesis = self._hypothesis(cause, values)
        return np.concatenate([x.whitened(x.weak.residual(hypothesis), order) for x in tested])

    def _fitted(
        self, causes: Sequence[Cause], tested: Sequence[Allowance], order: int
    ) -> Iterator[Fit]:
        """Each cause at its best values, after any better name that those values suggest."""
        for cause in causes:
            if self.monitor.expired:
                raise TimeoutError
            fit = self._least_squares(Fit(np.inf, cause, cause.start), tested, order)
            if cause.has_one_free_value:
                others = list(self.equations.as_means(cause, fit.values[0]))
                if isinstance(self.record.places, Mesh):
                    others += slips.as_mass_matrix(cause, fit.values[0], self.record.volumes)
                for other in others:
                    yield self._least_squares(Fit(np.inf, other, other.start), tested, order)
            if cause.admits(fit.values):
                yield fit

    def _least_squares(self, start: Fit, tested: Sequence[Allowance], order: int) -> Fit:
        """The Gauss-Newton method, with the step halved if it does not descend."""
        cause, best, theta = start.cause, start, np.array(start.values)
        for _ in range(_MOST_ITERATIONS):
            residual = self._whitened(tested, cause, list(theta), order)
            misfit = float(np.linalg.norm(residual))
            if not misfit < best.misfit:
                if cause.fixed is not None or np.isinf(best.misfit):
                    break
                theta = (theta + best.values) / 2
                continue
            best = Fit(misfit, cause, tuple(theta))
            if cause.fixed is not None:
                break
            steps = _STEP * np.maximum(np.abs(theta), _STEP)
            moved = [self._whitened(tested, cause, list(theta + x), order) for x in np.diag(steps)]
            slopes = ((np.array(moved) - residual) / steps[:, None]).T
            if not np.isfinite(slopes).all():
                break
            change = np.linalg.lstsq(slopes, -residual)[0]
            if np.linalg.norm(residual + slopes @ change) >= (1 - _SETTLED) * misfit:
                break
            theta = theta + change
        return best

    def _judged(self, fit: Fit, tested: Sequence[Allowance], order: int) -> Fit:
        """`fit` under the allowance of its own equations, with a round value if that does too."""
        if self.monitor.expired:
            raise TimeoutError
        cause, forms = fit.cause, [x.weak for x in tested]
        if cause.name == MASS:  # A node on a wall has half a cell, so it gets a source of its own.
            forms = [x for x in forms if not x.condition.wall]
        own = self._allowances(forms, cause, fit.values)
        if cause.fixed is None and all(np.isfinite(x.floor).all() for x in own):
            before, fit = fit, self._least_squares(fit._replace(misfit=np.inf), own, order)
            # A weight can shrink the costate, and its residual with it, under a stale allowance.
            if not np.allclose(fit.values, before.values, _STALE, _STEP):
                own = self._allowances(forms, cause, fit.values)

        def judged(other: Fit) -> Fit:
            hypothesis = self._hypothesis(other.cause, other.values)
            misfits = (x.misfit(order, x.weak.residual(hypothesis)) for x in own)
            return other._replace(misfit=max(misfits))

        found = judged(fit)
        if cause.name in (MASS, MEAN, *INVERSE):  # A tiny factor may as well be none at all.
            zero = Fit(np.inf, cause._replace(slip=None), (0.0,) * len(fit.values))
            if judged(zero).misfit <= FAILS:
                return found._replace(misfit=np.inf)
        return found.rounded(judged, SLACK)
