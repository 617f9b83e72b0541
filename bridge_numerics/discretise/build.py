"""From a problem to its task, and from a task's trajectory back to a run."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_for_few_calls
from bridge_numerics.discretise.bodies import bodies_task
from bridge_numerics.discretise.body_targets import bodies_at_site
from bridge_numerics.discretise.consistent import consistent_task
from bridge_numerics.discretise.grid.task import grid_task
from bridge_numerics.discretise.nominal import with_nominal_scales
from bridge_numerics.discretise.placement import smoothed_task
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.problem import Problem
from bridge_numerics.problem.regularisation import regularisation_details
from bridge_numerics.runs import RunData
from bridge_numerics.status import Status


def task_of(problem: Problem, steered: bool = True) -> Task:
    """The task of any problem. Unless it is `steered`, its target need not be within reach."""
    if not steered:
        problem = replace(problem, terminal_weight=problem.terminal_weight or 0.0)
    if problem.smoothing is None:
        task = grid_task(problem, steered) if problem.on_grid else bodies_task(problem)
        if steered and problem.listed_weights is not None:
            task = replace(task, pinned=problem.pinned.ravel())
        if problem.free_initial.any():
            task = replace(task, free_initial=problem.free_initial.ravel())
        task = replace(task, guess=problem.guess)
        return task if task.system.quadratic else with_nominal_scales(task)
    if problem.guess is not None:
        raise problem.error(
            "states.guess", "smoothed particles take none. Remove it, or remove [particles]."
        )
    consistent = problem.smoothing.closure == "consistent"
    return consistent_task(problem) if consistent else smoothed_task(problem)


def optimal_control(system: System, t: Array, x: Array, costate: Array) -> Array:
    """u = −W⁻¹Gᵀp."""
    return system.actuation(t, x).optimal(costate)


def run_of(
    problem: Problem,
    task: Task,
    method: str,
    trajectory: tuple[np.ndarray, np.ndarray | None, np.ndarray],
    cost: float,
    failure: str,
    details: dict[str, Any],
) -> RunData:
    """Package the path, control and costate, each (copies, steps + 1, size).

    A control of None stands for the one that the costate implies.
    """
    layout, observed = task.layout, observe(task, trajectory[0], trajectory[2])
    (path, given, costate), (implied, errors, fields) = jax.tree.map(
        lambda values: np.array(values[:, task.first :].swapaxes(0, 1)), (trajectory, observed)
    )
    details = details | layout.controls(implied if given is None else given) | layout.details(path)
    details |= regularisation_details(problem)
    control, state = details.pop("control"), layout.unpack(path)
    if fields is not None:
        state = fields[:, 0, 0] if fields.shape[2] == 1 else fields[:, 0]
    if problem.end is not None and problem.end.form == "sites":
        details["bodies_at_site"] = bodies_at_site(state[-1], problem.end.values)
    run = RunData(
        problem,
        method,
        task.times[task.first :],
        state,
        control,
        layout.unpack(costate / layout.volume),
        errors.sum(axis=1) * (np.nan if problem.end is None else 1),
        float(cost),
        not failure,
        failure,
        {name: np.asarray(value) for name, value in details.items()},
    )
    if failure or (np.isfinite(cost) and np.isfinite(control).all()):
        return run
    message = "the cost or the control is not finite. Check the model along the path."
    return run.failed(Status.NOT_FINITE, message)


def observe(task: Task, path: np.ndarray, costate: np.ndarray) -> tuple[np.ndarray, ...]:
    """At each node of each copy: the optimal control, the squared error, and any carried field.

    There is no control unless the system is quadratic.
    """
    return jax.tree.map(np.asarray, _observe(task.system, task.times, task.goal, path, costate))


@compiled_for_few_calls
@partial(jax.vmap, in_axes=(None, None, 0, 0, 0))
def _observe(system: System, times: Array, goal: Array, path: Array, costate: Array) -> Any:
    def at(node: tuple[Array, Array, Array]) -> tuple[Array | None, Array, Array | None]:
        x, control = node[1], optimal_control(system, *node) if system.quadratic else None
        return control, system.squared_error(x, goal), system.field(x)

    nodes, size = (times, path, costate), path.shape[1]
    return jax.lax.map(at, nodes) if system.footprint(size) > size else jax.vmap(at)(nodes)
