"""The bridge of a problem, as a run: choose the time mesh, search, and estimate the errors."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from bridge_numerics.discretise.build import run_of, task_of
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.accuracy import cost_size, step_errors
from bridge_numerics.optimise.local import Bridge, is_dense
from bridge_numerics.optimise.mesh import damped_bridge, flicker, layers, refined_bridge, with_nodes
from bridge_numerics.optimise.perturbation import sensitivities, space_error
from bridge_numerics.problem import Problem
from bridge_numerics.problem.jumps import jump_on
from bridge_numerics.problem.problem import depends_on_time
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.runs import Run
from bridge_numerics.runs.substeps import without_substeps

# Shares of the cost past which an error is worth a warning.
_NOTABLE_IN_TIME, _NOTABLE_IN_SPACE = 0.01, 0.05
_NOTABLE_FLICKER = 0.05
# Errors of both signs may cancel, which their own errors do not: about this share of each is left.
_UNCANCELLED = 0.02


def solve_bridge(problem: Problem, monitor: Monitor) -> Run:
    """The noise-free optimum of `problem`."""
    task, bridge, shown = meshed_bridge(problem, task_of(problem), monitor)
    run = bridge_run(problem, task, bridge)
    return run if shown is None else without_substeps(run, shown)


def meshed_bridge(
    problem: Problem, task: Task, monitor: Monitor
) -> tuple[Task, Bridge, np.ndarray | None]:
    """`task` on the nodes that it needs, its bridge, and the times to show if some are hidden."""
    breaks = breakpoints(problem, adaptive=False)
    if problem.tolerance is not None:
        forced = depends_on_time(problem.model)
        return *refined_bridge(task, problem.tolerance, breaks, forced, monitor), None
    stated = "steps" in problem.document.root.table("control")
    shown = task if stated else with_nodes(task, breaks)
    fine = with_nodes(shown, np.union1d(breaks, layers(task)))
    return *damped_bridge(fine, monitor), shown.times


def bridge_run(problem: Problem, task: Task, bridge: Bridge) -> Run:
    """Package a bridge with its errors, and warn of any that is large."""
    if not np.isfinite(bridge.cost) and not is_dense(task):
        raise SolveError(bridge.failure)
    if bridge.failure.startswith(task.unreachable):  # Its cost is only the penalty for missing.
        bridge = replace(bridge, costs=np.nan * bridge.costs)
    errors, failure = step_errors(bridge, depends_on_time(problem.model)), bridge.failure
    error = np.copysign(max(abs(errors.sum()), _UNCANCELLED * np.abs(errors).sum()), errors.sum())
    steps = problem.steps if problem.tolerance is None else task.steps - task.first
    remedy = "Raise control.steps or set control.tolerance, or smooth the end states."
    if not abs(error) <= cost_size(task, bridge, _NOTABLE_IN_TIME):
        error = np.nan  # The estimate is a series in Δt, which now means nothing.
        failure = failure or (
            f"{steps} steps do not resolve the fastest modes of this path: their error exceeds "
            f"the cost itself. {remedy} If that does not help, the path runs through a singularity."
        )
    details: dict[str, Any] = {"cost_error": error, "saddles_left": bridge.saddles} | bridge.details
    if bridge.rivals:
        details["rival_costs"] = [rival.cost for rival in bridge.rivals]
    # Learned physics belongs to this grid and these parameters, so neither can be varied.
    variable = not failure and getattr(task.system, "value_gradient", None) is None
    if problem.parameters and variable:
        details["sensitivity"] = sensitivities(problem, task, bridge)
    if problem.on_grid and variable:
        details["space_error"] = space_error(problem, task, bridge)
    run = run_of(
        problem, task, "bridge", (bridge.path, None, bridge.costate), bridge.cost, failure, details
    )
    if jump := jump_on(problem, run.t, run.state):
        return replace(run, converged=False, message=jump)
    size, cost = cost_size(task, bridge), f"in the cost of {run.cost:.4g}"
    if run.converged and abs(error) > max(_NOTABLE_IN_TIME, problem.tolerance or 0) * size:
        _warn(f"{steps} steps leave an error of about {abs(error):.2g} {cost}. {remedy}")
    elif run.converged and (zigzag := flicker(task, bridge.path)) > _NOTABLE_FLICKER:
        _warn(
            f"the state alternates from node to node by {zigzag:.0%} of its range, since {steps} "
            f"steps are too long for its fastest mode. {remedy}"
        )
    # A pattern that is held where it would rest anyway costs nothing, to the grid's accuracy.
    nothing = 1e-7 * task.metric.sum() * np.ptp(bridge.path) ** 2 / task.horizon
    if abs(spatial := details.get("space_error", 0.0)) > _NOTABLE_IN_SPACE * size + nothing:
        _warn(
            f"the grid does not resolve this optimum: it leaves an error of about "
            f"{abs(spatial):.2g} {cost}. Refine domain.shape, or smooth the end states."
        )
    return run


def _warn(message: str) -> None:
    warnings.warn(message, SolveWarning, stacklevel=3)
