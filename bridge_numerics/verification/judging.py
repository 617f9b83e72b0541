"""From a trajectory and its nearest optimum to a verdict."""

from dataclasses import replace

import numpy as np

from bridge_numerics.problem.jumps import jump_on
from bridge_numerics.verification import evidence as checking
from bridge_numerics.verification.arrays import largest, span_of
from bridge_numerics.verification.caveats import hidden_faults
from bridge_numerics.verification.continuum import has_continuum
from bridge_numerics.verification.departure import Departure
from bridge_numerics.verification.evidence import Evidence
from bridge_numerics.verification.judgement import FAIL, INCONCLUSIVE, PASS, Judgement, Paths
from bridge_numerics.verification.mistakes import Mistake, Suspect, mistakes_in
from bridge_numerics.verification.particle_paths import ParticlePaths
from bridge_numerics.verification.reference import Reference
from bridge_numerics.verification.sampling import is_sample_path, why_too_coarse
from bridge_numerics.verification.search import Finding, Subject
from bridge_numerics.verification.shapes import rounding
from bridge_numerics.verification.trajectory import state_shape

_SHOWN = (*checking.NAMES, "field")
# The search stops at a residual far below this share of the span, whatever rtol is.
_AGREEMENT = 1e-3


def judge(subject: Subject, finding: Finding, rtol: float) -> Judgement:
    """Pass only what is shown to be near an optimum, and fail only what is shown not to be."""
    reference = finding.reference
    if reference is None or not np.isfinite(reference.error):
        why = finding.polished.failure if reference is None else reference.failure
        return _without_reference(subject, rtol, why)
    judgement = _Assessment(Departure(subject, reference), finding, rtol).judgement()
    joined = all(check.passed for check in judgement.checks if check.name == "end points")
    if joined and (why := _jump(subject, judgement) or _disagreement(reference, rtol)):
        reason = f"There is no reference, because {why}"
        return replace(_without_reference(subject, rtol, ""), verdict=INCONCLUSIVE, reason=reason)
    return judgement


def _disagreement(reference: Reference, rtol: float) -> str:
    """The solver's optimum is a reference only if it obeys the equations that were derived."""
    found = reference.space.disagreement(reference.finest)
    if found <= max(rtol, _AGREEMENT) + reference.error + 2 * reference.grid_error:
        return ""
    return (
        f"the solver's optimum misses the derived equations by {_percent(found)} of the span. "
        "Refine the grid if there is one; otherwise report this problem file as a fault."
    )


def _jump(subject: Subject, judgement: Judgement) -> str:
    """The search for an optimum is blind to a jump of the model, on the path or on its own."""
    problem, paths = subject.space.problem, judgement.paths
    assert paths is not None
    shape = state_shape(problem)
    for t, state in ((paths.t, paths.state), (paths.nodes, paths.optimum)):
        if len(t) > 1 and state.shape[1:] == shape and (jump := jump_on(problem, t, state)):
            return jump
    return ""


def _without_reference(subject: Subject, rtol: float, why: str) -> Judgement:
    evidence, ends = Evidence(), subject.space.observed(np.stack(subject.space.ends()))
    span = max(span_of(subject.state), span_of(ends))
    checking.check_ends(evidence, subject, span, rtol + rounding(subject.state, 2) / span)
    evidence.skip_rest("there is no reference")
    verdict, reason = INCONCLUSIVE, f"The reference did not converge: {why}"
    if evidence.failed("end points"):
        verdict, reason = FAIL, "The path does not join the problem's end states."
    checks = tuple(evidence.checks.values())
    return Judgement(subject.trajectory.name, verdict, reason, checks, evidence.skipped)


class _Assessment:
    """The measurements on one trajectory, and the rules that weigh them."""

    def __init__(self, departure: Departure, finding: Finding, rtol: float) -> None:
        self.departure, self.finding, self.rtol = departure, finding, rtol
        self.subject, self.reference = subject, reference = departure.subject, departure.reference
        self.t, self.problem = subject.trajectory.t, subject.space.problem
        self.distance = reference.distance(self.t, subject.state)
        speed = largest(np.diff(reference.seen, axis=0)) / reference.best.t[1]
        self.roundoff = (departure.rounding + speed * subject.trajectory.jitter) / reference.span
        self.coarse = why_too_coarse(self.t, reference.at(self.t), reference.best.t, reference.seen)
        self.noisy = is_sample_path(departure)
        self.evidence = self._evidence()
        self.mistakes: list[Mistake] = []

    def judgement(self) -> Judgement:
        reference, checks, name = self.reference, self.evidence.checks, self.subject.trajectory.name
        near = self.distance + reference.error <= self.rtol
        verdict, reason = self._when_near() if near else self._when_not_near()
        seen = (reference.at(self.t), reference.best.t, reference.seen, reference.span)
        result = Judgement(
            name,
            verdict,
            reason,
            tuple(checks[key] for key in _SHOWN if key in checks),
            {key: self.evidence.skipped[key] for key in _SHOWN if key in self.evidence.skipped},
            distance=self.distance,
            uncertainty=reference.error + self.roundoff,
            optimal_cost=reference.best.cost,
            cheaper_cost=self.finding.cheaper,
            paths=Paths(self.t, self.subject.state, *seen),
        )
        return replace(result, diagnosis=dict(self.mistakes), notes=self._notes(verdict))

    def _evidence(self) -> Evidence:
        evidence, subject = Evidence(), self.subject
        evidence.add("distance", self.distance, self.rtol)
        checking.check_ends(evidence, subject, self.reference.span, self.rtol)
        checking.check_field(evidence, subject, self.rtol, self.departure.rounding)
        if not subject.whole or len(subject.t) < 4:
            evidence.skip_rest("it needs four or more samples, from time 0 to the horizon")
        elif subject.state is not subject.path:
            evidence.skip_rest(
                subject.space.why_no_costate or "it needs the particles, not only their field"
            )
        else:
            checking.check_laws(evidence, self.departure, self.rtol, with_optional=not self.noisy)
        return evidence

    def _when_near(self) -> tuple[str, str]:
        close = f"within {_percent(self.distance)} of the span from a local optimum"
        if self.coarse and not self.evidence.failed("field"):
            return INCONCLUSIVE, f"The samples lie {close}, but {self.coarse}"
        if wrong := self.evidence.failed("field", "control", "costate", "dynamics"):
            if wrong[0] in self.evidence.compared:
                gammas = (self.problem.gamma_u, self.problem.gamma_v)
                self.mistakes = mistakes_in(wrong[0], self.evidence.compared[wrong[0]], gammas)
            what = "control" if wrong[0] == "dynamics" else wrong[0]
            return (
                FAIL,
                f"The path is {close}, but the {what} that comes with it does not belong to it.",
            )
        return PASS, f"The path is {close}."

    def _when_not_near(self) -> tuple[str, str]:
        far = f"The path is {_percent(self.distance)} of the span from the nearest optimum found"
        misses = checking.end_misses(self.subject).values()
        missed = max(misses, default=0) / self.reference.span > self.rtol + self.roundoff
        if not missed and (doubt := self._too_close_to_call()):
            return INCONCLUSIVE, f"{far}, but {doubt}"
        if self.noisy and not missed:
            return INCONCLUSIVE, (
                f"{far}, but it is as rough as the problem's noise. One sample path cannot show "
                "whether its controller is right: use bridge_numerics.testing.check_controller."
            )
        if self.subject.whole and len(self.subject.t) >= 5:
            suspect = Suspect(self.departure, self.rtol)
            self.mistakes = suspect.mistakes()
            if not self.mistakes and (ruling := self._when_stationary(suspect)):
                return ruling[0], f"{far}. {ruling[1]}"
        if missed:
            return FAIL, f"{far}, and does not join the problem's end states."
        if not self.mistakes and (doubt := self._may_be_elsewhere()):
            return INCONCLUSIVE, f"{far}, but {doubt}"
        worst = np.abs(self.subject.state - self.reference.at(self.t)).reshape(len(self.t), -1)
        return FAIL, f"{far}, and furthest at t = {self.t[worst.max(axis=1).argmax()]:.4g}."

    def _too_close_to_call(self) -> str:
        reference, excess = self.reference, self.distance - self.rtol
        if excess <= reference.error:
            stopped = f" It stopped {reference.failure}" if reference.failure else ""
            return (
                f"the reference itself is known only to {_percent(reference.error)}. "
                f"Raise rtol, or refine the problem's grid if it has one.{stopped}"
            )
        if excess <= reference.error + self.roundoff:
            return f"rounding alone may account for {_percent(self.roundoff)}. Save more digits."
        # Another right scheme on this grid may well err twice as much as ours.
        if excess <= reference.error + self.roundoff + 2 * reference.grid_error:
            return (
                f"this grid is too coarse to tell: it moves a right solver's path by about "
                f"{_percent(reference.grid_error)}. Refine domain.shape."
            )
        return ""

    def _when_stationary(self, suspect: Suspect) -> tuple[str, str] | None:
        left_one = self.finding.polished.saddles > 0
        if not (suspect.is_stationary(leniently=left_one) and suspect.ends_stationary()):
            return None
        costs_more = "excess cost" not in self.evidence.checks or self.evidence.failed(
            "excess cost"
        )
        if left_one or (costs_more and not self._may_be_elsewhere()):
            return FAIL, (
                "It obeys Hamilton's equations but is a saddle of the cost, not a minimum: "
                f"a detour from it leads down to a cost of {self.reference.best.cost:.6g}."
            )
        if costs_more:
            return None
        return INCONCLUSIVE, (
            "It costs no more than a path within rtol would, so the cost is nearly flat in this "
            "direction and small errors move the path far. Refine your steps and tolerances."
        )

    def _may_be_elsewhere(self) -> str:
        """Why the path might lie on an optimum that was not found."""
        subject, finding = self.subject, self.finding
        if finding.polished.failure:
            return f"the search from the path itself did not converge: {finding.polished.failure}"
        if finding.several and self.coarse:
            return f"the cost has several minima, and {self.coarse}"
        moving = isinstance(subject.space, ParticlePaths) and subject.space.positions > 0
        if moving and subject.state is not subject.path:
            fields = subject.state[np.searchsorted(self.t, subject.t)]
            if (
                largest(subject.space.observed(subject.path) - fields)
                > self.rtol * self.reference.span
            ):
                return "its particles cannot be recovered from the field. Save them as particles."
        return ""

    def _notes(self, verdict: str) -> tuple[str, ...]:
        notes, cost = [], self.reference.best.cost
        if self.finding.cheaper is not None:
            notes.append(
                f"A cheaper optimum exists: it costs {self.finding.cheaper:.6g}, "
                f"and this one {cost:.6g}."
            )
        if self.problem.noise > 0 or self.problem.reaction_noise > 0:
            notes.append("The problem has noise. The path is compared with the noise-free optimum.")
        if self.problem.on_grid and not has_continuum(self.problem):
            notes.append("The end states exist only on this grid, so the optimum is this grid's.")
        elif (continuum := self.finding.continuum) is not None:
            measured, away = np.isfinite(continuum.error), _percent(continuum.grid_error)
            notes.append(
                "The optimum is this grid's, by second-order differences. The continuum's "
                + (f"is about {away} of the span from it." if measured else "was not measured.")
                + " Refine domain.shape." * (continuum.grid_error > self.rtol)
            )
        if verdict == PASS:
            notes += hidden_faults(self.departure, self.rtol, self.evidence.compared.get("control"))
        if not self.subject.whole and verdict == FAIL:
            notes.append(
                f"The times run from {self.t[0]:g} to {self.t[-1]:g}, "
                f"not from 0 to {self.problem.horizon:g}."
            )
        return tuple(notes)


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if 0.995 <= share < 1e4 else f"{100 * share:.2g}%"
