"""The paths of a problem: the solver's minima among them, and the derived equations along them."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import midpoints
from bridge_numerics.optimise.local import Bridge, is_dense, polish
from bridge_numerics.optimise.solver import find_bridge
from bridge_numerics.problem import Problem, layouts
from bridge_numerics.verification.arrays import accumulated, joined, largest, middles, span_of

# Work per step grows as the cube of a copy's unknowns: (fewest unknowns, first and most steps).
_STEPS = ((200, 16, 256), (12, 16, 512), (0, 128, 8192))
_MOST_VALUES, _LARGEST_PADDED = 4e6, 64
# A state is kept this share of its range from a bound, or rounding there would cost without limit.
_VACUUM = 1e-3


class Minimum(NamedTuple):
    """A local minimum on even steps, with time first. `failure` is empty if it converged.

    `saddles` counts those left on the way. `nonconvex` says that negative curvature was met.
    """

    t: np.ndarray
    path: np.ndarray
    costate: np.ndarray
    cost: float
    failure: str = ""
    saddles: int = 0
    nonconvex: bool = False

    @property
    def steps(self) -> int:
        """The number of steps."""
        return len(self.t) - 1


class Variant(NamedTuple):
    """Factors on the passive physics and on the two weights."""

    physics: float = 1.0
    gamma_u: float = 1.0
    gamma_v: float = 1.0


RIGHT = Variant()


class Terms(NamedTuple):
    """What a path implies on each of its steps, (steps, ...).

    `costate` is the one that gives the path its velocity, and `force` = −∂H/∂x is what its rate
    should be. `adjoint` = −Jᵀp is the part of that due to the physics, and `untransposed` is −Jp.
    `terminal` is ∇Ψ at the end.
    """

    costate: np.ndarray
    force: np.ndarray
    adjoint: np.ndarray
    untransposed: np.ndarray
    hamiltonian: np.ndarray
    terminal: np.ndarray


class PathSpace:
    """The paths of one problem, as arrays (nodes, *shape) on any even steps.

    `last` is the user's final state. It decides which body takes which row of a layout.
    """

    # The reference is not refined once its error is under this share of rtol.
    finest_share: float = 1e-3
    # Why a path does not determine its costate, if it does not.
    why_no_costate: str = ""
    # Whether the state has bounds, at which the costate equation is only an inequality.
    bounded: bool = False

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
        if self.task.slack.any():
            self.why_no_costate = (
                "the controls cannot set every rate, so a path does not reveal its costate"
            )

    def polish(self, start: np.ndarray) -> Minimum:
        """The local minimum reached from `start`, once its ends are put right."""
        task, paths = replace(self.task, steps=len(start) - 1), self.packed(start)
        share = np.linspace(0, 1, len(start))[:, None]
        paths = paths + (1 - share) * (task.initial[:, None] - paths[:, :1])
        if task.exact:
            paths = paths + share * (task.ends[0][:, None] - paths[:, -1:])
        task = self._padded(task)
        idle = ((0, 0), (task.first, 0), (0, 0))
        return self._optimum(task, polish(task, np.pad(paths, idle, "edge")))

    def explore(self, steps: int) -> list[Minimum]:
        """The minima found from the solver's own starts."""
        task = self._padded(replace(self.own, steps=steps))
        best = find_bridge(task, explore=True)
        return [self._optimum(task, bridge) for bridge in (best, *best.rivals)]

    def as_posed(self) -> "PathSpace":
        """The space in which `explore` searches, before the user's end reordered any target."""
        posed = copy.copy(self)
        posed.task = self.own
        return posed

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The initial state, and the target or a guess at the end."""
        first, last = self.shown(np.stack([self.task.initial, self.task.ends[0]], axis=1))
        return first, last

    def cost(self, path: np.ndarray) -> float:
        """The running plus the terminal cost."""
        rates, (costate, running, end, _) = self._needed(path, RIGHT)
        running = running.sum() - np.sum(costate * rates) / 2
        return float(self.problem.horizon / (len(path) - 1) * running + end.sum())

    def state_residual(self, path: np.ndarray, control: np.ndarray | None) -> np.ndarray | None:
        """x − x(0) − ∫(b + Gu), or with no `control` its part where G vanishes. None if unknown."""
        system, x = self.task.system, self.packed(path)
        if control is None and np.all(system.driven):
            return None
        rates = self._flat(self.drift(path))
        if control is not None:
            rates = rates + self._rates(path, control=self._flat(control))[1]
        gained = accumulated(self.times(len(path) - 1), middles(rates.swapaxes(0, 1)))
        residual = self._unpacked(x - x[:, :1] - gained.swapaxes(0, 1))
        return residual * (1 - self._unpacked(0 * x + system.driven) * (control is None))

    def controls(self, path: np.ndarray, costate: np.ndarray) -> list[np.ndarray]:
        """The optimal control at each node, in each form that a file's `control` may have."""
        p = self._flat(costate)
        controls, driven = 0 * p, np.asarray(self.task.system.driven) > 0
        controls[..., driven] = self.derived.control(
            self.times(len(path) - 1), self.packed(path), p
        )
        return [self._unpacked(controls)]

    def implied(self, path: np.ndarray, variant: Variant) -> tuple[np.ndarray, np.ndarray]:
        """The costate that gives `path` its velocity on each step, and ∇Ψ at its end."""
        costate = self.equations(variant).costate_for(*self.steps_of(path))
        return self._unpacked(costate), self.task.unpack(self._needed(path, RIGHT)[1][3])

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
        return (
            task.padded(total) if task.initial.size < _LARGEST_PADDED and is_dense(task) else task
        )

    def _aimed(self, rows: np.ndarray) -> Task:
        task = self.own
        return replace(
            task, goal=rows.reshape(task.goal.shape), ends=(rows.reshape(task.initial.shape),)
        )

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), *self.task.initial.shape).swapaxes(0, 1)

    def _unpacked(self, vectors: Any) -> np.ndarray:
        return self.task.unpack(np.asarray(vectors).swapaxes(0, 1))

    @property
    def positions(self) -> int:
        """How many of a body's changing variables are coordinates."""
        return len(self.problem.model.coordinates)

    def _optimum(self, task: Task, bridge: Bridge) -> Minimum:
        path, costate = bridge.path[:, task.first :], bridge.costate[:, task.first :]
        arrays = (
            self.times(task.steps - task.first),
            self.shown(path),
            self._unpacked(costate) / task.layout.volume,
        )
        return Minimum(*arrays, bridge.cost, bridge.failure, bridge.saddles, bridge.rugged)

    def _needed(self, path: np.ndarray, variant: Variant) -> tuple[np.ndarray, Any]:
        """The rates that the controls must add on each step, and what `_needed` finds for them."""
        task, (t, x, velocity) = self.task, self.steps_of(path)
        system, slack = task.system, task.slack
        if variant[1:] != RIGHT[1:]:
            system = task_of(self.equations(variant).problem).system
        drift = self._rates(self.shown(x), t)[0]
        rates, lifted = velocity - variant.physics * drift, x.copy()
        if self.bounded:
            slack, parts = slack + _VACUUM / task.metric, task.region.parts(lifted[0])
            margin = _VACUUM * np.ptp(parts, axis=(0, 2))
            limits = (task.region.lower + margin, task.region.upper - margin)
            parts[:] = parts.clip(*(limit[:, None] for limit in limits))
        nodes = (self.times(len(path) - 1), task.goal, self.packed(path))
        return rates, jax.tree.map(np.asarray, _needed(system, slack, *nodes, lifted, rates))

    def _rates(self, path: np.ndarray, t: Any = None, control: Any = 0.0) -> list[np.ndarray]:
        """The discretisation's b and Gu as vectors, at the times `t` or else on even nodes."""
        system, x = self.task.system, self.packed(path)
        t, u = self.times(len(path) - 1) if t is None else t, 0 * x[..., :1] * system.weights
        return list(map(np.asarray, _rates(system, t, x, u + control)))

    def packed(self, path: np.ndarray) -> np.ndarray:
        """`path` as the solver holds it, (copies, nodes, d)."""
        return self._flat(path)

    def equations(self, variant: Variant) -> DerivedEquations:
        """The derived equations, with other physics or weights."""
        own = self.problem
        u, v = own.gamma_u * variant.gamma_u, own.gamma_v * variant.gamma_v
        problem = replace(own, gamma_u=u, gamma_v=v)
        return replace(self.derived, problem=problem, physics=variant.physics)

    def steps_of(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The time, the state vector and its velocity in the middle of each step."""
        t, x = self.times(len(path) - 1), self.packed(path)
        return middles(t), (x[:, 1:] + x[:, :-1]) / 2, np.diff(x, axis=1) / t[1]

    def drift(self, path: np.ndarray) -> np.ndarray:
        """The passive velocity at each node."""
        return self._unpacked(self.derived.drift(self.times(len(path) - 1), self.packed(path)))

    def motion(self, path: np.ndarray, variant: Variant) -> Terms:
        """The terms of the derived equations along `path`."""
        derived, (t, x, _) = self.equations(variant), self.steps_of(path)
        costate, terminal = self.implied(path, variant)
        p = self._flat(costate)
        force, h = derived.costate(t, x, p), 1e-5 * span_of(path) / (largest(p) or 1)
        adjoint = (force - derived.costate(t, x, -p)) / 2
        untransposed = (derived.drift(t, x - h * p) - derived.drift(t, x + h * p)) / (2 * h)
        force, adjoint, untransposed = map(self._unpacked, (force, adjoint, untransposed))
        energy = derived.hamiltonian(t, x, p).sum(axis=0)
        return Terms(costate, force, adjoint, untransposed, energy, terminal)

    def effect(self, path: np.ndarray, costate: np.ndarray, variant: Variant) -> np.ndarray:
        """GGᵀp/γ: a costate in the units of a velocity, with one row for each row of `path`."""
        t, x, p = self.times(len(path) - 1), self.packed(path), self._flat(costate)
        derived = self.equations(variant)
        return self._unpacked(derived.state(t, x, 0.0) - derived.state(t, x, p))

    def disagreement(self, found: Minimum) -> float:
        """How far a discrete optimum is from obeying the derived equations, over its span."""
        vectors = (self.packed(found.path), self._flat(found.costate))
        shifts = self.derived.residuals(found.t, *vectors)
        return max(shifts[: 1 if self.bounded else 2]) / span_of(found.path)

    def admissible(self, path: np.ndarray) -> np.ndarray:
        """The nearest path that a control can follow."""
        task = replace(self.task, steps=len(path) - 1)
        return self.shown(task.admissible(self.packed(path), 1e-9))

    def observed(self, path: np.ndarray) -> np.ndarray:
        """`path` in the form that the user gave."""
        return path

    def visible(self, name: str, path: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A control or a costate along `path`, without any part that has no consequence."""
        return values

    def refined(self, found: Minimum) -> np.ndarray:
        """A start for the same minimum on halved steps."""
        return joined(found.t, found.path, self.times(2 * found.steps))

    def times(self, steps: int) -> np.ndarray:
        """The even nodes."""
        return np.linspace(0, self.problem.horizon, steps + 1)


@compiled
@partial(jax.vmap, in_axes=(None, None, None, 0, 0, 0, 0))
def _needed(
    system: System, slack: Array, t: Array, goal: Array, x: Array, lifted: Array, rates: Array
) -> tuple[Array, ...]:
    """The costate that adds `rates` at the `lifted` states, V at the states `x`, then Ψ and ∇Ψ."""

    def step(t: Array, x: Array, lifted: Array, rate: Array) -> tuple[Array, Array]:
        costate = system.actuation(t, lifted).costate(rate, slack, 0 * slack)[0]
        return costate, system.running_cost(t, x)

    steps = jax.lax.map(lambda row: step(*row), (midpoints(t), midpoints(x), lifted, rates))
    return *steps, *jax.value_and_grad(system.terminal_cost, 1)(t[-1], x[-1], goal)


@compiled
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def _rates(system: System, t: Array, x: Array, u: Array) -> tuple[Array, ...]:
    """The discretisation's own b and Gu at each node."""

    def at(t: Array, x: Array, u: Array) -> tuple[Array, ...]:
        drift, actuation = system.dynamics(t, x)
        return drift, actuation.apply(u)

    return jax.lax.map(lambda node: at(*node), (t, x, u))
