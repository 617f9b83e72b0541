"""The limit of the least cost of an exact target, as the horizon grows.

A long path goes to an equilibrium, waits there at no cost, and goes on. On both ways H = 0.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import sympy as sp

from bridge_theory.analysis.common import BOUNDED, TIMED, TOO_LONG, Absent, Result, Study, result
from bridge_theory.analysis.conditions import (
    Conditions,
    Values,
    defined,
    hold,
    nonnegative,
    pinned,
    positive,
    signed,
    sufficient,
)
from bridge_theory.analysis.digits import NoClosedFormError, number
from bridge_theory.analysis.first_integral import FirstIntegral, is_smooth
from bridge_theory.analysis.modes import end_states
from bridge_theory.calculus.derivatives import gradient, size, substitute
from bridge_theory.calculus.tidy import is_zero, tidy
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.models.symbols import GAMMA_U

_MOST_COORDINATES = 4  # The Hessian is inverted in symbols.
_LONGEST_POTENTIAL = 200  # Nodes.
_LONGEST_POLYNOMIAL = 100  # Nodes. It is factored in symbols.
_NUDGE = sp.Rational(1, 10**12)  # A relative change of the parameters, which only breaks ties.
_RELAXATIONS = 400  # The passive flow is followed for so many of the minimum's slowest times.
_MOST_STEPS = 2000  # Of that integration.
_ARRIVED = 1e-7  # Of the way. It is ten times the integration's tolerance.
_NO_BASIN = "the start is not a minimum of the potential with the target in its basin"


class LongHorizon(Study):
    """`long_horizon`, for a point."""

    NAMES = SINGLE = ("long_horizon",)

    @result
    def long_horizon(self) -> Result:
        """By the zeros of a polynomial on a line, and otherwise by the potential's rise."""
        if not self.system.exact or self.system.has_final_cost:
            raise NoClosedFormError("it needs an exact target, and no terminal cost")
        if self.is_bounded or self.is_timed:
            raise NoClosedFormError(BOUNDED if self.is_bounded else TIMED)
        try:
            cost, needs = self._on_a_line()
        except NoClosedFormError:
            if len(self.system.unknowns) == 1 and self.model.potential is None:
                raise
            cost, needs = self._from_a_well()
        left = rf"\lim_{{{self.tex(self.horizon)}\to\infty}} " + self.own(r"\mathcal{C}")
        return Result([Statement("cost", left, cost)], needs)

    def assumption(self, name: str) -> str:
        """The conditions say it exactly."""
        return self.without_noise("the equilibria and the end states are in the stated order")

    def narrate(self, out: Display) -> None:
        """The limit."""
        if self.standing("long_horizon"):
            out.text.heading("Long horizons")
            self.say_what_is_left_out(out)
            lead = "For the stated end states, a long path waits at an equilibrium, and"
            self.show(out, lead, "long_horizon")

    def _on_a_line(self) -> tuple[sp.Expr, Conditions]:
        """The most general formula whose conditions the stated values meet."""
        line, reason = FirstIntegral(self), "the equilibria are degenerate at the stated values"
        for fixed, nearby in self._trials():
            try:
                route = _Route(line, {x: self.numbers[x] for x in fixed}, nearby)
                cost = route.least_cost()
            except NoClosedFormError as error:
                reason = str(error)
                continue
            if hold(route.conditions, self.numbers):
                return cost, [*pinned(fixed, self.numbers), *line.conditions, *route.conditions]
        raise NoClosedFormError(reason)

    def _trials(self) -> Iterator[tuple[frozenset[sp.Expr], Values]]:
        """The parameters to put in, and values beside the stated ones at which no points tie."""
        parameters = self.stated_parameters
        zero = frozenset(x for x in parameters if self.numbers[x] == 0)
        for fixed in dict.fromkeys((frozenset(), zero, parameters)):
            free = list(sp.ordered(parameters - fixed))
            for sign in (1, -1) if free else (1,):
                shifts = {
                    x: sign * _NUDGE * (abs(self.numbers[x]) or 1) / sp.prime(k + 1)
                    for k, x in enumerate(free)
                }
                yield fixed, {x: value + shifts.get(x, 0) for x, value in self.numbers.items()}

    def _from_a_well(self) -> tuple[sp.Expr, Conditions]:
        """2γ times the height of the target above a minimum that both end states relax to.

        A convex quadratic has no other equilibrium. In any other potential the start must be that
        minimum, so that the bound 2γ ΔU applies.
        """
        x, potential = self.system.unknowns, self.model.potential
        initial, target = end_states(self, {})
        if self.model.inputs or potential in (None, 0) or self.model.running_cost != 0:
            raise NoClosedFormError(
                "off a line it needs a potential, no inputs and no running cost"
            )
        if None in target:
            raise NoClosedFormError("an entry of the target is free")
        if len(x) > _MOST_COORDINATES or size(potential) > _LONGEST_POTENTIAL:
            raise NoClosedFormError(TOO_LONG)
        stated = substitute(potential, self.numbers)
        if not is_smooth(stated) or stated.free_symbols - set(x):
            raise NoClosedFormError("the model was not shown to be smooth")
        slopes = gradient(potential, x)
        hessian = sp.Matrix([gradient(slope, x) for slope in slopes])
        start, end = (dict(zip(x, point, strict=True)) for point in (initial, target))
        there = hessian.applyfunc(lambda y: substitute(y, start))
        convex = [y for k in range(len(x)) for y in positive(there[: k + 1, : k + 1].det())]
        if not hold(convex, self.numbers):
            raise NoClosedFormError(_NO_BASIN)
        if not hessian.has(*x):
            slope = sp.Matrix([substitute(y, end) for y in slopes])
            return GAMMA_U * sp.factor(
                slope.dot(hessian.adjugate() * slope) / hessian.det()
            ), convex
        if any(number(substitute(y, start), self.numbers) != 0 for y in slopes):
            raise NoClosedFormError(_NO_BASIN)
        rates = np.linalg.eigvalsh(np.array(there.applyfunc(self._stated), float))
        self._check_descent(stated, target, initial, _RELAXATIONS / rates[0])
        rise = tidy(substitute(potential, end) - substitute(potential, start))
        # The basin is known only at the stated values. A positive factor leaves it as it is.
        scale, shape = potential.as_independent(*x, as_Add=False)
        fixed = pinned(sp.Tuple(shape, *initial, *target).free_symbols, self.numbers)
        return 2 * GAMMA_U * rise, fixed + signed(scale, self.numbers)

    def _stated(self, expr: sp.Expr) -> float:
        return float(number(expr, self.numbers))

    def _check_descent(
        self, potential: sp.Expr, start: list[sp.Expr], end: list[sp.Expr], time: float
    ) -> None:
        """Follow the passive flow from `start`, for a bounded number of steps, down to `end`."""
        from scipy.integrate import LSODA

        x = self.system.unknowns
        force = sp.lambdify([x], [-slope for slope in gradient(potential, x)])
        first, last = (np.array(list(map(self._stated, point))) for point in (start, end))
        if (way := np.abs(first - last).max()) == 0:
            return
        with np.errstate(all="ignore"):
            flow = LSODA(
                lambda _, y: force(last + way * y) / way,
                *(0, (first - last) / way, time),
                rtol=_ARRIVED / 10,
                atol=_ARRIVED / 10**4,
            )
            for _ in range(_MOST_STEPS):
                if flow.status == "running" and np.abs(flow.y).max() < 1 / _ARRIVED:
                    flow.step()
        if not np.abs(flow.y).max() <= _ARRIVED:
            raise NoClosedFormError(_NO_BASIN)


class FieldLongHorizon(Absent):
    """A field's equilibria are not sought."""

    NAMES = ("long_horizon",)
    REASON = "it is not derived for fields"


class _Route:
    """The way along a `line` with some `values` put in, and the `conditions` that keep its order.

    Points are ordered at the values `nearby`. The cost is continuous where two of them meet, so
    the inequalities between them are weak.
    """

    def __init__(self, line: FirstIntegral, values: Values, nearby: Values) -> None:
        self.study, self.x, self.nearby = line.study, line.x, nearby
        self.drift, self.gain, self.running, self.start, self.target = (
            substitute(y, values)
            for y in (line.drift, line.gain, line.running, line.start, line.target)
        )
        self.square = self.drift**2 + 2 * self.gain * self.running
        is_polynomial = all(y.is_polynomial(self.x) for y in (self.drift, self.running))
        if self.gain.has(self.x) or not is_polynomial:
            raise NoClosedFormError("it needs a constant gain, and a polynomial drift and cost")
        if size(self.square) > _LONGEST_POLYNOMIAL:
            raise NoClosedFormError(TOO_LONG)
        self.conditions = defined(sp.Tuple(self.square, self.start, self.target), [self.x])
        self.rests = self._real_roots(self.drift if self.running == 0 else self.square)
        self.points: list[sp.Expr] = []
        for point in sorted([*self.rests, self.start, self.target], key=self._at):
            if not self.points or not is_zero(point - self.points[-1]):
                self.points.append(point)
        for low, high in itertools.pairwise(self.points):
            if self._at(high - low) == 0:
                raise NoClosedFormError("the equilibria are degenerate at the stated values")
            self.conditions += nonnegative(high - low)

    def least_cost(self) -> sp.Expr:
        """Wait at a zero of b and L on the way, or else at the nearest one on the cheaper side."""
        start, target = self._place(self.start), self._place(self.target)
        low, high = sorted((start, target))
        rests = sorted(map(self._place, self.rests))
        if any(low <= rest <= high for rest in rests):
            return tidy(self._way(start, target))
        sides = [k for k in rests if k < low][-1:] + [k for k in rests if k > high][:1]
        if not sides:
            raise NoClosedFormError("there is no state at which waiting costs nothing")
        costs = (tidy(self._way(start, rest) + self._way(rest, target)) for rest in sides)
        least, *others = sorted(costs, key=self._at)
        self.conditions += [each for other in others for each in nonnegative(other - least)]
        return least

    def _at(self, expr: sp.Expr) -> sp.Expr:
        return number(expr, self.nearby)

    def _place(self, point: sp.Expr) -> int:
        return next(k for k, other in enumerate(self.points) if is_zero(point - other))

    def _way(self, start: int, end: int) -> sp.Expr:
        step = 1 if start <= end else -1
        stops = [self.points[k] for k in range(start, end + step, step)]
        return sp.Add(*itertools.starmap(self._leg, itertools.pairwise(stops)))

    def _leg(self, start: sp.Expr, end: sp.Expr) -> sp.Expr:
        x = self.x
        primitive = sp.Poly(self.drift, x).integrate().as_expr() / self.gain
        drop = substitute(primitive, {x: end}) - substitute(primitive, {x: start})
        if self.running == 0:  # b keeps its sign between equilibria, and only a climb costs.
            return -2 * drop if self._at(drop) < 0 else sp.S.Zero
        low, high = sorted((start, end), key=self._at)
        return self.study.integral(sp.sqrt(self.square) / self.gain, x, low, high) - drop

    def _real_roots(self, polynomial: sp.Expr) -> list[sp.Expr]:
        """In the parameters, if every factor that has any is at most quadratic."""
        x, found = self.x, []
        if polynomial == 0:
            raise NoClosedFormError("there is no drift and no running cost, so the limit is zero")
        self.conditions += signed(sp.Poly(polynomial, x).LC(), self.nearby)
        for factor, _ in sp.factor_list(sp.numer(sp.together(polynomial)), x)[1]:
            degree = sp.degree(factor, x)
            if degree > 2:
                reason = "the equilibria are roots of a polynomial that square roots do not solve"
                self.conditions += sufficient(self._has_no_root, factor, self.study.numbers, reason)
            elif degree == 2 and self._at(discriminant := sp.discriminant(factor, x)) < 0:
                self.conditions += positive(-discriminant)
            elif degree > 0:
                self.conditions += nonnegative(discriminant) if degree == 2 else []
                found += sp.roots(factor, x)
        return found

    def _has_no_root(self, factor: sp.Expr) -> bool:
        polynomial = sp.Poly(factor, self.x)
        if polynomial.domain.is_Numerical:
            return not polynomial.count_roots()
        return bool(factor.is_positive or factor.is_negative)
