"""The error that the time steps leave in the cost, by a dual-weighted residual.

The true cost is the stationary value of I = ∫ (H − p·ẋ) dt + Ψ. Straight lines through the discrete
x and p therefore give it up to Δt⁴, while the discrete cost takes H in the middle of each step.
So a step's error is that of the midpoint rule for ∫ H dt along its chord. For a general task the
controls are joined by straight lines too, and H holds the constraints with their multipliers.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_for_few_calls
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import Action, action_of, each_copy, midpoints
from bridge_numerics.optimise.bridge import Bridge
from bridge_numerics.optimise.nodes import Adjoined
from bridge_numerics.optimise.penalty import Penalty
from bridge_numerics.optimise.scale import kinetic_cost


@dataclass(frozen=True)
class AccuracySettings:
    """How H is sampled, and what stands in for a cost near zero."""

    # The fewest points of Gauss's rule on a step. They see a feature of a fifth of its length.
    fewest_points: int = 8
    # The points in all if the model holds t itself, as a pulse may be far shorter than a step.
    forced_points: int = 1000
    # A cost is judged as at least this fraction of what the path's travel would cost with no drift.
    least_cost: float = 1e-6
    # The same for a path that rests, as a fraction of what reaching its state from zero would cost.
    # It is above the round-off of a running cost whose terms cancel there.
    least_cost_at_rest: float = 1e-14
    # A path rests if it moves by under this fraction of its size, which is round-off.
    resting: float = 1e-11


class Chords(NamedTuple):
    """A general task's `controls` at the nodes, and each constraint's factor in H on a step."""

    controls: Any
    multipliers: tuple[Any, ...]


ACCURACY = AccuracySettings()
_gauss = cache(np.polynomial.legendre.leggauss)


def step_errors(bridge: Bridge, forced: bool) -> np.ndarray:
    """Each step's part of the cost less its limit as Δt → 0. A `forced` model is sampled finely."""
    count = ACCURACY.fewest_points
    if forced:
        count = max(count, ACCURACY.forced_points // int(bridge.action.active.sum()))
    points, weights = _gauss(count)
    rule = np.append(0, points / 2), np.append(1, -weights / 2)
    action, path = bridge.action, bridge.path
    general = None if bridge.adjoined is None else _on_chords(action, bridge.adjoined)
    errors = _sums(action, path, bridge.costate, *rule, general)[0]
    if forced:
        # Forcing that the midpoints miss displaces the state by δ, and undoing that costs about
        # δᵀA⁻¹δ/2T even where p = 0. The part of H that is odd in a random p measures δ.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], path.shape[2])
        # That p costs about as much as the path, so the even part's round-off does not hide δ.
        duration = action.active @ action.dt[:, 0]
        travel = np.sum(action.metric * np.ptp(path, axis=1) ** 2) / duration
        size = np.sqrt((np.nansum(np.abs(bridge.costs)) + travel) / duration) or 1.0
        probe = np.broadcast_to(size * signs * np.sqrt(action.metric), path.shape)
        ahead, behind = (_sums(action, path, side * probe, *rule, general)[0] for side in (1, -1))
        missed = (ahead - behind) / (2 * size)
        errors = errors - missed * missed.sum(axis=1, keepdims=True) / (2 * duration)
    return errors.sum(axis=0)


def functional(
    task: Task, path: np.ndarray, costate: np.ndarray, adjoined: Adjoined | None = None
) -> np.ndarray:
    """The terms of I by the midpoint rule: one for each step, and a last for the two ends.

    That is corrected to first order where `path` misses the task's ends. The sum is stationary in
    x and p, so it gives the optimal cost of a task near that of `path`.
    """
    action, general, constraints = action_of(task), None, 0.0
    if adjoined is not None and not task.system.quadratic:
        unbounded = replace(task.system, bounds=None)  # On a finer grid they may overshoot.
        general = Chords(adjoined.controls_at(unbounded, adjoined.times), ())
    if adjoined is not None and adjoined.multipliers:
        multipliers = np.concatenate([each.ravel() for each in adjoined.multipliers])
        controls = None if task.system.quadratic else adjoined.controls
        constraints = multipliers @ Penalty(task).values(path[0], controls)
    steps, terminal = _sums(action, path, costate, np.zeros(1), np.ones(1), general)
    pairing = (
        action.active[:, None] * (costate[:, 1:] + costate[:, :-1]) / 2 * np.diff(path, axis=1)
    )
    ends = costate[:, task.first] * (task.initial - path[:, task.first])
    ends -= costate[:, -1] * (1 - action.free[-1]) * (task.ends[0] - path[:, -1])
    last = terminal.sum() + ends.sum() + constraints
    return np.append(np.sum(steps - pairing.sum(axis=2), axis=0), last)


def cost_size(task: Task, bridge: Bridge, fraction: float = ACCURACY.least_cost) -> float:
    """The size of the cost. Near zero it is a `fraction` of the kinetic term."""
    travel = kinetic_cost(task, np.ptp(bridge.path, axis=1)).sum() / 2
    reach = kinetic_cost(task, np.abs(bridge.path).max(axis=1)).sum()
    floor = fraction * travel
    if travel <= ACCURACY.resting**2 * reach:
        floor = ACCURACY.least_cost_at_rest * reach
    return float(abs(bridge.cost) + floor)


def _on_chords(action: Action, adjoined: Adjoined) -> Chords:
    """A constraint at the nodes has the error of the trapezoid rule, −2 times the midpoint's."""
    system, times, densities = action.system, adjoined.times, []
    multipliers = adjoined.multipliers_at(system, times)
    for each, values in zip(system.constraints, multipliers, strict=True):
        if each.kind == "path":
            densities.append((1 if each.mixed else -2) * np.diff(values, axis=0) / action.dt)
        else:
            densities.append((each.kind == "total") * np.tile(values, (len(action.dt), 1)))
    return Chords(adjoined.controls_at(system, times), tuple(densities))


def _sums(
    action: Action, path: Any, costate: Any, points: Any, weights: Any, general: Chords | None
) -> list[np.ndarray]:
    rule = np.zeros((len(path), 2, ACCURACY.forced_points // 2 + 1))
    rule[:, :, : len(points)] = points, weights
    counts = np.full(len(path), len(points))
    general = jax.tree.map(lambda values: values[None], general)
    return list(map(np.asarray, _chord_sums(action, path, costate, rule, counts, general)))


@compiled_for_few_calls
@each_copy
def _chord_sums(
    action: Action, path: Array, costate: Array, rule: Array, count: Array, general: Chords | None
) -> Any:
    """Δt times a weighted sum of H on each step, at `rule`'s points about its middle; and Ψ."""
    system, (controls, multipliers) = action.system, general or (None, ())

    def hamiltonian(t: Array, x: Array, p: Array, u: Any, multipliers: tuple[Array, ...]) -> Array:
        value = system.hamiltonian(t, x, p) if system.quadratic else system.pontryagin(t, x, u, p)
        if not multipliers:
            return value
        return value + sum(map(jax.numpy.dot, multipliers, system.constraint_values(t, x, u)))

    def add(k: Array, total: Array) -> Array:
        nodes = (action.times, path, costate, controls)
        inputs = jax.tree.map(lambda x: midpoints(x) + rule[0, k] * (x[1:] - x[:-1]), nodes)
        return total + rule[1, k] * action.each_step(hamiltonian, *inputs, multipliers)

    sums = jax.lax.fori_loop(0, count, add, 0 * action.active)
    last = None if controls is None else controls[-1]
    return action.dt[:, 0] * sums, action.terminal(path[-1], last)
