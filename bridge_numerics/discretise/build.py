"""From a problem to its task, and from a task's trajectory back to a run."""

from functools import partial

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.bodies import bodies_task
from bridge_numerics.discretise.consistent import Consistent, consistent_task
from bridge_numerics.discretise.placement import rows_of, smoothed_task
from bridge_numerics.discretise.smoothed import Smoothed
from bridge_numerics.discretise.system import System, Task
from bridge_numerics.problem import Problem
from bridge_numerics.runs import Run


def task_of(problem: Problem) -> Task:
    """The task of any problem that is not solved on a grid."""
    if problem.smoothing is None:
        return bodies_task(problem)
    consistent = problem.smoothing.closure == "consistent"
    return consistent_task(problem) if consistent else smoothed_task(problem)


def optimal_control(system: System, t: Array, x: Array, costate: Array) -> Array:
    """u = −Gᵀp/γ."""
    (transposed,) = jax.linear_transpose(partial(system.actuate, t, x), x)(costate)
    return -transposed / system.weights


def run_of(
    problem: Problem,
    task: Task,
    method: str,
    trajectory: tuple[np.ndarray, np.ndarray | None, np.ndarray],
    cost: float,
    failure: str,
    details: dict[str, np.ndarray],
) -> Run:
    """Package the path, control and costate, each (copies, steps + 1, d).

    A control of None stands for the one that the costate implies.
    """
    observed = _observe(task.system, task.times, task.goal, trajectory[0], trajectory[2])
    (path, given, costate), (implied, errors, fields) = jax.tree.map(
        lambda values: np.asarray(values)[:, task.first :], (trajectory, observed)
    )
    state, control, costate = (
        task.unpack(vectors.swapaxes(0, 1))
        for vectors in (path, implied if given is None else given, costate)
    )
    if isinstance(system := task.system, Smoothed | Consistent):
        rows = rows_of(system, path[0]) if isinstance(system, Smoothed) else system.rows(path[0])
        details = details | {"particles": rows, "target_field": task.goal[0]}
        state = fields[0]
        state = state[:, 0] if state.shape[1] == 1 else state
    error = errors.sum(axis=0) * (np.nan if problem.end is None else 1)
    if problem.end is not None and problem.end.form == "sites":
        distances = np.sum((state[-1][:, None] - problem.end.values) ** 2, axis=2)
        details = details | {
            "bodies_at_site": np.bincount(distances.argmin(axis=1), minlength=distances.shape[1])
        }
    if not failure and not (np.isfinite(cost) and np.isfinite(control).all()):
        failure = "the cost or the control is not finite. Check the model along the path."
    return Run(
        problem,
        method,
        task.times[task.first :],
        state,
        control,
        costate,
        error,
        cost,
        not failure,
        failure,
        details,
    )


@compiled
@partial(jax.vmap, in_axes=(None, None, 0, 0, 0))
def _observe(
    system: System, times: Array, goal: Array, path: Array, costate: Array
) -> tuple[Array, Array, Array | None]:
    def at(node: tuple[Array, Array, Array]) -> tuple[Array, Array, Array | None]:
        x = node[1]
        field = system.field(x) if isinstance(system, Smoothed | Consistent) else None
        return optimal_control(system, *node), system.squared_error(x, goal), field

    nodes = (times, path, costate)
    return jax.lax.map(at, nodes) if isinstance(system, Smoothed) else jax.vmap(at)(nodes)
