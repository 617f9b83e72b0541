"""The bridge of a problem, as a run: choose the time mesh, search, and estimate the errors."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bridge_numerics.discretise.build import run_of
from bridge_numerics.discretise.grid.admissible import doubts_of_the_masses
from bridge_numerics.discretise.jumps import jump_on
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.accuracy import cost_size, step_errors
from bridge_numerics.optimise.bridge import Bridge
from bridge_numerics.optimise.local import is_dense
from bridge_numerics.optimise.mesh import (
    damped_bridge,
    layers,
    oscillation,
    refined_bridge,
    with_nodes,
)
from bridge_numerics.optimise.nodes import Adjoined
from bridge_numerics.optimise.perturbation import sensitivities, space_error
from bridge_numerics.optimise.scale import kinetic_cost
from bridge_numerics.problem import Problem
from bridge_numerics.problem.problem import depends_on_time
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.runs import RunData
from bridge_numerics.runs.inputs import input_values
from bridge_numerics.runs.multipliers import multiplier_details
from bridge_numerics.status import Status


@dataclass(frozen=True)
class DoubtSettings:
    """Which errors are worth a warning."""

    # The error of the steps, as a fraction of the cost, that would show in its second digit.
    in_time: float = 0.01
    # The same for the grid, whose estimate is itself good only to a few per cent.
    in_space: float = 0.05
    # A pattern that is held where it would rest anyway costs nothing, to the grid's accuracy. That
    # is this fraction of what moving each cell over its field's range would cost.
    nothing_in_space: float = 1e-7
    # A node-to-node oscillation, as a fraction of the range, that would mislead a reader of a plot.
    oscillation: float = 0.05
    # Errors of both signs may cancel, which their own errors do not. This fraction of each is left.
    uncancelled: float = 0.02


DOUBTS = DoubtSettings()
_REMEDY = "Raise control.steps or set control.tolerance, or smooth the end states."


def meshed_bridge(
    problem: Problem, task: Task, monitor: Monitor, prepare: Callable[[Task], None] | None = None
) -> tuple[Task, Bridge, np.ndarray | None]:
    """`task` on the nodes that it needs, its bridge, and the times to show if some are hidden.

    If the nodes are known before the search, `prepare` is called with the task on them.
    """
    breaks = breakpoints(problem, adaptive=False)
    if problem.tolerance is not None:
        forced = depends_on_time(problem.model)
        return *refined_bridge(task, problem.tolerance, breaks, forced, monitor, problem), None
    shown = task if problem.steps_stated else with_nodes(task, breaks)
    fine = with_nodes(shown, np.union1d(breaks, layers(task)))
    if prepare is not None and not monitor.expired:
        prepare(fine)
    return *damped_bridge(problem, fine, monitor), shown.times


def bridge_run(problem: Problem, task: Task, bridge: Bridge) -> RunData:
    """Package a bridge with all of its estimates."""
    return with_perturbations(plain_run(problem, task, bridge), task, bridge)


def plain_run(problem: Problem, task: Task, bridge: Bridge) -> RunData:
    """Package a bridge with the error of its steps, but with no sensitivities or `space_error`."""
    if not np.isfinite(bridge.cost) and not is_dense(task):
        raise SolveError(bridge.failure)
    if bridge.misses_target or bridge.status == Status.UNBOUNDED:  # Its cost means nothing.
        bridge = replace(bridge, costs=np.nan * bridge.costs)
    error = np.nan if bridge.is_out_of_time else _time_error(problem, task, bridge)
    details: dict[str, Any] = {"cost_error": error, "saddles_left": bridge.saddles} | bridge.details
    details.pop("stretch", None)  # It is only the horizon over its first guess.
    if bridge.rivals:
        details["rival_costs"] = [rival.cost for rival in bridge.rivals]
    control = None
    if bridge.adjoined is not None:
        control = bridge.adjoined.controls_at(task.system, task.times)[None]
        multipliers = _multipliers(problem, task, bridge.adjoined)
        details |= multiplier_details(problem, task.times, multipliers)
    trajectory = (bridge.path, control, bridge.costate)
    run = run_of(problem, task, "bridge", trajectory, bridge.cost, "", details)
    inputs = input_values(run).values()
    if not bridge.is_out_of_time and (jump := jump_on(problem, run.t, run.state, inputs)):
        return run.failed(Status.DISCONTINUOUS, jump)
    if not bridge.converged:
        return run.failed(bridge.status, bridge.failure)
    if np.isnan(error):
        return run.failed(
            Status.UNRESOLVED,
            f"{_steps(problem, task)} steps do not resolve the fastest modes of this path: their "
            f"error exceeds the cost itself. {_REMEDY} If that does not help, the path runs "
            "through a singularity.",
        )
    return run


def with_perturbations(run: RunData, task: Task, bridge: Bridge) -> RunData:
    """`run`, with the change of its cost with each parameter and with the grid, if it converged."""
    # Learned physics belongs to this grid and these parameters, so neither can be varied.
    if not run.converged or getattr(task.system, "value_gradient", None) is not None:
        return run
    problem, details = run.problem, dict(run.details)
    if problem.parameters:
        details["sensitivity"] = sensitivities(problem, task, bridge)
    if task.space.stencil is not None:
        details["space_error"] = np.asarray(space_error(problem, task, bridge, bridge.adjoined))
    return replace(run, details=details)


def doubts(problem: Problem, task: Task, bridge: Bridge, run: RunData) -> list[str]:
    """What a user should be told of a converged `run`, whose errors may still be large."""
    if not run.converged:
        return []
    found, steps, size = [], _steps(problem, task), cost_size(task, bridge)
    in_time = abs(float(run.details["cost_error"]))
    cost = f"in the cost of {run.cost:.4g}"
    if in_time > max(DOUBTS.in_time, problem.tolerance or 0) * size:
        found.append(f"{steps} steps leave an error of about {in_time:.2g} {cost}. {_REMEDY}")
    elif (zigzag := oscillation(task, bridge.path)) > DOUBTS.oscillation:
        found.append(
            f"the state alternates from node to node by {zigzag:.0%} of its range, since {steps} "
            f"steps are too long for its fastest mode. {_REMEDY}"
        )
    return found + doubts_of_the_grid(task, bridge.path, run, size)


def doubts_of_the_grid(task: Task, path: np.ndarray, run: RunData, size: float) -> list[str]:
    """Warnings of a mass that the grid changes, and of an error that is notable beside `size`."""
    found = doubts_of_the_masses(run.problem, task.region)
    error = abs(float(run.details.get("space_error", 0.0)))
    nothing = DOUBTS.nothing_in_space * kinetic_cost(task, task.space.ranges(path)).sum()
    if not error > DOUBTS.in_space * size + nothing:
        return found
    return [
        *found,
        f"the grid does not resolve this optimum: it leaves an error of about {error:.2g} in the "
        f"cost of {run.cost:.4g}. Refine domain.shape, or smooth the end states.",
    ]


def warn_of_doubts(problem: Problem, task: Task, bridge: Bridge, run: RunData) -> None:
    """Issue each of the `doubts` as a warning."""
    for doubt in doubts(problem, task, bridge, run):
        warnings.warn(doubt, SolveWarning, stacklevel=3)


def _multipliers(problem: Problem, task: Task, adjoined: Adjoined) -> dict[str, np.ndarray]:
    """η or the multiplier of each constraint. A local one is per unit volume."""
    places, found = problem.start.values.shape[1:] if problem.on_grid else (-1,), {}
    volumes = problem.domain.flat_volumes() if problem.domain and problem.on_grid else 1.0
    values = adjoined.multipliers_at(task.system, task.times)
    for each, value in zip(task.system.constraints, values, strict=True):
        if each.local:
            found[each.name] = (value / volumes).reshape(*value.shape[:-1], *places)
        else:
            found[each.name] = value[..., 0]
    return found


def _time_error(problem: Problem, task: Task, bridge: Bridge) -> float:
    """The error of the steps in the cost. It is NaN where its series in Δt means nothing."""
    errors = step_errors(bridge, depends_on_time(problem.model))
    error = max(abs(errors.sum()), DOUBTS.uncancelled * np.abs(errors).sum())
    resolved = error <= cost_size(task, bridge, DOUBTS.in_time)
    return float(np.copysign(error, errors.sum())) if resolved else np.nan


def _steps(problem: Problem, task: Task) -> int:
    return problem.steps if problem.tolerance is None else task.steps - task.first
