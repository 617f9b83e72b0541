"""The least cost as a series in a short horizon, and that series for a point."""

from abc import abstractmethod

import sympy as sp

from bridge_theory.analysis.common import BOUNDED, TIMED, TOO_LONG, Result, Study, result
from bridge_theory.analysis.conditions import Conditions, Values, defined, hold, pinned
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.analysis.first_integral import smoothness
from bridge_theory.analysis.modes import end_states, terminal_weight
from bridge_theory.analysis.signals import Signal
from bridge_theory.calculus.derivatives import derivative, gradient, size, substitute
from bridge_theory.calculus.operators import Series
from bridge_theory.calculus.tidy import is_zero, tidy
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.models.symbols import TIME

_MOST_COORDINATES = 12  # The gain is a full matrix of second derivatives.
_LONGEST_MODEL = 400  # Nodes. The last coefficient is several times longer.

Coefficients = dict[int, sp.Expr]  # Of each power of T.


class ShortHorizon(Study):
    """`short_horizon`, which has `TERMS` terms."""

    NAMES = SINGLE = ("short_horizon",)
    TERMS: int

    @abstractmethod
    def series(self) -> tuple[Coefficients, Conditions]:
        """From 1/T for an exact target, and otherwise from the constant."""

    @result
    def short_horizon(self) -> Result:
        """The least cost, short of a remainder of the order T to the power `order`."""
        terms, needs = self.series()
        value = sp.Add(*(tidy(x) * self.horizon**power for power, x in terms.items()))
        series = Series(value, self.horizon) if value != 0 else value
        return Result([Statement("cost", self.own(r"\mathcal{C}"), series)], needs)

    @property
    def order(self) -> int:
        """That of the remainder."""
        return self.TERMS - 1 if self.system.exact else self.TERMS

    @property
    def fraction(self) -> sp.Symbol:
        """s = t/T."""
        return self.symbol("s", self.letter("fraction of the horizon", "s", r"\tau"))

    def assumption(self, name: str) -> str:
        """The order of the remainder."""
        return self.without_noise(
            f"the remainder is O(T**{self.order}) as T -> 0, with the rest fixed"
        )

    def narrate(self, out: Display) -> None:
        """The series with its remainder."""
        if not self.standing("short_horizon"):
            return
        out.text.heading("Short horizons")
        self.say_what_is_left_out(out)
        way = "the state has no time to move"
        if self.system.exact:
            way = "the optimum tends to a straight path"
        out.text.say(rf"As ${self.tex(self.horizon)} \to 0$, {way}.")
        self.introduce(out)
        remainder = rf" + \mathcal{{O}}({self.tex(self.horizon**self.order)})"
        self.show(out, "The least cost is", "short_horizon", remainder=remainder)

    def introduce(self, out: Display) -> None:
        """Explain the series' own notation, if it has any."""


class PointSeries(ShortHorizon):
    """Three terms."""

    TERMS = 3

    def series(self) -> tuple[Coefficients, Conditions]:
        """An integral along the chord may be 0/0 at the stated values, which are then put in."""
        x = self.system.unknowns
        if self.is_bounded:
            raise NoClosedFormError(BOUNDED)
        whole = self.system.space.explicit(self.system.hamiltonian[0].right)
        both = sp.Tuple(whole, self.model.terminal_cost or sp.S.Zero)
        if len(x) > _MOST_COORDINATES or size(both) > _LONGEST_MODEL:
            raise NoClosedFormError(TOO_LONG)
        if both.has(TIME):
            raise NoClosedFormError(TIMED)
        needs = self.positive_weights + smoothness(both, self)
        for fixed in (frozenset(), self.stated_parameters):
            terms = self._terms(both, {y: self.numbers[y] for y in fixed})
            regular = defined(sp.Tuple(*terms.values()), [self.fraction])
            if hold([y for y in regular if y.free_symbols <= self.numbers.keys()], self.numbers):
                return terms, pinned(fixed, self.numbers) + needs + regular
        raise NoClosedFormError("the formula is undefined at the stated values")

    def _terms(self, both: sp.Tuple, values: Values) -> Coefficients:
        x, p = self.system.unknowns, self.system.costates
        (whole, final), (initial, target) = substitute(both, values), end_states(self, values)
        if self.system.exact:
            return self._along_the_chord(whole, final, initial, target)
        for unknown, aim in zip(x, target, strict=True):
            final += 0 if aim is None else terminal_weight(self) * (unknown - aim) ** 2 / 2
        # The Taylor series of the Hamilton-Jacobi-Bellman equation, from the terminal cost.
        slopes = dict(zip(p, gradient(final, x), strict=True))
        first = substitute(whole, slopes)
        rates = [substitute(rate, slopes) for rate in gradient(whole, p)]
        second = sp.Add(*map(sp.Mul, rates, gradient(first, x))) / 2
        start = dict(zip(x, initial, strict=True))
        return {k: substitute(term, start) for k, term in enumerate((final, first, second))}

    def _along_the_chord(
        self, whole: sp.Expr, final: sp.Expr, initial: list[sp.Expr], target: list[sp.Expr | None]
    ) -> Coefficients:
        """Put x = x(0) + s a + T f(s) into the cost, and minimise over f at the order T.

        The terminal cost `final` counts at the chord's end, and its slope pulls on a free entry.
        """
        x, p, s = self.system.unknowns, self.system.costates, self.fraction
        rest = dict.fromkeys(p, sp.S.Zero)
        drift = [substitute(b, rest) for b in gradient(whole, p)]
        gain = -sp.Matrix([gradient(b, p) for b in gradient(whole, p)])
        if gain.has(*x) or not gain.is_diagonal() or 0 in gain.diagonal():
            raise NoClosedFormError(
                "an exact target needs a control of constant gain on each coordinate"
            )
        weights = [1 / g for g in gain.diagonal()]
        jump = [sp.S.Zero if b is None else b - a for a, b in zip(initial, target, strict=True)]
        chord = {y: a + s * d for y, a, d in zip(x, initial, jump, strict=True)}
        push = sp.Add(*map(sp.Mul, weights, jump, drift))
        rate = substitute(whole, rest) + sp.Add(
            *(w * b**2 / 2 for w, b in zip(weights, drift, strict=True))
        )
        last = self._mean(substitute(rate, chord), s)
        end = {y: a + d for y, a, d in zip(x, initial, jump, strict=True)}
        entries = zip(weights, drift, gradient(push, x), gradient(final, x), target, strict=True)
        for weight, b, pull, slope, aim in entries:
            carried, pulled = substitute(weight * b, chord), substitute(pull, chord)
            if aim is None or not is_zero(derivative(carried, s) - pulled):
                force = carried + self._primitive(pulled, s)
                if aim is None:
                    force -= substitute(slope, end)
                mean = 0 if aim is None else self._mean(force, s)
                last -= (self._mean(force**2, s) - mean**2) / (2 * weight)
        first = sp.Add(*(w * d**2 / 2 for w, d in zip(weights, jump, strict=True)))
        constant = substitute(final, end) - self._mean(substitute(push, chord), s)
        return {-1: first, 0: constant, 1: last}

    def _primitive(self, body: sp.Expr, s: sp.Symbol) -> sp.Expr:
        """The integral from s to 1, of a polynomial or of an exponential polynomial."""
        whole = Signal.of(body, s).integral()
        return whole.at(sp.S.One) - whole.at(s)

    def _mean(self, body: sp.Expr, s: sp.Symbol) -> sp.Expr:
        try:
            return substitute(self._primitive(body, s), {s: sp.S.Zero})
        except NoClosedFormError:
            return self.integral(body, s, 0, 1)
