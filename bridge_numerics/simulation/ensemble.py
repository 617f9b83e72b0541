"""The mean over noisy paths, by Monte Carlo.

    dx = b dt + G (u dt + √(2D) dW)

For smoothed particles this is the mean field of the paper's S4.
"""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bridge_numerics.apic.nodes import layer_widths
from bridge_numerics.apic.planning import grid_scheme
from bridge_numerics.apic.scheme import Scheme, scheme_for, temperature
from bridge_numerics.apic.tracking import Tracking
from bridge_numerics.discretise.bodies import Bodies
from bridge_numerics.discretise.consistent import Consistent
from bridge_numerics.discretise.grid.task import GridLayout
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.simulation.flows import Flow
from bridge_numerics.simulation.marching import Integrator

_BATCH = 256
_ROUGH = 1e-3


class Ensemble(NamedTuple):
    """The mean of what users see at each node, its standard error, and the mean error and cost."""

    mean: np.ndarray
    standard_error: np.ndarray
    error: np.ndarray
    cost: float


def average(
    problem: Problem,
    task: Task,
    controls: np.ndarray,
    feedback: Tracking | None,
    paths: int,
    monitor: Monitor,
) -> Ensemble:
    """Follow `paths` noisy copies of `task` under `controls`, (nodes, copies, m), and `feedback`.

    They advance by the scheme that APIC samples, with one step from node to node, which is cut
    where the model switches or has a narrow pulse, and towards the end for a stiff grid.
    """
    generator, spread = np.random.default_rng(problem.seed), _spread(problem, task)
    scheme = scheme_for(problem, task, spread)
    if problem.on_grid:  # The noise-free path shows how stiff the field becomes.
        flow, start = Flow(task.system, task.initial.size, feedback), problem.start.values
        quiet = Integrator(_ROUGH).march(
            flow,
            task.times,
            start.reshape(len(start), -1),
            controls,
            Monitor(),
            breakpoints(problem),
            owners=task.space.owners,
        )
        path = quiet.path.reshape(1, len(controls), -1)
        scheme = grid_scheme(task, scheme, path, 0 * path, controls.swapaxes(0, 1))[0]
    states = np.broadcast_to(task.initial, (paths, *task.initial.shape))
    moments, cost = [_moments(task, states)], 0.0
    stops = np.union1d(breakpoints(problem, adaptive=False), task.horizon - layer_widths(task))
    with monitor.bar("simulating", task.steps) as bar:
        for k, (first, last) in enumerate(pairwise(task.times)):
            for t, end in pairwise([first, *stops[(stops > first) & (stops < last)], last]):
                share = ((t + end) / 2 - first) / (last - first)
                control = controls[k] + share * (controls[k + 1] - controls[k])
                noise = generator.standard_normal((paths, *control.shape)) / np.sqrt(end - t)
                step = (t, end - t, states, control, spread * noise)
                states, costs = map(np.asarray, _step(scheme, feedback, *step))
                cost += costs.sum() / paths
            if not np.isfinite(states).all():
                raise SolveError(
                    f"a noisy path diverged on step {k} (t = {task.times[k]:.4g}). "
                    "Raise control.steps, or lower control.noise."
                )
            moments.append(_moments(task, states))
            bar.update()
    cost += np.sum(_terminal(task.system, task.horizon, states, task.goal)) / paths
    mean, variance, error = map(np.stack, zip(*moments, strict=True))
    return Ensemble(mean, np.sqrt(variance / (paths - 1)), error, float(cost))


def _spread(problem: Problem, task: Task) -> np.ndarray:
    """√(2D) for each control: `reaction_noise` on internal states, and `noise` on all others."""
    model, system = problem.model, task.system
    if isinstance(task.layout, GridLayout):  # White in space, unless the input is uniform.
        parts = task.layout.parts
        noises = jax.tree.map(lambda _: problem.noise, parts)
        if parts.source is not None:
            noises = noises._replace(source=problem.reaction_noise)
        variances = jax.tree.map(lambda x, d, v: 2 * d * x / v, parts, noises, task.layout.volumes)
        return np.sqrt(np.concatenate([np.ravel(x) for x in jax.tree.leaves(variances)]))
    if isinstance(system, Bodies) and model.inputs:
        row = [
            problem.noise if k < len(model.coordinates) else problem.reaction_noise
            for k in system.channels
        ]
        row += [problem.noise] * system.formulas.uniform.count(False)
        rows = row * (task.initial.shape[1] // system.formulas.width)
        return np.sqrt(2 * np.array(rows + [problem.noise] * sum(system.formulas.uniform)))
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
def _step(
    scheme: Scheme,
    feedback: Tracking | None,
    t: Array,
    dt: Array,
    states: Array,
    control: Array,
    noise: Array,
) -> Any:
    """The states after one step, and its cost on each path."""
    system = scheme.system

    def one(x: Array, u: Array, forcing: Array) -> tuple[Array, Array]:
        after, cost = scheme.advance(t, dt, x, forcing, u)
        middle = system.actuation(t + dt / 2, (x + after) / 2)
        return after, cost + dt * middle.cost(system.driven * u)

    def copies(pair: tuple[Array, Array]) -> Any:
        acting = control if feedback is None else feedback(t, pair[0], control)
        return jax.vmap(one)(pair[0], acting, pair[1])

    return jax.lax.map(copies, (states, noise), batch_size=_BATCH)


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
