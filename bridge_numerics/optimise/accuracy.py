"""The error that the time steps leave in the cost, by a dual-weighted residual.

The true cost is the stationary value of I = ∫ (H − p·ẋ) dt + Ψ. Straight lines through the discrete
x and p therefore give it up to Δt⁴, while the discrete cost takes H in the middle of each step.
So a step's error is that of the midpoint rule for ∫ H dt along its chord.
"""

from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import Action, action_of, each_copy, midpoints
from bridge_numerics.optimise.local import Bridge

# Points of Gauss's rule: on each step at least, and in all if the model holds t itself.
_FEWEST_POINTS, _SAMPLES_OF_A_FORCING = 8, 1000
_gauss = cache(np.polynomial.legendre.leggauss)


def step_errors(bridge: Bridge, forced: bool) -> np.ndarray:
    """Each step's part of the cost less its limit as Δt → 0. A `forced` model is sampled finely."""
    count = max(_FEWEST_POINTS, forced * _SAMPLES_OF_A_FORCING // int(bridge.action.active.sum()))
    shares, weights = _gauss(count)
    rule = np.append(0, shares / 2), np.append(1, -weights / 2)
    action, path = bridge.action, bridge.path
    errors = _sums(action, path, bridge.costate, *rule)[0]
    if forced:
        # Forcing that the midpoints miss displaces the state by δ, and undoing that costs about
        # δᵀA⁻¹δ/2T even where p = 0. The part of H that is odd in a random p measures δ.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], path.shape[2])
        probe = np.broadcast_to(signs * np.sqrt(action.metric), path.shape)
        missed = np.subtract(*(_sums(action, path, side * probe, *rule)[0] for side in (1, -1))) / 2
        errors = errors - missed * missed.sum(axis=1, keepdims=True) / (2 * np.ptp(action.times))
    return errors.sum(axis=0)


def functional(task: Task, path: np.ndarray, costate: np.ndarray) -> np.ndarray:
    """The terms of I by the midpoint rule: one for each step, and a last for the two ends.

    That is corrected to first order where `path` misses the task's ends. The sum is stationary in
    x and p, so it gives the optimal cost of a task near that of `path`.
    """
    action = action_of(task)
    steps, terminal = _sums(action, path, costate, np.zeros(1), np.ones(1))
    pairing = (
        action.active[:, None] * (costate[:, 1:] + costate[:, :-1]) / 2 * np.diff(path, axis=1)
    )
    ends = costate[:, task.first] * (task.initial - path[:, task.first])
    ends -= costate[:, -1] * (1 - action.free[-1]) * (task.ends[0] - path[:, -1])
    return np.append(np.sum(steps - pairing.sum(axis=2), axis=0), terminal.sum() + ends.sum())


def cost_size(task: Task, bridge: Bridge, share: float = 1e-6) -> float:
    """The size of the cost. One near zero is measured by a `share` of the path's kinetic term."""
    kinetic = np.sum(task.metric * np.ptp(bridge.path, axis=1) ** 2) / (2 * task.horizon)
    return abs(bridge.cost) + share * float(kinetic) + 1e-12


def _sums(action: Action, path: Any, costate: Any, shares: Any, weights: Any) -> list[np.ndarray]:
    rule = np.zeros((len(path), 2, _SAMPLES_OF_A_FORCING // 2 + 1))
    rule[:, :, : len(shares)] = shares, weights
    counts = np.full(len(path), len(shares))
    return list(map(np.asarray, _chord_sums(action, path, costate, rule, counts)))


@compiled
@each_copy
def _chord_sums(action: Action, path: Array, costate: Array, rule: Array, count: Array) -> Any:
    """Δt times a weighted sum of H on each step, at shares of the step from its middle; and Ψ."""

    def add(k: Array, total: Array) -> Array:
        inputs = (
            midpoints(x) + rule[0, k] * (x[1:] - x[:-1]) for x in (action.times, path, costate)
        )
        return total + rule[1, k] * action.each_step(action.system.hamiltonian, *inputs)

    sums = jax.lax.fori_loop(0, count, add, 0 * action.active)
    return action.dt[:, 0] * sums, action.terminal(path[-1])
