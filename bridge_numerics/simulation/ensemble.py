"""The mean over noisy paths, which for smoothed particles is the mean field of the paper's S4."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bridge_numerics.apic.scheme import advance, temperature
from bridge_numerics.discretise.consistent import Consistent
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_theory.models import LandscapeModel

_BATCH = 256


class Ensemble(NamedTuple):
    """The mean of what users see at each node, its standard error, and the mean error and cost."""

    mean: np.ndarray
    standard_error: np.ndarray
    error: np.ndarray
    cost: float


def average(
    problem: Problem, task: Task, controls: np.ndarray, paths: int, monitor: Monitor
) -> Ensemble:
    """Follow `paths` noisy copies of `task` under open-loop `controls`, (nodes, copies, d).

    They advance by the scheme that APIC samples, with one step from node to node.
    """
    generator, spread = np.random.default_rng(problem.seed), _spread(problem, task)
    states = np.broadcast_to(task.initial, (paths, *task.initial.shape))
    moments, cost = [_moments(task, states)], 0.0
    with monitor.bar("simulating", task.steps) as bar:
        for k, control in enumerate((controls[1:] + controls[:-1]) / 2):
            forcing = control + spread / np.sqrt(task.dt) * generator.standard_normal(states.shape)
            states, state_costs = map(
                np.asarray, _step(task.system, task.times[k], task.dt, states, forcing)
            )
            if not np.isfinite(states).all():
                raise SolveError(
                    f"a noisy path diverged on step {k} (t = {task.times[k]:.4g}). "
                    "Raise control.steps, or lower control.noise."
                )
            effort = np.sum(task.system.weights * task.system.driven * control**2) / 2
            cost += task.dt * effort + state_costs.sum() / paths
            moments.append(_moments(task, states))
            bar.update()
    cost += np.sum(_terminal(task.system, task.horizon, states, task.goal)) / paths
    mean, variance, error = map(np.stack, zip(*moments, strict=True))
    return Ensemble(mean, np.sqrt(variance / (paths - 1)), error, float(cost))


def _spread(problem: Problem, task: Task) -> np.ndarray | float:
    """√(2D) for each component: `noise` on positions, and `reaction_noise` on internal states."""
    model = problem.model
    if isinstance(model, LandscapeModel):
        return np.sqrt(2 * problem.noise)
    if isinstance(task.system, Consistent):  # Both channels act on every component.
        return np.sqrt(temperature(problem) / task.system.weights)
    first, width = getattr(task.system, "columns", (0,))[0], task.unpack(task.initial).shape[-1]
    moves = first + np.arange(task.initial.shape[1]) % width < len(model.coordinates)
    return np.sqrt(2 * np.where(moves, problem.noise, problem.reaction_noise))


def _moments(task: Task, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and variance of the field, or of the state if it carries none; the mean error."""
    total = square = error = 0.0
    for start in range(0, len(states), _BATCH):
        seen, errors = map(
            np.asarray, _seen(task.system, states[start : start + _BATCH], task.goal)
        )
        if start == 0:
            origin = seen[0]
        total, square = total + (seen - origin).sum(0), square + ((seen - origin) ** 2).sum(0)
        error += errors.sum()
    shift = total / len(states)
    variance = np.maximum(square / len(states) - shift**2, 0)
    return origin + shift, variance, np.asarray(error / len(states))


@jax.jit
def _step(system: System, t: Array, dt: Array, states: Array, forcing: Array) -> Any:
    copies = jax.vmap(partial(advance, system, t, dt))
    return jax.lax.map(lambda pair: copies(*pair), (states, forcing), batch_size=_BATCH)


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, None))
@partial(jax.vmap, in_axes=(None, 0, 0))
def _seen(system: System, x: Array, goal: Array) -> tuple[Array, Array]:
    field = system.field(x)
    return x if field is None else field, system.squared_error(x, goal)


@jax.jit
def _terminal(system: System, t: Array, states: Array, goal: Array) -> Array:
    copies = jax.vmap(partial(system.terminal_cost, t))
    return jax.lax.map(lambda state: copies(state, goal), states, batch_size=_BATCH)
