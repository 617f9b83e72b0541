"""What a user is told of a bridge that did not converge, or is in doubt. Each gives a remedy."""

import numpy as np

from bridge_numerics.evidence.findings import Evidence
from bridge_numerics.problem import Problem
from bridge_numerics.status import Status

BY_STATUS = {
    Status.TIME_LIMIT: (
        "the time limit came before the search and its checks had ended, so this is only the best "
        "path so far. Allow more time."
    ),
    Status.STALLED: (
        "the search for the optimum stopped short of a minimum. Check that the cost has a lower "
        "bound, give a first path as states.guess, shorten the horizon, or soften the target with "
        "control.terminal_weight."
    ),
    Status.SADDLE: (
        "the path is stationary, but the cost curves down from it, and the search found no minimum "
        "beside it. Check that the cost has a lower bound, or give a first path as states.guess."
    ),
}


def missed_target(problem: Problem, status: Status, miss: float) -> str:
    """An exact target was not reached. `miss` is in units of the state's size."""
    controls = "the inputs" if problem.model.inputs else "the controls"
    nearest = f"the nearest end misses it by {miss:.2g} of the state's size"
    finding = (
        f"{controls} cannot reach this exact target: {nearest}."
        if status == Status.UNREACHABLE
        else f"no search reached this exact target: {nearest}. A first path in states.guess may."
    )
    return (
        f"{finding} Set control.terminal_weight for a soft target, mark entries of the target "
        '"free", add controls or widen their bounds, or lengthen the horizon.'
    )


def unresolved(problem: Problem, evidence: Evidence | None, tolerance: float) -> str:
    """Refinement did not mend a check, or did not meet the tolerance."""
    assert evidence is not None
    steps = len(evidence.times) - 1
    if complaint := evidence.complaint():
        return (
            f"even on {steps} steps, {complaint}. Smooth the end states and the model, or raise a "
            "very small weight. If that does not help, the path runs through a singularity."
        )
    return (
        f"{steps} steps do not bring the error in the cost under control.tolerance = "
        f"{tolerance:g}. Raise it, or smooth the end states and the model."
    )


def not_finite(times: np.ndarray, finite: np.ndarray) -> str:
    """The model or the cost is undefined on the path. `finite` has a flag for each step."""
    if finite.all():
        return (
            "the terminal cost or a derivative of the model is not finite on the first path. Keep "
            "the end states away from singularities, or give a first path as states.guess."
        )
    step = int(np.argmin(finite))
    return (
        f"the model is not finite at step {step} (t = {times[step]:.4g}). Keep the path away from "
        "singularities, and from roots and logarithms of negative numbers."
    )


def needs_substeps(problem: Problem, miss: float) -> str:
    """The control at the stated steps alone does not give the path."""
    return (
        f"the control varies within the {problem.steps} steps: joined by straight lines, its values "
        f"there miss the path by {miss:.2g} of the range. The cost is that of the control on all "
        "the nodes, which the run keeps under substep_t and a replay uses. Raise control.steps, or "
        "set control.tolerance to be shown them all."
    )


def unenforced_target(ratio: float) -> str:
    """A target beside a terminal cost was missed."""
    return (
        "states.target is not enforced, since control.terminal_cost is given without "
        f"control.terminal_weight, and the path misses it by {ratio:.0%} of the initial distance. "
        "Set terminal_weight = inf to hold the target exactly, or a number to weigh the miss."
    )
