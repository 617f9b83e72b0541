"""The evidence on an ensemble: each law within its standard errors, and the paths that it needs.

A law is broken if its error is beyond chance, `rtol` and the bias of a first-order scheme together.
It holds if the error is shown to be under √rtol, since a control with that error wastes the
fraction `rtol` of its cost.
"""

import math
from typing import NamedTuple

import numpy as np

from bridge_numerics.io.ensembles import Ensemble
from bridge_numerics.io.names import CONTROL, COSTATE
from bridge_numerics.io.shapes import state_shape
from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.noise.costates import costates, why_no_costates
from bridge_numerics.verification.noise.findings import Finding, tolerance_of
from bridge_numerics.verification.noise.limits import final_state, initial_state, within_bounds
from bridge_numerics.verification.noise.means import dynamics, optimality
from bridge_numerics.verification.noise.process import Bodies, Process
from bridge_numerics.verification.noise.record import Record
from bridge_numerics.verification.noise.statistics import Sample
from bridge_numerics.verification.noise.variation import noise_size

# Fewer paths than this give no standard errors at all.
_FEWEST_PATHS = 12
# Fewer effective paths than this give errors that are too uncertain for a verdict.
_FEWEST_EFFECTIVE = 40
# Fewer steps than this do not show how the steps bias the laws.
_FEWEST_STEPS = 8
# The last steps are too long for the feedback if it undoes this fraction of a kick in one of them.
_STIFF = 0.2
# At most this fraction of the steps is set aside for that.
_MOST_STIFF = 0.25


class EnsembleEvidence(NamedTuple):
    """`paths_needed` is the whole number of paths for a verdict, if more paths would give one."""

    evidence: Evidence
    paths_needed: int | None = None


def ensemble_evidence(
    ensemble: Ensemble, rtol: float, monitor: Monitor, forward: bool = False
) -> EnsembleEvidence:
    """Judge the paths by the laws of the optimally controlled process.

    With `forward`, judge only the dynamics and the noise, under the given control or none.
    """
    problem, t, count = ensemble.problem, ensemble.t, len(ensemble.state)
    evidence = Evidence(notes=list(ensemble.notes))
    if ensemble.first.doubt:
        evidence.misgivings.append(f"The file may be misread: {ensemble.first.doubt}")
    if problem.smoothing is not None:
        evidence.doubts.append(
            "An ensemble of smoothed particles cannot be judged. Remove [particles], and give "
            "paths on the grid."
        )
        return EnsembleEvidence(evidence)
    if problem.domain is not None and problem.domain.geometry.is_round:
        evidence.doubts.append(
            f"An ensemble on a {problem.domain.geometry} grid cannot be judged, since its laws are "
            "tested in the waves of a box. Verify a single path without noise."
        )
        return EnsembleEvidence(evidence)
    if forward and ensemble.weights is not None:
        evidence.notes.append("The weights were not used, since the dynamics hold without them.")
    sample = Sample(ensemble.state, None if forward else ensemble.weights)
    x = _nodes_first(ensemble.state, sample)
    evidence |= initial_state(problem, t, x, rtol)
    if sample.distinct == 1:
        evidence.faults.append(f"All {count} paths are the same, so they have no noise.")
    elif len(t) <= _FEWEST_STEPS:
        evidence.doubts.append(f"The paths have too few times. Save {_FEWEST_STEPS + 1} or more.")
    elif min(sample.effective, 4 * len(sample.starts)) < _FEWEST_PATHS:
        needed = _rounded_up(count * _FEWEST_EFFECTIVE / min(sample.effective, _FEWEST_PATHS))
        evidence.doubts.append(
            f"The {_described(count, sample)} are too few for standard errors. A verdict takes "
            f"thousands of effective paths, and {needed:,} paths will tell how many."
        )
        return EnsembleEvidence(evidence, needed)
    else:
        with np.errstate(all="ignore"):
            return _judged(ensemble, x, sample, evidence, rtol, monitor, forward)
    return EnsembleEvidence(evidence)


def _judged(
    ensemble: Ensemble,
    x: np.ndarray,
    sample: Sample,
    evidence: Evidence,
    rtol: float,
    monitor: Monitor,
    forward: bool,
) -> EnsembleEvidence:
    process: Process
    if ensemble.problem.on_grid:
        from bridge_numerics.verification.noise.waves import Waves  # It needs JAX.

        process = Waves(ensemble.problem, ensemble.t, x)
        if not process.resolved:
            evidence.doubts.append("Even the longest waves relax within a step. Save more times.")
            return EnsembleEvidence(evidence)
    else:
        process = Bodies(ensemble.problem)
    record, settled = Record(process, ensemble.t, x, sample), len(ensemble.t) - 1
    if not np.isfinite(record.drift).all():
        evidence.doubts.append(
            "Some paths go where the model is undefined. Keep them within its domain."
        )
        return EnsembleEvidence(evidence)
    forcing, costate, unread = _given(ensemble, record, rtol, forward)
    evidence |= unread
    if not forward:
        findings = dynamics(record, forcing, rtol)
        evidence |= final_state(record, rtol)
        if why := why_no_costates(record):
            evidence.skipped["optimality"] = why
            evidence.doubts.append(f"Optimality was not judged, since {why}")
        elif (fine := costates(record, np.arange(len(x)), False, monitor)) is None or (
            coarse := costates(record, record.thinned, True, monitor)
        ) is None:
            evidence.skipped["optimality"] = "the time limit came first."
            evidence.doubts.append("The time limit came before optimality was judged. Raise it.")
        else:
            settled = _settled(record, fine.gain)
            findings += optimality(record, (fine, coarse), settled, forcing, costate, rtol)
    elif unread.doubts:
        findings = dynamics(record, None, rtol)
    else:
        findings = dynamics(record, 0.0 if forcing is None else forcing, rtol)
    findings.append(noise_size(record, settled, rtol))
    found = _weighed(findings, record, evidence, rtol)
    if ensemble.first.points and found.evidence.faults:
        found.evidence.misgivings.append(
            "The paths were interpolated to the cell centres, which changes their noise. "
            "Save them there."
        )
    return found


def _given(
    ensemble: Ensemble, record: Record, rtol: float, forward: bool
) -> tuple[np.ndarray | None, np.ndarray | None, Evidence]:
    """Gu of the user's control, the user's costate, and what of either could not be used."""
    process, evidence, found = record.process, Evidence(), {}
    shapes = {CONTROL: process.control_shapes, COSTATE: [state_shape(record.problem)]}
    for given in ensemble.first.optional:
        if given.role == COSTATE and forward:
            evidence.notes.append(f"{given.name} was not used, since the dynamics need no costate.")
        elif given.role == CONTROL and ensemble.weights is not None and not forward:
            evidence.skipped["control law"] = (
                f"beside weights, {given.name} is taken to be the sampler's guide. "
                "Use --forward to test that it drives the paths."
            )
        elif given.role in found or given.role not in shapes:
            evidence.doubts.append(
                f"{given.name} was not judged. Use --rename if it is the control, or --ignore."
            )
        elif (values := ensemble.values(given, shapes[given.role])) is None:
            evidence.doubts.append(
                f"{given.name} cannot be read as the whole {given.role} of each path. Save it "
                f"shaped as a run's, after the paths, or use --ignore {given.name}."
            )
        else:
            found[given.role] = values[record.sample.order].swapaxes(0, 1)
    forcing = costate = None
    if CONTROL in found:
        rows = zip(record.t, record.x, found[CONTROL], strict=True)
        forcing = np.stack([process.forcing(*row) for row in rows])
        evidence |= within_bounds(record.problem, found[CONTROL], rtol)
    if COSTATE in found:
        costate = process.costate_of(found[COSTATE].reshape(record.x.shape))
    return forcing, costate, evidence


def _settled(record: Record, gains: np.ndarray) -> int:
    """How many steps come before those that are too long for the feedback."""
    steps = len(gains)
    settled = steps - record.problem.exact_target
    while settled > (1 - _MOST_STIFF) * steps and np.isfinite(gain := gains[settled - 1]).all():
        if np.abs(np.linalg.eigvals(gain)).max() * record.dt[settled - 1].item() < _STIFF:
            break
        settled -= 1
    return settled


def _weighed(
    findings: list[Finding], record: Record, evidence: Evidence, rtol: float
) -> EnsembleEvidence:
    """Turn the findings into faults, or else into doubts and the paths that would remove them."""
    sample, count, tolerance = record.sample, len(record.weights), tolerance_of(rtol)
    paths, trusted = _described(count, sample), sample.effective >= _FEWEST_EFFECTIVE
    for each in findings:
        evidence.add(each.name, each.least, each.allowance)
        evidence.add(f"{each.name}, at most", each.most, tolerance)
        if each.broken and trusted:
            evidence.faults.append(
                f"{each.fault.format(percent(each.error))} Chance and the time steps cannot "
                "explain that."
            )
    if record.problem.on_grid:
        evidence.notes.append(
            "A field is judged through its long waves, as far as the times and the cells resolve "
            "them."
        )
    if evidence.faults:
        return EnsembleEvidence(evidence)
    worst = max(findings, key=lambda each: each.growth)
    growth = max(worst.growth, _FEWEST_EFFECTIVE / sample.effective)
    if growth == 1:
        most = percent(max(each.most for each in findings))
        names = ", ".join(each.name for each in findings)
        evidence.support.append(f"The {paths} obey each law to within {most}: {names}.")
        return EnsembleEvidence(evidence)
    if not math.isfinite(worst.most):
        evidence.doubts.append(
            f"The error in the {worst.name} has no finite measure on these paths. Save more times, "
            "and check that the problem calls for some control."
        )
        return EnsembleEvidence(evidence)
    lead = (
        f"The {paths} break no law, but leave room for an error of {percent(worst.most)} in the "
        f"{worst.name}, where a pass needs {percent(tolerance)}."
    )
    if math.isinf(growth):
        evidence.doubts.append(
            f"{lead} The time steps may be the cause, so more paths alone will not decide. "
            "Take shorter steps, and save more of them."
        )
        return EnsembleEvidence(evidence)
    needed = _rounded_up(count * growth)
    evidence.doubts.append(
        f"{lead} A verdict needs about {needed - count:,} more paths, or {needed:,} in all."
    )
    return EnsembleEvidence(evidence, needed)


def _nodes_first(state: np.ndarray, sample: Sample) -> np.ndarray:
    return state.reshape(*state.shape[:2], -1).swapaxes(0, 1).take(sample.order, axis=1)


def _described(count: int, sample: Sample) -> str:
    effective = round(sample.effective)
    return (
        f"{count:,} paths" if effective == count else f"{count:,} paths ({effective:,} effective)"
    )


def _rounded_up(count: float) -> int:
    """To two significant digits."""
    unit = 10 ** max(0, math.floor(math.log10(count)) - 1)
    return math.ceil(count / unit) * unit
