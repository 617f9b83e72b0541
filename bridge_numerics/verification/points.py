"""The paths of a landscape, of bodies, or of smoothed particles."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.build import optimal_control, task_of
from bridge_numerics.discretise.system import System, Task
from bridge_numerics.lambdify import lambdify_law
from bridge_numerics.optimise.solver import Bridge, action_of, find_bridge, is_dense, polish
from bridge_numerics.problem import Problem, layouts
from bridge_numerics.verification.space import (
    Minimum,
    PathSpace,
    Terms,
    Variant,
    accumulated,
    middles,
    span_of,
)
from bridge_theory.derivation.laws import channel_hamiltonian

# Work per step grows as the cube of a copy's unknowns: (fewest unknowns, first and most steps).
_STEPS = ((200, 16, 256), (12, 16, 512), (0, 128, 8192))
_MOST_VALUES, _LARGEST_PADDED = 4e6, 64
# Without Hessians a search that starts on a saddle would stay there, so it starts this far off.
_PERTURBATION = 0.02


class PointPaths(PathSpace):
    """`last` is the user's final state. It decides which body takes which row of a layout."""

    def __init__(self, problem: Problem, last: np.ndarray | None) -> None:
        self.problem, self.own = problem, task_of(problem)
        self.task = self.own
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

    def drift(self, path: np.ndarray) -> np.ndarray:
        paths = self.packed(path)
        return self._unpacked(_velocities(self.task.system, self._nodes(path), paths, 0 * paths))

    def state_residual(self, path: np.ndarray, control: np.ndarray | None) -> np.ndarray | None:
        if control is None and not self.why_no_costate:
            return None
        system, t, paths = self.task.system, self._nodes(path), self.packed(path)
        controls = 0 * paths if control is None else self._flat(control)
        rates = np.asarray(_velocities(system, t, paths, controls)).swapaxes(0, 1)
        residual = (paths - paths[:, :1]).swapaxes(0, 1) - accumulated(t, middles(rates))
        return residual * (1 - system.driven) if control is None else residual

    def controls(self, path: np.ndarray, costate: np.ndarray) -> list[np.ndarray]:
        nodes = (self._nodes(path), self.packed(path), self._flat(costate))
        return [self._unpacked(_controls(self.task.system, *nodes))]

    def motion(self, path: np.ndarray, variant: Variant) -> Terms:
        terms = _terms(self._system(variant), self._nodes(path), self.task.goal, self.packed(path))
        *vectors, energies, terminal, _ = map(np.asarray, terms)
        p, force, adjoint, untransposed = map(self._unpacked, vectors)
        return Terms(p, force, adjoint, untransposed, energies.sum(0), self.task.unpack(terminal))

    def acceleration(self, path: np.ndarray) -> np.ndarray:
        """What Hamilton's equations predict on each step, from the place and the velocity."""
        terms = _terms(self.task.system, self._nodes(path), self.task.goal, self.packed(path))
        return self._unpacked(terms[-1])

    def effect(self, path: np.ndarray, costate: np.ndarray, variant: Variant) -> np.ndarray:
        nodes = (self._nodes(path), self.packed(path), self._flat(costate))
        return -self._unpacked(_forcings(self._system(variant), *nodes))

    def packed(self, path: np.ndarray) -> np.ndarray:
        """`path` as the solver holds it, (copies, nodes, d)."""
        return self._flat(path)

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

    def _system(self, variant: Variant) -> System:
        system = self.task.system
        width = self.task.unpack(self.task.initial).shape[-1]
        spatial = np.arange(system.weights.size) % width < self.positions
        weights = system.weights * np.where(spatial, variant.gamma_u, variant.gamma_v)
        changed = (weights, np.float64(variant.physics))
        return eqx.tree_at(lambda s: (s.weights, s.physics), system, changed)

    @property
    def positions(self) -> int:
        """How many of a body's changing variables are coordinates."""
        return len(self.problem.model.coordinates)

    def _optimum(self, task: Task, bridge: Bridge) -> Minimum:
        path, costate = bridge.path[:, task.first :], bridge.costate[:, task.first :]
        arrays = (self._nodes(path[0]), self.shown(path), self._unpacked(costate))
        return Minimum(*arrays, bridge.cost, bridge.failure, bridge.saddles, bridge.rugged)


def _over_nodes(function: Any) -> Any:
    """Map `function`(system, t, x, vector) over the nodes of each copy."""

    @compiled
    @partial(jax.vmap, in_axes=(None, None, 0, 0))
    def mapped(system: System, t: Array, path: Array, vectors: Array) -> Array:
        return jax.lax.map(lambda node: function(system, *node), (t, path, vectors))

    return mapped


def _forcing(system: System, t: Array, x: Array, costate: Array) -> Array:
    return system.actuate(t, x, optimal_control(system, t, x, costate))


_controls, _forcings = _over_nodes(optimal_control), _over_nodes(_forcing)
_velocities = _over_nodes(lambda system, t, x, u: system.drift(t, x) + system.actuate(t, x, u))


@compiled
def _costs(action: Any, paths: Array) -> Array:
    def cost(goal: Array, multipliers: Array, path: Array) -> Array:
        return action._replace(goal=goal, multipliers=multipliers).cost(path)

    return jax.vmap(cost)(action.goal, action.multipliers, paths)


@compiled
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def _terms(system: System, times: Array, goal: Array, path: Array) -> tuple[Array, ...]:
    law = lambdify_law(channel_hamiltonian())

    def hamiltonian(t: Array, x: Array, p: Array) -> Array:
        steering = law(0.0, 1.0, system.weights, system.weights * optimal_control(system, t, x, p))
        return p @ system.drift(t, x) + steering.sum() + system.running_cost(t, x)

    def velocity(t: Array, x: Array, p: Array) -> Array:
        return system.drift(t, x) + _forcing(system, t, x, p)

    def at(step: tuple[Array, Array, Array]) -> tuple[Array, ...]:
        t, x, v = step
        drift, back = jax.vjp(partial(system.drift, t), x)
        control, steered = jax.vjp(partial(system.steer, t, x), v - drift)
        p = -steered(system.weights * control)[0]
        energy, slope = jax.value_and_grad(hamiltonian, 1)(t, x, p)
        forward = jax.jvp(partial(system.drift, t), (x,), (p,))[1]
        acceleration = jax.jvp(velocity, (t, x, p), (jnp.ones_like(t), v, -slope))[1]
        return p, -slope, -back(p)[0], -forward, energy, acceleration

    rates = jnp.diff(path, axis=0) / (times[1] - times[0])
    *terms, acceleration = jax.lax.map(at, (middles(times), middles(path), rates))  # type: ignore[arg-type]
    return *terms, jax.grad(system.terminal_cost, 1)(times[-1], path[-1], goal), acceleration
