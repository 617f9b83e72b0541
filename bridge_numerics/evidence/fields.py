"""A run of a field, on its grid or on smoothed particles.

The steps are replayed on the discretised system, since the error in space is estimated apart. The
derived equations are evaluated by other differences than the solver's. On a grid they are compared
in weak form, against the longest waves, and only where they hold as equalities.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from scipy import sparse

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.checks.fields import (
    CLEAR_OF_THE_FLOOR,
    TEST_FUNCTIONS,
    clear_of_vacuum,
    weak_norms,
)
from bridge_numerics.compiling import compiled, compiled_plainly
from bridge_numerics.discretise.build import observe
from bridge_numerics.discretise.grid.layer_search import cells_beside_layers, has_placed_drift
from bridge_numerics.discretise.grid.resolution import greatest_coarseness
from bridge_numerics.discretise.system import Basis, System
from bridge_numerics.discretise.task import Task
from bridge_numerics.evidence.dynamics import Dynamics, Points, Residual, Terms
from bridge_numerics.evidence.exponential import Modes, probed_modes
from bridge_numerics.evidence.findings import CONTROL_LAW, COSTATE_EQUATION
from bridge_numerics.evidence.hamiltonian import Hamiltonian
from bridge_numerics.evidence.replay import NO_COSTATE, Replay, sample_size
from bridge_numerics.problem import Problem
from bridge_numerics.problem.components import pooled_over
from bridge_numerics.runs import RunData
from bridge_theory.hamilton import depth
from bridge_theory.models import FieldModel

# Within this fraction of its mean distance from a bound, a field feels the bound's multiplier, and
# the costate equation is only an inequality.
_NEAR_A_BOUND = 0.1
# A control whose effect is under this fraction of the field's range and drift does nothing.
_NO_EFFECT = 1e-4
# A source of this fraction of the weakest response keeps a costate finite in a vacuum.
_VACUUM_SLACK = 1e-4
# However rough the path, its grid is allowed no more than this, or the checks could not fail.
MOST_ALLOWED = 0.08
# An implicit step's matrix may leave out a coupling over the whole box, but not the stiff one
# between cells this near, as in a fourth derivative.
_NEAR_CELLS = 2


class FieldDynamics(Dynamics):
    """`task` is the discretisation on the run's nodes, and `path` holds its state vectors.

    `control` holds the vectors of the control, unless they are to be read from the run.
    """

    def __init__(
        self, run: RunData, task: Task, path: np.ndarray, control: np.ndarray | None = None
    ) -> None:
        super().__init__(run)
        self.task, self.state = task, path
        self.costate = task.layout.volume * run.costate.reshape(path.shape)
        self.variables, self.work = task.space.variables, task.system.footprint(path.shape[1])
        self.derived = DerivedEquations(run.problem, task.system)
        self.batch = min(len(path) - 1, sample_size(self.work))
        if control is None:
            control = task.layout.vectors({"control": run.control, **run.details}, 1)
        if control is None:
            control = observe(task, path[None], self.costate[None])[0]
        self.control = control.reshape(len(path), -1)
        self.volume, cells = task.layout.volume, run.problem.start.values[0].size
        self.site_volumes = self.volume[:cells] if np.ndim(self.volume) else self.volume
        sizes = [1 if each.uniform else cells for each in run.problem.model.inputs]
        firsts = self.control.shape[1] - np.cumsum(sizes[::-1], dtype=int)[::-1]
        self.input_entries = firsts[:, None] + np.arange(cells) % np.array(sizes, int)[:, None]

    def terms(self, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> Terms:
        return Terms(*self._batched(_terms, t, x, u))

    def constraints(self, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> dict[str, np.ndarray]:
        """A derivative beside a stated wall needs the wall's condition, which the system has."""
        stated = self.problem.model.constraints
        if not (self.derived.symbolic.stated_axes and any(depth(each.expr) for each in stated)):
            return super().constraints(t, x, u)
        values = self._batched(_constraints, t, x, u)
        return {each.name: value for each, value in zip(stated, values, strict=True)}

    def _batched(self, function: Any, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> list[Any]:
        """The rows go in batches of one size, so that one compiled program serves every call."""
        size, found = self.batch, []
        for first in range(0, len(t), size):
            rows = np.minimum(np.arange(first, first + size), len(t) - 1)
            found.append(function(self.task.system, t[rows], x[rows], u[rows]))
        return [np.concatenate(parts)[: len(t)] for parts in zip(*found, strict=True)]

    def control_for(self, t: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return np.stack([_control_for(self.task.system, *row) for row in zip(t, x, p, strict=True)])

    def costate_for(self, t: np.ndarray, x: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        task, slack = self.task, self.task.slack
        if task.region.bounds:
            slack = slack + _VACUUM_SLACK / task.metric
        rows = zip(t, x, velocity, strict=True)
        return np.stack([_costate_for(task.system, slack, *row) for row in rows])

    def terminal_cost(self, x: np.ndarray) -> float:
        system, goal = self.task.system, self.task.goal[0]
        return float(_terminal_cost(system, self.times[-1], x, goal, self.control[-1]))

    def retimed(self, problem: Problem, times: np.ndarray) -> Self:
        other = super().retimed(problem, times)
        other.task = replace(self.task, system=self.task.system.at_horizon(times[-1]))
        return other

    def optimality(self, replay: Replay) -> dict[str, Residual]:
        at = self.midpoints(replay.sample.steps)
        force = self.volume * self.derived.costate(at.t, at.x, at.p / self.volume)
        return {COSTATE_EQUATION: self._adjoint(replay, at, force), CONTROL_LAW: self._law(replay)}

    def costate_check(self, replay: Replay, hamiltonian: Hamiltonian) -> tuple[Residual, Points]:
        at = self.midpoints(*replay.sample)
        rates = (self.costate[at.steps + 1] - self.costate[at.steps]).T / replay.durations[at.steps]
        return self._adjoint(replay, at, hamiltonian.nearest(hamiltonian.force, at, rates.T)), at

    def channel_check(self, replay: Replay, hamiltonian: Hamiltonian, at: Points) -> Residual:
        """The rate that the channels add in the middle of each step, beside the derived law's."""
        idle, exprs = 0 * at.u, self.derived.symbolic.with_inputs_free("state")
        idle[:, self.input_entries] = at.u[:, self.input_entries]
        passive = hamiltonian.derived(exprs, at._replace(p=0 * at.p))

        def effect(points: Points) -> np.ndarray:
            return self.as_state(hamiltonian.derived(exprs, points) - passive)

        own = self.terms(at.t, at.x, at.u).rate - self.terms(at.t, at.x, idle).rate
        return self._effects(replay, (at.t, at.x, at.u), idle, hamiltonian.nearest(effect, at, own))

    def _adjoint(self, replay: Replay, at: Points, force: np.ndarray) -> Residual:
        """ṗ = `force` in the middle of each step, where the midpoint rule meets it."""
        steps, change = at.steps, replay.durations[at.steps, None] * force
        unmet = self.costate[steps + 1] - self.costate[steps] - change
        nothing = NO_COSTATE * replay.cost_size / (len(self.variables) * replay.ranges)
        sizes = np.vstack([self.costate[steps], self.costate[-1:], nothing])
        return self._compared(replay, self._felt(unmet, at.x), change, sizes, at.x)

    def _law(self, replay: Replay) -> Residual:
        """The rate that the run's control adds at each step's start, beside the derived law's."""
        steps = replay.sample.steps
        t, x, u = replay.inputs(0.0)[0], self.state[steps], self.control[steps]
        driven = self.derived.state(t, x, self.costate[steps] / self.volume)
        return self._effects(replay, (t, x, u), 0 * u, driven - self.derived.drift(t, x))

    def _effects(
        self, replay: Replay, rows: tuple[np.ndarray, ...], idle: np.ndarray, derived: np.ndarray
    ) -> Residual:
        """What the control of the `rows` (t, x, u) adds to the `idle` rate, less `derived`."""
        (t, x, u), durations = rows, replay.durations[replay.sample.steps, None]
        passive = self.terms(t, x, idle).rate
        own = durations * (self.terms(t, x, u).rate - passive)
        nothing = _NO_EFFECT * (replay.ranges + np.sum(durations * np.abs(passive), axis=0))
        volumes = self.task.relative_volumes  # A costate holds these already, but a rate does not.
        unmet = volumes * (own - durations * derived)
        return self._compared(replay, unmet, volumes * own, volumes * nothing[None], x)

    def costate_norms(self, misses: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._tested(np.where(self._counted(x), misses, 0.0)) / self._tested(1 + 0 * x)

    def _compared(
        self, replay: Replay, unmet: np.ndarray, terms: np.ndarray, sizes: np.ndarray, x: np.ndarray
    ) -> Residual:
        """The drift that the `unmet` parts cause, over the `sizes` and the sum of the `terms`."""
        weights, counted = replay.sample.weights[:, None], self._counted(x)
        unmet, terms = (weights * np.where(counted, each, 0.0) for each in (unmet, terms))
        scale = self._tested(sizes).max(axis=0) + self._tested(terms).sum(axis=0)
        scale = pooled_over(self.task.space.owners, scale)
        drift = np.cumsum(unmet[np.argsort(replay.sample.steps)], axis=0)
        by_step = np.max(self._tested(unmet) / scale, axis=1)
        return Residual(float(np.max(self._tested(drift) / scale)), by_step, self.allowance())

    def _felt(self, unmet: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The part of a change of the costate at the states `x` that is to be judged."""
        return unmet

    @abstractmethod
    def _tested(self, values: np.ndarray) -> np.ndarray:
        """The size of each row of `values` in each variable."""

    @abstractmethod
    def _counted(self, x: np.ndarray) -> Any:
        """The entries of the states `x` at which the derived equations hold as equalities."""


class ParticleFieldDynamics(FieldDynamics):
    """The state holds the moving columns of each smoothed particle in turn."""

    def pattern(self) -> Any:
        return np.ones((len(self.variables),) * 2)

    def _tested(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(values**2 @ np.eye(self.variables.max() + 1)[self.variables])

    def _counted(self, x: np.ndarray) -> Any:
        return True


class GridDynamics(FieldDynamics):
    """The state holds each field's cells in turn."""

    # Whether the costate of a conserved field is known only up to a constant at each time.
    up_to_constants = False
    tested_points = 3

    @property
    def parts(self) -> np.ndarray:
        return self.variables

    def modes(self, t: float, x: np.ndarray, u: np.ndarray, unit: np.ndarray) -> Modes | None:
        def rate(state: np.ndarray) -> np.ndarray:
            return self.terms(np.array([t]), state[None], u[None]).rate[0]

        basis = self.task.system.basis
        forward, backward = (partial(_row_by_row, each, basis) for each in (_forward, _backward))
        return probed_modes(rate, x, unit, forward, backward)

    def norms(self, misses: np.ndarray) -> np.ndarray:
        """Each cell counts alike. Weighted by volume, a fault on the axis would not show."""
        return np.sqrt(np.mean(misses.reshape(len(misses), self.task.space.fields, -1) ** 2, 2))

    def pattern(self) -> Any:
        stencil = self.task.space.stencil
        assert stencil is not None
        rows, columns = replace(stencil, radius=stencil.radius or _NEAR_CELLS).entries()
        return sparse.coo_array((np.ones(len(rows)), (rows, columns)))

    def _law(self, replay: Replay) -> Residual:
        """Named inputs are also compared one by one, since that at a wall acts in no inner cell."""
        effect, count = super()._law(replay), len(self.problem.model.inputs)
        if not count:
            return effect
        steps, t = replay.sample.steps, replay.inputs(0.0)[0]
        x, density = self.state[steps], self.costate[steps] / self.task.layout.volume
        cells = x.shape[1] // self.task.space.fields
        law = self.derived.control(t, x, density).reshape(len(t), -1, cells)[:, -count:]
        uniform = np.array([each.uniform for each in self.problem.model.inputs])
        shown = self.task.layout.controls(self.control[steps, None])["control"]
        shown = shown.reshape(len(t), count, -1)
        weights = (replay.sample.weights * replay.durations[steps])[:, None]
        gaps = weights * np.abs(shown - law)[:, uniform, 0]
        sizes = np.sum(weights * np.abs(law)[:, uniform, 0], axis=0)
        by_step = np.max(gaps / np.where(sizes > 0, sizes, np.inf), axis=1, initial=0)
        return max(
            effect,
            effect._replace(value=float(by_step.sum()), by_step=by_step),
            key=lambda r: r.value,
        )

    def _felt(self, unmet: np.ndarray, x: np.ndarray) -> np.ndarray:
        if not self.up_to_constants:
            return unmet
        conserved = self.task.region.conserved[:, None]
        values, counted = (a.reshape(len(x), len(conserved), -1) for a in (unmet, self._counted(x)))
        volumes = self.task.region.volumes
        totals = np.sum(volumes * counted, axis=2, keepdims=True)
        means = np.sum(values, axis=2, where=counted, keepdims=True) / np.where(totals, totals, 1)
        return (values - conserved * volumes * means).reshape(x.shape)

    def _tested(self, values: np.ndarray) -> np.ndarray:
        """A wrong flux through a layer takes from one cell what it gives to the next.

        No long wave sees that, so the mean step between such cells counts too, as a wave would.
        """
        fields, beside = self._as_fields(values), self._beside_layers
        norms = weak_norms(fields)
        for axis in range(beside.ndim):
            across = np.delete(beside, 0, axis) & np.delete(beside, -1, axis)
            if across.any():
                steps = np.diff(fields, axis=2 + axis)[..., across]
                norms += np.sqrt(beside.size) * np.abs(steps).mean(axis=2) / 2
        return norms

    @cached_property
    def _beside_layers(self) -> np.ndarray:
        """Two right schemes for a drift that jumps differ in those cells, so then none counts."""
        assert isinstance(self.problem.model, FieldModel)
        beside = cells_beside_layers(self.problem)
        return beside & (beside.any() and not has_placed_drift(self.problem.model))

    def _counted(self, x: np.ndarray) -> np.ndarray:
        """The cells in which no wall, bound or floor on the weights changes the equations."""
        fields, floor = self._as_fields(x), float(self.run.details.get("weight_floor", 0.0))
        clear = np.ones(fields.shape, bool)
        if floor:
            clear &= clear_of_vacuum(fields[:, :1], CLEAR_OF_THE_FLOOR * floor)
        for gap in self.task.region.gaps(x):
            room = gap.reshape(fields[:, :1].shape)
            clear = clear & clear_of_vacuum(room, _NEAR_A_BOUND)
        return np.broadcast_to(clear, fields.shape).reshape(x.shape) & self.derived.inside

    def allowance(self) -> float:
        """Two schemes of second order differ by about sin²(kΔx/2) on the path's own waves.

        An averaged flux differs from the stated one by as much on the shortest test function.
        """
        fields = self._as_fields(self.state[:: max(1, len(self.state) // 8)])
        model = self.problem.model
        assert isinstance(model, FieldModel)
        allowance = min(MOST_ALLOWED, greatest_coarseness(model, model.fields, fields))
        if "flux_averaging" in self.run.details:
            allowance += (
                np.sin(
                    np.pi * (TEST_FUNCTIONS - 1) / (2 * max(TEST_FUNCTIONS, min(fields.shape[2:])))
                )
                ** 2
            )
        return float(allowance)

    def _as_fields(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), *self.problem.start.values.shape)


def rehearse_replay(task: Task) -> None:
    """Call the compiled programs that every replay of `task` needs, in a `rehearsal`."""
    system = task.system
    rows = min(task.steps, sample_size(system.footprint(task.initial.size)))
    t, x, u = (np.zeros((rows, *size)) for size in ((), task.goal[0].shape, system.weights.shape))
    _terms(system, t, x, u)
    _terminal_cost(system, t[0], x[0], x[0], u[0])


def _row_by_row(transform: Any, basis: Basis, rows: np.ndarray) -> np.ndarray:
    return np.stack([transform(basis, row) for row in rows])


@compiled_plainly
def _forward(basis: Basis, values: Array) -> Array:
    return basis.forward(values)


@compiled_plainly
def _backward(basis: Basis, amplitudes: Array) -> Array:
    return basis.backward(amplitudes)


@compiled_plainly
def _terms(system: System, t: Array, x: Array, u: Array) -> tuple[Array, Array, Array]:
    def at(row: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, x, u = row
        if not system.quadratic:
            return system.rate(t, x, u), system.control_cost(t, x, u), system.running_cost(t, x, u)
        drift, actuation = system.dynamics(t, x)
        return (
            drift + actuation.apply(u),
            actuation.cost(system.driven * u),
            system.running_cost(t, x),
        )

    return jax.lax.map(at, (t, x, u))


@compiled_plainly
def _constraints(system: System, t: Array, x: Array, u: Array) -> tuple[Array, ...]:
    return jax.lax.map(lambda row: system.constraint_values(*row), (t, x, u))


@compiled_plainly
def _control_for(system: System, t: Array, x: Array, p: Array) -> Array:
    return system.actuation(t, x).optimal(p)


@compiled
def _costate_for(system: System, slack: Array, t: Array, x: Array, velocity: Array) -> Array:
    drift, actuation = system.dynamics(t, x)
    return actuation.costate(velocity - drift, slack, 0 * slack)[0]


@compiled_plainly
def _terminal_cost(system: System, t: Array, x: Array, goal: Array, u: Array) -> Array:
    return system.terminal_cost(t, x, goal, u)
