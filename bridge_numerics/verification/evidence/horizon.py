"""A free horizon, which is the last of a trajectory's times."""

from bridge_numerics.problem import Problem
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.reference.optimum import Optimum

HORIZON = "horizon"
# A horizon may pass its limit by this fraction of rtol, which allows for its rounding.
_BEYOND = 0.1


def limits_evidence(problem: Problem, rtol: float) -> Evidence:
    """The horizon in hand must lie within its limits."""
    if problem.horizon_limits is None:
        return Evidence()
    low, high = problem.horizon_limits
    if low * (1 - _BEYOND * rtol) <= problem.horizon <= high * (1 + _BEYOND * rtol):
        return Evidence()
    found = f"Its horizon, {problem.horizon:.12g}, is outside the limits {low:.12g} to {high:.12g}."
    return Evidence(faults=[found])


def horizon_evidence(reference: Optimum, rtol: float) -> Evidence:
    """It must be within rtol of the optimum's."""
    evidence, problem, best = Evidence(), reference.space.problem, reference.solved.t[-1]
    if problem.horizon_limits is None:
        return evidence
    gap = evidence.add(HORIZON, abs(problem.horizon / best - 1), rtol).value
    error = abs(reference.coarser.t[-1] / best - 1) + reference.subject.trajectory.jitter / best
    found = f"Its horizon is {problem.horizon:.6g}, and the optimum's is {best:.6g}"
    if gap - error > rtol:
        evidence.faults.append(f"{found}.")
    elif gap + error > rtol:
        evidence.doubts.append(f"{found}, which is known only to {percent(error)}. Raise rtol.")
    return evidence
