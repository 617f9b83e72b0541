"""Gather the evidence on one trajectory.

Some of it needs no optimum. The rest compares the path with the reference, and shows a fault only
if the path cannot belong to another optimum, or be a sample or a mean of a noisy process.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from bridge_numerics.io.names import CONTROL
from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.diagnosis import SADDLE, Diagnosis, Mistake, diagnose, mistakes_in
from bridge_numerics.verification.evidence import premises
from bridge_numerics.verification.evidence.auxiliary import auxiliary_evidence
from bridge_numerics.verification.evidence.bounds import bounds_evidence
from bridge_numerics.verification.evidence.controls import weigh_controls
from bridge_numerics.verification.evidence.distance import Distance
from bridge_numerics.verification.evidence.ends import end_evidence, field_evidence
from bridge_numerics.verification.evidence.excess import excess_evidence, is_flat
from bridge_numerics.verification.evidence.explaining import explaining_evidence
from bridge_numerics.verification.evidence.findings import Evidence
from bridge_numerics.verification.evidence.remarks import remarks
from bridge_numerics.verification.evidence.sampling import sampling_evidence
from bridge_numerics.verification.evidence.small_components import beside_the_optimum
from bridge_numerics.verification.noise.single_path import why_noise_may_explain
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.reference.gauge import gauge_of_samples
from bridge_numerics.verification.reference.reference import RESIDUALS, Nearest
from bridge_numerics.verification.subject.subject import Subject
from bridge_numerics.verification.verdict.judgement import (
    FAIL,
    NO_METHOD,
    Judgement,
    judgement_of,
    with_reference,
)

# A reference whose error is above this fraction of a unit has not even settled the units.
_UNITS_KNOWN = 0.25
_NO_DIAGNOSIS = Diagnosis([], False, "")
_FLAT = (
    "It obeys Hamilton's equations and costs no more than a path within rtol would, so the cost is "
    "nearly flat in this direction and small errors move the path far. Refine your steps and "
    "tolerances."
)


def assessment(
    subject: Subject, nearest: Nearest, rtol: float, monitor: Monitor
) -> "Assessment | Unreferenced":
    """The assessment against the `nearest` optimum, or without one if it cannot be trusted."""
    if nearest.reference is None:
        why = f"The reference did not converge: {nearest.failure}"
        return Unreferenced(subject, why, rtol, monitor)
    if why := nearest.misgiving or premises.jump(nearest.reference):
        why = f"There is no reference, because {why}"
        return Unreferenced(subject, why, rtol, monitor, trusts_equations=False)
    return Assessment(nearest, rtol, monitor)


@dataclass
class Unreferenced:
    """The evidence that needs no optimum. It can fail a path. `why` says why it cannot pass one.

    The residuals of the derived equations count only if it `trusts_equations`.
    """

    subject: Subject
    why: str
    rtol: float
    monitor: Monitor
    trusts_equations: bool = True

    def judgement(self, explain: bool = True) -> Judgement:
        """Unless it is to `explain`, it makes only the checks that take no time."""
        subject, rtol, trajectory = self.subject, self.rtol, self.subject.trajectory
        controls = [each for each in trajectory.optional if each.role == CONTROL]
        evidence = (
            Evidence(doubts=[self.why])
            | end_evidence(subject, gauge_of_samples(subject), rtol)
            | bounds_evidence(subject.trajectory, controls, rtol)
            | field_evidence(subject, rtol)
            | premises.reading_evidence(trajectory, "")
        )
        found = _NO_DIAGNOSIS
        explain = explain and self.trusts_equations
        if explain:
            evidence |= explaining_evidence(subject, None, rtol, self.monitor)
            if evidence.faults and not evidence.misgivings:
                found = diagnose(subject, None, rtol, self.monitor)
        if found.note and not found.mistakes:
            evidence.notes.append(found.note)
        evidence |= auxiliary_evidence(trajectory, rtol)
        result = judgement_of(trajectory, evidence, RESIDUALS if explain else NO_METHOD)
        return replace(result, diagnosis=dict(found.mistakes))


class Assessment:
    """The evidence on a path for which a reference is known."""

    def __init__(self, nearest: Nearest, rtol: float, monitor: Monitor) -> None:
        assert nearest.reference is not None
        self.nearest, self.reference = nearest, nearest.reference
        self.rtol, self.monitor, self.subject = rtol, monitor, nearest.reference.subject
        self.departure = Departure(self.subject, self.reference)
        self.distance = Distance(self.reference, nearest.other_grid, rtol)
        self.sampling = sampling_evidence(self.reference)
        self.of_distance = self.distance.evidence() | beside_the_optimum(self.distance)
        far = bool(self.of_distance.faults)
        self.controls = weigh_controls(
            self.departure, nearest.other_grid, rtol, bool(self.sampling.doubts), far
        )

    def judgement(self, explain: bool = True) -> Judgement:
        """Unless it is to `explain`, it leaves out the diagnosis and the explaining checks."""
        subject, trajectory = self.subject, self.subject.trajectory
        found = self._diagnosis() if explain else _NO_DIAGNOSIS
        compared, found = self._with_premises(self._compared, found)
        evidence = compared | self._unconditional | remarks(self.nearest, self.rtol)
        evidence |= auxiliary_evidence(trajectory, self.rtol)
        explaining = Evidence()
        if explain:
            explaining = explaining_evidence(subject, self.departure, self.rtol, self.monitor)
        if found.note and not found.mistakes:
            evidence.notes.append(found.note)
        result = judgement_of(trajectory, evidence | explaining, self.nearest.route)
        diagnosis = dict(found.mistakes) if result.verdict == FAIL else {}
        result = replace(result, diagnosis=diagnosis, explaining=tuple(explaining.checks))
        return with_reference(result, self.nearest, self.distance.uncertainty)

    @cached_property
    def _compared(self) -> Evidence:
        """What rests on the reference being the optimum that the user's solver sought."""
        excess = excess_evidence(self.reference, self.nearest.other_grid, self.rtol)
        return self.of_distance | self.sampling | self.controls.evidence | excess

    @cached_property
    def _unconditional(self) -> Evidence:
        """What holds whichever optimum was sought."""
        subject, reference, rtol = self.subject, self.reference, self.rtol
        gauge = reference.gauge if reference.error < _UNITS_KNOWN else gauge_of_samples(subject)
        evidence = (
            end_evidence(subject, gauge, rtol)
            | bounds_evidence(subject.trajectory, self.controls.controls, rtol)
            | field_evidence(subject, rtol)
        )
        if self.distance.is_near:
            return evidence
        return evidence | premises.reading_evidence(
            subject.trajectory, self.distance.other_reading()
        )

    def _diagnosis(self) -> Diagnosis:
        """Nothing is diagnosed unless something is wrong."""
        evidence, problem = self._compared | self._unconditional, self.subject.space.problem
        if not evidence.faults or evidence.misgivings or self._noise:
            return _NO_DIAGNOSIS
        if self.distance.value <= self.rtol and self.controls.wrong:
            mistakes = mistakes_in(self.controls.wrong[0], problem)
            if mistakes:
                return Diagnosis(mistakes, False, "")
        return diagnose(self.subject, self.departure, self.rtol, self.monitor)

    @cached_property
    def _noise(self) -> str:
        return why_noise_may_explain(self.nearest, self.distance)

    def _with_premises(self, compared: Evidence, found: Diagnosis) -> tuple[Evidence, Diagnosis]:
        """The comparison, with its faults turned to doubts if the path may be right after all.

        A mistake that reproduces the path shows that it lies on no other optimum.
        """
        if not compared.faults:
            return compared, found
        if self._noise:
            return compared.unproven(self._noise), _NO_DIAGNOSIS
        if found.mistakes or self.distance.value <= self.rtol:
            return compared, found
        elsewhere = premises.other_optimum(self.nearest, self.rtol, bool(self.sampling.doubts))
        if found.stationary and not self.nearest.saddles and is_flat(self.departure, self.rtol):
            return compared.unproven(_FLAT), _NO_DIAGNOSIS
        if found.stationary and (self.nearest.saddles or not elsewhere):
            return compared | self._saddle(), Diagnosis([_A_SADDLE], True, "")
        return (compared.unproven(elsewhere) if elsewhere else compared), found

    def _saddle(self) -> Evidence:
        reason = (
            "It obeys Hamilton's equations but is a saddle of the cost, not a minimum: "
            f"a detour from it leads down to a cost of {self.reference.best.cost:.6g}."
        )
        return Evidence(faults=[reason])


_A_SADDLE = Mistake(SADDLE, "the right equations reproduce the path, but they hold at saddles too")
