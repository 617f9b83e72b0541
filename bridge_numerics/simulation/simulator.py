"""`simulate`: run a problem forward in time."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.build import run_of, task_of
from bridge_numerics.discretise.grid.advection import advection_of
from bridge_numerics.discretise.grid.auxiliary.crossing import singular_crossing
from bridge_numerics.discretise.grid.auxiliary.values import with_auxiliary
from bridge_numerics.discretise.grid.layer_search import warn_of_uncounted_layers
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError, SolveWarning, UnusedKeyWarning
from bridge_numerics.feedback.design import is_for, law_of
from bridge_numerics.feedback.law import Controller
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.problem.unused import warn_of_unused_keys
from bridge_numerics.run import Run, public_run
from bridge_numerics.runs import RunData
from bridge_numerics.runs.substeps import with_substeps, without_substeps
from bridge_numerics.runtime import with_runtime
from bridge_numerics.simulation.arguments import (
    Given,
    as_chosen,
    at_nodes,
    check_controls,
    nodes_of,
    numbers,
    require_noise,
    require_replayable,
)
from bridge_numerics.simulation.ensemble import mean_run
from bridge_numerics.simulation.flows import Flow
from bridge_numerics.simulation.guided import guided, needs_guide
from bridge_numerics.simulation.laws import Traced, called
from bridge_numerics.simulation.marching import Integrator, Marched
from bridge_numerics.simulation.other_grid import path_on_other_grid
from bridge_numerics.simulation.ripples import without_ripples
from bridge_numerics.simulation.space_error import with_space_error
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel

_LEAST_RTOL, _MOST_RTOL = 1e-12, 1e-1
_NOTABLY_NEGATIVE = 1e-3


@with_runtime
def simulate(
    problem: Problem,
    control: Run | ArrayLike | Callable[[float, np.ndarray], ArrayLike] | None = None,
    *,
    times: ArrayLike | None = None,
    rtol: float = 1e-6,
    stiff: bool | None = None,
    paths: int | None = None,
    feedback: bool = False,
    space_error: bool = True,
    progress: bool = False,
) -> Run:
    """Follow `problem` from its initial state, with no control or under `control`.

    `control` is a bridge to replay, or an array shaped as a run's `control`; it is linear between
    its nodes. The nodes are the bridge's, or `times`, or else even. Diffrax chooses the steps, each
    of which errs by at most `rtol` of each variable's scale. A stiff solver takes over where it is
    needed, unless `stiff` decides. `cost` is the running plus the terminal cost of the path, and
    `error` its distance from the target.

    `control` may also be a feedback law: any function of (t, state) that returns one row of a
    run's `control`. It is called at trial times and states too, so it must keep no memory. A bridge
    with `feedback` stands for its `controller()`, which an unstable one needs.

    On a grid, a second grid gives `details["space_error"]`: the greatest error of the final state,
    as a fraction of its range. It warns if the state at any node is not resolved.
    `space_error=False` saves that second run.

    There is no noise unless `paths` is given. The result is then the mean of so many noisy paths,
    each in `problem.steps` steps, with `details["standard_error"]`.
    """
    if not isinstance(problem, Problem):
        raise InputError("problem: is not a Problem. Read it first, with load_problem(...).")
    if not (isinstance(rtol, Real) and _LEAST_RTOL <= rtol <= _MOST_RTOL):
        raise InputError(f"rtol: is {rtol!r}. Keep it from {_LEAST_RTOL:g} to {_MOST_RTOL:g}.")
    if paths is not None:
        require_noise(problem, paths)
    given: Given
    is_plain = control is None or callable(control) or isinstance(control, RunData)
    given = control if is_plain else numbers(control)  # type: ignore[arg-type, assignment]
    problem = as_chosen(problem, given, times)
    if isinstance(given, RunData):
        require_replayable(problem, given)
    elif feedback:
        raise InputError("feedback: needs a bridge to follow. Give the Run itself as the control.")
    method = "simulate" if paths is None else "ensemble"
    warn_of_unused_keys(problem, method, isinstance(given, RunData | Controller), stacklevel=4)
    if problem.on_grid:
        _check_grid(problem, paths)
    shown = nodes_of(problem, given, times)
    if isinstance(given, RunData) and paths is None:
        given = with_substeps(given)
    stated, nodes = problem, nodes_of(problem, given, times)
    if len(nodes) != problem.steps + 1:
        problem = as_chosen(problem.replace({"control.steps": len(nodes) - 1}), given, times)
    task, monitor = _task_on(problem, nodes), Monitor(progress)
    if paths is not None and not task.system.quadratic:
        problem.require_standard(
            "noise", "It enters through controls that act linearly. Drop paths."
        )
    controls, costate = at_nodes(problem, task, given)
    if not callable(given):
        check_controls(task, controls, given is not None)
    integrator = Integrator(float(rtol), stiff)

    def task_for(variant: Problem) -> Task:
        return task if variant.advection == stated.advection else _task_on(variant, nodes)

    def march(variant: Problem) -> Marched:
        return _march(variant, task_for(variant), integrator, monitor, applied, law)

    with _law(problem, task, given, feedback) as law:
        if paths is not None:
            run = mean_run(problem, task, controls, law, paths, monitor)
            return public_run(with_auxiliary(run))
        acting = applied = None if given is None or law is not None else controls
        may_limit = problem.on_grid and problem.advection is None and given is None
        problem, marched = (
            without_ripples(problem, march) if may_limit else (problem, march(problem))
        )
        if law is not None:
            acting = np.asarray(_along(law, task.times, marched.path))
            check_controls(task, acting, True)
        run = _run_along(problem, task_for(problem), marched, acting, costate)
        if crossing := singular_crossing(run):
            raise SolveError(crossing)
        if problem.on_grid and space_error:
            rerun = partial(path_on_other_grid, problem, task, integrator, monitor, applied, law)
            run = with_space_error(run, rerun, shown, integrator.rtol)
    run = with_auxiliary(run)
    if len(shown) != len(nodes):
        run = without_substeps(replace(run, problem=stated), shown)
    return public_run(run)


def _law(problem: Problem, task: Task, given: Given, feedback: bool) -> AbstractContextManager[Any]:
    """The feedback law, if there is one."""
    if feedback and isinstance(given, RunData):
        if needs_guide(task):
            return nullcontext(guided(given))
        return nullcontext(Traced(jax.device_put(law_of(given)[0])))
    if isinstance(given, Controller) and is_for(given, task):
        return nullcontext(Traced(jax.device_put(given._law)))
    return called(given, problem, task) if callable(given) else nullcontext()


@compiled
def _along(law: Any, times: Array, path: Array) -> Array:
    return jax.lax.map(lambda node: law(*node), (times, path))


def _task_on(problem: Problem, nodes: np.ndarray) -> Task:
    task = task_of(problem, steered=False)
    return task if np.array_equal(nodes, task.times) else task.on(nodes)


def _check_grid(problem: Problem, paths: int | None) -> None:
    """Warn of layers that the grid leaves out, and of a scheme with nothing to act on."""
    assert isinstance(problem.model, FieldModel)
    if paths is not None:
        problem.require_central("a simulation with paths")
    if problem.advection == "limited" and not advection_of(problem.model):
        warnings.warn(
            f"{problem.document.root.source}: not used: domain.advection (no term carries a field "
            "along).",
            UnusedKeyWarning,
            stacklevel=4,
        )
    warn_of_uncounted_layers(problem, stacklevel=4)


def follow(problem: Problem, task: Task, integrator: Integrator, monitor: Monitor) -> RunData:
    """Integrate `task` with no control."""
    return _run_along(problem, task, _march(problem, task, integrator, monitor))


def _march(
    problem: Problem,
    task: Task,
    integrator: Integrator,
    monitor: Monitor,
    controls: np.ndarray | None = None,
    feedback: Any = None,
) -> Marched:
    """Integrate `task` under `controls`, (nodes, copies, m), or a `feedback` law."""
    copies, size = task.initial.shape
    start = task.initial.reshape(copies * len(task.region.conserved), -1)
    flow, stops = Flow(task.system, size, feedback), breakpoints(problem)
    variables = None if problem.on_grid else np.indices(task.layout.shape)[-1].reshape(start.shape)
    owners = task.space.owners
    return integrator.march(flow, task.times, start, controls, monitor, stops, variables, owners)


def _run_along(
    problem: Problem,
    task: Task,
    marched: Marched,
    controls: np.ndarray | None = None,
    costate: np.ndarray | float = 0.0,
) -> RunData:
    """The run of a path that was `marched` under `controls`. It also keeps their `costate`."""
    copies, size = task.initial.shape
    path = marched.path.reshape(-1, copies, size)
    acting = (
        np.zeros((len(path), copies, len(task.system.weights))) if controls is None else controls
    )
    outcome = _outcome(task.system, task.times, path, acting, task.goal)
    terminal, least, most = map(np.asarray, outcome)
    if least.min() < -_NOTABLY_NEGATIVE * most.max():
        warnings.warn(
            f"the mobility or a weight falls to {least.min():.3g} on the way, where the model has "
            "no meaning. Refine any grid, or keep the state further from where it vanishes.",
            SolveWarning,
            stacklevel=4,
        )
    shown = controls if task.system.quadratic else acting
    trajectory = jax.tree.map(lambda x: x.swapaxes(0, 1), (path, shown, costate + 0 * path))
    details = {"explicit_steps": marched.explicit_steps, "stiff_steps": marched.stiff_steps}
    return run_of(
        problem, task, "simulation", trajectory, marched.cost + terminal.sum(), "", details
    )


@compiled
@partial(jax.vmap, in_axes=(None, None, 1, 1, 0))
def _outcome(
    system: System, times: Array, path: Array, controls: Array, goal: Array
) -> tuple[Array, ...]:
    """Ψ, and the least and the greatest mobility or weight along the path."""
    factors = jax.lax.map(lambda node: system.control_weights(*node), (times, path, controls))
    factors /= system.weights
    terminal = system.terminal_cost(times[-1], path[-1], goal, controls[-1])
    return terminal, factors.min(), factors.max()
