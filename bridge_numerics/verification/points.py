"""The paths of a landscape, of bodies, or of smoothed particles."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.system import System, Task
from bridge_numerics.optimise.solver import Bridge, action_of, find_bridge, is_dense, polish
from bridge_numerics.problem import Problem, layouts
from bridge_numerics.verification.space import (
    Minimum,
    PathSpace,
    Variant,
    accumulated,
    middles,
    span_of,
)

# Work per step grows as the cube of a copy's unknowns: (fewest unknowns, first and most steps).
_STEPS = ((200, 16, 256), (12, 16, 512), (0, 128, 8192))
_MOST_VALUES, _LARGEST_PADDED = 4e6, 64
# Without Hessians a search that starts on a saddle would stay there, so it starts this far off.
_PERTURBATION = 0.02


class PointPaths(PathSpace):
    """`last` is the user's final state. It decides which body takes which row of a layout."""

    def __init__(self, problem: Problem, last: np.ndarray | None) -> None:
        self.problem, self.own = problem, task_of(problem)
        self.task, self.derived = self.own, DerivedEquations(problem, self.own.system)
        if last is not None and problem.end is not None and problem.end.form == "layout":
            self.task = self._aimed(
                layouts.assigned(last, problem.end.values, np.ones(len(last.T)))
            )
        copies, size = self.task.initial.shape
        work = size if problem.smoothing is None else max(size, 12)  # Kernels are costly too.
        first, most = next(steps for fewest, *steps in _STEPS if work >= fewest)
        self.first_steps = first if copies * size < 200 else 16
        self.most_steps = max(4 * self.first_steps, min(most, int(_MOST_VALUES / (copies * size))))
        if not self.task.system.driven.all():
            self.why_no_costate = (
                "some variables have no control, so a path does not reveal its costate"
            )

    def polish(self, start: np.ndarray) -> Minimum:
        task, paths = replace(self.task, steps=len(start) - 1), self.packed(start)
        share = np.linspace(0, 1, len(start))[:, None]
        paths = paths + (1 - share) * (task.initial[:, None] - paths[:, :1])
        if task.exact:
            paths = paths + share * (task.ends[0][:, None] - paths[:, -1:])
        if not is_dense(task):
            direction = np.random.default_rng(0).uniform(-1, 1, paths[:, :1].shape)
            arch = share * (1 - share) * 4 if task.exact else share
            paths = paths + _PERTURBATION * span_of(start) * arch * direction
        task = self._padded(task)
        idle = ((0, 0), (task.first, 0), (0, 0))
        return self._optimum(task, polish(task, np.pad(paths, idle, "edge")))

    def explore(self, steps: int) -> list[Minimum]:
        task = self._padded(replace(self.own, steps=steps))
        best = find_bridge(task, explore=True)
        return [self._optimum(task, bridge) for bridge in (best, *best.rivals)]

    def as_posed(self) -> PathSpace:
        posed = copy.copy(self)
        posed.task = self.own
        return posed

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        first, last = self.shown(np.stack([self.task.initial, self.task.ends[0]], axis=1))
        return first, last

    def cost(self, path: np.ndarray) -> float:
        action = action_of(replace(self.task, steps=len(path) - 1))
        return float(np.sum(_costs(action, self.packed(path))))

    def state_residual(self, path: np.ndarray, control: np.ndarray | None) -> np.ndarray | None:
        if control is None and not self.why_no_costate:
            return None
        system, t, paths = self.task.system, self._nodes(path), self.packed(path)
        rates = self.derived.drift(t, paths)
        if control is not None:
            rates += np.asarray(_forcings(system, t, paths, self._flat(control)))
        rates = rates.swapaxes(0, 1)
        residual = (paths - paths[:, :1]).swapaxes(0, 1) - accumulated(t, middles(rates))
        return residual * (1 - system.driven) if control is None else residual

    def controls(self, path: np.ndarray, costate: np.ndarray) -> list[np.ndarray]:
        p = self._flat(costate)
        controls, driven = 0 * p, np.asarray(self.task.system.driven) > 0
        controls[..., driven] = self.derived.control(self._nodes(path), self.packed(path), p)
        return [self._unpacked(controls)]

    def implied(self, path: np.ndarray, variant: Variant) -> tuple[np.ndarray, np.ndarray]:
        costate, task = self.equations(variant).costate_for(*self.steps_of(path)), self.task
        slope = _terminal(task.system, task.horizon, self.packed(path[-1:])[:, 0], task.goal)
        return self._unpacked(costate), task.unpack(np.asarray(slope))

    def acceleration(self, path: np.ndarray) -> np.ndarray:
        """What Hamilton's equations predict on each step, from the place and the velocity."""
        return self._unpacked(self.derived.acceleration(*self.steps_of(path)))

    def shown(self, paths: np.ndarray) -> np.ndarray:
        """The inverse of `packed`."""
        return self._unpacked(paths)

    def _padded(self, task: Task) -> Task:
        """Compiling takes longer than solving a small task, so three sizes share one program."""
        total = 4 * self.first_steps
        while total < task.steps:
            total *= 4
        return task.padded(total) if task.initial.size < _LARGEST_PADDED else task

    def _aimed(self, rows: np.ndarray) -> Task:
        task = self.own
        return replace(
            task, goal=rows.reshape(task.goal.shape), ends=(rows.reshape(task.initial.shape),)
        )

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), *self.task.initial.shape).swapaxes(0, 1)

    def _unpacked(self, vectors: Any) -> np.ndarray:
        return self.task.unpack(np.asarray(vectors).swapaxes(0, 1))

    def _nodes(self, path: np.ndarray) -> np.ndarray:
        return self.times(len(path) - 1)

    @property
    def positions(self) -> int:
        """How many of a body's changing variables are coordinates."""
        return len(self.problem.model.coordinates)

    def _optimum(self, task: Task, bridge: Bridge) -> Minimum:
        path, costate = bridge.path[:, task.first :], bridge.costate[:, task.first :]
        arrays = (self._nodes(path[0]), self.shown(path), self._unpacked(costate))
        return Minimum(*arrays, bridge.cost, bridge.failure, bridge.saddles, bridge.rugged)


@compiled
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def _forcings(system: System, t: Array, path: Array, controls: Array) -> Array:
    return jax.lax.map(lambda node: system.actuate(*node), (t, path, controls))


@compiled
def _costs(action: Any, paths: Array) -> Array:
    def cost(goal: Array, multipliers: Array, path: Array) -> Array:
        return action._replace(goal=goal, multipliers=multipliers).cost(path)

    return jax.vmap(cost)(action.goal, action.multipliers, paths)


@compiled
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def _terminal(system: System, t: Array, x: Array, goal: Array) -> Array:
    return jax.grad(system.terminal_cost, 1)(t, x, goal)
