"""The paths of a field, for which the discretised system gives the walls, bounds and controls."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.build import observe, task_of
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import midpoints
from bridge_numerics.problem import Problem
from bridge_numerics.verification.arrays import middles, spread_rows
from bridge_numerics.verification.subject.space import UNDERACTUATED, Minimum, PathSpace

# A state is kept this fraction of its range from a bound, or rounding there would cost without
# limit.
_VACUUM = 1e-3
# The derivation is compared with the discretised system at so many nodes.
_COMPARED_NODES = 5
# They may differ by this fraction of their terms, as in the checks of a solve.
_AGREEMENT = 0.05


class DiscretisedPaths(PathSpace):
    """`task` is the problem as the solvers see it. It is `posed` but for a target's order."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.task = problem, task_of(problem)
        self.posed = self.task
        self.copies, self.costate_shape = len(self.task.initial), self.task.layout.shape
        is_round = problem.domain is not None and problem.domain.geometry.is_round
        volume = self.task.layout.volume
        self.volume = np.reshape(volume, self.costate_shape) if is_round else volume
        if problem.model.inputs or self.task.slack.any():
            self.why_no_costate = UNDERACTUATED

    @property
    def _system(self) -> System:
        return self.task.system

    def task_on(self, steps: int) -> Task:
        """The task on `steps` steps."""
        if self.mesh is None:
            return replace(self.task, steps=steps)
        return self.task.on(self.times(steps))

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        first, last = self.shown(np.stack([self.task.initial, self.task.ends[0]], axis=1))
        return first, last

    @property
    def pinned(self) -> np.ndarray:
        return np.broadcast_to(self.task.free[-1] == 0, self.task.initial.shape)

    def cost(self, path: np.ndarray) -> float:
        rates, (costate, running, end) = self._needed(path)
        running = running - np.sum(costate * rates, axis=-1) / 2
        return float(np.sum(running @ np.diff(self.times(len(path) - 1))) + end.sum())

    def terminal_slope(self, x: np.ndarray) -> np.ndarray:
        task = self.task
        slope = _terminal_slope(task.system, task.horizon, x, task.goal)
        return np.asarray(slope) / task.layout.volume

    def controls(self, path: np.ndarray, costate: np.ndarray, t: Any = None) -> list[np.ndarray]:
        if self.problem.model.inputs:
            return list(self._shown_controls(path, costate, t).values())
        p = self.flat(costate)
        controls, driven = 0 * p, np.asarray(self.task.system.driven) > 0
        controls[..., driven] = self.derived.control(self.times_of(path, t), self.packed(path), p)
        return [self.unflat(controls)]

    def forcing(self, path: np.ndarray, control: np.ndarray, t: Any = None) -> np.ndarray | None:
        vectors = self.task.layout.pack_controls(control, self.copies)
        if vectors is None:
            return None
        return self.unflat(self._rates(path, t, vectors.swapaxes(0, 1))[1])

    def uncontrolled(self, path: np.ndarray) -> np.ndarray:
        if not self.task.slack.any() or self.problem.smoothing is not None:
            return np.zeros(path.shape[1:], bool)
        control = np.random.default_rng(0).uniform(1, 2, np.shape(self.task.system.weights))
        return np.abs(self.unflat(self._rates(path, None, control)[1])).max(axis=0) == 0

    def admissible(self, path: np.ndarray) -> np.ndarray:
        return self.shown(self.task_on(len(path) - 1).admissible(self.packed(path), 1e-9))

    def misderivation(self, found: Minimum) -> float:
        """The discretised system's ∂H/∂p and −∂H/∂x come from automatic differentiation."""
        rows = spread_rows(found.steps, _COMPARED_NODES)
        t, path, costate = (middles(np.stack([x[rows], x[rows + 1]]))[0] for x in found[:3])
        x, p = self.packed(path), self.flat(costate)
        slope, rate = map(np.asarray, _flow(self.task.system, t, x, self.as_gradient(costate)))
        pairs = (
            (rate, self.derived.state(t, x, p), np.ptp(x, axis=1, keepdims=True)),
            (-slope / self.task.layout.volume, self.derived.costate(t, x, p), p),
        )
        gaps = [
            self._tested(own - derived) / (self._tested(own) + self._tested(size) / found.t[-1])
            for own, derived, size in pairs[: 1 if self.bounded else 2]
        ]
        return float(np.nan_to_num(gaps).max()) / (_AGREEMENT + self._scheme_allowance(path))

    def _tested(self, vectors: np.ndarray) -> np.ndarray:
        """The greatest size of `vectors` over the nodes, for each part that counts by itself."""
        return np.linalg.norm(vectors, axis=2).max(axis=1)

    def _scheme_allowance(self, path: np.ndarray) -> float:
        """How far two right discretisations in space may differ along `path`."""
        return 0.0

    def _shown_controls(
        self, path: np.ndarray, costate: np.ndarray, t: Any
    ) -> dict[str, np.ndarray]:
        t = self.times_of(path, t)
        task = replace(self.task.on(t), horizon=float(t[-1]))
        vectors = observe(task, self.packed(path), self.as_gradient(costate))[0]
        shown = task.layout.controls(vectors.swapaxes(0, 1))
        return {"control": shown["control"]} | shown

    def _needed(self, path: np.ndarray) -> tuple[np.ndarray, Any]:
        """The rates that the controls must add on each step, and what `_needed` finds for them."""
        task, (t, x, velocity) = self.task, self.steps_of(path)
        system, slack = task.system, task.slack
        drift = self._rates(self.shown(x), t)[0]
        rates, lifted = velocity - drift, x.copy()
        if self.bounded:
            slack, parts = slack + _VACUUM / task.metric, task.region.parts(lifted[0])
            margin = _VACUUM * np.ptp(parts, axis=(0, 2))
            limits = (task.region.lower + margin, task.region.upper - margin)
            parts[:] = parts.clip(*(limit[:, None] for limit in limits))
        nodes = (self.times(len(path) - 1), task.goal, self.packed(path))
        return rates, jax.tree.map(np.asarray, _needed(system, slack, *nodes, lifted, rates))

    def _rates(self, path: np.ndarray, t: Any, control: Any = 0.0) -> list[np.ndarray]:
        """The discretisation's b and Gu as vectors."""
        system, x = self.task.system, self.packed(path)
        u = 0 * x[..., :1] * system.weights + control
        return list(map(np.asarray, _rates(system, self.times_of(path, t), x, u)))


@compiled
@partial(jax.vmap, in_axes=(None, None, None, 0, 0, 0, 0))
def _needed(
    system: System, slack: Array, t: Array, goal: Array, x: Array, lifted: Array, rates: Array
) -> tuple[Array, ...]:
    """The costate that adds `rates` at the `lifted` states, V at the states `x`, and Ψ."""

    def step(t: Array, x: Array, lifted: Array, rate: Array) -> tuple[Array, Array]:
        costate = system.actuation(t, lifted).costate(rate, slack, 0 * slack)[0]
        return costate, system.running_cost(t, x)

    steps = jax.lax.map(lambda row: step(*row), (midpoints(t), midpoints(x), lifted, rates))
    return *steps, system.terminal_cost(t[-1], x[-1], goal)


@compiled
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def _terminal_slope(system: System, t: Array, x: Array, goal: Array) -> Array:
    return jax.grad(system.terminal_cost, 1)(t, x, goal)


@compiled
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def _flow(system: System, t: Array, x: Array, costate: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda node: system.flow(*node), (t, x, costate))


@compiled
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def _rates(system: System, t: Array, x: Array, u: Array) -> tuple[Array, ...]:
    """The discretisation's own b and Gu at each node."""

    def at(t: Array, x: Array, u: Array) -> tuple[Array, ...]:
        drift, actuation = system.dynamics(t, x)
        return drift, actuation.apply(u)

    return jax.lax.map(lambda node: at(*node), (t, x, u))
