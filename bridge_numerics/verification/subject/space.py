"""The paths of a problem: the solver's minima among them, and the derived equations along them."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.build import observe, task_of
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import midpoints
from bridge_numerics.optimise.local import Bridge, is_dense, polish
from bridge_numerics.optimise.solver import find_bridge
from bridge_numerics.problem import Problem, layouts
from bridge_numerics.verification.arrays import column, middles, span_of

# Work per step grows as the cube of a copy's unknowns: (fewest unknowns, first and most steps).
_STEPS = ((200, 16, 256), (12, 16, 512), (0, 128, 8192))
_MOST_VALUES, _LARGEST_PADDED = 4e6, 64
# A state is kept this share of its range from a bound, or rounding there would cost without limit.
_VACUUM = 1e-3


class Minimum(NamedTuple):
    """A local minimum, with time first. `failure` is empty if it converged.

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


class PathSpace:
    """The paths of one problem, as arrays (nodes, *shape) on any number of steps.

    `last` is the user's final state. It decides which body takes which row of a layout. The steps
    are even, unless they subdivide a `mesh`.
    """

    # The reference is not refined once its error is under this share of rtol.
    finest_share: float = 1e-3
    # Why a path does not determine its costate, if it does not.
    why_no_costate: str = ""
    # Whether the state has bounds, at which the costate equation is only an inequality.
    bounded: bool = False
    mesh: np.ndarray | None = None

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
        self.padding = 4 * self.first_steps
        self.most_steps = max(4 * self.first_steps, min(most, int(_MOST_VALUES / (copies * size))))
        if self.task.slack.any() or problem.model.inputs:
            self.why_no_costate = (
                "the controls cannot set every rate, so a path does not reveal its costate"
            )

    def subdivide(self, mesh: np.ndarray | None) -> None:
        """Let all later steps subdivide these."""
        if mesh is not None:
            self.mesh, self.first_steps = mesh, len(mesh) - 1
            self.most_steps = max(self.most_steps, 4 * self.first_steps)

    def polish(self, start: np.ndarray, costate: np.ndarray | None = None) -> Minimum:
        """The local minimum reached from `start`, once its ends are put right.

        Where a path does not fix its control, the `costate` of a nearby minimum speeds the search.
        """
        task, paths = self._on(self.task, len(start) - 1), self.packed(start)
        share = np.linspace(0, 1, len(start))[:, None]
        paths = paths + (1 - share) * (task.initial[:, None] - paths[:, :1])
        paths = paths + share * self.pinned[:, None] * (task.ends[0][:, None] - paths[:, -1:])
        task = self._padded(task)
        idle = ((0, 0), (task.first, 0), (0, 0))
        known = None
        if costate is not None and self.why_no_costate:
            known = np.pad(task.layout.volume * self.flat(costate), idle, "edge")
        return self._optimum(task, polish(task, np.pad(paths, idle, "edge"), costate=known))

    def explore(self, steps: int) -> list[Minimum]:
        """The minima found from the solver's own starts."""
        task = self._padded(self._on(self.own, steps))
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

    @property
    def pinned(self) -> np.ndarray:
        """Which entries of the final vectors, (copies, d), the problem fixes."""
        return np.broadcast_to(self.task.free[-1] == 0, self.task.initial.shape)

    @property
    def fixed_end(self) -> np.ndarray:
        """The same, for the last row of a path."""
        problem = self.problem
        return np.asarray(
            problem.exact_target & (True if problem.smoothing else problem.constrained)
        )

    def cost(self, path: np.ndarray) -> float:
        """The running plus the terminal cost."""
        rates, (costate, running, end) = self._needed(path)
        running = running - np.sum(costate * rates, axis=-1) / 2
        return float(np.sum(running @ np.diff(self.times(len(path) - 1))) + end.sum())

    def terminal_slope(self, x: np.ndarray) -> np.ndarray:
        """∇Ψ at the vectors `x`, in the units of a costate."""
        task = self.task
        return (
            np.asarray(_terminal_slope(task.system, task.horizon, x, task.goal))
            / task.layout.volume
        )

    def forcing(self, path: np.ndarray, control: np.ndarray) -> np.ndarray | None:
        """Gu at each node, for an array shaped as a run's `control`, unless that is only a part."""
        vectors = self.task.layout.pack_controls(control, len(self.task.initial))
        if vectors is None:
            return None
        return self._unpacked(self._rates(path, control=vectors.swapaxes(0, 1))[1])

    def control_bounds(self) -> np.ndarray | None:
        """The least and the greatest value of a run's `control`, if any input is bounded."""
        if (bounds := self.task.system.bounds) is None:
            return None
        vectors = np.repeat(np.array(bounds)[:, None], len(self.task.initial), axis=1)
        return self.task.layout.controls(vectors)["control"]

    def uncontrolled(self, path: np.ndarray) -> np.ndarray:
        """Which variables no control moves anywhere along `path`."""
        if not self.task.slack.any() or self.problem.smoothing is not None:
            return np.zeros(path.shape[1:], bool)
        control = np.random.default_rng(0).uniform(1, 2, np.shape(self.task.system.weights))
        return np.abs(self._unpacked(self._rates(path, control=control)[1])).max(axis=0) == 0

    def controls(self, path: np.ndarray, costate: np.ndarray) -> list[np.ndarray]:
        """The optimal control at each node, in each form that a file may hold. A run's is first."""
        if self.problem.model.inputs:
            return list(self._shown_controls(path, costate).values())
        p = self.flat(costate)
        controls, driven = 0 * p, np.asarray(self.task.system.driven) > 0
        controls[..., driven] = self.derived.control(
            self.times(len(path) - 1), self.packed(path), p
        )
        return [self._unpacked(controls)]

    def _shown_controls(self, path: np.ndarray, costate: np.ndarray) -> dict[str, np.ndarray]:
        task = self.task.on(self.times(len(path) - 1))
        vectors = observe(task, self.packed(path), task.layout.volume * self.flat(costate))[0]
        shown = task.layout.controls(vectors.swapaxes(0, 1))
        return {"control": shown["control"]} | shown

    def implied(self, path: np.ndarray) -> np.ndarray:
        """The costate that gives `path` its velocity on each step."""
        return self._unpacked(self.derived.costate_for(*self.steps_of(path)))

    def acceleration(self, path: np.ndarray) -> np.ndarray:
        """What Hamilton's equations predict on each step, from the place and the velocity."""
        return self._unpacked(self.derived.acceleration(*self.steps_of(path)))

    def shown(self, paths: np.ndarray) -> np.ndarray:
        """The inverse of `packed`."""
        return self._unpacked(paths)

    def _on(self, task: Task, steps: int) -> Task:
        return replace(task, steps=steps) if self.mesh is None else task.on(self.times(steps))

    def _padded(self, task: Task) -> Task:
        """Compiling takes longer than solving a small task, so three sizes share one program."""
        total = self.padding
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

    def flat(self, values: np.ndarray) -> np.ndarray:
        """Rates or costates, (nodes, *shape), as vectors (copies, nodes, d)."""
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
        return Minimum(*arrays, bridge.cost, bridge.failure, bridge.saddles, bridge.nonconvex)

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

    def _rates(self, path: np.ndarray, t: Any = None, control: Any = 0.0) -> list[np.ndarray]:
        """The discretisation's b and Gu as vectors, at the times `t` or else on the nodes."""
        system, x = self.task.system, self.packed(path)
        t, u = self.times(len(path) - 1) if t is None else t, 0 * x[..., :1] * system.weights
        return list(map(np.asarray, _rates(system, t, x, u + control)))

    def packed(self, path: np.ndarray) -> np.ndarray:
        """`path` as the solver holds it, (copies, nodes, d)."""
        return self.flat(path)

    def steps_of(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The time, the state vector and its velocity in the middle of each step."""
        t, x = self.times(len(path) - 1), self.packed(path)
        return middles(t), (x[:, 1:] + x[:, :-1]) / 2, np.diff(x, axis=1) / np.diff(t)[:, None]

    def drift(self, path: np.ndarray) -> np.ndarray:
        """The passive velocity at each node."""
        return self._unpacked(self.derived.drift(self.times(len(path) - 1), self.packed(path)))

    def costate_defect(self, path: np.ndarray) -> np.ndarray:
        """The implied costate's change across each inner node, beyond what its equation gives."""
        (t, x, _), costate = self.steps_of(path), self.implied(path)
        force = self._unpacked(self.derived.costate(t, x, self.flat(costate)))
        return np.diff(costate, axis=0) - column(np.diff(t), force) * middles(force)

    def hamiltonian(self, path: np.ndarray) -> np.ndarray:
        """H on each step, with the implied costate."""
        t, x, _ = self.steps_of(path)
        return self.derived.hamiltonian(t, x, self.flat(self.implied(path))).sum(axis=0)

    def effect(self, path: np.ndarray, costate: np.ndarray) -> np.ndarray:
        """GGᵀp/γ: a costate in the units of a velocity, with one row for each row of `path`."""
        t, x, p = self.times(len(path) - 1), self.packed(path), self.flat(costate)
        return self._unpacked(self.derived.drift(t, x) - self.derived.state(t, x, p))

    def disagreement(self, found: Minimum) -> float:
        """How far a discrete optimum is from obeying the derived equations, over its span."""
        vectors = (self.packed(found.path), self.flat(found.costate))
        shifts = self.derived.residuals(found.t, *vectors)
        return max(shifts[: 1 if self.bounded else 2]) / span_of(found.path)

    def admissible(self, path: np.ndarray) -> np.ndarray:
        """The nearest path that a control can follow."""
        task = self._on(self.task, len(path) - 1)
        return self.shown(task.admissible(self.packed(path), 1e-9))

    def observed(self, path: np.ndarray) -> np.ndarray:
        """`path` in the form that the user gave."""
        return path

    def visible(self, role: str, t: np.ndarray, path: np.ndarray) -> Callable[[Any], np.ndarray]:
        """A map that drops any part of a control or a costate along `path` that has no effect."""
        return np.asarray

    def times(self, steps: int) -> np.ndarray:
        """The nodes."""
        mesh = np.array([0, self.problem.horizon]) if self.mesh is None else self.mesh
        return np.interp(np.linspace(0, len(mesh) - 1, steps + 1), np.arange(len(mesh)), mesh)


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
def _rates(system: System, t: Array, x: Array, u: Array) -> tuple[Array, ...]:
    """The discretisation's own b and Gu at each node."""

    def at(t: Array, x: Array, u: Array) -> tuple[Array, ...]:
        drift, actuation = system.dynamics(t, x)
        return drift, actuation.apply(u)

    return jax.lax.map(lambda node: at(*node), (t, x, u))
