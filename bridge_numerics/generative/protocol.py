"""Learn a sequence of way-points, one stage at a time."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bridge_numerics.compiling import compiled_stencil
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.generative.value_gradient import ValueGradient, value_gradient_of
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.bridging import bridge_run, warn_of_doubts
from bridge_numerics.optimise.local import Bridge, polish
from bridge_numerics.optimise.solver import find_bridge
from bridge_numerics.problem import Problem
from bridge_numerics.problem.limits import require_memory
from bridge_numerics.problem.states import EndState
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.problem.unused import warn_of_unused_keys
from bridge_numerics.run import Run, public_run
from bridge_numerics.runtime import with_runtime
from bridge_numerics.simulation.marching import Integrator
from bridge_numerics.simulation.simulator import follow
from bridge_theory.errors import InputError, suggestion

_KEYS = {
    "target": "states.target",
    "terminal_weight": "control.terminal_weight",
    "terminal_cost": "control.terminal_cost",
    "running_cost": "control.running_cost",
}
# The learned system may end this share of the distance travelled from its teacher.
_NOTABLE_MISS = 0.01


@dataclass(frozen=True, eq=False)
class Stage:
    """One way-point. Every run starts from the problem's initial state.

    `taught` is the optimum with the physics that the earlier stages left, and `untaught` the
    optimum with the problem's physics alone. `learned` adds this stage's, and has no control.
    """

    taught: Run
    untaught: Run
    learned: Run
    _own: ValueGradient = field(repr=False)
    _task: Task = field(repr=False)

    @with_runtime
    def value_gradient(self, t: float, state: ArrayLike) -> np.ndarray:
        """δF/δφ for this stage's value function, in the shape of `state`."""
        problem = self.taught.problem
        if not 0 <= t <= problem.horizon:
            raise InputError(f"t: is {t!r}. Keep it from 0 to the horizon, {problem.horizon:.12g}.")
        gradient = _evaluate(self._own, np.float64(t), _state(problem, state).ravel())
        return (np.array(gradient) / self._task.layout.volume).reshape(np.shape(state))

    @with_runtime
    def release(self, initial: ArrayLike) -> Run:
        """Run the learned system from another initial state, with no control."""
        problem = self.taught.problem
        start = _state(problem, initial)
        task = replace(self._task, initial=start.reshape(1, -1))
        return _released(replace(problem, start=EndState("field", start)), task)


_evaluate = compiled_stencil(ValueGradient.__call__)


@with_runtime
def learn(
    problem: Problem, waypoints: Sequence[str | Mapping[str, Any]], *, progress: bool = False
) -> list[Stage]:
    """Meet each way-point in turn, and add its value gradient to the passive physics.

    The new physics is v = −∇(δF/δφ)/γ_u and R = −(δF/δφ)/γ_v, on the channels that are controlled.
    A way-point is the density of a terminal cost, or a mapping that sets any of `target`,
    `terminal_weight`, `terminal_cost` and `running_cost`; the rest comes from `problem`. A density
    alone replaces the problem's target.

    F is expanded to second order about each stage's optimum: exactly so for linear physics and
    quadratic costs. Its Hessian is dense, which suits grids of up to about a thousand values.
    """
    if not isinstance(problem, Problem) or not problem.on_grid:
        raise InputError("problem: is not a field on its grid. Load one without [particles].")
    if isinstance(waypoints, str) or not isinstance(waypoints, Sequence) or not waypoints:
        raise InputError(
            'waypoints: must be a list, as in ["(phi - sin(x))**2"]. Give one or more.'
        )
    problem.require_standard("learn", "Its stages add up quadratic value functions. Remove it.")
    if problem.tolerance is not None:
        raise problem.error("control.tolerance", "all stages share even steps. Give control.steps.")
    for each in (each for each in problem.model.inputs if each.bounded):
        raise problem.error(
            f"inputs.{each.name}.bounds", "the stages' controls add up past them. Remove them."
        )
    problems = [_posed(problem, index, waypoint) for index, waypoint in enumerate(waypoints)]
    warn_of_unused_keys(problems[0], "bridge", stacklevel=4)
    _check_steps(problems)
    floats = (2 * len(problems) + 2) * (problem.steps + 10) * problem.initial.size**2
    require_memory(problem.document.root.table("domain"), "shape", floats, "Use a coarser grid.")
    monitor, stages, known = Monitor(progress), [], None
    for index, posed in enumerate(problems):
        bare = task_of(posed)
        bridge = find_bridge(bare, monitor)
        taught = untaught = _converged(index, posed, bare, bridge)
        if known is not None:
            task = _taught(bare, known)
            bridge = polish(task, bridge.path, monitor)
            taught = _converged(index, posed, task, bridge)
        own = value_gradient_of(bridge)
        known = own.joined(known)
        task = _taught(bare, known)
        stages.append(Stage(taught, untaught, _released(posed, task), own, task))
        _compare(index, stages[-1])
    return stages


def _posed(problem: Problem, index: int, waypoint: object) -> Problem:
    place = f"waypoints[{index}]"
    if isinstance(waypoint, str):
        waypoint = {"terminal_cost": waypoint, "target": None, "terminal_weight": None}
    if not isinstance(waypoint, Mapping):
        raise InputError(f"{place}: must be an expression in quotes, or a mapping. Rewrite it.")
    for key in waypoint.keys() - _KEYS.keys():
        raise InputError(f"{place}: unknown key {key!r}. {suggestion(str(key), list(_KEYS))}")
    try:
        posed = problem.replace({_KEYS[key]: value for key, value in waypoint.items()})
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    if posed.exact_target:
        raise InputError(
            f"{place}: an exact target has no value gradient at the horizon. "
            "Set terminal_weight or terminal_cost."
        )
    return posed


def _check_steps(problems: list[Problem]) -> None:
    """All stages share even steps, so no node can be added where the model switches."""
    times = np.concatenate([breakpoints(problem) for problem in problems])
    places = times * problems[0].steps / problems[0].horizon
    for time in times[np.abs(places - places.round()) > 1e-9][:1]:
        warnings.warn(
            f"the model switches or has a narrow pulse near t = {time:.4g}, between two of the "
            "even steps, which may miss it. Choose control.steps so that each switch is a node "
            "and each pulse spans several steps.",
            SolveWarning,
            stacklevel=4,
        )


def _taught(task: Task, known: ValueGradient) -> Task:
    """`task` with the control of `known` in its physics, which then couples all cells."""
    system = replace(task.system, value_gradient=known)  # type: ignore[call-arg]
    return replace(task, system=system, space=task.space.coupled_everywhere())


def _converged(index: int, problem: Problem, task: Task, bridge: Bridge) -> Run:
    run = bridge_run(problem, task, bridge)
    if not run.converged:
        raise SolveError(f"waypoints[{index}]: {run.message}")
    warn_of_doubts(problem, task, bridge, run)
    return public_run(run)


def _released(problem: Problem, task: Task) -> Run:
    return public_run(follow(problem, task, Integrator(), Monitor()))


def _state(problem: Problem, state: ArrayLike) -> np.ndarray:
    values, shape = np.asarray(state, dtype=float), problem.start.values.shape
    if values.shape not in (shape, problem.initial.shape):
        raise InputError(f"state: has shape {list(values.shape)}. Give it shape {list(shape)}.")
    if not np.isfinite(values).all():
        raise InputError("state: holds a value that is not finite. Remove or replace it.")
    return values.reshape(shape)


def _compare(index: int, stage: Stage) -> None:
    roots = np.sqrt(stage._task.relative_volumes)  # These make each norm that of the body.
    taught, learned = (roots * x.state.reshape(len(x.t), -1) for x in (stage.taught, stage.learned))
    miss, travelled = np.linalg.norm(learned[-1] - taught[-1]), np.linalg.norm(np.ptp(taught, 0))
    if miss > _NOTABLE_MISS * travelled + 1e-9 * np.linalg.norm(taught[-1]):
        warnings.warn(
            f"waypoints[{index}]: with no control, the learned system misses its pattern by "
            f"{miss / travelled:.1%} of the distance travelled. Raise control.steps, or soften "
            "the terminal cost.",
            SolveWarning,
            stacklevel=4,
        )
