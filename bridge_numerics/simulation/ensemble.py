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
from bridge_numerics.discretise.bodies import Bodies
from bridge_numerics.discretise.consistent import Consistent
from bridge_numerics.discretise.grid.task import GridLayout
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_numerics.problem.limits import require_memory
from bridge_numerics.problem.regularisation import regularisation_details
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.runs import RunData
from bridge_numerics.simulation.arguments import check_controls
from bridge_numerics.simulation.flows import Flow
from bridge_numerics.simulation.marching import Integrator

_BATCH = 256
_ROUGH = 1e-3
_COPIES_OF_AN_ENSEMBLE = 6
# In one step, feedback may take back this much of a deviation. The noise's cost errs by half of it.
# A step is halved until that holds, or it is the second fraction of the time between its nodes.
_RESOLVED, _SHORTEST = 0.1, 1e-3
# The power method, by differences over this fraction of each variable's unit.
_POWER_ITERATIONS, _DIFFERENCE = 4, 1e-6


class Ensemble(NamedTuple):
    """The mean of what users see at each node, its standard error, and the other means."""

    mean: np.ndarray
    standard_error: np.ndarray
    error: np.ndarray
    cost: float
    control: np.ndarray


def mean_run(
    problem: Problem,
    task: Task,
    controls: np.ndarray,
    feedback: Any,
    paths: int,
    monitor: Monitor,
) -> RunData:
    """The mean of `paths` noisy paths under `controls`, (nodes, copies, m), or a `feedback` law."""
    floats = _COPIES_OF_AN_ENSEMBLE * paths * task.initial.size
    require_memory(problem.document.root, "paths", floats, "Use fewer paths.")
    ensemble = _average(problem, task, controls, feedback, paths, monitor)
    if feedback is not None:
        check_controls(task, ensemble.control, True)

    def shown(values: np.ndarray) -> np.ndarray:
        if problem.smoothing is None:
            return task.unpack(values)
        return values[:, 0, 0] if values.shape[2] == 1 else values[:, 0]

    finite, applied = bool(np.isfinite(ensemble.cost)), task.layout.controls(ensemble.control)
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


def _average(
    problem: Problem,
    task: Task,
    controls: np.ndarray,
    feedback: Any,
    paths: int,
    monitor: Monitor,
) -> Ensemble:
    """Follow `paths` noisy copies of `task`.

    They advance by the scheme that APIC samples, with one step from node to node, which is cut
    where the model switches or has a narrow pulse, and towards the end for a stiff grid. It is also
    halved until it resolves any feedback, whose gain grows sharply towards the end.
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
        if feedback is not None:
            controls = np.stack(
                [
                    _mean_control(feedback, t, x[None])
                    for t, x in zip(task.times, path[0], strict=True)
                ]
            )
        scheme = grid_scheme(task, scheme, path, 0 * path, controls.swapaxes(0, 1))[0]
    states = np.broadcast_to(task.initial, (paths, *task.initial.shape))

    def observed(k: int) -> tuple[Any, ...]:
        acting = controls[k] if feedback is None else _mean_control(feedback, task.times[k], states)
        return *_moments(task, states), acting

    moments, cost = [observed(0)], 0.0
    stops = np.union1d(breakpoints(problem, adaptive=False), task.horizon - layer_widths(task))
    probe = np.random.default_rng(0).standard_normal(task.initial.shape)
    with monitor.bar("simulating", task.steps) as bar:
        for k, (first, last) in enumerate(pairwise(task.times)):
            t, ends = first, [last, *stops[(stops > first) & (stops < last)][::-1]]
            while ends:
                end = ends[-1]
                if feedback is not None and end - t > _SHORTEST * (last - first):
                    rate = _feedback_rate(task.system, feedback, end, states[0], probe, task.unit)
                    if float(rate) * (end - t) > _RESOLVED:
                        ends.append((t + end) / 2)
                        continue
                share = ((t + end) / 2 - first) / (last - first)
                control = controls[k] + share * (controls[k + 1] - controls[k])
                noise = generator.standard_normal((paths, *control.shape)) / np.sqrt(end - t)
                step = (t, end - t, states, control, spread * noise)
                states, costs = map(np.asarray, _step(scheme, feedback, *step))
                t, cost = ends.pop(), cost + costs.sum() / paths
            if not np.isfinite(states).all():
                raise SolveError(
                    f"a noisy path diverged on step {k} (t = {task.times[k]:.4g}). "
                    "Raise control.steps, or lower control.noise."
                )
            moments.append(observed(k + 1))
            bar.update()
    cost += np.sum(_terminal(task.system, task.horizon, states, task.goal)) / paths
    mean, variance, error, acting = map(np.stack, zip(*moments, strict=True))
    return Ensemble(mean, np.sqrt(variance / (paths - 1)), error, float(cost), acting)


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
    feedback: Any,
    t: Array,
    dt: Array,
    states: Array,
    control: Array,
    noise: Array,
) -> Any:
    """The states after one step, and its cost on each path.

    A law is read where half a step without noise would lead, so it does not foresee the noise.
    """
    system = scheme.system

    def one(x: Array, u: Array, forcing: Array) -> tuple[Array, Array]:
        after, cost = scheme.advance(t, dt, x, forcing, u)
        middle = system.actuation(t + dt / 2, (x + after) / 2)
        return after, cost + dt * middle.cost(system.driven * u)

    def copies(pair: tuple[Array, Array]) -> Any:
        acting, (x, forcing) = control, pair
        if feedback is not None:
            half = jax.vmap(partial(scheme.advance, t, dt / 2))(x, 0 * forcing, feedback(t, x))[0]
            acting = feedback(t + dt / 2, half)
        return jax.vmap(one)(x, acting, forcing)

    return jax.lax.map(copies, (states, noise), batch_size=_BATCH)


@jax.jit
def _feedback_rate(
    system: System, feedback: Any, t: Array, x: Array, probe: Array, unit: Array
) -> Array:
    """The greatest rate at which `feedback` changes a deviation from `x`, by the power method."""

    def rate(seen: Array) -> Array:
        return Flow(system, x.shape[1]).rates(t, x, feedback(t, seen))[0] / unit

    def iterate(direction: Array, _: None) -> tuple[Array, Array]:
        step = _DIFFERENCE * direction / abs(direction).max()
        response = (rate(x + unit * step) - base) / _DIFFERENCE
        return response, abs(response).max()

    base = rate(x)
    return jax.lax.scan(iterate, probe, length=_POWER_ITERATIONS)[1][-1]


@jax.jit
def _mean_control(feedback: Any, t: Array, states: Array) -> Array:
    return jax.lax.map(partial(feedback, t), states, batch_size=_BATCH).mean(axis=0)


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
