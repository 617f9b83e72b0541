"""`simulate`: run a problem forward in time."""

import warnings
from dataclasses import replace
from functools import partial
from numbers import Real

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bridge_numerics.apic.tracking import Tracking, tracking
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.build import observe, run_of, task_of
from bridge_numerics.discretise.grid.advection import advection_of
from bridge_numerics.discretise.grid.auxiliary.crossing import singular_crossing
from bridge_numerics.discretise.grid.auxiliary.values import with_auxiliary
from bridge_numerics.discretise.grid.layer_search import warn_of_uncounted_layers
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError, SolveWarning, UnusedKeyWarning
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_numerics.problem.limits import require_memory
from bridge_numerics.problem.regularisation import regularisation_details
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.problem.unused import warn_of_unused_keys
from bridge_numerics.run import Run, public_run
from bridge_numerics.runs import RunData
from bridge_numerics.runs.substeps import with_substeps, without_substeps
from bridge_numerics.runtime import with_runtime
from bridge_numerics.simulation.ensemble import average
from bridge_numerics.simulation.flows import Flow
from bridge_numerics.simulation.marching import Integrator, Marched
from bridge_numerics.simulation.other_grid import path_on_other_grid
from bridge_numerics.simulation.ripples import without_ripples
from bridge_numerics.simulation.space_error import with_space_error
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel

_LEAST_RTOL, _MOST_RTOL = 1e-12, 1e-1
_COPIES_OF_AN_ENSEMBLE = 6
_NOTABLY_NEGATIVE, _ROUND_OFF = 1e-3, 1e-9
_corrected = compiled(jax.vmap(Tracking.__call__, in_axes=(None, 0, 0, 0)))


@with_runtime
def simulate(
    problem: Problem,
    control: Run | ArrayLike | None = None,
    *,
    times: ArrayLike | None = None,
    rtol: float = 1e-6,
    stiff: bool | None = None,
    paths: int | None = None,
    feedback: bool = False,
    space_error: bool = True,
    progress: bool = False,
) -> Run:
    """Follow `problem` from its initial state, with no control or under an open-loop `control`.

    `control` is a bridge to replay, or an array shaped as a run's `control`; it is linear between
    its nodes. The nodes are the bridge's, or `times`, or else even. Diffrax chooses the steps, each
    of which errs by at most `rtol` of each variable's scale. A stiff solver takes over where it is
    needed, unless `stiff` decides. `cost` is the running plus the terminal cost of the path, and
    `error` its distance from the target.

    A bridge that is unstable cannot be replayed in open loop. With `feedback`, its control is
    corrected by Riccati feedback on the distance from it, and the cost counts the correction.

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
        _require_noise(problem, paths)
    given: RunData | np.ndarray | None
    given = control if control is None or isinstance(control, RunData) else _numbers(control)
    problem = _as_chosen(problem, given, times)
    if isinstance(given, RunData):
        _require_replayable(problem, given)
    elif feedback:
        raise InputError("feedback: needs a bridge to follow. Give the Run itself as the control.")
    method = "simulate" if paths is None else "ensemble"
    warn_of_unused_keys(problem, method, isinstance(given, RunData), stacklevel=4)
    if problem.on_grid:
        _check_grid(problem, paths)
    shown = _nodes(problem, given, times)
    if isinstance(given, RunData) and paths is None:
        given = with_substeps(given)
    stated, nodes = problem, _nodes(problem, given, times)
    if len(nodes) != problem.steps + 1:
        problem = _as_chosen(problem.replace({"control.steps": len(nodes) - 1}), given, times)
    task, monitor = _task_on(problem, nodes), Monitor(progress)
    if paths is not None and not task.system.quadratic:
        problem.require_standard(
            "noise", "It enters through controls that act linearly. Drop paths."
        )
    controls, costate = _applied(problem, task, given)
    _check_bounds(task, controls, given is not None)
    law = tracking(with_substeps(given)) if feedback and isinstance(given, RunData) else None
    if paths is not None:
        return public_run(with_auxiliary(_mean_run(problem, task, controls, law, paths, monitor)))
    integrator, applied = Integrator(float(rtol), stiff), None if given is None else controls

    def task_for(variant: Problem) -> Task:
        return task if variant.advection == stated.advection else _task_on(variant, nodes)

    def march(variant: Problem) -> Marched:
        return _march(variant, task_for(variant), integrator, monitor, applied, law)

    may_limit = problem.on_grid and problem.advection is None and given is None
    problem, marched = without_ripples(problem, march) if may_limit else (problem, march(problem))
    run = _run_along(problem, task_for(problem), marched, applied, costate, law)
    if crossing := singular_crossing(run):
        raise SolveError(crossing)
    if problem.on_grid and space_error:
        rerun = partial(path_on_other_grid, problem, task, integrator, monitor, applied, law)
        run = with_space_error(run, rerun, shown, integrator.rtol)
    run = with_auxiliary(run)
    if len(shown) != len(nodes):
        run = without_substeps(replace(run, problem=stated), shown)
    return public_run(run)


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
    feedback: Tracking | None = None,
) -> Marched:
    """Integrate `task` under `controls`, (nodes, copies, m)."""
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
    feedback: Tracking | None = None,
) -> RunData:
    """The run of a path that was `marched` under `controls`. It also keeps their `costate`."""
    copies, size = task.initial.shape
    path = marched.path.reshape(-1, copies, size)
    if feedback is not None:
        controls = np.asarray(_corrected(feedback, task.times, path, controls))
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


def _as_chosen(
    problem: Problem, given: RunData | np.ndarray | None, times: ArrayLike | None
) -> Problem:
    """`problem` with the horizon and the start that it leaves to a solver."""
    if problem.free_initial.any():
        if not isinstance(given, RunData) or given.state[0].size != problem.start.values.size:
            raise problem.error(
                "states.initial",
                "is partly free. Give all of it, or replay a bridge.",
            )
        chosen = given.state[0].reshape(problem.start.values.shape)
        values = np.where(problem.free_initial, chosen, problem.start.values)
        problem = replace(problem, start=problem.start._replace(values=values))
    if problem.horizon_limits is None and not problem.infinite_horizon:
        return problem
    nodes = given.t if isinstance(given, RunData) else _times(times)
    if nodes.ndim != 1 or not len(nodes) or not 0 < nodes[-1] < np.inf:
        raise problem.error(
            "control.horizon", "is not fixed. Set it to a number, give times, or replay a bridge."
        )
    return problem.at_horizon(nodes[-1])


def _times(times: ArrayLike | None) -> np.ndarray:
    """They are empty if they are no numbers."""
    try:
        return np.array(times, dtype=float)
    except (TypeError, ValueError):
        return np.zeros(0)


def _nodes(
    problem: Problem, given: RunData | np.ndarray | None, times: ArrayLike | None
) -> np.ndarray:
    """The times at which the control is given and the state is reported."""
    if isinstance(given, RunData):
        if times is not None:
            raise InputError("times: a bridge has its own. Leave them out, or give its control.")
        return given.t
    if times is None:
        return np.linspace(0, problem.horizon, problem.steps + 1 if given is None else len(given))
    nodes = _times(times)
    rising = nodes.ndim == 1 and len(nodes) > 2 and nodes[0] == 0 and (np.diff(nodes) > 0).all()
    if not (rising and np.isclose(nodes[-1], problem.horizon, rtol=1e-9, atol=0)):
        raise InputError(f"times: must rise from 0 to {problem.horizon:g}. List three or more.")
    return nodes


def _applied(
    problem: Problem, task: Task, given: RunData | np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The control and the costate at the nodes, each (nodes, copies, size)."""
    layout, (copies, size) = task.layout, task.initial.shape
    zeros = np.zeros((task.steps + 1, copies, len(task.system.weights)))
    costate = np.zeros((task.steps + 1, copies, size))
    if given is None:
        return zeros, costate
    shown = layout.controls(zeros)
    whole = layout.pack_controls(shown["control"], copies) is not None
    if isinstance(given, RunData):
        costate = layout.volume * given.costate.reshape(costate.shape)
        if (vectors := layout.vectors({"control": given.control, **given.details}, copies)) is None:
            solved = task_of(given.problem, steered=False).on(given.t)
            shape = (len(costate), len(solved.initial), -1)
            nodes = (x.reshape(shape).swapaxes(0, 1) for x in (given.state, costate))
            vectors = observe(solved, *nodes)[0].swapaxes(0, 1)
        return vectors.reshape(zeros.shape), costate
    if not whole:
        raise problem.error(
            "model.controls",
            "lists two channels, or one beside inputs, and one array cannot hold both. Replay the "
            "Run itself, or keep only the controls that the array is for.",
        )
    _require_shape(given, shown["control"].shape)
    packed = np.asarray(layout.pack_controls(given, copies))
    if problem.model.inputs and not np.allclose(layout.controls(packed)["control"], given):
        raise InputError("control: a uniform input varies from place to place. Make it the same.")
    inputs = task.system.inputs
    if inputs is not None and np.ptp(packed, axis=0)[:, np.asarray(inputs.static, bool)].any():
        raise InputError("control: a static input varies in time. Make it the same throughout.")
    return packed, costate


def _check_bounds(task: Task, controls: np.ndarray, given: bool) -> None:
    """The simulation follows a control that breaks its bounds, and says so."""
    if task.system.bounds is None:
        return
    excess = np.abs(controls - np.clip(controls, *task.system.bounds)).max(axis=(1, 2))
    if excess.max() > _ROUND_OFF * np.abs(controls).max():
        subject = "the control" if given else "with no control each input is 0, which"
        warnings.warn(
            f"{subject} lies outside its bounds, by {excess.max():.3g} at "
            f"t = {task.times[excess.argmax()]:.4g}. It is applied as it is.",
            SolveWarning,
            stacklevel=4,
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


def _mean_run(
    problem: Problem,
    task: Task,
    controls: np.ndarray,
    feedback: Tracking | None,
    paths: int,
    monitor: Monitor,
) -> RunData:
    floats = _COPIES_OF_AN_ENSEMBLE * paths * task.initial.size
    require_memory(problem.document.root, "paths", floats, "Use fewer paths.")
    ensemble = average(problem, task, controls, feedback, paths, monitor)

    def shown(values: np.ndarray) -> np.ndarray:
        if problem.smoothing is None:
            return task.unpack(values)
        return values[:, 0, 0] if values.shape[2] == 1 else values[:, 0]

    finite, applied = bool(np.isfinite(ensemble.cost)), task.layout.controls(controls)
    acting = {name: np.asarray(value) for name, value in regularisation_details(problem).items()}
    if problem.on_grid:  # Noise that is white in space has no limit on finer grids to compare with.
        acting["space_error"] = np.array(np.nan)
    return RunData(
        problem,
        "simulation",
        task.times,
        shown(ensemble.mean),
        applied.pop("control"),
        task.unpack(np.zeros((len(controls), *task.initial.shape))),
        ensemble.error * (np.nan if problem.end is None else 1),
        ensemble.cost,
        finite,
        "" if finite else "the cost is not finite. Check running_cost and terminal_cost.",
        applied | acting | {"standard_error": shown(ensemble.standard_error)},
    )


def _require_noise(problem: Problem, paths: object) -> None:
    if isinstance(paths, bool) or not isinstance(paths, int | np.integer) or paths < 2:
        raise InputError(f"paths: is {paths!r}. Give a whole number from 2 up.")
    if problem.noise == problem.reaction_noise == 0:
        raise problem.error("control.noise", "is 0, so all paths are alike. Set it, or drop paths.")


def _require_replayable(problem: Problem, run: RunData) -> None:
    if run.method != "bridge":
        raise InputError(
            f"control: comes from the method '{run.method}', but only a bridge can be replayed. "
            "Solve with the method 'bridge'."
        )
    if not run.converged:
        raise InputError("control: comes from a solve that did not converge. Solve it again.")

    def setting(of: Problem) -> dict[str, object]:
        controls = [*getattr(of.model, "channels", of.model.controls)]
        controls += [f"{'uniform ' * each.uniform}{each.name}" for each in of.model.inputs]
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
