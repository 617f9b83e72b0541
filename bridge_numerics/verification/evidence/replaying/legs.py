"""Replay a path from its own nodes, with the integrator that checks the runs of `solve`.

A leg is a run of steps that is replayed from its first node. The misses of the legs are summed, so
no error can cancel, and unstable physics cannot amplify one over the horizon. Legs of one step are
the check that `solve` makes. Longer ones count a rounding error once in a leg and not on each step,
and let stiff physics forget what it does forget.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bridge_numerics.evidence.dynamics import Dynamics
from bridge_numerics.evidence.exponential import Modes
from bridge_numerics.evidence.replay import Sample
from bridge_numerics.evidence.steps import inside_steps, integrate_steps
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.verification.evidence.replaying.timing import Signal

# The integrator's error on all steps together is this fraction of the accuracy that is asked for.
_INTEGRATOR_MARGIN = 1e-2
# A step is halted at this many ranges from its node, so that a blow-up does not stop the others.
_ESCAPE = 1e6
# A range under this fraction of one step's motion at the node's own rate is no measure of it.
_UNMOVED = 1e-5
# A variable is at rest if its range is under this fraction of its size. That is above round-off.
_AT_REST = 1e-9
# The relative error that arithmetic may leave in a state, with room for its sum over many steps.
_ROUND_OFF = 1e-12
# A body is measured against at least this fraction of the widest range of the same variable.
_OF_ITS_LIKE = 0.1
# The steps that are integrated together hold at most this many numbers, which bounds the memory.
_STACKED_NUMBERS = 70_000


class Misses(NamedTuple):
    """The replayed state less the user's, at the end of each of the `steps`, (steps, d).

    `legs` numbers the leg of each step, and `weights` says for how many legs each one stands.
    """

    steps: np.ndarray
    legs: np.ndarray
    weights: np.ndarray
    gaps: np.ndarray

    def summed(self, sizes: np.ndarray) -> np.ndarray:
        """For each column of `sizes`, which has a row for each step, the legs' maxima summed."""
        largest = np.zeros((len(self.weights), sizes.shape[1]))
        np.maximum.at(largest, self.legs, sizes)
        return self.weights @ largest


@dataclass(frozen=True, eq=False)
class Replayer:
    """The path `state` at the times `t`. Misses of `accuracy` of each range in all can be seen."""

    dynamics: Dynamics
    t: np.ndarray
    state: np.ndarray
    control: Signal
    accuracy: float
    # A size for each entry, against which the integrator's error is measured.
    unit: np.ndarray
    modes: Modes | None
    # The steps on which the model was not finite somewhere. It grows with each replay.
    undefined: set[int]

    @classmethod
    def of(
        cls, dynamics: Dynamics, t: np.ndarray, state: np.ndarray, control: Signal, accuracy: float
    ) -> "Replayer":
        """Choose the units and the modes from a few of the steps."""
        steps = np.unique(
            np.linspace(0, len(t) - 2, np.clip(_STACKED_NUMBERS // dynamics.work, 3, 64)).astype(
                int
            )
        )
        at, x = inside_steps(t, t[steps], steps), state[steps]
        u, nudges = control.on(steps)(at), np.random.default_rng(0).uniform(-1, 1, x.shape)
        rate, passive, nudged = (
            np.nan_to_num(dynamics.terms(at, *row).rate, posinf=0, neginf=0)
            for row in ((x, u), (x, 0 * u), (x * (1 + _ROUND_OFF * nudges), u))
        )
        sizes = dynamics.largest(np.abs(state).max(axis=0))
        # A variable that should be zero still gathers the round-off of the others.
        noise = np.minimum(
            np.ptp(t) * dynamics.largest(np.abs(nudged - rate)), _AT_REST * sizes.max()
        )
        ranges = ranges_of(dynamics, np.ptp(state, axis=0)) + _AT_REST * sizes + noise
        motion = dynamics.largest(np.diff(t)[steps, None] * np.maximum(abs(rate), abs(passive)))
        unit = np.where(ranges > _UNMOVED * motion, ranges, motion)
        # One that nothing moves, and that is zero but for round-off, has no scale of its own.
        nothing = (motion == 0) & (sizes <= _ROUND_OFF * sizes.max())
        unit = np.where(nothing, _AT_REST * sizes.max() or unit.max() or 1.0, unit)
        middle = len(steps) // 2
        modes = dynamics.modes(at[middle], x[middle], u[middle], unit)
        return cls(dynamics, t, state, control, accuracy, unit, modes, set())

    def under(self, control: Signal) -> "Replayer":
        """The same path under another control."""
        return replace(self, control=control)

    @cached_property
    def suspicion(self) -> np.ndarray:
        """For each step, a cheap stand-in for its miss: that of the implicit midpoint rule."""
        found = []
        for steps in self._stacks(np.arange(len(self.t) - 1)):
            first, last, durations = (
                self.state[steps],
                self.state[steps + 1],
                np.diff(self.t)[steps],
            )
            t = self.t[steps] + durations / 2
            rate = self.dynamics.terms(t, (first + last) / 2, self.control.on(steps)(t)).rate
            unmet = (last - first - durations[:, None] * rate) / self.unit
            if self.modes is not None and self.modes.over(durations).are_stiff:
                unmet = self.modes.forward(unmet) / (1 - self.modes.over(durations).rates / 2)
            found.append(np.sqrt(np.mean(unmet**2, axis=1)))
        return np.concatenate(found)

    def sample(self, length: int, most: int) -> Sample:
        """Legs of `length` steps: all, or if they hold more than the `most` steps, a sample."""
        firsts = np.arange(0, len(self.t) - 1, length)
        if len(self.t) - 1 <= most:
            return Sample.whole(len(firsts))
        found = Sample.of(np.add.reduceat(self.suspicion, firsts), max(2, most // length))
        return Sample(*(each[np.argsort(found.steps)] for each in found))

    def misses(self, length: int, sample: Sample, shift: np.ndarray | float = 0.0) -> Misses:
        """Replay the `sample` of legs of `length` steps, each from its node plus `shift`."""
        firsts, rows = length * sample.steps, []
        x = self.state[firsts] + shift
        for steps in firsts + np.arange(length)[:, None]:
            legs = np.flatnonzero(steps < len(self.t) - 1)
            if not len(legs):
                break
            ends, nodes = self.carried(steps[legs], x[legs]), self.state[steps[legs] + 1]
            rows.append((steps[legs], legs, ends - nodes))
            # A leg that has lost the path has made its point, and goes on from the node.
            near = self.dynamics.norms((ends - nodes) / self.unit).max(axis=1) < 1
            x[legs] = np.where(near[:, None], ends, nodes)
        steps, legs, gaps = map(np.concatenate, zip(*rows, strict=True))
        return Misses(steps, legs, sample.weights, gaps)

    def carried(self, steps: np.ndarray, starts: np.ndarray, fraction: float = 1.0) -> np.ndarray:
        """Where the states `starts` are after this `fraction` of their `steps`."""
        x, now = starts.copy(), self.t[steps]
        ends = self.t[steps + 1] - (1 - fraction) * np.diff(self.t)[steps]
        while (rows := np.flatnonzero(now < ends)).size:
            later = self._stops[np.searchsorted(self._stops, now + 1e-11 * self.t[-1], "right")]
            later = np.where(later < ends - 1e-11 * self.t[-1], later, ends)
            for stack in self._stacks(rows):
                x[stack] = self._advanced(steps[stack], x[stack], now[stack], later[stack])
            now = later
        return x

    @cached_property
    def _stops(self) -> np.ndarray:
        """The times at which the model jumps, or a pulse could be stepped over."""
        return np.append(breakpoints(self.dynamics.problem), np.inf)

    def _stacks(self, rows: np.ndarray) -> list[np.ndarray]:
        count = -(-len(rows) * self.dynamics.work // _STACKED_NUMBERS)
        return np.array_split(rows, min(count, len(rows)))

    def _advanced(
        self, steps: np.ndarray, x: np.ndarray, first: np.ndarray, last: np.ndarray
    ) -> np.ndarray:
        control, durations = self.control.on(steps), last - first
        ends, gains = np.stack([first, last], axis=1).ravel(), durations[:, None] / self.unit
        early, late = inside_steps(ends, np.stack([first, last]), slice(0, None, 2))

        def rates(s: float, y: np.ndarray) -> np.ndarray:
            t = early + s * (late - early)
            rate = self.dynamics.terms(t, x + self.unit * y, control(t)).rate
            if not np.isfinite(rate).all():
                self.undefined.update(steps[~np.isfinite(rate).all(axis=1)].tolist())
                rate = np.nan_to_num(rate, posinf=0, neginf=0)
            return gains * rate

        tolerance = _INTEGRATOR_MARGIN * self.accuracy / (len(self.t) - 1)
        modes = self.modes and self.modes.over(durations)
        changes, _ = integrate_steps(
            rates, x.shape, self.dynamics.pattern, tolerance, modes=modes, escape=_ESCAPE
        )
        return x + self.unit * changes


def ranges_of(dynamics: Dynamics, sweeps: np.ndarray) -> np.ndarray:
    """For each entry, the norm of its part of `sweeps`, (d,), or a fraction of its like's.

    The components of a field all take the greatest.
    """
    own = dynamics.norms(sweeps[None])[0, dynamics.parts]
    return np.maximum(
        own, (1 if dynamics.problem.on_grid else _OF_ITS_LIKE) * dynamics.largest(own)
    )
