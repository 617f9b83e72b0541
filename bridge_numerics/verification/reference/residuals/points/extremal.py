"""An extremal with a bound on its error, refined until that bound is small enough.

The residuals are corrected on a mesh and on its halves. Two errors are measured: the difference
between the two, and what the finer one leaves of the differential equation between its nodes. The
first is 15 times the true error where the problem is smooth, and no less than it at a kink.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bridge_numerics.verification.arrays import interpolated
from bridge_numerics.verification.reference.residuals.contraction import (
    KANTOROVICH_RADIUS,
    Linearisation,
)
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.points.collocation import Collocation
from bridge_numerics.verification.reference.residuals.points.hamilton import BoundaryValueProblem
from bridge_numerics.verification.reference.residuals.points.mesh import halved, refined
from bridge_numerics.verification.reference.residuals.points.units import Units

# The Jacobians of all the steps hold at most this many entries, which takes some 400 MB in all.
_MOST_ENTRIES = 4e6
_MOST_STEPS = 2**14
# The true residual is sampled at this many times, or fewer if that many pairs of values would act.
_SAMPLES = 4096
_MOST_PAIRS = 4e6
# Newton's method is stopped at this fraction of the error that is asked for.
_NEWTON_FRACTION = 1e-2
# More refinements than these meet a singularity. A few may be spent in finding a narrow feature.
_MOST_REFINEMENTS = 10
# An error under this, in the units, that rises on shorter steps is round-off.
_ROUND_OFF = 1e-9


def most_steps(bvp: BoundaryValueProblem) -> int:
    """How many steps are still cheap."""
    return min(_MOST_STEPS, int(_MOST_ENTRIES / (bvp.copies * (2 * bvp.size) ** 2)))


def require_cheap(bvp: BoundaryValueProblem, t: np.ndarray) -> None:
    """Raise `Undecided` if the halves of the steps between the nodes `t` are too many."""
    if 2 * (len(t) - 1) > most_steps(bvp):
        raise Undecided("the path needs too many time steps")


@dataclass(frozen=True, eq=False)
class Extremal:
    """`root` solves the scheme `fine`, and `rough` solves `coarse`, on every other node."""

    coarse: Collocation
    rough: np.ndarray
    fine: Collocation
    root: Linearisation

    @classmethod
    def near(cls, units: Units, t: np.ndarray, z: np.ndarray, tolerance: float) -> "Extremal":
        """The one that `z`, on the coarse nodes `t`, leads to."""
        bvp, tolerance = units.bvp, _NEWTON_FRACTION * tolerance
        coarse = Collocation(bvp, t, units.of(z))
        rough = coarse.root(z, tolerance).z
        fine = Collocation(bvp, halved(t), units.of(rough))
        return cls(coarse, rough, fine, fine.root(coarse.cubic(rough, fine.t), tolerance))

    @property
    def z(self) -> np.ndarray:
        """The states and the costates on the fine nodes."""
        return self.root.z

    @cached_property
    def _true_residual(self) -> np.ndarray:
        """What z leaves of the differential equation on each step."""
        bvp = self.fine.bvp
        samples = min(_SAMPLES, int(_MOST_PAIRS / (bvp.copies * bvp.size**2)))
        return self.fine.true_residual(self.z, samples)

    @cached_property
    def deviation(self) -> np.ndarray:
        """A change of z that is larger than its error, and than that of a spline through it."""
        difference = interpolated(self.coarse.t, self.rough, self.fine.t) - self.z
        return KANTOROVICH_RADIUS * (difference + self._correction)

    @cached_property
    def cost(self) -> float:
        """The running plus the terminal cost."""
        return self.fine.cost(self.z)

    @cached_property
    def cost_error(self) -> float:
        """A bound on the error of the cost, from the same two sources."""
        others = (self.coarse.cost(self.rough), self.fine.cost(self.z + self._correction))
        return KANTOROVICH_RADIUS * sum(abs(other - self.cost) for other in others)

    @cached_property
    def _correction(self) -> np.ndarray:
        return -self.root.solve(self._true_residual)

    @cached_property
    def error(self) -> float:
        """The bound, in the units. It is infinite if anything is not finite."""
        return float(np.nan_to_num(self.fine.norm(self.deviation), nan=np.inf, posinf=np.inf))

    def within(self, units: Units, tolerance: float) -> "Extremal":
        """This extremal refined to `tolerance`, or as near to that as is cheap."""
        found, best = self, self
        for _ in range(_MOST_REFINEMENTS):
            if not tolerance < found.error < np.inf:
                break
            if len(t := found._next_mesh(tolerance)) == len(found.coarse.t):
                break
            found = Extremal.near(units, t, found.fine.cubic(found.z, t), tolerance)
            if found.error > best.error and best.error < _ROUND_OFF:
                break
            best = min(best, found, key=lambda each: each.error)
        return best

    def _next_mesh(self, tolerance: float) -> np.ndarray:
        """Split the steps whose own errors are largest, by as much as the bound must fall."""
        t, units = self.coarse.t, self.fine.units
        spline = interpolated(t, self.z[::2], self.fine.t[1::2]) - self.z[1::2]
        residual = np.abs(self._true_residual[1::2]) + np.abs(self._true_residual[2::2])
        # The coarse steps leave 16 times the residual of the fine ones.
        own = ((np.abs(spline) + 16 * residual) / units).max(axis=(1, 2))
        excess = own / own.max() * 2 * self.error / tolerance
        while 2 * (len(finer := refined(t, excess)) - 1) > most_steps(self.fine.bvp):
            excess = excess / 2
        return finer
