"""Name the mistake that explains a wrong path, or say nothing.

Each cause is fitted to the path. It is named only if solving its equations then reproduces the
path, and the few that do so equally well are all named.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.arrays import column, interpolated, largest, span_of
from bridge_numerics.verification.diagnosis import mistakes as causes
from bridge_numerics.verification.diagnosis.causes import FactoredEquations
from bridge_numerics.verification.diagnosis.mistakes import Cause, Mistake
from bridge_numerics.verification.diagnosis.two_point import (
    Fit,
    TwoPointProblem,
    principal_components,
)
from bridge_numerics.verification.evidence.control_comparison import Comparison
from bridge_numerics.verification.evidence.ends import end_misses
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.subject.subject import Subject
from bridge_theory.errors import InputError

UNCONVERGED, SCALE, EXACT = "unconverged", "wrong scale", "soft target made exact"
SADDLE, COARSE, START = "saddle", "steps too long", "wrong initial state"

# A cause must leave under this share of the departure. Those within a factor of the best tie.
_FIT, _TIE, _MOST_TIED = 0.05, 3.0, 4
_LARGEST_UNREDUCED, _MOST_COMPONENTS, _MOST_SAMPLES = 12, 32, 129
# Values in one Jacobian's evaluation: the most that are tried, and the budget for all causes.
_MOST_WORK, _BUDGET, _FEWEST_TRIED = 3e7, 1e6, 5
_RULES = {
    (0.0, 1.0): "Euler's rule",
    (1.0, 0.0): "the implicit Euler rule",
    (0.0, 0.0): "Euler's rule for both equations",
    (0.5, 0.5): "the midpoint rule",
}
_NONE_FITS = "No single change of a term, a parameter or a weight reproduces this path."
_TOO_LARGE = "The problem is too large to search for a wrong term. Try a coarser grid."
_NO_CAUSE = Cause("", "", (), fixed=1.0)


class Diagnosis(NamedTuple):
    """The `mistakes` that explain a trajectory, or else a `note` on why none is named.

    A path is `stationary` if the right equations reproduce it between its own ends.
    """

    mistakes: list[Mistake]
    stationary: bool
    note: str


def diagnose(
    subject: Subject, departure: Departure | None, rtol: float, monitor: Monitor
) -> Diagnosis:
    """Name what is wrong with a trajectory that fails, or is far from the optimum."""
    if departure is None or monitor.expired or not subject.whole or len(subject.t) < 5:
        return Diagnosis([], False, "")
    fit = _PathFit(departure, rtol)
    if mistakes := fit.mistakes():
        return Diagnosis(mistakes, fit.is_stationary, "")
    return Diagnosis([], fit.is_stationary, _NONE_FITS if fit.feasible else _TOO_LARGE)


class _PathFit:
    """A path that is not optimal, tried against the derived equations and against changed ones."""

    def __init__(self, departure: Departure, rtol: float) -> None:
        self.departure, self.rtol, self.space = departure, rtol, departure.space
        self.problem, reference = self.space.problem, departure.reference
        misses = end_misses(departure.subject)
        self.missed = {end for end, x in misses.items() if reference.gauge.relative(x).max() > rtol}
        self.unit = max(departure.span, span_of(departure.subject.path))
        self.noise = (
            2 * departure.rounding + reference.grid_error * departure.span / 4
        ) / self.unit
        self.size = departure.size * departure.span / self.unit
        self.close = min(_FIT * self.size, rtol / 2) + min(self.noise, self.size / 5)
        most = 128 if departure.base[0].size <= _LARGEST_UNREDUCED else 64
        most = most if departure.base[0].size <= 1024 else 32
        best = reference.best
        rows = np.unique(np.linspace(0, best.steps, most + 1).round().astype(int))
        self.solve = best._replace(t=best.t[rows], path=best.path[rows], costate=best.costate[rows])
        self.copies = len(self.space.packed(departure.base[:1]))

    @property
    def feasible(self) -> bool:
        """Whether the problem is small enough to fit."""
        return 2 * _MOST_COMPONENTS * self.solve.path.size <= _MOST_WORK

    @cached_property
    def is_stationary(self) -> bool:
        """Whether the right equations, solved from the path between its own ends, stay on it."""
        return self.feasible and self._reproduces(self.equations)

    def mistakes(self) -> list[Mistake]:
        """The mistake that fits, or the few that fit equally well."""
        if "start" in self.missed and (found := list(self._reversed())):
            return found
        if self.feasible:
            with suppress(InputError):  # The model may be too large to derive with its factors.
                if found := list(self._wrong_ends()) if self.is_stationary else self._changed():
                    return found
        return [] if self.is_stationary else list(self._part_way())

    def _vectors(self, packed: np.ndarray) -> np.ndarray:
        return packed.swapaxes(0, 1).reshape(packed.shape[1], -1)

    def _rates(
        self, factors: causes.Factors, t: np.ndarray, x: np.ndarray, p: np.ndarray
    ) -> np.ndarray:
        """Copies that do not interact are one state here."""
        x, p = (each.reshape(*each.shape[:-1], self.copies, -1) for each in (x, p))
        derived, t = self.space.derived, t[:, None]
        found = (
            self.factored.rates(factors, t, x, p)
            if factors
            else np.stack([derived.state(t, x, p), derived.costate(t, x, p)])
        )
        return found.reshape(*found.shape[:-2], -1)

    @cached_property
    def factored(self) -> FactoredEquations:
        """The equations with their free factors."""
        return FactoredEquations(self.space.derived)

    @cached_property
    def guess(self) -> tuple[np.ndarray, np.ndarray]:
        """The path on the nodes, and the costate that it implies, or else the optimum's."""
        space, t = self.space, self.solve.t
        path, costate = interpolated(self.departure.t, self.departure.path, t), self.solve.costate
        if not space.why_no_costate and np.isfinite(implied := space.implied(path)).all():
            costate = interpolated((t[1:] + t[:-1]) / 2, implied, t)
        return self._vectors(space.packed(path)), self._vectors(space.flat(costate))

    @cached_property
    def equations(self) -> TwoPointProblem:
        """The problem between the path's own ends, which the optimum on these nodes solves."""
        space, subject, solve, (x, p) = self.space, self.departure.subject, self.solve, self.guess
        rows = np.unique(np.linspace(0, len(subject.t) - 1, _MOST_SAMPLES).round().astype(int))
        at, best = subject.t[rows], self.departure.reference.best
        given = self._vectors(space.packed(subject.path[rows]))
        bias = self._vectors(space.packed(interpolated(best.t, best.path, at)))
        own, costate = (
            self._vectors(space.packed(solve.path)),
            self._vectors(space.flat(solve.costate)),
        )
        pinned = space.pinned.ravel()
        basis = self._basis(pinned, [x - x[0], own - x[0], p, costate])
        units = np.array([self.unit, max(largest(p), largest(costate)) or 1.0])

        def slope(shift: np.ndarray) -> np.ndarray:
            end = (given[-1] + self.unit * shift).reshape(self.copies, -1)
            return space.terminal_slope(end).ravel() @ basis / units[1]

        soft = not self.problem.exact_target or self.problem.model.terminal_cost is not None
        size = basis.shape[1]
        here = slope(0 * x[0]) if soft else np.zeros(size)
        bends = [(slope(1e-6 * x) - here) / 1e-6 if soft else here for x in basis.T]
        held = np.linalg.norm(basis[pinned], axis=0) > 0.5
        found = TwoPointProblem(
            self._rates,
            solve.t,
            basis,
            x[0],
            units,
            at,
            given,
            bias - interpolated(solve.t, own, at),
            held,
            here,
            np.transpose(bends),
        )
        return found.exact_for(found.reduced(own, costate))

    def _basis(self, pinned: np.ndarray, snapshots: list[np.ndarray]) -> np.ndarray:
        """The paths, their costates, and what each term of the model adds to their rates."""
        if len(pinned) <= _LARGEST_UNREDUCED:
            return np.eye(len(pinned))
        t, x, p = self.solve.t[::4], *(each[::4] for each in self.guess)
        with suppress(InputError):
            plain = self._rates({}, t, x, p)
            for name in self.factored.terms.physics[:8]:
                snapshots += list(self._rates({name: 2.0}, t, x, p) - plain)
        parts = [where for where in (pinned, ~pinned) if where.any()]
        return np.hstack(
            [
                principal_components([x * where for x in snapshots], _MOST_COMPONENTS)
                for where in parts
            ]
        )

    def _reproduces(self, equations: TwoPointProblem) -> bool:
        z = interpolated(self.solve.t, equations.reduced(*self.guess), equations.t)
        return equations.solved(Fit(np.inf, _NO_CAUSE, (), z)).misfit <= self.close

    def _wrong_ends(self) -> Iterator[Mistake]:
        obeys = "the path obeys Hamilton's equations, but "
        if "start" in self.missed:
            yield Mistake(START, obeys + "starts elsewhere")
        elif self.missed:
            yield Mistake(UNCONVERGED, obeys + "misses the target, as an unfinished shot does")

    def _changed(self) -> list[Mistake]:
        """Other steps, another end condition, or other factors."""
        equations, t = self.equations, self.departure.subject.t
        if len(t) == len(equations.at):
            for weights, rule in _RULES.items():
                if self._reproduces(
                    replace(equations, t=t, weights=weights, source=0.0, bias=0 * equations.bias)
                ):
                    return [
                        Mistake(
                            COARSE, f"the path is what {rule} gives in these {len(t) - 1} steps"
                        )
                    ]
        obeys = "the path obeys Hamilton's equations, but "
        only_the_end = not equations.pinned.all() and self._reproduces(
            replace(equations, pinned=equations.pinned | True)
        )
        on_target = (
            largest(self.departure.path[-1] - self.space.ends()[1]) <= self.rtol / 10 * self.unit
        )
        if only_the_end and on_target and not self.problem.exact_target:
            return [
                Mistake(EXACT, obeys + "ends on the target, which is only a cost in this problem")
            ]
        found = self._named(self._fits())
        if only_the_end and not any(x.name in (causes.SIGN, causes.GAMMA) for x in found):
            found.append(
                Mistake(UNCONVERGED, obeys + "its last costate is not the terminal cost's slope")
            )
        return found

    def _fits(self) -> list[Fit]:
        """Every cause that reproduces the path, in the order of the list of causes."""
        equations, every = self.equations, self.factored.causes
        z = equations.reduced(*self.guess)
        starts = [
            Fit(0.0, x, (1.0 if x.fixed is None else x.fixed,) * len(x.groups), z) for x in every
        ]
        count = max(_FEWEST_TRIED, int(_BUDGET / (z.size * len(equations.basis))))
        if count < len(starts):
            if (shared := equations.factorised({}, z)) is None:
                return []
            ranked = [equations.fit(x.cause, z, x.values, shared) for x in starts]
            starts = [starts[n] for n in sorted(np.argsort([x.misfit for x in ranked])[:count])]
        for restart in (
            False,
            True,
        ):  # The path is often even in a factor, so both signs are tried.
            tried = [
                x._replace(values=(-1.0,)) if restart else x
                for x in starts
                if not restart or (x.cause.fixed is None and len(x.values) == 1)
            ]
            fits = [equations.fit(x.cause, z, x.values) for x in tried]
            solved = [self._rounded(x) for x in fits if x.misfit <= 2 * self.close]
            if found := [x for x in solved if x.misfit <= self.close]:
                found += self._in_the_weights(found)
                return sorted(found, key=lambda x: every.index(x.cause))
        return []

    def _in_the_weights(self, found: list[Fit]) -> list[Fit]:
        """A factor on the costs does what its inverse does on the weights, with another costate."""
        starts = [x for x in found if len(x.values) == 1 and x.values[0] > 0][:1]
        weights = [x for x in self.factored.causes if x.name in causes.INVERSE]
        fits = [
            self.equations.fit(cause, x.z / [[1], x.values], x.values)
            for x in starts
            for cause in weights
            if len(cause.groups) == 1 and all(cause != each.cause for each in found)
        ]
        solved = [self._rounded(x) for x in fits if x.misfit <= 2 * self.close]
        return [x for x in solved if x.misfit <= self.close]

    def _rounded(self, fit: Fit) -> Fit:
        """The solution, with a round factor if that does about as well."""
        found = self.equations.solved(fit)
        best, single = found.misfit, fit.cause.fixed is None and len(fit.values) == 1
        for value in fit.cause.round_values(fit.values[0]) if single else ():
            other = self.equations.solved(fit._replace(values=(value,)))
            found = other if other.misfit <= 1.5 * best + self.close / 50 else found
        return found

    def _tied(self, misfit: float) -> float:
        return _TIE * misfit + self.close / 50

    def _named(self, fits: list[Fit]) -> list[Mistake]:
        """One mistake for each distinct set of equations among the best fits."""
        if singles := [x for x in fits if len(x.values) == 1]:  # Two factors always fit better.
            fits = (
                singles
                if min(x.misfit for x in singles) <= 10 * self._tied(min(x.misfit for x in fits))
                else fits
            )
        near = self._tied(min((x.misfit for x in fits), default=0.0))
        groups: list[list[Fit]] = []
        for fit in (x for x in fits if x.misfit <= near):
            same = next((group for group in groups if self._same(group[0], fit)), None)
            groups += [[fit]] if same is None else []
            (same or []).append(fit)
        found: dict[str, str] = {}
        for first, *others in groups if len(groups) <= _MOST_TIED else ():
            name, evidence = first.cause.mistake(first.values)
            for other in (x for x in others if x.cause.stated and min(x.values) >= 0):
                evidence += (
                    ", or equally"
                    + other.cause.mistake(other.values).evidence.partition("optimum")[2]
                )
            evidence += " (between its own ends, which are not the problem's)" * bool(self.missed)
            found[name] = f"{found[name]}; or {evidence}" if name in found else evidence
        return [Mistake(*each) for each in found.items()]

    def _same(self, first: Fit, second: Fit) -> bool:
        """Whether two fits change the equations alike, also off the path.

        Scaling γ is the same as scaling the terminal cost, since the costate takes up the factor.
        """
        kinds = [
            x.cause.name == causes.GAMMA or causes.END in x.cause.groups[0] for x in (first, second)
        ]
        if all(kinds) and any(causes.END in x.cause.groups[0] for x in (first, second)):
            return True
        generator, (x, p) = np.random.default_rng(0), self.guess
        rows = generator.integers(len(x), size=(3, 12))
        t, share = (
            self.solve.t[rows[0]],
            generator.random((12, x.shape[1] if x.shape[1] <= _LARGEST_UNREDUCED else 1)),
        )
        x, p = x[rows[0]] + share * (x[rows[1]] - x[rows[0]]), p[rows[2]] * (0.5 + share[::-1])
        plain = self._rates({}, t, x, p)
        a, b = (self._rates(y.cause.factors(y.values), t, x, p) - plain for y in (first, second))
        scale = np.maximum(np.abs(a), np.abs(b)).max(axis=(1, 2)) + 1e-6 * np.abs(plain).max(
            axis=(1, 2)
        )
        return bool((np.abs(a - b).max(axis=(1, 2)) <= 0.03 * scale).all())

    def _reversed(self) -> Iterator[Mistake]:
        path, base = self.departure.path, self.departure.base
        near = max(self.rtol, 0.02) * self.departure.span
        starts_at_end = (
            min(largest(path[0] - end) for end in (base[-1], self.space.ends()[1])) <= near
        )
        if starts_at_end and largest(path[-1] - base[0]) <= near:
            yield Mistake(causes.REVERSED, "the path runs from the target to the initial state")

    def _part_way(self) -> Iterator[Mistake]:
        """A search that stops early lies between its start, the straight line, and the optimum."""
        base, (first, last) = self.departure.base, self.space.ends()
        line = first + column(self.departure.t / self.problem.horizon, base) * (last - first) - base
        gap = self.departure.path - base
        share = np.sum(gap * line) / (np.sum(line**2) or np.inf)
        if 0 < share < 1.001 and largest(gap - share * line) <= 0.02 * largest(gap):
            done = f"has come {1 - share:.0%} of the way from the straight line to the optimum"
            still = "is the straight line between the ends, the usual first guess"
            yield Mistake(UNCONVERGED, "the path " + (still if share > 0.99 else done))


def mistakes_in(found: Comparison, gammas: tuple[float, ...]) -> list[Mistake]:
    """What is wrong with a control or a costate that comes with a right path."""
    right, said = found.right, f"the path is right, but the {found.role} is "
    factor = np.sum(found.given * right) / (np.sum(right**2) or np.inf)
    known = {2.0, 0.5, *gammas, *(1 / gamma for gamma in gammas)} - {1.0}
    nearest = min(known, key=lambda each: abs(each - factor))
    scaled = said + f"{nearest:g} times the optimum's" + ", a factor of two" * (nearest in (2, 0.5))
    trials = (
        (0 * right, Mistake(SCALE, said + "zero")),
        (-right, Mistake(causes.SIGN, said + "of the opposite sign. Here u = −p/γ")),
        (nearest * right, Mistake(causes.GAMMA, scaled)),
        (right[::-1], Mistake(causes.REVERSED, said + "stored backwards")),
        (factor * right, Mistake(SCALE, said + f"{factor:.3g} times the optimum's")),
        (0 * right + found.given.mean(axis=0), Mistake(causes.FROZEN, said + "constant in time")),
    )
    close = 0.08 * min(found.defect(), found.defect(0 * right) or np.inf)
    return [mistake for trial, mistake in trials if found.defect(trial) < close][:1]
