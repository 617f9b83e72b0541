"""The wall, the cause or the terms by which a user's costate equation differs from ours."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import least_squares

from bridge_numerics.problem.switching import switches
from bridge_numerics.testing.adjoint.rates import CostateEquation, FieldEquation, Rates
from bridge_numerics.testing.adjoint.walls import Side
from bridge_numerics.verification.diagnosis import mistakes
from bridge_numerics.verification.diagnosis.mistakes import Cause
from bridge_numerics.verification.diagnosis.terms import FLIPPED
from bridge_theory.derivation.terms import typed

# A difference belongs to a wall if it is this many times larger there than further in.
_AT_THE_WALL = 3.0
_USUAL_FACTORS = (0.0, -1.0, 2.0, 0.5)
_MOST_EVALUATIONS = 20
UNEXPLAINED = "no factors on the derived terms account for it, so it holds a term of its own"


def wrong_walls(equation: FieldEquation, rates: Rates, given: np.ndarray) -> Iterator[str]:
    """Each field and wall beside which the difference is too large, and stands out."""
    difference = np.abs(given - rates.right)
    inside = (difference * equation.inner).max(axis=2)
    for side in equation.sides:
        beside, allowed = (
            side.inward(equation.on_grid(x))[: side.reach].reshape(side.reach, len(given), -1)
            for x in (difference, rates.allowed)
        )
        wrong = (beside > allowed) & (beside > _AT_THE_WALL * inside[:, side.field, None])
        wrong = wrong.any(axis=0)
        # The corners belong to two walls, so a wall is wrong only if it is so away from them.
        corners = side.inward(_corners(equation, side))[0].ravel()
        if (wrong & ~corners).any(axis=1).mean() > 1 / 4:
            wall, condition = wall_in_words(equation, side), _condition(equation, side)
            yield f"the wall condition of the costate of {wall} is wrong{condition}"


def wall_in_words(equation: FieldEquation, side: Side) -> str:
    """The field and the wall."""
    return f"{equation.names[side.field]} at {side.name}"


def _corners(equation: FieldEquation, side: Side) -> np.ndarray:
    flags = np.zeros((1, len(equation.names), *equation.grid), bool)
    for other in (x for x in equation.sides if x.axis != side.axis):
        other.inward(flags)[: 2 * other.reach] = True
    return flags


def _condition(equation: FieldEquation, side: Side) -> str:
    symbolic = equation.factored.derived.symbolic
    own = [x.right for x in symbolic.system.boundary if x.unknown == side.name]
    said = [f"`{typed(x)}` = 0" for x in own if x.has(symbolic.costates[side.field])]
    return f" (it must be {' and '.join(said)})" if said else ""


class Differences:
    """Fits of the derived equation to the rates `given`, away from the walls."""

    def __init__(self, equation: CostateEquation, rates: Rates, given: np.ndarray) -> None:
        self.equation, self.rates, self.given = equation, rates, given
        self.weights = equation.inner / (rates.allowed + equation.rtol * np.abs(given))

    def residual(self, rates: np.ndarray) -> np.ndarray:
        """The user's rates less these, in units of what is allowed."""
        return (
            np.nan_to_num((self.given - rates) * self.weights, nan=1e30).clip(-1e30, 1e30).ravel()
        )

    def _under(self, cause: Cause, values: Sequence[float]) -> np.ndarray:
        factored, factors, draws = self.equation.factored, cause.factors(values), self.rates[:3]
        names = [term.factor for term in self.equation.terms]
        if set(factors) <= set(factored.terms.costate):
            changes = np.array([factors.get(name, 1.0) - 1 for name in names])
            return self.residual(self._with_terms(changes))
        if mistakes.TRANSPOSED in factors:  # Its difference takes one step for all the draws.
            flat = np.array([factored.costate(factors, *x) for x in zip(*draws, strict=True)])
        else:
            flat = factored.costate(factors, *draws)
        return self.residual(self.equation.by_unknown(flat))

    def _with_terms(self, changes: np.ndarray) -> np.ndarray:
        return self.rates.right + (self.equation.rows * changes) @ self.rates.terms

    def _error(self, cause: Cause, values: Sequence[float]) -> float:
        return float(np.abs(self._under(cause, values)).max())

    def _fitted(self, cause: Cause) -> tuple[float, Cause, float]:
        """The error, and the value: one that a person might have typed, if such a one fits."""
        if cause.fixed is not None:
            return self._error(cause, [cause.fixed]), cause, cause.fixed
        fit = least_squares(
            lambda x: self._under(cause, x), [1.0], method="lm", max_nfev=_MOST_EVALUATIONS
        )
        value, error = float(fit.x[0]), float(np.abs(fit.fun).max())
        if error > 1:
            return error, cause, value
        for mean in self.equation.factored.as_means(cause, value):
            if self._error(mean, mean.start) <= 1:
                return error, mean, mean.start[0]
        rounded = (x for x in cause.round_values(value)[::-1] if self._error(cause, [x]) <= 1)
        value = next(rounded, value)
        return (error if cause.admits([value]) else np.inf), cause, value

    def said(self) -> Iterator[str]:
        """The one cause of the difference, or else every term whose factor is not 1."""
        causes = [
            x
            for x in self.equation.factored.causes
            if len(x.groups) == 1
            and x.name != mistakes.IN_STATE
            and mistakes.END not in x.groups[0]
        ]
        of_model = self.equation.factored.terms.ones.keys() - {FLIPPED}
        names = {symbol.name for symbol in of_model}
        causes.sort(key=lambda cause: cause.groups[0][0] in names and cause.name != mistakes.BOUND)
        fits = [fit for fit in map(self._fitted, causes) if fit[0] <= 1]
        if fits:
            least = min(fit[0] for fit in fits)
            best = [fit for fit in fits if fit[0] <= 1.5 * least + 0.1]
            usual = [
                fit
                for fit in best
                if fit[1].fixed is not None or (fit[2] in _USUAL_FACTORS and not fit[1].stated)
            ]
            _, cause, value = (usual or best)[0]
            yield cause.mistake([value], of_a_path=False).evidence
        else:
            yield from self._term_by_term()

    def _one_side(self) -> str:
        """A term that accounts for every difference on one side of its kink, such as a penalty."""
        equation, rates = self.equation, self.rates
        plain = self.residual(rates.right).reshape(len(rates.t), -1)
        wrong = np.abs(plain).max(axis=1) > 1
        for k, term in enumerate(equation.terms):
            column = (self._with_terms(np.eye(len(equation.terms))[k]) - rates.right) * self.weights
            is_zero = np.abs(plain + column.reshape(plain.shape)).max(axis=1) <= 1
            if switches(term.expr) and is_zero[wrong].all():
                return f"the term {term.words} is missing in some of the states where it acts"
        return ""

    def _term_by_term(self) -> Iterator[str]:
        terms, plain = self.equation.terms, self.residual(self.rates.right)
        columns = [
            (self._with_terms(x) - self.rates.right) * self.weights for x in np.eye(len(terms))
        ]
        matrix = np.reshape(columns, (len(terms), len(plain))).T
        sizes = np.abs(matrix).max(axis=0) + 1
        changes = np.linalg.lstsq(matrix / sizes, plain)[0] / sizes
        if np.abs(plain - matrix @ changes).max() > 1:
            yield self._one_side() or UNEXPLAINED
            return
        causes = {
            x.groups: x for x in self.equation.factored.causes if x.name == mistakes.IN_COSTATE
        }
        for term, change, size in zip(terms, changes, sizes, strict=True):
            if abs(change) * size > 1:
                near = (x for x in _USUAL_FACTORS if abs(1 + change - x) * size < 1)
                factor = next(near, round(1 + change, 3))
                yield causes[((term.factor,),)].mistake([factor], of_a_path=False).evidence
