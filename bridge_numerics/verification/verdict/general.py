"""Gather the evidence on a trajectory of a general problem.

No formula gives its control from its costate, and its optimum need not be unique. So a path that is
far from the reference fails only if it is inadmissible or costs more, and passes if the cost is
flat between the two.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bridge_numerics.evidence.feasibility import Ranges
from bridge_numerics.evidence.findings import CONSTRAINT
from bridge_numerics.io.names import CONTROL
from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.arrays import joined, middles
from bridge_numerics.verification.diagnosis.omissions import omission
from bridge_numerics.verification.evidence import premises
from bridge_numerics.verification.evidence.action import geometric_action
from bridge_numerics.verification.evidence.auxiliary import auxiliary_evidence
from bridge_numerics.verification.evidence.bounds import bounds_evidence
from bridge_numerics.verification.evidence.constraints import constraint_evidence, holds_an_input
from bridge_numerics.verification.evidence.control_comparison import Comparison, tolerance
from bridge_numerics.verification.evidence.controls import is_a_multiple, weigh_controls
from bridge_numerics.verification.evidence.cost_excess import NEARLY_FLAT, CostExcess
from bridge_numerics.verification.evidence.distance import OTHER_SCHEME, Distance
from bridge_numerics.verification.evidence.ends import end_evidence
from bridge_numerics.verification.evidence.excess import NAME as EXCESS
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.evidence.horizon import HORIZON, horizon_evidence, limits_evidence
from bridge_numerics.verification.evidence.remarks import remarks
from bridge_numerics.verification.evidence.replaying.applied import applied_control
from bridge_numerics.verification.evidence.replaying.fitted import Fitted
from bridge_numerics.verification.evidence.replaying.judging import misreadings, path_evidence
from bridge_numerics.verification.evidence.replaying.measure import Measure, Settings
from bridge_numerics.verification.evidence.replaying.site import Site, site_of
from bridge_numerics.verification.evidence.sampling import sampling_evidence
from bridge_numerics.verification.evidence.small_components import beside_the_optimum
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.reference.gauge import Gauge, gauge_of_samples
from bridge_numerics.verification.reference.optimum import Optimum
from bridge_numerics.verification.reference.reference import SOLVING, Nearest
from bridge_numerics.verification.reference.solving.general import cheaper_cost
from bridge_numerics.verification.subject.flow import dynamics_of
from bridge_numerics.verification.subject.subject import Subject
from bridge_numerics.verification.verdict.judgement import (
    FAIL,
    NO_METHOD,
    Judgement,
    judgement_of,
    with_reference,
)

ACTION = "geometric action"
# A curve that cuts the corner at a saddle adds up to this multiple of rtol to its action.
_CUT_CORNER = 0.25
# An input or a variable at rest ranges over this fraction of its natural size.
_AT_REST = 4e-3
_NOISE = "The problem has noise, and the path may be a sample of it. Verify a path without noise."


class Admissibility:
    """The evidence that needs no optimum. It can fail a path, and never pass one."""

    def __init__(self, subject: Subject, rtol: float, monitor: Monitor) -> None:
        self.subject, self.rtol, self.monitor = subject, rtol, monitor
        self.site = site_of(subject.trajectory)
        self.applied = applied_control(self.site)

    def judgement(self, why: str, explain: bool = True) -> Judgement:
        """The verdict without a reference, for the reason `why`."""
        evidence = Evidence(doubts=[why]) | self.evidence(gauge_of_samples(self.subject))
        if explain and not self.subject.space.problem.infinite_horizon:
            evidence |= replace(self.replayed, support=[])
        return judgement_of(self.subject.trajectory, evidence, NO_METHOD)

    @cached_property
    def measure(self) -> Measure | None:
        """The replay under the user's control, if all of it was given."""
        if not self.applied.arrays or self.applied.lacking:
            return None
        return Measure(self.site, self.applied, self.rtol, self.monitor, Settings())

    @cached_property
    def replayed(self) -> Evidence:
        """Whether that control drives the path."""
        if self.measure is None:
            return Evidence()
        found = path_evidence(self.measure)
        return found | Evidence(misgivings=misreadings(self.measure) if found.faults else [])

    def evidence(
        self, gauge: Gauge, sizes: np.ndarray | None = None, exact: bool = False
    ) -> Evidence:
        """The ends, the bounds and the constraints. `sizes` are the inputs' natural sizes.

        Nothing is allowed for the rounding of a control that is `exact`.
        """
        trajectory, rtol, measure = self.subject.trajectory, self.rtol, self.measure
        given = [each for each in trajectory.optional if each.role == CONTROL]
        least = (
            np.zeros(len(trajectory.problem.model.inputs)) if sizes is None else _AT_REST * sizes
        )
        control = None
        if measure is not None and measure.form is not None:
            control = self.applied.vectors(self.site, measure.form)
        ranges = _ranges(self.site, gauge, control, least)
        return (
            constraint_evidence(self.site, control, rtol, ranges, exact=exact)
            | limits_evidence(trajectory.problem, rtol)
            | end_evidence(self.subject, gauge, rtol)
            | bounds_evidence(trajectory, given, rtol, least, exact)
            | auxiliary_evidence(trajectory, rtol)
            | premises.reading_evidence(trajectory, "")
        )


class GeneralAssessment:
    """The evidence on the path of `own`, for which the `nearest` optimum is known."""

    def __init__(self, own: Admissibility, nearest: Nearest) -> None:
        assert isinstance(nearest.reference, Optimum)
        self.own, self.nearest, self.reference = own, nearest, nearest.reference
        self.rtol, self.subject, self.problem = (
            own.rtol,
            self.reference.subject,
            own.subject.space.problem,
        )
        self.distance = Distance(self.reference, None, self.rtol)
        solved = self.reference.solved
        self.sizes = solved.sizes[solved.dynamics.input_entries[:, 0]]
        self.site = Site(
            own.subject.trajectory, dynamics_of(self.subject.space), self.subject.state
        )

    def judgement(self, explain: bool = True) -> Judgement:
        """Unless it is to `explain`, it seeks neither a cheaper minimum nor a mistake."""
        reference, monitor, nearest = self.reference, self.own.monitor, self.nearest
        if explain:
            nearest = replace(nearest, cheaper=cheaper_cost(reference, monitor))
        evidence = self._evidence | remarks(nearest, self.rtol)
        result = judgement_of(self.own.subject.trajectory, evidence, SOLVING)
        if explain and result.verdict == FAIL and self._departure.faults:
            kept = [x.name.removeprefix(f"{CONSTRAINT} ") for x in result.checks if x.passed]
            result = replace(result, diagnosis=dict(omission(reference, kept, self.rtol, monitor)))
        return with_reference(result, nearest, self.distance.uncertainty)

    @cached_property
    def _evidence(self) -> Evidence:
        found, sampling = self._departure, sampling_evidence(self.reference)
        if self.problem.infinite_horizon:
            found = self._of_the_curve(found)
        elif self.subject.whole and (found.faults or found.doubts):
            found = self._of_a_far_path(found)
        elif self.subject.whole:
            found = found | self._zigzag() | self._implied_limits()
        if found.support:
            departure, too_coarse = Departure(self.subject, self.reference), bool(sampling.doubts)
            found |= weigh_controls(
                departure, None, self.rtol, too_coarse, False, self._excuse
            ).evidence
        if found.faults and (self.problem.noise > 0 or self.problem.reaction_noise > 0):
            found = found.unproven(_NOISE)
        if not self.distance.is_near and (other := self.distance.other_reading()):
            found.misgivings.append(other)
        # A far path rests on its replay, which shows that its control is just what was saved.
        exact = bool(found.support) and not self.distance.is_near
        own = self.own.evidence(self.reference.gauge, self.sizes, exact)
        return own | (replace(found, support=[]) if exact and own.faults else found) | sampling

    @cached_property
    def _departure(self) -> Evidence:
        found = horizon_evidence(self.reference, self.rtol) | self.distance.evidence()
        found |= beside_the_optimum(self.distance)
        return replace(found, support=[]) if found.faults or found.doubts else found

    @cached_property
    def _excess(self) -> CostExcess:
        given, t = None, self.subject.t
        if self.own.measure is not None and not self.problem.infinite_horizon:
            signal = self.own.measure.readings(self.site)[self.own.measure.timing]
            given = signal.on(np.arange(len(t) - 1))(middles(t))
        return CostExcess(self.reference, self.site.dynamics, given)

    @cached_property
    def _admitted(self) -> Evidence:
        """Whether the given or fitted control drives the path, and keeps all limits."""
        excess, own = self._excess, self.own
        if own.measure is not None or excess.control is None:
            return own.replayed
        fitted, least = Fitted(values=excess.control, home=self.site), _AT_REST * excess.unit
        measure = Measure(self.site, fitted, self.rtol, own.monitor, Settings(), least)
        found = path_evidence(measure) | self._fitted_limits(self.site, excess.control, self.rtol)
        found.notes.append("It has no control, so the one that fits it best was taken.")
        return found

    def _fitted_limits(self, site: Site, control: np.ndarray, rtol: float) -> Evidence:
        ranges = _ranges(site, self.reference.gauge, control, _AT_REST * self.sizes)
        return constraint_evidence(site, control, rtol, ranges, fitted=True)

    def _implied_limits(self) -> Evidence:
        """A doubt if the control that a near path implies breaks a constraint.

        The optimum's own samples, as rounded as the user's, show how far the fit alone breaks one.
        """
        excess, model = self._excess, self.problem.model
        if not any(holds_an_input(model, each) for each in model.constraints):
            return Evidence()
        if excess.given is not None or excess.control is None or not excess.is_attained:
            return Evidence()
        noisy, control = excess.noisy_optimum
        site = replace(self.site, path=noisy)
        own = self._fitted_limits(site, control, self.rtol).checks.values()
        allowed = self.rtol + OTHER_SCHEME * max((each.value for each in own), default=0.0)
        found = self._fitted_limits(self.site, excess.control, allowed)
        why = "That is under the control which fits the path. Save your own, or refine your steps."
        return found.unproven(why) if found.faults else found

    def _of_a_far_path(self, found: Evidence) -> Evidence:
        """A pass if it is another optimum. A fault stays one only if it cannot be."""
        excess, admitted, rtol = self._excess, self._admitted, self.rtol
        if admitted.support and not (admitted.faults or admitted.doubts) and excess.is_flat(rtol):
            why = "the optimum is not unique"
            support = (
                f"The path is {percent(self.distance.value)} from the optimum that was found, but "
                f"it obeys the dynamics and costs the same: {why}."
            )
            skipped = dict.fromkeys(found.checks, why)
            return replace(admitted, support=[support], skipped=skipped) | self._zigzag()
        if not found.faults:
            return found
        is_strict = not any(each.key.endswith(".weight") for each in self.problem.features)
        if admitted.faults and excess.is_attained:
            return found | replace(admitted, support=[], doubts=[])
        if self.nearest.failure:
            return found.unproven(premises.other_optimum(self.nearest, rtol, False))
        if self._steps_may_explain():
            return found.unproven("Steps as long as yours may account for that. Shorten them.")
        if excess.control is not None:
            rise = min(rtol**2, NEARLY_FLAT * excess.departure**2, excess.least_curvature(rtol) / 2)
            if excess.value - excess.uncertainty <= rise and not admitted.faults:
                return found.unproven(
                    "But it costs no more than a path within rtol would, so it may be near another "
                    "optimum. Refine your steps and tolerances."
                )
        if excess.is_attained:
            size = self.reference.solved.cost_size
            return found | Evidence(faults=[f"It costs about {excess.value * size:.2g} more."])
        if is_strict:
            return found
        return found.unproven("The optimum need not be unique. Save the control, to show its cost.")

    def _steps_may_explain(self) -> bool:
        """A control that is constant on each step errs as straight lines through its nodes do."""
        reference, t, horizon = self.reference, self.subject.t, self._departure.checks.get(HORIZON)
        lines = joined(t, reference.at(t), middles(t)) - reference.at(middles(t))
        allowed = self.rtol + min(
            OTHER_SCHEME * reference.gauge.norm(middles(t), lines), 4 * self.rtol
        )
        return self.distance.value <= allowed and (horizon is None or horizon.passed)

    def _zigzag(self) -> Evidence:
        excess = self._excess
        if excess.control is None:
            return Evidence(skipped={EXCESS: "it needs the control, which is too large to fit"})
        found = self._costlier(EXCESS, excess.value, excess.uncertainty)
        if found.faults and not excess.is_attained:
            return found.unproven("Another control may drive it at less cost. Save the control.")
        return found

    def _costlier(self, name: str, value: float, uncertainty: float) -> Evidence:
        """The check that a small departure adds little to the cost."""
        evidence = Evidence()
        if not evidence.add(name, max(value, 0), tolerance(self.rtol) + uncertainty).passed:
            found = (
                f"It costs about {value * self.reference.solved.cost_size:.2g} more than the "
                "optimum. Look for a wrong control, an unstable scheme, or noise in the output."
            )
            is_sure = np.isfinite(value) and not self.subject.resampled
            (evidence.faults if is_sure else evidence.doubts).append(found)
        return evidence

    def _of_the_curve(self, found: Evidence) -> Evidence:
        excess, size = self._excess, self.reference.solved.cost_size
        curves = excess.state, excess.optimum, excess.with_rounding()
        own, least, noisy = (geometric_action(excess, each) for each in curves)
        found = found | Evidence(notes=["Only the curve was judged. Times are fractions of it."])
        if np.isnan(least):
            found.skipped[ACTION] = "the controls cannot give a curve any clock"
            return found
        best = self.reference.best.cost
        found.notes.append(f"Its geometric action is {own:.6g}, and the optimum's {best:.6g}.")
        if not found.faults:  # The optimum is sampled as the curve is, so the rule's error cancels.
            return found | self._costlier(
                ACTION, (own - least) / size, 4 * abs(noisy - least) / size
            )
        rows = np.arange(len(excess.state))
        halved = geometric_action(excess, excess.state[np.minimum(rows + rows % 2, rows[-1])])
        allowed = _CUT_CORNER * self.rtol + abs(halved - own) / size
        if found.add(ACTION, (own - best) / size, allowed).passed:
            return found.unproven(
                "But its action is hardly greater, so it may cut the corner at a saddle, or be "
                "near another optimum. Lengthen your horizon, and refine your steps."
            )
        if self.nearest.failure:
            return found.unproven(premises.other_optimum(self.nearest, self.rtol, False))
        return found

    def _excuse(self, found: Comparison) -> Evidence | None:
        """Why a control or a costate may be right, although it is not the optimum's."""
        problem, replayed = self.problem, self.own.replayed
        off = f"The {found.role} is {percent(found.defect())} from the optimum's"
        if found.role != CONTROL:
            varies = (
                problem.model.constraints or problem.infinite_horizon or not self.distance.is_near
            )
            if found.defect() <= tolerance(self.rtol):
                return None
            if not varies or is_a_multiple(found) or found.is_reversed(tolerance(self.rtol)):
                return None
            why = "it depends on how constraints are adjoined, and on which optimum was found"
            return Evidence(doubts=[f"{off}, but {why}. Use --ignore {found.name}."])
        if replayed.faults or not replayed.checks:
            return None
        if replayed.doubts:
            is_reversed = found.is_reversed(tolerance(self.rtol))
            return None if is_reversed else Evidence(doubts=[f"{off}.", *replayed.doubts])
        if problem.infinite_horizon:
            return Evidence(notes=[f"{off}, but it drives the path on its own clock."])
        if self.subject.whole and (
            not self.distance.is_near or self._excess.is_flat_in_the_control(self.rtol)
        ):
            return Evidence(notes=[f"{off}, but it drives the path at the same cost."])
        return Evidence(doubts=[f"{off}. It drives the path, at more cost. Refine your steps."])


def _ranges(site: Site, gauge: Gauge, control: np.ndarray | None, least: np.ndarray) -> Ranges:
    """The range of each entry of the state, and of each input, which is no less than `least`."""
    dynamics, span = site.dynamics, gauge.span.ravel()
    used = (
        0 * least
        if control is None
        else np.abs(control[:, dynamics.input_entries]).max(axis=(0, 2))
    )
    return Ranges(span[dynamics.variables], np.maximum(used, least))
