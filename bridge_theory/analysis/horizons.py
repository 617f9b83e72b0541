"""The least cost for short horizons, as a series, and for long ones, as a limit."""

import itertools
from functools import cached_property

import numpy as np
import sympy as sp

from bridge_theory.analysis.common import NO_NOISE, Study, is_timed
from bridge_theory.analysis.digits import NoClosedFormError, number
from bridge_theory.analysis.modes import end_states, terminal_weight
from bridge_theory.analysis.quadrature import FirstIntegral, is_smooth
from bridge_theory.analysis.signals import Signal
from bridge_theory.calculus.derivatives import Operator, derivative, gradient, size, substitute
from bridge_theory.calculus.operators import Convolve, DomainIntegral, Dot, Grad, Laplacian, named
from bridge_theory.calculus.tidy import is_zero, tidy
from bridge_theory.derivation.measures import Domain, Point
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME

_MOST_COORDINATES, _LONGEST_MODEL = 12, 400


class Horizons(Study):
    """`short_horizon`, `long_horizon`, and the `cost_bound` of a gradient flow."""

    NAMES = SINGLE = ("short_horizon", "long_horizon", "cost_bound")

    @cached_property
    def short_horizon(self) -> list[Statement]:
        """The least cost, short of a remainder of the order T to the power `_order`."""
        try:
            terms = self._series
        except NoClosedFormError:
            return []
        value = sp.Add(*(tidy(x) * self.horizon**power for power, x in terms.items()))
        return [Statement("cost", self.own(r"\mathcal{C}"), value)]

    @cached_property
    def long_horizon(self) -> list[Statement]:
        """The limit of the least cost of an exact target."""
        left = rf"\lim_{{{self.tex(self.horizon)}\to\infty}} " + self.own(r"\mathcal{C}")
        only_a_target = self.system.exact and not self.system.has_final_cost
        if isinstance(self.system.measure, Point) and only_a_target and not self.is_bounded:
            for method in (self._on_a_line, self._from_a_well):
                try:
                    return [Statement("cost", left, method())]
                except NoClosedFormError:
                    continue
        return []

    @cached_property
    def cost_bound(self) -> list[Statement]:
        """2γ ΔE, in the energies at the two ends. The controls cost no less, at any horizon."""
        if (weight := self._gradient_weight) is None:
            return []
        energy = self.own("U" if isinstance(self.system.measure, Point) else "E")
        first, last = (
            self.letter(f"energy_{name}", f"{energy}({time})")
            for name, time in (("initial", "0"), ("final", self.tex(self.horizon)))
        )
        return [Statement("cost", self.own(r"\mathcal{C}", r"\min"), 2 * weight * (last - first))]

    def assumption(self, name: str) -> str:
        """Where each holds."""
        needs = [NO_NOISE] * self.is_noisy
        if name == "short_horizon":
            needs.append(f"the remainder is O(T**{self._order}) as T -> 0, with the rest fixed")
            needs += ["the end states are smooth and fit the walls"] * self._is_field
        elif name == "long_horizon":
            needs.append("the equilibria and the end states are in the stated order")
        else:
            needs.append("this bounds the controls' cost from below")
        return "; ".join(needs)

    def narrate(self, out: Display) -> None:
        """The series, the bound and the limit."""
        text = out.text
        if not (self.short_horizon or self.long_horizon or self.cost_bound):
            return
        text.heading("Short and long horizons")
        end = self.tex(self.horizon)
        if self.is_noisy:
            text.say("The noise is left out here.")
        if self.short_horizon:
            way = "the optimum tends to a straight path"
            way = way if self.system.exact else "the state has no time to move"
            smooth = ""
            if self._is_field:
                walls = " that fit the walls" * bool(self.system.edge.sides)
                smooth = rf", and for a smooth start ($\circ$) and target ($*$){walls}"
            order = self.tex(self.horizon**self._order)
            text.say(
                rf"""As ${end} \to 0$, {way}. Apart from terms of order ${order}${smooth}, the least
                cost is"""
            )
            self.show(out, self.short_horizon, "short_horizon")
        if self.cost_bound:
            text.say(
                """The passive dynamics descend an energy, in the metric of the controls' cost. That
                cost is a square plus a multiple of the energy's rise, so it is at least"""
            )
            out.show(self.cost_bound, "cost_bound")
            text.say(
                """The square vanishes on a reversed passive path. So they cost this much in the
                limit of long horizons, from a minimum to a state in that minimum's basin, if
                nothing else has a cost."""
            )
        if self.long_horizon:
            text.say("For the stated end states, a long path waits at an equilibrium, and")
            self.show(out, self.long_horizon, "long_horizon")

    @property
    def _is_field(self) -> bool:
        return isinstance(self.system.measure, Domain)

    @property
    def _order(self) -> int:
        return max(self._series) + 1

    @cached_property
    def _series(self) -> dict[int, sp.Expr]:
        """The coefficient of each power of T."""
        if self._is_field:
            return self._field_series()
        if not isinstance(self.system.measure, Point) or self.is_bounded:
            raise NoClosedFormError
        x, p = self.system.unknowns, self.system.costates
        initial, target = end_states(self, {})
        final = self.model.terminal_cost or sp.S.Zero
        whole = self.system.space.explicit(self.system.hamiltonian[0].right)
        both = sp.Tuple(whole, final)
        if len(x) > _MOST_COORDINATES or size(both) > _LONGEST_MODEL or both.has(TIME):
            raise NoClosedFormError
        if not is_smooth(substitute(both, self.numbers)):
            raise NoClosedFormError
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
    ) -> dict[int, sp.Expr]:
        """Put x = x(0) + s a + T f(s) into the cost, and minimise over f at the order T.

        The terminal cost `final` counts at the chord's end, and its slope pulls on a free entry.
        """
        x, p, s = self.system.unknowns, self.system.costates, self.letter("s", self.own("s"))
        rest = dict.fromkeys(p, sp.S.Zero)
        drift = [substitute(b, rest) for b in gradient(whole, p)]
        gain = -sp.Matrix([gradient(b, p) for b in gradient(whole, p)])
        if gain.has(*x) or not gain.is_diagonal() or 0 in gain.diagonal():
            raise NoClosedFormError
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

    def _field_series(self) -> dict[int, sp.Expr]:
        """Two terms, for fields that all have a source and no flux control, or a soft target."""
        system, model, space = self.system, self.model, self.system.space
        if system.stated is None or self.smoothed or model.inputs or model.walls:
            raise NoClosedFormError
        if is_timed(system):
            raise NoClosedFormError
        starts = [system.words.initial_of(x) for x in model.fields]
        aims = [
            None if self.stated.is_free(k) else system.words.target_of(x)
            for k, x in enumerate(model.fields)
        ]
        if not system.exact:
            if model.terminal_cost is not None:
                raise NoClosedFormError
            misses = [0 if b is None else a - b for a, b in zip(starts, aims, strict=True)]
            slopes = [system.terminal_weight * miss for miss in misses]
            values = dict(zip((*model.fields, *system.costates), (*starts, *slopes), strict=True))
            rate = substitute(space.compact(system.hamiltonian[0].right), values)
            rate = space.compact(rate, keep=lambda _: True)
            final = sp.Add(*(a * b / 2 for a, b in zip(slopes, misses, strict=True)))
            return {0: system.measure.total(final), 1: system.measure.total(rate)}
        weights = [GAMMA_V * x for x in model.reaction_weight]
        if (
            set(model.channels) != {("reaction",)}
            or None in aims
            or system.has_final_cost
            or sp.Tuple(*weights).has(*model.fields)
        ):
            raise NoClosedFormError
        s, jumps = (
            self.letter("s", self.own("s")),
            [b - a for a, b in zip(starts, aims, strict=True)],
        )
        chord = {x: a + s * d for x, a, d in zip(model.fields, starts, jumps, strict=True)}
        chord = {
            x: named(self.own(r"\psi", self.tex(x) * (len(chord) > 1)), y) for x, y in chord.items()
        }
        idle = dict.fromkeys(system.costates, sp.S.Zero)
        drift = [space.compact(substitute(space.compact(x.right), idle)) for x in system.state]
        push = sp.Add(
            *(w * d * substitute(b, chord) for w, d, b in zip(weights, jumps, drift, strict=True))
        )
        first = sp.Add(*(w * d**2 / 2 for w, d in zip(weights, jumps, strict=True)))
        return {
            -1: system.measure.total(first),
            0: -self.integral(system.measure.total(push), s, 0, 1),
        }

    @cached_property
    def _gradient_weight(self) -> sp.Expr | None:
        """γ, if the passive dynamics are a gradient flow in the metric of the controls' cost."""
        model, system = self.model, self.system
        if model.inputs or is_timed(system):
            return None
        if isinstance(system.measure, Point):
            return GAMMA_U if model.potential not in (None, 0) else None
        given = [
            getattr(model, key, None)
            for key in ("velocity", "reaction", "pair_velocity", "pair_reaction")
        ]
        if any(x != 0 for part in given for x in part or ()):
            return None
        if not isinstance(system.measure, Domain):
            moved = (
                all(system.physics.pushes)
                and not model.states
                and model.energy + model.pair_energy != 0
            )
            return GAMMA_U if moved else None
        if model.walls or model.shared_flux or self.smoothed:
            return None
        slopes = sp.Tuple(model.transport_energy or 0, model.reaction_energy or 0).atoms(Operator)
        local = [x for x in slopes if not isinstance(x, Dot | Convolve | DomainIntegral)]
        isotropic = all(
            isinstance(x, Grad | Laplacian) and x.args[0] in model.fields for x in local
        )
        if system.edge.sides and not isotropic:  # The energy would leak through the walls.
            return None
        energies = (model.transport_energy is not None, model.reaction_energy is not None)
        if energies == (True, False) and set(model.channels) == {("flux",)}:
            return GAMMA_U
        plain = all(x == 1 for x in model.reaction_weight) and set(model.channels) == {
            ("reaction",)
        }
        return GAMMA_V if energies == (False, True) and plain else None

    def _on_a_line(self) -> sp.Expr:
        """At H = 0 the path goes to the cheapest zero of b and L, waits there, and goes on."""
        line = FirstIntegral(self)
        x, square = line.x, line.drift**2 + 2 * line.gain * line.running
        if line.gain.has(x) or not square.is_polynomial(x) or square == 0 or size(square) > 100:
            raise NoClosedFormError
        rests = self._real_roots(line.drift if line.running == 0 else square, x)
        primitive = sp.Poly(line.drift, x).integrate().as_expr() / line.gain

        def at(point: sp.Expr) -> float:
            return float(number(point, self.numbers))

        def leg(start: sp.Expr, end: sp.Expr) -> sp.Expr:
            drop = substitute(primitive, {x: end}) - substitute(primitive, {x: start})
            if line.running == 0:  # b keeps its sign between equilibria, and only a climb costs.
                return -2 * drop * int(at(drop) < 0)
            low, high = sorted((start, end), key=at)
            return self.integral(line.speed(sp.S.Zero) / line.gain, x, low, high) - drop

        def way(start: sp.Expr, end: sp.Expr) -> sp.Expr:
            low, high = sorted((at(start), at(end)))
            stops = sorted(
                (y for y in rests if low < at(y) < high), key=at, reverse=at(start) > at(end)
            )
            points = [start, *stops, end] if low < high else []
            return sp.Add(*itertools.starmap(leg, itertools.pairwise(points)))

        costs = [way(line.start, rest) + way(rest, line.target) for rest in rests]
        if not costs:
            raise NoClosedFormError
        return tidy(min(costs, key=at))

    def _real_roots(self, polynomial: sp.Expr, x: sp.Symbol) -> list[sp.Expr]:
        """In the parameters if every factor is at most quadratic, and otherwise not at all."""
        found = []
        for factor, _ in sp.factor_list(sp.numer(sp.together(polynomial)))[1]:
            stated = sp.Poly(substitute(factor, self.numbers), x)
            if stated.degree() != sp.degree(factor, x) or not stated.domain.is_Numerical:
                raise NoClosedFormError
            if factor.has(x) and stated.count_roots():
                if stated.degree() > 2:
                    raise NoClosedFormError
                found += sp.roots(factor, x)
        return found

    def _from_a_well(self) -> sp.Expr:
        """2γ times the height of the target above a minimum that both end states relax to.

        A convex quadratic has no other equilibrium. In any other potential the start must be that
        minimum, so that the bound 2γ ΔU applies.
        """
        x, potential = self.system.unknowns, self.model.potential
        initial, target = end_states(self, {})
        if self._gradient_weight is None or self.model.running_cost != 0 or None in target:
            raise NoClosedFormError
        stated = substitute(potential, self.numbers)
        if (
            len(x) > 4
            or size(potential) > 200
            or not is_smooth(stated)
            or stated.free_symbols - set(x)
        ):
            raise NoClosedFormError
        slopes = gradient(potential, x)
        hessian = sp.Matrix([gradient(slope, x) for slope in slopes])
        start, end = (dict(zip(x, point, strict=True)) for point in (initial, target))
        values = [
            [float(number(substitute(y, start), self.numbers)) for y in row]
            for row in hessian.tolist()
        ]
        if np.linalg.eigvalsh(values)[0] <= 1e-12 * np.abs(values).max():
            raise NoClosedFormError
        if not hessian.has(*x):
            slope = sp.Matrix([substitute(y, end) for y in slopes])
            return GAMMA_U * sp.factor(slope.dot(hessian.adjugate() * slope) / hessian.det())
        if not all(is_zero(substitute(y, start)) for y in slopes):
            raise NoClosedFormError
        self._check_descent(stated, target, initial, 40 / np.linalg.eigvalsh(values)[0])
        return 2 * GAMMA_U * tidy(substitute(potential, end) - substitute(potential, start))

    def _check_descent(
        self, potential: sp.Expr, start: list[sp.Expr], end: list[sp.Expr], time: float
    ) -> None:
        """Follow the passive flow from `start`, for a bounded number of steps, down to `end`."""
        from scipy.integrate import LSODA

        x = self.system.unknowns
        force = sp.lambdify([x], [-slope for slope in gradient(potential, x)])
        first, last = (np.array([float(number(y, self.numbers)) for y in z]) for z in (start, end))
        with np.errstate(all="ignore"):
            flow = LSODA(lambda _, y: force(y), 0, first, 10 * time, rtol=1e-8, atol=1e-11)
            for _ in range(2000):
                if flow.status == "running" and np.abs(flow.y).max() < 1e8:
                    flow.step()
        if not np.abs(flow.y - last).max() <= 1e-7 * np.abs(first - last).max():
            raise NoClosedFormError
