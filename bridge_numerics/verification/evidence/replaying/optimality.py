"""The derived costate equation and control law of `solve`, on a few of a user's nodes.

The checks are repeated on half as many nodes, and so on. What long steps leave grows as the nodes
thin out, and what rounding leaves falls. Only a real residual stays the same.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bridge_numerics.evidence.dynamics import Dynamics, Residual
from bridge_numerics.evidence.replay import Floors, Replay, Sample
from bridge_numerics.verification.arrays import interpolated, spline_slopes

# The finest nodes have at most so many steps and numbers, and the coarsest at least so many steps.
_MOST_STEPS, _MOST_NUMBERS, _FEWEST_STEPS = 64, 800_000, 4
# The replay between the nodes needs no more than this accuracy, which is that of solve's costate.
_ACCURACY = 1e-2
# A residual is real if it keeps within this factor on three sets of nodes, each half the last.
STEADY = 1.5
# The nodes must also give the state and the costate to this fraction.
_RESOLVED = 0.1
# A departure of this multiple of rtol must not leave twice the residual.
_PROBE = 4.0
# Nor may it change the costate by this fraction, or the path does not determine its costate.
_MOST_MOVED = 0.8


@dataclass(frozen=True, eq=False)
class Nodes:
    """Vectors at the times `t`. The `control` or the `costate` is None if it is to be implied."""

    dynamics: Dynamics
    t: np.ndarray
    state: np.ndarray
    control: np.ndarray | None
    costate: np.ndarray | None

    def thinned(self) -> Iterator["Nodes"]:
        """As many of the nodes as are worth their time, and then each time half as many."""
        count = len(self.t) - 1
        steps = min(count, _MOST_STEPS, max(3 * _FEWEST_STEPS, _MOST_NUMBERS // self.dynamics.work))
        while steps >= _FEWEST_STEPS:
            rows = np.linspace(0, count, steps + 1).round().astype(int)
            arrays = (self.t, self.state, self.control, self.costate)
            yield Nodes(self.dynamics, *(None if x is None else x[rows] for x in arrays))  # type: ignore[arg-type]
            steps //= 2

    @cached_property
    def known_costate(self) -> np.ndarray:
        """The given costate, or that of the control, or else that of the path's own velocity."""
        if self.costate is not None:
            return self.costate
        if self.control is None:
            velocity = spline_slopes(self.t, self.state)
        else:
            velocity = self.dynamics.terms(self.t, self.state, self.control).rate
        return self.dynamics.costate_for(self.t, self.state, velocity)

    @cached_property
    def residuals(self) -> dict[str, Residual]:
        """Those of `solve`, by the name of each check."""
        costate, control = self.known_costate, self.control
        if control is None or self.costate is None:
            control = self.dynamics.control_for(self.t, self.state, costate)
        dynamics = self.dynamics.along(self.t, self.state, control, costate)
        floors = Floors(dynamics.largest(np.abs(self.state)), 0.0)
        return dynamics.optimality(
            Replay(dynamics, floors, Sample.whole(len(self.t) - 1), _ACCURACY)
        )

    def value(self, name: str) -> float:
        """A check's value. It is infinite if it could not be found."""
        return float(np.nan_to_num(self.residuals[name].value, nan=np.inf))

    def displaced(self, fraction: float) -> "Nodes":
        """The path bent by this `fraction` of each range, with the arrays that were given."""
        arch = fraction * np.sin(np.pi * (self.t - self.t[0]) / np.ptp(self.t))[:, None]
        # A path that is made early or late keeps its mass, and puts nothing into a vacuum.
        velocity = np.gradient(self.state, self.t, axis=0)
        speeds = self.dynamics.largest(np.abs(velocity))
        ranges = self.dynamics.largest(np.ptp(self.state, axis=0))
        shift = arch * velocity * ranges / np.where(speeds > 0, speeds, np.inf)
        return replace(self, state=self.state + shift)

    def differs(self, other: "Nodes") -> float:
        """How far the state or the costate is from a curve through the `other`'s."""
        found, dynamics = [], self.dynamics
        pairs = (self.state, other.state), (self.known_costate, other.known_costate)
        for (own, theirs), centre in zip(pairs, (self.state.mean(axis=0), 0.0), strict=True):
            gaps, sizes = (
                dynamics.largest(dynamics.norms(each).max(axis=0)[dynamics.parts])
                for each in (own - interpolated(other.t, theirs, self.t), own - centre)
            )
            found.append(np.max(gaps / np.where(sizes > 0, sizes, np.inf)))
        return float(np.nan_to_num(np.max(found), nan=np.inf))


def is_real(name: str, value: float, levels: list[Nodes], rtol: float) -> bool:
    """Whether a residual stays as the nodes thin out, and is more than a near path leaves."""
    for finer, nodes, coarser in zip(levels, levels[1:], levels[2:], strict=False):
        values = [each.value(name) for each in (finer, nodes, coarser)]
        if not max(values) <= STEADY * min(values) < np.inf or finer.differs(nodes) > _RESOLVED:
            continue
        probes = [nodes.displaced(sign * _PROBE * rtol) for sign in (1, -1)]
        sensitive = max(nodes.differs(each) for each in probes) > _MOST_MOVED
        return not sensitive and max(each.value(name) for each in probes) < 2 * value
    return False
