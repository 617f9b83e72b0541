"""What holds on every path of an ensemble: the initial state, an exact target, and bounds."""

import numpy as np

from bridge_numerics.discretise.inputs import input_bounds
from bridge_numerics.io.shapes import unknown_names
from bridge_numerics.problem import Problem
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.noise.record import Record

# A variable at rest is measured by this fraction of its size.
_AT_REST = 1e-3
# Euler's scheme misses an exact target by the noise of its last step. So many times that may pass.
_LAST_KICKS = 2.0


def initial_state(problem: Problem, t: np.ndarray, x: np.ndarray, rtol: float) -> Evidence:
    """Whether every path of `x`, (nodes, paths, d), starts where the problem does."""
    evidence = Evidence()
    if t[0] > 0:
        evidence.skipped["initial state"] = "the times do not include 0."
        return evidence
    count, initial = len(unknown_names(problem)), problem.initial.ravel()
    ranges = np.ptp(x, axis=0).mean(axis=0) + _AT_REST * np.abs(initial)
    misses = np.abs(x[0] - initial).max(axis=0)
    ranges, misses = (
        each.reshape(count, -1).max(axis=1) if problem.on_grid else each.reshape(-1, count).max(0)
        for each in (ranges, misses)
    )
    miss = np.max(misses / np.where(ranges > 0, ranges, np.where(misses > 0, misses, 1.0)))
    if not evidence.add("initial state", miss, rtol).passed:
        evidence.faults.append(
            f"Some paths start away from the initial state, by {percent(miss)} of their range."
        )
    return evidence


def final_state(record: Record, rtol: float) -> Evidence:
    """Whether the paths end on an exact target, to within the noise of one step."""
    evidence, problem, process = Evidence(), record.problem, record.process
    if not problem.exact_target or record.t[-1] < problem.horizon:
        return evidence
    target, held = process.goal(record.x[-1])
    misses = np.sqrt(record.weights @ (record.y[-1] - process.coordinates(target)) ** 2)
    rates = np.einsum("pii->pi", record.covariance(len(record.t) - 2)).mean(axis=0)
    last_move = np.sqrt(record.weights @ (record.y[-1] - record.y[-2]) ** 2)
    # A variable with no noise of its own may be a step behind.
    kicks = np.where(rates > 0, np.sqrt(rates * record.dt[-1].item()), last_move)
    allowed = rtol + _LAST_KICKS * kicks / record.spans
    misses = held * misses / record.spans
    worst = np.argmax(misses / allowed)
    if not evidence.add("target", misses[worst], allowed[worst]).passed:
        evidence.faults.append(
            f"The paths miss the exact target by {percent(misses[worst])} of their range, which "
            "is more than the noise of a step."
        )
    return evidence


def within_bounds(problem: Problem, control: np.ndarray, rtol: float) -> Evidence:
    """Whether the user's inputs, (nodes, paths, ...), keep to their bounds."""
    evidence, bounds = Evidence(), input_bounds(problem)
    if bounds is None:
        return evidence
    if problem.on_grid:
        control = control.reshape(*control.shape[:2], len(bounds), -1).mT
    inputs = control.reshape(-1, len(bounds))
    excess = np.maximum(bounds[:, 0] - inputs.min(axis=0), inputs.max(axis=0) - bounds[:, 1])
    excess = excess.clip(0) / np.maximum(np.abs(inputs).max(axis=0), excess).clip(1e-300)
    if not evidence.add("bounds", excess.max(), rtol).passed:
        name = problem.model.inputs[excess.argmax()].name
        evidence.faults.append(f"{name} breaks its bounds by {percent(excess.max())} of its size.")
    return evidence
