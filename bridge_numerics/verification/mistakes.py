"""Name the known mistake that explains a wrong path, or say nothing.

Each mistake is a set of equations. It is named if the path obeys those equations more than ten
times better than it obeys the right ones, and no other mistake does clearly better.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bridge_numerics.verification.arrays import column, largest
from bridge_numerics.verification.control_comparison import Comparison
from bridge_numerics.verification.departure import Departure
from bridge_numerics.verification.evidence import end_misses
from bridge_numerics.verification.space import RIGHT, Terms, Variant

IGNORED, FROZEN, SIGN, TRANSPOSE = (
    *("physics ignored", "costate frozen", "adjoint sign", "Jacobian not transposed"),
)
GAMMA, TWO, REVERSED, UNCONVERGED = "wrong gamma", "factor of two", "time reversed", "unconverged"
SCALE, EXACT = "wrong scale", "soft target made exact"

_FIT, _TIE, _STATIONARY, _MOST_TIED = 0.08, 2.0, 0.05, 3


class Mistake(NamedTuple):
    """A known mistake, and what in the data shows it."""

    name: str
    evidence: str


class Suspect:
    """A path that is not optimal, ready to be tried against other equations."""

    def __init__(self, departure: Departure, rtol: float) -> None:
        self.departure, self.rtol = departure, rtol
        self.space, self.path = departure.space, departure.path
        self.problem = self.space.problem
        misses = end_misses(departure.subject)
        self.missed = {end for end, x in misses.items() if x > rtol * departure.reference.span}

    @cached_property
    def motion(self) -> Terms:
        """The terms of the right equations."""
        return self.space.motion(self.path, RIGHT)

    @cached_property
    def defect(self) -> float:
        """How badly the path breaks the right costate equation."""
        return self._defect(self.motion, self.motion.force, RIGHT)

    def is_stationary(self, leniently: bool = False) -> bool:
        """Whether the path obeys Hamilton's equations far better than its departure suggests."""
        if self.space.why_no_costate:
            return False
        unforced = self._defect(self.motion, 0 * self.motion.force, RIGHT) if leniently else 0.0
        return self.defect <= _STATIONARY * max(self.departure.size, 2 * unforced)

    def ends_right(self, variant: Variant = RIGHT) -> bool:
        """Whether the path reaches an exact target, or else ends with p = ∇Ψ."""
        if self.problem.exact_target:
            return not self.missed
        costate, slope = self._at_end(variant)
        return not self.missed and largest(costate - slope) <= self._end_slack(costate, slope)

    def ends_stationary(self) -> bool:
        """Whether the end condition also holds far better than the departure there suggests."""
        if self.problem.exact_target or not self.ends_right():
            return self.ends_right()
        mine, best = self._at_end(RIGHT), self._at_end(RIGHT, self.departure.base)
        moved = sum(largest(here - there) for here, there in zip(mine, best, strict=True))
        scale = moved + self.departure.size * largest(best[0])
        return largest(mine[0] - mine[1]) <= 4 * _STATIONARY * scale

    def mistakes(self) -> list[Mistake]:
        """The mistake that fits, or the few that fit equally well."""
        if "start" in self.missed:
            return list(self._reversed())
        if self.space.why_no_costate:
            return []
        if self.is_stationary():
            return [] if self.ends_right() else list(self._wrong_end())
        with np.errstate(all="ignore"):
            fits = sorted(x for x in self._fits() if x[0] <= _FIT * self.defect)
        if not fits:
            return list(self._part_way())
        near = _TIE * fits[0][0] + 1e-3 * self.defect
        tied = {mistake.name: mistake for defect, mistake in reversed(fits) if defect <= near}
        return list(reversed(tied.values())) if len(tied) <= _MOST_TIED else []

    def _defect(self, motion: Terms, force: np.ndarray, variant: Variant) -> float:
        return self.departure.displacement(self.path, self.departure.jumps(motion, force), variant)

    def _fits(self) -> Iterator[tuple[float, Mistake]]:
        motion, obeys = self.motion, "the path obeys the costate equation with "
        rest = motion.force - motion.adjoint
        for force, mistake in (
            (rest, self._frozen()),
            (rest - motion.adjoint, Mistake(SIGN, obeys + "+Jᵀp in place of −Jᵀp")),
            (-motion.force, Mistake(SIGN, obeys + "+∂H/∂x in place of −∂H/∂x")),
            (rest + motion.untransposed, Mistake(TRANSPOSE, obeys + "J in place of Jᵀ")),
            (rest + 2 * motion.adjoint, Mistake(TWO, obeys + "Jᵀp doubled")),
            (rest + motion.adjoint / 2, Mistake(TWO, obeys + "Jᵀp halved")),
        ):
            yield self._defect(motion, force, RIGHT), mistake
        optimal = "the path is the optimum for "
        for variant, mistake in (
            (Variant(physics=0.0), Mistake(IGNORED, optimal + "no passive physics at all")),
            (Variant(physics=2.0), Mistake(TWO, optimal + "physics that is twice as strong")),
            (Variant(physics=0.5), Mistake(TWO, optimal + "physics that is half as strong")),
            (Variant(physics=-1.0), Mistake(REVERSED, optimal + "a drift of the opposite sign")),
            *self._other_weights(),
        ):
            other = self.space.motion(self.path, variant)
            defect = self._defect(other, other.force, variant)
            if defect <= _FIT * self.defect and self.ends_right(variant):
                yield defect, mistake

    def _frozen(self) -> Mistake:
        """A constant costate that aims along the straight line was chosen without the physics."""
        if "end" in self.missed:
            first, last = self.space.ends()
            line = first + column(np.linspace(0, 1, len(self.path)), self.path) * (last - first)
            blind = self.space.motion(line, Variant(physics=0.0)).costate.mean(axis=0)
            if largest(self.motion.costate.mean(axis=0) - blind) <= _STATIONARY * largest(blind):
                return Mistake(IGNORED, "the control is the one that is right without the physics")
        return Mistake(
            FROZEN, "the physics is missing from the costate equation, as in the paper's (8)"
        )

    def _other_weights(self) -> Iterator[tuple[Variant, Mistake]]:
        u, v = self.problem.gamma_u, self.problem.gamma_v
        trials = {(u * a, v * b) for f in (2, 0.5) for a, b in ((f, f), (f, 1), (1, f))}
        trials |= {(1, 1), (1, v), (u, 1), (v, u), (1 / u, 1 / v), (u * u, v * v)}
        used = getattr(self.problem.model, "controls", ("flux",))
        for flux, reaction in sorted(trials):
            pairs = {"flux": ("gamma_u", flux, u), "reaction": ("gamma_v", reaction, v)}
            wrong = [pairs[channel] for channel in used if pairs[channel][1] != pairs[channel][2]]
            if wrong:
                text = " and ".join(f"{name} = {a:g}, not {b:g}" for name, a, b in wrong)
                twice = all(a / b in (2, 0.5) for _, a, b in wrong)
                said = f"the path is the optimum for {text}" + ", a factor of two" * twice
                yield Variant(1.0, flux / u, reaction / v), Mistake(GAMMA, said)

    def _at_end(self, variant: Variant, path: np.ndarray | None = None) -> np.ndarray:
        """p(T), from every step's costate carried to the end over the last quarter, and ∇Ψ."""
        path = self.path if path is None else path
        motion, dt = self.space.motion(path, variant), self.departure.t[1]
        gained = dt * (np.cumsum(motion.force[::-1], axis=0)[::-1] - motion.force / 2)
        costate = (motion.costate + gained)[-len(gained) // 4 :].mean(axis=0)
        ends = np.stack([path[-1]] * 2)
        return self.space.visible("costate", ends, np.stack([costate, motion.terminal]))

    def _end_slack(self, costate: np.ndarray, slope: np.ndarray) -> float:
        noise = (self.problem.terminal_weight or 0) * self.departure.rounding
        return 0.03 * max(largest(costate), largest(slope)) + noise

    def _wrong_end(self) -> Iterator[Mistake]:
        """The path solves Hamilton's equations, but for another condition at the end."""
        obeys = "the path obeys Hamilton's equations, but "
        if self.problem.exact_target:
            yield Mistake(UNCONVERGED, obeys + "misses the target, as an unfinished shot does")
            return
        if largest(self.path[-1] - self.space.ends()[1]) <= 0.1 * self.rtol * self.departure.span:
            yield Mistake(EXACT, obeys + "ends on the target, which is only a cost in this problem")
            return
        for variant, mistake in self._other_weights():
            if self.ends_right(variant):
                yield mistake
                return
        costate, slope = self._at_end(RIGHT)
        factor = np.sum(costate * slope) / (np.sum(costate**2) or np.inf)
        if (
            largest(factor * costate - slope) > self._end_slack(factor * costate, slope)
            or not factor
        ):
            yield Mistake(UNCONVERGED, obeys + "its last costate is not the terminal cost's slope")
        elif abs(factor + 1) < _STATIONARY:
            yield Mistake(SIGN, obeys + "ends with p = −∇Ψ in place of +∇Ψ")
        elif factor > 0:
            yield Mistake(
                GAMMA,
                obeys + f"for a ratio of γ to terminal weight {factor:.3g} times the problem's",
            )
            yield Mistake(
                UNCONVERGED, "an iteration on the last costate that stops early looks the same"
            )

    def _reversed(self) -> Iterator[Mistake]:
        base, near = self.departure.base, max(self.rtol, 0.02) * self.departure.span
        ends = [base[-1], self.space.ends()[1]]
        starts_at_end = min(largest(self.path[0] - end) for end in ends) <= near
        if starts_at_end and largest(self.path[-1] - base[0]) <= near:
            yield Mistake(REVERSED, "the path runs from the target to the initial state")

    def _part_way(self) -> Iterator[Mistake]:
        """A search that stops early lies between its start, the straight line, and the optimum."""
        base, (first, last) = self.departure.base, self.space.ends()
        line = first + column(np.linspace(0, 1, len(base)), base) * (last - first) - base
        gap = self.path - base
        share = np.sum(gap * line) / (np.sum(line**2) or np.inf)
        if 0 < share < 1.001 and largest(gap - share * line) <= _FIT / 4 * largest(gap):
            done = f"has come {1 - share:.0%} of the way from the straight line to the optimum"
            still = "is the straight line between the ends, the usual first guess"
            yield Mistake(UNCONVERGED, "the path " + (still if share > 0.99 else done))


def mistakes_in(name: str, found: Comparison, gammas: tuple[float, float]) -> list[Mistake]:
    """What is wrong with a control or a costate that comes with a right path."""
    right, said = found.right, f"the path is right, but the {name} is "
    close = _FIT * min(found.defect(), found.defect(0 * right))
    factor = np.sum(found.given * right) / (np.sum(right**2) or np.inf)
    known = {2.0, 0.5, *gammas, *(1 / gamma for gamma in gammas)} - {1.0}
    nearest = min(known, key=lambda each: abs(each - factor))
    scaled = said + f"{nearest:g} times the optimum's" + ", a factor of two" * (nearest in (2, 0.5))
    trials = (
        (-right, Mistake(SIGN, said + "of the opposite sign. Here u = −p/γ")),
        (nearest * right, Mistake(GAMMA, scaled)),
        (right[::-1], Mistake(REVERSED, said + "stored backwards")),
        (factor * right, Mistake(SCALE, said + f"{factor:.3g} times the optimum's")),
        (0 * right + found.given.mean(axis=0), Mistake(FROZEN, said + "constant in time")),
    )
    return [mistake for trial, mistake in trials if found.defect(trial) < close][:1]
