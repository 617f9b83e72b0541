"""What `simulate` is given, checked against the problem: a control, its times, and paths."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bridge_numerics.discretise.task import Task
from bridge_numerics.discretise.vectors import vectors_of
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.feedback.law import Controller
from bridge_numerics.problem import Problem
from bridge_numerics.runs import RunData
from bridge_theory.errors import InputError

Given = RunData | np.ndarray | Callable[..., Any] | None

_ROUND_OFF = 1e-9


def as_chosen(problem: Problem, given: Given, times: ArrayLike | None) -> Problem:
    """`problem` with the horizon and the start that it leaves to a solver."""
    nodes, start = _times(times), np.zeros(0)
    if isinstance(given, RunData):
        nodes, start = given.t, given.state[0]
    elif isinstance(given, Controller):
        nodes, start = given._times if times is None else nodes, given._law.path.values[0]
    if problem.free_initial.any():
        if start.size != problem.start.values.size:
            raise problem.error(
                "states.initial",
                "is partly free. Give all of it, or replay a bridge.",
            )
        chosen = start.reshape(problem.start.values.shape)
        values = np.where(problem.free_initial, chosen, problem.start.values)
        problem = replace(problem, start=problem.start._replace(values=values))
    if problem.horizon_limits is None and not problem.infinite_horizon:
        return problem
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


def nodes_of(problem: Problem, given: Given, times: ArrayLike | None) -> np.ndarray:
    """The times at which the control is given and the state is reported."""
    if isinstance(given, RunData):
        if times is not None:
            raise InputError("times: a bridge has its own. Leave them out, or give its control.")
        return given.t
    if times is None:
        if isinstance(given, Controller) and given._times[-1] == problem.horizon:
            restated = problem.steps_stated and len(given._times) != problem.steps + 1
            if not restated:
                return given._times
        count = len(given) if isinstance(given, np.ndarray) else problem.steps + 1
        return np.linspace(0, problem.horizon, count)
    nodes = _times(times)
    rising = nodes.ndim == 1 and len(nodes) > 2 and nodes[0] == 0 and (np.diff(nodes) > 0).all()
    if not (rising and np.isclose(nodes[-1], problem.horizon, rtol=1e-9, atol=0)):
        raise InputError(f"times: must rise from 0 to {problem.horizon:g}. List three or more.")
    return nodes


def at_nodes(problem: Problem, task: Task, given: Given) -> tuple[np.ndarray, np.ndarray]:
    """The open-loop control and the costate at the nodes, each (nodes, copies, size)."""
    if isinstance(given, RunData):
        return vectors_of(given, task)
    costate = np.zeros((task.steps + 1, *task.initial.shape))
    if not isinstance(given, np.ndarray):
        return np.zeros((*costate.shape[:2], len(task.system.weights))), costate
    if given.shape != (shape := (len(costate), *shown_shape(problem, task))):
        raise InputError(f"control: has shape {list(given.shape)}. Give it shape {list(shape)}.")
    return packed(problem, task, given), costate


def shown_shape(problem: Problem, task: Task) -> tuple[int, ...]:
    """The shape of a run's control at one time, which must be the whole control."""
    copies = len(task.initial)
    shown = task.layout.controls(np.zeros((1, copies, len(task.system.weights))))["control"]
    if task.layout.pack_controls(shown, copies) is None:
        raise problem.error(
            "model.controls",
            "lists two channels, or one beside inputs, and one array cannot hold both. Replay the "
            "Run itself or its controller, or keep only the controls that the array is for.",
        )
    return shown.shape[1:]


def packed(problem: Problem, task: Task, values: np.ndarray) -> np.ndarray:
    """The vectors of `values`, which are shaped as a run's control."""
    vectors = np.asarray(task.layout.pack_controls(values, len(task.initial)))
    uniform = {each.uniform for each in problem.model.inputs}
    if len(uniform) == 2 and not np.allclose(task.layout.controls(vectors)["control"], values):
        raise InputError("control: a uniform input varies from place to place. Make it the same.")
    return vectors


def check_controls(task: Task, controls: np.ndarray, given: bool) -> None:
    """The simulation follows a control that breaks its bounds, and says so."""
    if not (finite := np.isfinite(controls).all(axis=(1, 2))).all():
        raise SolveError(f"the control is undefined at the node t = {task.times[~finite][0]:.4g}.")
    inputs = task.system.inputs
    varies = np.ptp(controls, axis=0) > _ROUND_OFF * np.abs(controls[0])
    if inputs is not None and varies[:, np.asarray(inputs.static, bool)].any():
        raise InputError("control: a static input varies in time. Make it the same throughout.")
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


def require_noise(problem: Problem, paths: object) -> None:
    if isinstance(paths, bool) or not isinstance(paths, int | np.integer) or paths < 2:
        raise InputError(f"paths: is {paths!r}. Give a whole number from 2 up.")
    if problem.noise == problem.reaction_noise == 0:
        raise problem.error("control.noise", "is 0, so all paths are alike. Set it, or drop paths.")


def require_replayable(problem: Problem, run: RunData) -> None:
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


def numbers(control: ArrayLike) -> np.ndarray:
    try:
        values = np.array(control, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim < 2 or len(values) < 3 or not np.isfinite(values).all():
        raise InputError(
            "control: is neither a Run nor an array of finite numbers at three or more times. "
            "Give a bridge, an array shaped as its control, or a function of (t, state)."
        )
    return values
