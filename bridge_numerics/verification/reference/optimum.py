"""The reference of a general problem, which is a run of `solve`.

Its control need not follow from its costate, so it is kept too. Any of its arrays may have a corner
or a jump, so they are joined by straight lines.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bridge_numerics.evidence.bodies import BodyDynamics
from bridge_numerics.evidence.dynamics import Dynamics
from bridge_numerics.evidence.equations import dynamics_at_rest
from bridge_numerics.io.names import COSTATE
from bridge_numerics.runs import RunData
from bridge_numerics.runs.multipliers import accumulated_multipliers
from bridge_numerics.verification.arrays import bends, joined, middles, spread_rows
from bridge_numerics.verification.reference.gauge import Moves, gauge_of
from bridge_numerics.verification.reference.reference import Reference
from bridge_numerics.verification.subject.channels import channels_of
from bridge_numerics.verification.subject.space import Minimum
from bridge_numerics.verification.subject.subject import Subject

# The nodes are drawn towards even steps by this fraction, so that no step is as short as a jump.
_EVENING = 1e-5
# A control's natural size is sought among these, which are a factor of three apart.
_SIZES = np.logspace(-18, 18, 73)
# A variable's motion is no mere noise if it is worth this fraction of the cost's size.
_NOTABLE = 1e-3
# A control is tried at so many times.
_TRIED_TIMES = 5
# A slope is a difference over this fraction of a range.
_NUDGE = 1e-4
_CONTROLS = ("flux_control", "reaction_control", "direct_control")


class Solved:
    """`run` with the equations of its problem. States, controls and costates are flat vectors."""

    def __init__(self, run: RunData) -> None:
        self.run, self.t, self.state = run, run.t, run.state.reshape(len(run.t), -1)
        self.dynamics = _dynamics_of(run)
        self.control, self.costate = self.dynamics.control, self.dynamics.costate
        self.channels, self.bounds = channels_of(self.dynamics), self.dynamics.control_bounds

    def effect(self, marked: Any = True) -> tuple[np.ndarray, np.ndarray]:
        """What the `marked` entries of the control add to ẋ and to the cost's rate on each step."""
        t, x, u = map(middles, (self.t, self.state, self.control))
        idle = np.where(marked, np.clip(0.0, *self.bounds), u)
        own, without = self.dynamics.terms(t, x, u), self.dynamics.terms(t, x, idle)
        cost = own.effort + own.running - without.effort - without.running
        return np.nan_to_num(own.rate - without.rate), np.nan_to_num(cost, posinf=0, neginf=0)

    def work(self, marked: Any = True) -> float:
        """The mean of what those entries cost and gain. No constant in the cost changes it."""
        rate, cost = self.effect(marked)
        gain = np.abs(middles(self.costate) * rate).sum(axis=1)
        return float(np.diff(self.t) @ (gain + np.abs(cost)) / 2)

    @cached_property
    def cost_size(self) -> float:
        """The work of the whole control, or if it does none, the range of the running cost."""
        running = self.dynamics.terms(*map(middles, (self.t, self.state, self.control))).running
        return self.work() or float(self.t[-1] * np.ptp(running)) or abs(self.run.cost) or 1.0

    @cached_property
    def sizes(self) -> np.ndarray:
        """The size at which each control costs as much as the optimum's, or moves it as far."""
        ranges = self.dynamics.largest(np.ptp(self.state, axis=0))
        worth = np.bincount(self.dynamics.variables, ranges * np.abs(self.costate).max(axis=0))
        moving = worth[self.dynamics.variables] > _NOTABLE * self.cost_size
        found = np.zeros(self.control.shape[1])
        for mask in self.channels.masks:
            low, high = 0, len(_SIZES) - 1
            while low < high:
                middle = (low + high) // 2
                motion, cost = self._probed(mask * _SIZES[middle])
                is_small = cost < self.cost_size and not (moving & (motion > ranges)).any()
                low, high = (middle + 1, high) if is_small else (low, middle)
            found[mask] = _SIZES[low] if low < len(_SIZES) - 1 else np.inf
        found = np.minimum(found, np.ptp(self.bounds, axis=0))
        return np.where(np.isfinite(found), found, self.channels.largest(self.control)) + _SIZES[0]

    @cached_property
    def moves(self) -> tuple[np.ndarray, np.ndarray]:
        """How far the control would move each entry by itself, and how far anything could."""
        pushes = self.t[-1] * np.abs(self.effect()[0]).max(axis=0)
        rows = spread_rows(len(self.t), _TRIED_TIMES)
        t, x, u = self.t[rows], self.state[rows], self.control[rows]
        reach = self._probed(self.sizes)[0]
        shift = self.dynamics.largest(np.maximum(np.ptp(self.state, axis=0), reach))
        dragged = self.dynamics.terms(t, x + shift, u).rate - self.dynamics.terms(t, x, u).rate
        dragged = self.t[-1] * np.nan_to_num(np.abs(dragged), posinf=0).min(axis=0)
        reach = np.where(reach > 0, reach, dragged)
        if self.run.problem.infinite_horizon:
            # This horizon is arbitrary. Against a decay at the rate λ, an effort counts for 1/2λ.
            reach = reach / np.sqrt(np.maximum(1, 2 * self.t[-1] * self._decay(t, x, u, reach)))
        return pushes, reach

    def _decay(self, t: np.ndarray, x: np.ndarray, u: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The mean rate at which a small shift of each variable decays, at these rows."""
        dynamics, found = self.dynamics, np.zeros(len(sizes))
        nudges, base = _NUDGE * dynamics.largest(sizes), dynamics.terms(t, x, u).rate
        for own in (dynamics.variables == k for k in np.unique(dynamics.variables)):
            change = base - dynamics.terms(t, x + own * nudges, u).rate
            found[own] = np.mean(change[:, own] / nudges[own])
        return np.nan_to_num(found, posinf=0)

    @cached_property
    def impulses(self) -> np.ndarray:
        """∫ |∂c/∂x| dη up to each node: how far the path constraints have moved each costate."""
        dynamics, found = self.dynamics, np.zeros(self.state.shape)
        t, x, u = map(middles, (self.t, self.state, self.control))
        nudges = _NUDGE * dynamics.largest(np.ptp(x, axis=0) + _NUDGE * np.abs(x).max(axis=0))
        domain = dynamics.problem.domain if dynamics.problem.on_grid else None
        for name, measure in accumulated_multipliers(self.run).items():
            masses = np.abs(np.diff(measure, axis=0)).reshape(len(t), -1)
            for own in (dynamics.variables == k for k in np.unique(dynamics.variables)):
                after, before = (dynamics.constraints(t, x + s * own * nudges, u) for s in (1, 0))
                slopes = np.nan_to_num(np.abs(after[name] - before[name]) / nudges[own])
                whole = domain.volumes.sum() if domain else own.sum()
                sites = 1.0 if masses.shape[1] > 1 else whole
                found[1:, own] += np.cumsum(masses * slopes, axis=0) / sites
        return found

    def _probed(self, change: np.ndarray) -> tuple[np.ndarray, float]:
        """The motion and the cost that this `change` of the control, up or down, brings in all."""
        rows = np.tile(spread_rows(len(self.t), _TRIED_TIMES), 2)
        t, x, u = self.t[rows], self.state[rows], self.control[rows]
        signs = np.repeat([1, -1], len(rows) // 2)[:, None]
        own = self.dynamics.terms(t, x, u)
        other = self.dynamics.terms(t, x, np.clip(u + signs * change, *self.bounds))
        cost = np.abs(other.effort + other.running - own.effort - own.running)
        motion = np.nan_to_num(np.abs(other.rate - own.rate)).max(axis=0)
        return t[-1] * motion, float(t[-1] * np.nan_to_num(cost, nan=np.inf).max())


@dataclass(frozen=True, eq=False)
class Optimum(Reference):
    """`best` is the run of `solved`, and `lesser` is the run `coarser`, on the user's horizon.

    `clocks` holds the times of each run, as fractions of that horizon.
    """

    solved: Solved = field(kw_only=True)
    coarser: RunData = field(kw_only=True)
    clocks: Sequence[np.ndarray] = field(kw_only=True)

    @classmethod
    def of(
        cls, subject: Subject, run: RunData, coarser: RunData, clocks: Sequence[np.ndarray] = ()
    ) -> "Optimum":
        """The difference of the two runs bounds the error of the finer, at first order."""
        horizon, solved = subject.space.problem.horizon, Solved(run)
        clocks = clocks or [each.t / each.t[-1] for each in (run, coarser)]
        at = (1 - _EVENING) * clocks[0] + np.linspace(0, _EVENING, len(run.t))
        at[-1] = 1.0
        best, lesser = (
            Minimum(horizon * at, joined(own, x.state, at), joined(own, x.costate, at), x.cost)
            for own, x in zip(clocks, (run, coarser), strict=True)
        )
        shape = (1, *run.state.shape[1:])
        moves = Moves(*(subject.by_variable(each.reshape(shape)) for each in solved.moves))
        gauge = gauge_of(subject, best, moves)
        error = gauge.norm(best.t, subject.space.observed(best.path - lesser.path))
        return cls(
            subject, best, lesser, gauge, error, solved=solved, coarser=coarser, clocks=clocks
        )

    @cached_property
    def controls(self) -> tuple[list[np.ndarray], ...]:
        return tuple(
            [joined(clock, each, self.best.t / self.best.t[-1]) for each in _controls_of(run)]
            for clock, run in zip(self.clocks, (self.solved.run, self.coarser), strict=True)
        )

    def sampled(self, values: np.ndarray, t: np.ndarray) -> np.ndarray:
        return joined(self.best.t, values, t)

    def unresolved(self, role: str, t: np.ndarray, values: np.ndarray) -> np.ndarray | float:
        """A solver that holds a constraint at its nodes gives the costate a jump at each."""
        if role != COSTATE or len(t) < 2:
            return bends(t, values)
        impulses = joined(self.clocks[0], self.solved.impulses, t / self.best.t[-1])
        return bends(t, values) + np.abs(np.gradient(impulses, axis=0)).reshape(values.shape)


def stretched(run: RunData, values: np.ndarray, t: np.ndarray) -> np.ndarray:
    """One of the arrays of `run`, at the same fractions of its horizon as `t` are of their last."""
    return joined(run.t / run.t[-1], values, t / t[-1])


def _controls_of(run: RunData) -> list[np.ndarray]:
    return [run.control, *(run.details[name] for name in _CONTROLS if name in run.details)]


def _dynamics_of(run: RunData) -> Dynamics:
    if not run.problem.on_grid:
        return BodyDynamics(run)
    from bridge_numerics.discretise.build import task_of  # These need JAX, as only fields do.
    from bridge_numerics.evidence.fields import GridDynamics

    task = task_of(run.problem).on(run.t)
    own = GridDynamics(run, task, run.state.reshape(len(run.t), -1))
    # One at rest evaluates its rows in batches of the size that is already compiled.
    return dynamics_at_rest(run.problem, task).along(run.t, own.state, own.control, own.costate)
