"""Whether a run keeps its constraints, at its nodes and on the replayed path between them.

Each constraint is measured against a scale of its own, so that neither its units nor the way in
which it is written matter: how much it changes as the variables move over their ranges.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from bridge_numerics.evidence.dynamics import Dynamics, Residual
from bridge_numerics.evidence.replay import Replay
from bridge_numerics.evidence.steps import gauss_rule, inside_steps
from bridge_theory.models.constraints import Constraint

# A slope is found by a difference over this fraction of a range.
_NUDGE = 1e-3
# A variable or an input at rest counts with this fraction of the size at which it would matter.
_AT_REST = 1e-3
# A shift is felt if it does this fraction of what a stretch does, which is above round-off.
_FELT = 1e-6
# A stated limit under the scale takes its place, but counts as at least this fraction of it.
_LEAST_LIMIT = 1e-2
# Each round takes the cube root of the error in the size at which an input matters.
_ROUNDS = 5
# A step that breaks a constraint by under this fraction of what is allowed need not be cut.
_HARMLESS = 0.3
# So many steps show how much an input matters.
_PROBED_STEPS = 6
_TINY = np.finfo(float).tiny


class Ranges(NamedTuple):
    """How far each entry of the `state` ranges, and each of the `inputs`."""

    state: np.ndarray
    inputs: np.ndarray


def constraint_scales(dynamics: Dynamics, ranges: Ranges | None = None) -> dict[str, float]:
    """The scale of each constraint on the arrays of `dynamics`, in the constraint's own units.

    The `ranges` are by default those of the arrays. Slopes are taken where the constraint is
    tightest. A small obstacle on a long path is judged by its own size, which its limit gives.
    """
    t, x, u = dynamics.times, dynamics.state, dynamics.control
    if ranges is None:
        spans = np.ptp(x, axis=0) + _AT_REST * np.abs(x).max(axis=0)
        ranges = Ranges(dynamics.largest(spans), _used(dynamics))
    model, values, scales = dynamics.problem.model, dynamics.constraints(t, x, u), {}
    unknowns = [*dynamics.derived.symbolic.variables, *getattr(model, "variables", ())]
    unknowns += [*getattr(model, "auxiliary_fields", ()), *(x.variable for x in model.inputs)]
    for each in model.constraints:
        if each.kind == "total":
            rows = np.linspace(0, len(t) - 1, _PROBED_STEPS).astype(int)
            limit = abs(dynamics.limit(each))
        else:
            tightest = np.nan_to_num(values[each.name], nan=-np.inf).max(axis=1).argmax()
            rows = np.array([-1 if each.kind == "final" else tightest])
            constant = sp.Add(*(a for a in sp.Add.make_args(each.expr) if not a.has(*unknowns)))
            limit = float(np.abs(dynamics.at_sites([constant], t, x, u)).max())
        change = _change(dynamics, each, ranges, t[rows], x[rows], u[rows])
        if each.kind == "total":
            change = t[-1] * max(change, np.abs(values[each.name]).mean() * _AT_REST)
        if limit and change:
            change = np.clip(limit, _LEAST_LIMIT * change, change)
        scales[each.name] = float(change or limit or _TINY)
    return scales


def _used(dynamics: Dynamics) -> np.ndarray:
    """The greatest magnitude of each input."""
    return np.abs(dynamics.control[:, dynamics.input_entries]).max(axis=(0, 2))


def _change(
    dynamics: Dynamics,
    constraint: Constraint,
    ranges: Ranges,
    t: np.ndarray,
    x: np.ndarray,
    u: np.ndarray,
) -> float:
    """Σ |slope| · range over the variables and the inputs, in the mean over the rows.

    Each is both shifted and stretched about its mean, since its gradient does not feel a shift.
    Where a shift is felt, no stretch exceeds the range: bodies may lie far further apart than that.
    """
    base, total = dynamics.constraints(t, x, u)[constraint.name], 0.0
    groups = [np.flatnonzero(dynamics.variables == k) for k in np.unique(dynamics.variables)]
    parts = [(0, entries, ranges.state[entries]) for entries in groups]
    parts += [(1, *pair) for pair in zip(dynamics.input_entries, ranges.inputs, strict=True)]
    for which, entries, span in parts:
        values, changes = (x, u)[which][:, entries], []
        for direction in (span, -span, values - values.mean(axis=1, keepdims=True)):
            moved = [x.copy(), u.copy()]
            moved[which][:, entries] = values + _NUDGE * direction
            change = np.abs(dynamics.constraints(t, *moved)[constraint.name] - base)
            changes.append(np.nan_to_num(change, posinf=0).max(axis=1).mean())
        spread = np.abs(values - values.mean(axis=1, keepdims=True)).max()
        if max(changes[:2]) > _FELT * changes[2] and spread > np.max(span):
            changes[2] *= np.max(span) / spread
        total += max(changes) / _NUDGE
    return total


class Feasibility:
    """The constraints on a `replay`."""

    def __init__(self, replay: Replay) -> None:
        self.replay, self.dynamics = replay, replay.dynamics

    @cached_property
    def ranges(self) -> Ranges:
        """Those of the run. What is at rest keeps a fraction of its typical size."""
        dynamics, replay = self.dynamics, self.replay
        widths = np.diff(dynamics.control_bounds[:, dynamics.input_entries[:, 0]], axis=0)[0]
        return Ranges(
            replay.ranges + _AT_REST * dynamics.largest(replay.floors.state),
            np.minimum(np.maximum(_used(dynamics), _AT_REST * self.reaches), widths),
        )

    @cached_property
    def reaches(self) -> np.ndarray:
        """The change of each input that moves a variable over its range, or doubles the cost."""
        return np.array([self._reach(k, size) for k, size in enumerate(_used(self.dynamics))])

    def _reach(self, index: int, first: float) -> float:
        dynamics, replay, size = self.dynamics, self.replay, first or 1.0
        rows = np.linspace(0, len(replay.durations) - 1, _PROBED_STEPS).astype(int)
        t, x, u = (each[rows] for each in replay.middles)
        entries, base = dynamics.input_entries[index], dynamics.terms(t, x, u)
        spans = replay.ranges + _AT_REST * dynamics.largest(replay.floors.state)
        for _ in range(_ROUNDS):
            moved = u.copy()
            moved[:, entries] += size
            changes = zip(dynamics.terms(t, x, moved), base, strict=True)
            rate, effort, running = (np.abs(new - old).mean(axis=0) for new, old in changes)
            effect = dynamics.times[-1] * max(
                np.max(rate / spans), (effort + running) / replay.cost_size
            )
            if not 0 < effect < np.inf:
                break
            size /= effect ** (2 / 3)
        return size

    @cached_property
    def scales(self) -> dict[str, float]:
        """The scale of each constraint."""
        return constraint_scales(self.dynamics, self.ranges)

    @cached_property
    def extremes(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The least and the greatest value of each constraint, less its limit.

        A path constraint has a row for each step, and any other has one row.
        """
        dynamics, replay, found = self.dynamics, self.replay, {}
        steps, times, x, u = replay.sample.steps, dynamics.times, dynamics.state, dynamics.control
        first, last = self._at_the_ends
        for each in dynamics.problem.model.constraints:
            name, inner = each.name, np.array([values[each.name] for values in self._between])
            if each.kind == "path":
                low, high = np.minimum(first[name], last[name]), np.maximum(first[name], last[name])
                low[steps] = np.minimum(low[steps], inner.min(axis=0))
                high[steps] = np.maximum(high[steps], inner.max(axis=0))
            elif each.kind == "final":
                low = high = dynamics.constraints(times[-1:], x[-1:], u[-1:])[name]
            else:
                means = dynamics.constraints(*replay.middles)[name]
                replayed = np.tensordot(gauss_rule(len(inner))[1], inner, 1)
                means[steps] += replay.sample.weights[:, None] * (replayed - means[steps])
                low = high = (replay.durations @ means)[None] - dynamics.limit(each)
            found[name] = low, high
        return found

    def slack(self, constraint: Constraint) -> np.ndarray:
        """The least room that an inequality leaves, on each step if it holds along the path.

        A multiplier's atom at a node may go to either step, so both sides of each node count.
        """
        name, high = constraint.name, self.extremes[constraint.name][1].copy()
        if constraint.kind == "path":
            first, last = self._at_the_ends
            high[1:] = np.maximum(high[1:], last[name][:-1])
            high[:-1] = np.maximum(high[:-1], first[name][1:])
        return np.maximum(-high, 0)

    @cached_property
    def _at_the_ends(self) -> list[dict[str, np.ndarray]]:
        """The constraints at the start and at the end of each step. A limit may jump at a node."""
        dynamics, times = self.dynamics, self.dynamics.times
        return [
            dynamics.constraints(
                inside_steps(times, times[k]), dynamics.state[k], dynamics.control[k]
            )
            for k in (slice(-1), slice(1, None))
        ]

    @cached_property
    def _between(self) -> list[dict[str, np.ndarray]]:
        """The constraints on the replayed steps, at each of Gauss's points."""
        found = []
        for s in gauss_rule(self.dynamics.tested_points)[0]:
            t, u = self.replay.inputs(s)
            found.append(self.dynamics.constraints(t, self.replay.state(s), u))
        return found

    def breach(self, constraint: Constraint, allowed: float) -> Residual:
        """The greatest violation, over the scale. Steps well within what is `allowed` bear none."""
        low, high = self.extremes[constraint.name]
        excess = np.maximum(high, -low if constraint.is_equality else 0.0)
        by_step = excess.max(axis=1) / self.scales[constraint.name]
        value = float(by_step.max())
        if constraint.kind == "path":
            return laid_on(value, np.where(by_step < _HARMLESS * min(allowed, value), 0, by_step))
        return self.laid_on_steps(value, constraint)

    def laid_on_steps(self, value: float, constraint: Constraint) -> Residual:
        """A final constraint's residual is the last step's. A total's is that of the quadrature."""
        if constraint.kind == "final":
            return laid_on(value, np.arange(len(self.replay.durations))[::-1] == 0)
        dynamics, name = self.dynamics, constraint.name
        nodes = dynamics.constraints(dynamics.times, dynamics.state, dynamics.control)[name][:, 0]
        bends = nodes[1:] + nodes[:-1] - 2 * dynamics.constraints(*self.replay.middles)[name][:, 0]
        return laid_on(value, self.replay.durations * np.abs(bends))

    def admissibility(self) -> Residual:
        """The worst miss of an input's bounds, of a static input's constancy, or of a given end."""
        dynamics, problem = self.dynamics, self.dynamics.problem
        u, x = dynamics.control, dynamics.state
        misses = np.abs(u - np.clip(u, *dynamics.control_bounds))[:, dynamics.input_entries]
        for index, each in enumerate(problem.model.inputs):
            if each.static:
                values = u[:, dynamics.input_entries[index]]
                misses[:, index] += np.abs(values - values[0])
        by_node = np.max(misses / self.ranges.inputs[:, None], axis=(1, 2), initial=0)
        for node, given, aim in (
            (0, ~problem.free_initial, problem.start.values.ravel()),
            (-1, problem.pinned, dynamics.aim(x[-1])),
        ):
            miss = given.ravel() * (x[node] - aim) / self.ranges.state
            by_node[node] = np.maximum(by_node[node], dynamics.norms(miss[None]).max())
        return laid_on(float(by_node.max()), np.maximum(by_node[1:], by_node[:-1]))


def laid_on(value: float, weights: np.ndarray) -> Residual:
    """`value`, divided among the steps in proportion to their `weights`, or else evenly."""
    weights = weights if weights.any() else np.ones(len(weights))
    return Residual(value, value * weights / weights.sum())
