"""The boundary value problem ż = f(t, z) that an extremal z = (x, p) solves.

f is (∂H/∂p, −∂H/∂x) as derived, with the control law inside it. x(0) is given. At T each variable
either meets its target or has p = ∂Ψ/∂x. Arrays are (times, copies, 2d), where the copies are
bodies that do not act on each other.
"""

import numpy as np

from bridge_numerics.monitor import Monitor
from bridge_numerics.problem.switching import switching_times
from bridge_numerics.verification.arrays import column
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.subject.bodies import BodyPaths

# A forward difference over this fraction of a variable's unit errs by as much, and rounds by 1e-10.
DIFFERENCE_STEP = 1e-6
# Shifted copies of a path are evaluated together, up to this many values.
_VALUES_AT_ONCE = 2**20


class BoundaryValueProblem:
    """Hamilton's equations of `space`, with their end conditions. `size` is d."""

    def __init__(self, space: BodyPaths, monitor: Monitor) -> None:
        self.space, self.problem, self.monitor = space, space.problem, monitor
        self.first, self.last = self.vectors(np.stack(space.ends()))
        self.copies, self.size = self.first.shape
        self.pinned = space.pinned
        self.switches = switching_times(self.problem)

    def vectors(self, path: np.ndarray) -> np.ndarray:
        """A path or a costate as (times, copies, d)."""
        return self.space.flat(path).swapaxes(0, 1)

    def shown(self, vectors: np.ndarray) -> np.ndarray:
        """The inverse of `vectors`."""
        return self.space.shown(vectors.swapaxes(0, 1))

    def halves(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and p."""
        return z[..., : self.size], z[..., self.size :]

    def rates(self, t: np.ndarray, z: np.ndarray) -> np.ndarray:
        """f. Every costly step passes through here, so this is where the time limit is kept."""
        if self.monitor.expired:
            raise Undecided("the time limit was reached")
        derived, at = self.space.derived, (column(t, z[..., 0]), *self.halves(z))
        return np.concatenate([derived.state(*at), derived.costate(*at)], axis=-1)

    def jacobians(self, t: np.ndarray, z: np.ndarray, units: np.ndarray) -> np.ndarray:
        """∂f/∂z with z in its `units`, by differences towards their sign."""
        shifts = DIFFERENCE_STEP * np.eye(len(units) + 1, len(units), -1) * units
        count, found = max(1, _VALUES_AT_ONCE // (len(shifts) * z[0].size)), []
        for start in range(0, len(t), count):
            shifted = z[start : start + count, :, None] + shifts
            rates = self.rates(t[start : start + count], shifted)
            steps = np.diagonal(shifted[:, :, 1:] - shifted[:, :, :1], axis1=2, axis2=3) / units
            found.append(((rates[:, :, 1:] - rates[:, :, :1]) / units / steps[..., None]).mT)
        return np.concatenate(found)

    def misses(self, z: np.ndarray) -> np.ndarray:
        """The residuals of the conditions at 0 and then at T, (copies, 2d)."""
        x, p = self.halves(z[-1])
        final = np.where(self.pinned, x - self.last, p - self.final_slope(x))
        return np.concatenate([self.halves(z[0])[0] - self.first, final], axis=-1)

    def final_curvature(self, z: np.ndarray, units: np.ndarray) -> np.ndarray:
        """∇²Ψ at the end of `z`, (copies, d, d), from x in its `units` to p in its own."""
        x, (x_units, p_units) = self.halves(z[-1])[0], self.halves(units)
        shifts = DIFFERENCE_STEP * np.diag(x_units)
        changes = [self.final_slope(x + e) - self.final_slope(x - e) for e in shifts]
        return np.stack(changes, axis=-1) / (2 * DIFFERENCE_STEP * p_units[:, None])

    def running_cost(self, t: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The cost of all the copies in unit time, H − p·∂H/∂p."""
        derived, (x, p) = self.space.derived, self.halves(z)
        at = (t[:, None], x, p)
        return derived.hamiltonian(*at).sum(axis=1) - np.sum(p * derived.state(*at), axis=(1, 2))

    def final_slope(self, x: np.ndarray) -> np.ndarray:
        """∂Ψ/∂x, where it matters."""
        return 0 * x if self.pinned.all() else self.space.terminal_slope(x)
