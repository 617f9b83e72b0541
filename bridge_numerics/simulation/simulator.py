"""`simulate`: run a problem forward in time."""

from dataclasses import replace
from functools import partial
from numbers import Real

import jax
import numpy as np
from numpy.typing import ArrayLike

from bridge_numerics.discretise.build import run_of, task_of
from bridge_numerics.discretise.grid.equation import equation_of
from bridge_numerics.discretise.system import System, Task
from bridge_numerics.monitor import Monitor
from bridge_numerics.precision import in_float64
from bridge_numerics.problem import Problem
from bridge_numerics.problem.limits import require_memory
from bridge_numerics.runs import Run
from bridge_numerics.simulation.ensemble import average
from bridge_numerics.simulation.fields import control_shape, simulate_field
from bridge_numerics.simulation.flows import SystemFlow
from bridge_numerics.simulation.marching import Integrator
from bridge_theory.errors import InputError

_LEAST_RTOL, _MOST_RTOL = 1e-12, 1e-1
_COPIES_OF_AN_ENSEMBLE = 6


@in_float64
def simulate(
    problem: Problem,
    control: Run | ArrayLike | None = None,
    *,
    rtol: float = 1e-6,
    stiff: bool | None = None,
    paths: int | None = None,
    progress: bool = False,
) -> Run:
    """Follow `problem` from its initial state, with no control or under an open-loop `control`.

    `control` is a bridge to replay, or an array shaped as a run's `control`; it is linear between
    its nodes. Diffrax chooses the steps, each of which errs by at most `rtol` of the spread of the
    state. A stiff solver takes over where it is needed, unless `stiff` decides. `cost` is the
    running plus the terminal cost of the path, and `error` its distance from the target.

    There is no noise unless `paths` is given. The result is then the mean of so many noisy paths,
    each in `problem.steps` steps, with `details["standard_error"]`. A grid has no noise.
    """
    if not isinstance(problem, Problem):
        raise InputError("problem: is not a Problem. Read it first, with load_problem(...).")
    if not (isinstance(rtol, Real) and _LEAST_RTOL <= rtol <= _MOST_RTOL):
        raise InputError(f"rtol: is {rtol!r}. Keep it from {_LEAST_RTOL:g} to {_MOST_RTOL:g}.")
    if paths is not None:
        _require_noise(problem, paths)
    given = control if control is None or isinstance(control, Run) else _numbers(control)
    if isinstance(given, Run):
        _require_replayable(problem, given)
    nodes = None if given is None else len(given.t if isinstance(given, Run) else given)
    if nodes not in (None, problem.steps + 1):
        problem = problem.replace({"control.steps": nodes - 1})
    integrator, monitor = Integrator(float(rtol), stiff), Monitor(progress)
    if not problem.on_grid:
        return _simulate_task(problem, given, integrator, paths, monitor)
    equation = equation_of(problem)
    if isinstance(given, np.ndarray):
        _require_shape(given, control_shape(problem, equation))
    return simulate_field(problem, equation, given, integrator, monitor)


def _simulate_task(
    problem: Problem,
    given: Run | np.ndarray | None,
    integrator: Integrator,
    paths: int | None,
    monitor: Monitor,
) -> Run:
    # The target is only measured against, so it need not be within reach.
    soft = replace(problem, terminal_weight=problem.terminal_weight or 0.0)
    task = task_of(soft)
    zeros = np.zeros((problem.steps + 1, *task.initial.shape))
    controls = costate = zeros
    if given is not None:
        values = given.control if isinstance(given, Run) else given
        _require_shape(values, task.unpack(zeros).shape)
        controls = values.reshape(zeros.shape)
        costate = given.costate.reshape(zeros.shape) if isinstance(given, Run) else zeros
    if paths is not None:
        return replace(_mean_run(soft, task, controls, paths, monitor), problem=problem)
    flow, applied = SystemFlow(task.system), None if given is None else controls
    marched = integrator.march(flow, task.times, task.initial, applied, monitor)
    terminal = np.sum(_terminal(task.system, task.horizon, marched.path[-1], task.goal))
    path, controls, costate = (x.swapaxes(0, 1) for x in (marched.path, controls, costate))
    counts = {"explicit_steps": marched.explicit_steps, "stiff_steps": marched.stiff_steps}
    details = {name: np.array(count) for name, count in counts.items()}
    cost = marched.cost + float(terminal)
    return run_of(problem, task, "simulation", (path, controls, costate), cost, "", details)


@jax.jit
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def _terminal(system: System, t: jax.Array, x: jax.Array, goal: jax.Array) -> jax.Array:
    return system.terminal_cost(t, x, goal)


def _mean_run(
    problem: Problem, task: Task, controls: np.ndarray, paths: int, monitor: Monitor
) -> Run:
    floats = _COPIES_OF_AN_ENSEMBLE * paths * task.initial.size
    require_memory(problem.document.root, "paths", floats, "Use fewer paths.")
    ensemble = average(problem, task, controls, paths, monitor)

    def shown(values: np.ndarray) -> np.ndarray:
        if problem.smoothing is None:
            return task.unpack(values)
        return values[:, 0, 0] if values.shape[2] == 1 else values[:, 0]

    finite = bool(np.isfinite(ensemble.cost))
    return Run(
        problem,
        "simulation",
        task.times,
        shown(ensemble.mean),
        task.unpack(controls),
        task.unpack(0 * controls),
        ensemble.error * (np.nan if problem.end is None else 1),
        ensemble.cost,
        finite,
        "" if finite else "the cost is not finite. Check running_cost and terminal_cost.",
        {"standard_error": shown(ensemble.standard_error)},
    )


def _require_noise(problem: Problem, paths: object) -> None:
    if isinstance(paths, bool) or not isinstance(paths, int | np.integer) or paths < 2:
        raise InputError(f"paths: is {paths!r}. Give a whole number from 2 up.")
    if problem.on_grid:
        raise problem.error(
            "particles", "a grid has no noise to average over. Add this table, or drop paths."
        )
    if problem.noise == problem.reaction_noise == 0:
        raise problem.error("control.noise", "is 0, so all paths are alike. Set it, or drop paths.")


def _require_replayable(problem: Problem, run: Run) -> None:
    if run.method != "bridge":
        raise InputError(
            f"control: comes from the method '{run.method}', but only a bridge can be replayed. "
            "Solve with the method 'bridge'."
        )
    if not run.converged:
        raise InputError("control: comes from a solve that did not converge. Solve it again.")

    def setting(of: Problem) -> dict[str, object]:
        controls = getattr(of.model, "controls", ())
        size = of.start.values.shape if of.smoothing is None else of.smoothing
        return {"horizon": of.horizon, "domain": of.domain, "size": size, "controls": controls}

    for (name, own), theirs in zip(
        setting(problem).items(), setting(run.problem).values(), strict=True
    ):
        if own != theirs:
            raise InputError(
                f"control: was solved with the {name} {theirs}, but this problem has {own}. "
                "Make them equal, or solve this problem."
            )


def _numbers(control: ArrayLike) -> np.ndarray:
    try:
        values = np.array(control, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim < 2 or len(values) < 3 or not np.isfinite(values).all():
        raise InputError(
            "control: is neither a Run nor an array of finite numbers at three or more times. "
            "Give a bridge, or an array shaped as its control."
        )
    return values


def _require_shape(values: np.ndarray, shape: tuple[int, ...]) -> None:
    if values.shape != shape:
        raise InputError(f"control: has shape {list(values.shape)}. Give it shape {list(shape)}.")
