"""From a trajectory and its nearest optimum to a verdict."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from bridge_numerics.io.grids import resampled
from bridge_numerics.io.shapes import rounding, state_shape
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem.jumps import jump_on
from bridge_numerics.verification.arrays import interpolated, largest, span_of
from bridge_numerics.verification.diagnosis import SADDLE, Mistake, diagnose, mistakes_in
from bridge_numerics.verification.evidence import explaining as checking
from bridge_numerics.verification.evidence.caveats import small_variables
from bridge_numerics.verification.evidence.controls import (
    FAR_COSTLIER,
    forced_excess,
    weigh_controls,
)
from bridge_numerics.verification.evidence.explaining import Evidence
from bridge_numerics.verification.evidence.sampling import is_sample_path, why_too_coarse
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.reference.reference import Reference
from bridge_numerics.verification.reference.solving.continuum import has_smooth_ends
from bridge_numerics.verification.reference.solving.search import Finding
from bridge_numerics.verification.subject.particles import ParticlePaths
from bridge_numerics.verification.subject.subject import Subject
from bridge_numerics.verification.verdict.judgement import (
    FAIL,
    INCONCLUSIVE,
    PASS,
    Judgement,
    Paths,
)

_ONE_SAMPLE = (
    "one sample path cannot show whether a controller is right. "
    "Use bridge_numerics.testing.check_controller."
)
_SHOWN = (*checking.NAMES, "bounds", "field")
# The search stops at a residual far below this share of the span, whatever rtol is.
_AGREEMENT = 1e-3


def judge(subject: Subject, finding: Finding, rtol: float, explain: bool = True) -> Judgement:
    """Pass only what is shown to be near an optimum, and fail only what is shown not to be.

    Without `explain`, the laws and the diagnosis, which do not decide the verdict, are left out.
    """
    reference = finding.reference
    if reference is None or not np.isfinite(reference.error):
        why = finding.polished.failure if reference is None else reference.failure
        return _without_reference(subject, rtol, why)
    judgement = _Assessment(Departure(subject, reference), finding, rtol, explain).judgement()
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
    slack = rounding(subject.state, 2) + subject.interpolation_error(np.stack(subject.space.ends()))
    checking.check_ends(evidence, subject, span, rtol + slack / span)
    evidence.skip_rest("there is no reference")
    verdict, reason = INCONCLUSIVE, f"The reference did not converge: {why}"
    if evidence.failed("end points") and not subject.trajectory.doubt:
        verdict, reason = FAIL, "The path does not join the problem's end states."
    checks = tuple(evidence.checks.values())
    own = subject.trajectory
    return Judgement(
        own.name, verdict, reason, checks, evidence.skipped, notes=own.notes, unused=own.unused
    )


class _Assessment:
    """The measurements on one trajectory, and the rules that weigh them."""

    def __init__(self, departure: Departure, finding: Finding, rtol: float, explain: bool) -> None:
        self.departure, self.finding, self.rtol, self.explain = departure, finding, rtol, explain
        self.subject, self.reference = subject, reference = departure.subject, departure.reference
        self.t, self.problem = subject.trajectory.t, subject.space.problem
        self.distance = reference.distance(self.t, subject.state)
        speed = largest(np.diff(reference.seen, axis=0).T / np.diff(reference.best.t))
        self.roundoff = (departure.rounding + speed * subject.trajectory.jitter) / reference.span
        moved = 0.0 if reference.method else subject.interpolation_error(reference.best.path)
        self.interpolation = moved / reference.span
        self.error = reference.error + self.interpolation
        self.controls = weigh_controls(departure, finding.other_grid, rtol)
        self.coarse = _why_too_few_points(departure) or why_too_coarse(self.t, reference)
        self.noisy = is_sample_path(departure)
        self.evidence = self._evidence()
        self.mistakes: list[Mistake] = []

    def judgement(self) -> Judgement:
        reference, checks, name = self.reference, self.evidence.checks, self.subject.trajectory.name
        near = self.distance + self.error <= self.rtol
        verdict, reason = self._when_near() if near else self._when_not_near()
        trajectory = self.subject.trajectory
        seen = (reference.at(self.t), reference.best.t, reference.seen, reference.span)
        result = Judgement(
            name,
            verdict,
            reason,
            tuple(checks[key] for key in _SHOWN if key in checks),
            {key: self.evidence.skipped[key] for key in _SHOWN if key in self.evidence.skipped},
            distance=self.distance,
            uncertainty=self.error + self.roundoff,
            optimal_cost=reference.best.cost,
            cheaper_cost=self.finding.cheaper,
            unused=trajectory.unused,
            closed_form=reference.method or None,
            paths=Paths(
                self.t, self.subject.state, *seen, trajectory.points * self.subject.resampled
            ),
        )
        return replace(result, diagnosis=dict(self.mistakes), notes=self._notes(verdict))

    def _evidence(self) -> Evidence:
        evidence, subject = Evidence(), self.subject
        evidence.add("distance", self.distance, self.rtol)
        evidence.checks |= self.controls.checks
        evidence.skipped |= self.controls.skipped
        evidence.add("roughness", forced_excess(self.departure, self.rtol), FAR_COSTLIER)
        checking.check_ends(evidence, subject, self.reference.span, self.rtol)
        checking.check_field(evidence, subject, self.rtol, self.departure.rounding)
        if not subject.whole or len(subject.t) < 4:
            evidence.skip_rest("it needs four or more samples, from time 0 to the horizon")
        elif not self.departure.has_path:
            evidence.skip_rest(
                subject.space.why_no_costate or "it needs the particles, not only their field"
            )
        elif self.explain:
            checking.check_laws(evidence, self.departure, self.rtol)
        return evidence

    def _when_near(self) -> tuple[str, str]:
        distance = max(self.distance, self.rtol / 1e4)
        close = f"within {_percent(distance)} of the span from a local optimum"
        if self.coarse and not self.evidence.failed("field"):
            return INCONCLUSIVE, f"The samples lie {close}, but {self.coarse}"
        wrong = [] if self.noisy else self.controls.wrong
        if wrong:
            self.mistakes = mistakes_in(wrong[0], (self.problem.gamma_u, self.problem.gamma_v))
        for what in (*self.evidence.failed("field"), *(each.role for each in wrong)):
            return (
                FAIL,
                f"The path is {close}, but the {what} that comes with it does not belong to it.",
            )
        if self.evidence.failed("bounds"):
            return FAIL, f"The path is {close}, but its control leaves the inputs' bounds."
        if self.controls.wrong:
            return (
                INCONCLUSIVE,
                f"The path is {close}, but its control answers noise, and {_ONE_SAMPLE}",
            )
        if self.evidence.failed("roughness"):
            return INCONCLUSIVE, (
                f"The samples lie {close}, but they zigzag about it. Any path through them needs "
                f"about {1 + self.evidence.checks['roughness'].value:.2g} times the optimum's "
                "control cost. Look for an unstable scheme or noise in the output."
            )
        for doubt in self.controls.doubts:
            return INCONCLUSIVE, f"The path is {close}, but {doubt}"
        return PASS, f"The path is {close}."

    def _when_not_near(self) -> tuple[str, str]:
        far = f"The path is {_percent(self.distance)} of the span from the nearest optimum found"
        misses = checking.end_misses(self.subject).values()
        missed = (
            max(misses, default=0) / self.reference.span
            > self.rtol + self.roundoff + self.interpolation
        )
        if doubt := self.subject.trajectory.doubt or self._fits_another_reading():
            return INCONCLUSIVE, f"{far}, but {doubt}"
        if not missed and (doubt := self._too_close_to_call()):
            return INCONCLUSIVE, f"{far}, but {doubt}"
        if self.noisy and not missed:
            return INCONCLUSIVE, (
                f"{far}, but it is as rough as the problem's noise, and {_ONE_SAMPLE}"
            )
        if self.explain and self.subject.whole and len(self.subject.t) >= 5:
            diagnosis = diagnose(self.subject, self.departure, self.rtol, Monitor())
            self.mistakes = diagnosis.mistakes
            if not self.mistakes and diagnosis.stationary and (ruling := self._when_stationary()):
                return ruling[0], f"{far}. {ruling[1]}"
            if not self.mistakes:
                self.controls.notes.append(diagnosis.note)
        if missed:
            return FAIL, f"{far}, and does not join the problem's end states."
        if not self.mistakes and (doubt := self._may_be_elsewhere()):
            return INCONCLUSIVE, f"{far}, but {doubt}"
        worst = np.abs(self.subject.state - self.reference.at(self.t)).reshape(len(self.t), -1)
        return FAIL, f"{far}, and furthest at t = {self.t[worst.max(axis=1).argmax()]:.4g}."

    def _too_close_to_call(self) -> str:
        reference, excess = self.reference, self.distance - self.rtol
        if self._far_at_large_scales():
            return ""
        if excess <= reference.error:
            stopped = f" It stopped {reference.failure}" if reference.failure else ""
            return (
                f"the reference itself is known only to {_percent(reference.error)}. "
                f"Raise rtol, or refine the problem's grid if it has one.{stopped}"
            )
        if excess <= self.error:
            return (
                f"the optimum is known at the file's points only to {_percent(self.error)}, "
                "because the problem's grid barely resolves it. Refine domain.shape."
            )
        if excess <= self.error + self.roundoff:
            return f"rounding alone may account for {_percent(self.roundoff)}. Save more digits."
        # Another right scheme on this grid may well err twice as much as ours.
        scheme = reference.grid_error * _coarsening(self.subject) ** 2
        if excess <= self.error + self.roundoff + 2 * scheme:
            return (
                f"this grid is too coarse to tell: it moves a right solver's path by about "
                f"{_percent(scheme)}. Refine domain.shape, and your own grid with it."
            )
        return ""

    def _far_at_large_scales(self) -> bool:
        """Schemes differ at the scale of a cell. A local mean removes that and adds nothing."""
        reference, other, domain = self.reference, self.finding.other_grid, self.problem.domain
        if other is None or domain is None or np.isinf(reference.error):
            return False
        axes, wider = range(-len(domain.shape), 0), _coarsening(self.subject)
        modes = ["wrap" if periodic else "reflect" for periodic in domain.periodic]
        own, scheme = (
            largest(gaussian_filter(x, 2 * wider, mode=modes, axes=axes)) / reference.span
            for x in (self.departure.sampled, other.path - reference.best.path)
        )
        unknown = reference.time_error + self.roundoff + self.interpolation
        return own > self.rtol + unknown + 5 * scheme * wider**2

    def _fits_another_reading(self) -> str:
        """The end states may leave open where the values lie, or which axis is which."""
        best, domain = self.reference.best, self.problem.domain
        for rival in self.subject.trajectory.rivals if self.departure.has_path else ():
            optimum = interpolated(best.t, best.path, self.t)
            if rival.points and domain:
                optimum = resampled(optimum, domain.axes(), rival.points, domain)[0]
            near = self.rtol + self.error + 2 * self.reference.grid_error
            gap = (
                largest(rival.state - optimum) / self.reference.span
                if rival.state.shape == optimum.shape
                else np.inf
            )
            if gap <= min(near, self.distance / 2):
                return (
                    f"it is within {_percent(gap)} if it is read {rival.said or 'as it stands'}. "
                    "Save it with time first and with its coordinates, or use --grid."
                )
        return ""

    def _when_stationary(self) -> tuple[str, str] | None:
        left_one = self.finding.polished.saddles > 0
        costs_more = "excess cost" not in self.evidence.checks or self.evidence.failed(
            "excess cost"
        )
        if left_one or (costs_more and not self._may_be_elsewhere()):
            self.mistakes = [
                Mistake(
                    SADDLE,
                    "the right equations reproduce the path, but they hold at saddles too",
                )
            ]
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
        notes, cost = (
            [*self.subject.trajectory.notes, *self.controls.notes],
            self.reference.best.cost,
        )
        if self.finding.cheaper is not None:
            notes.append(
                f"A cheaper optimum exists: it costs {self.finding.cheaper:.6g}, "
                f"and this one {cost:.6g}."
            )
        if self.problem.noise > 0 or self.problem.reaction_noise > 0:
            notes.append("The problem has noise. The path is compared with the noise-free optimum.")
        if self.reference.at_rest:
            notes.append("The optimum is at rest, so the span is the size of the state.")
        continuum = self.finding.continuum
        if continuum is not None and not has_smooth_ends(self.problem):
            notes.append("The end states are rough on this grid, and the optimum is this grid's.")
        elif continuum is not None:
            measured, away = np.isfinite(continuum.error), _percent(continuum.grid_error)
            notes.append(
                "The optimum is this grid's, by second-order differences. The continuum's "
                + (f"is about {away} of the span from it." if measured else "was not measured.")
                + " Refine domain.shape." * (continuum.grid_error > self.rtol)
            )
        if verdict == PASS:
            notes += small_variables(self.departure, self.rtol)
        if not self.subject.whole and verdict == FAIL:
            notes.append(
                f"The times run from {self.t[0]:g} to {self.t[-1]:g}, "
                f"not from 0 to {self.problem.horizon:g}."
            )
        return tuple(notes)


def _coarsening(subject: Subject) -> float:
    """How many times wider the user's cells are than the problem's, if they are wider."""
    domain, points = subject.space.problem.domain, subject.trajectory.points
    pairs = zip(points, domain.spacing if domain else (), strict=False)
    return max([1.0, *(np.diff(x).mean() / step for x, step in pairs)])


def _why_too_few_points(departure: Departure) -> str:
    reference = departure.reference
    if not departure.subject.resampled:
        return ""
    again = departure.subject.trajectory.on_centres(reference.seen)
    unseen = largest(again - reference.best.path) / departure.span
    return bool(unseen > 0.1) * (
        f"their places are too few to tell: a curve through them misses {_percent(unseen)} of the "
        "optimum's pattern. Save the whole grid."
    )


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if 0.995 <= share < 1e4 else f"{100 * share:.2g}%"
