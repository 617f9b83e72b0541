"""The residuals of a boundary value problem by the Hermite-Simpson rule, which is of fourth order.

On a step of length h, z is the cubic with the values z₀, z₁ and the slopes f₀, f₁ at its ends, and

    r = z₁ − z₀ − h (f₀ + 4 f½ + f₁)/6.

A residual is shaped as z. Its first row holds those of the end conditions, and the others each r.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bridge_numerics.verification.arrays import column, largest, middles
from bridge_numerics.verification.reference.residuals.contraction import Linearisation, Map, Newton
from bridge_numerics.verification.reference.residuals.points.banded import Blocks, inverse_of
from bridge_numerics.verification.reference.residuals.points.hamilton import BoundaryValueProblem

Function = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A model that switches at a node is read this fraction of the horizon to either side of it.
_ASIDE = 2e-14


@dataclass(frozen=True, eq=False)
class Collocation:
    """`bvp` on the nodes `t`, which include its switching times. z is measured in `units`."""

    bvp: BoundaryValueProblem
    t: np.ndarray
    units: np.ndarray

    @property
    def h(self) -> np.ndarray:
        """The steps, shaped to multiply z."""
        return np.diff(self.t)[:, None, None]

    def norm(self, z: np.ndarray) -> float:
        """The largest value of a state or a costate, in its unit."""
        return largest(z / self.units)

    def state_norm(self, z: np.ndarray) -> float:
        """The largest value of a state, in its unit."""
        return largest(self.bvp.halves(z)[0] / self.bvp.halves(self.units)[0])

    def residual(self, z: np.ndarray) -> np.ndarray:
        """F(z)."""
        steps = np.diff(z, axis=0) - self._integrals(self.bvp.rates, z)
        return np.concatenate([self.bvp.misses(z)[None], steps])

    def true_residual(self, z: np.ndarray, samples: int) -> np.ndarray:
        """F(z) with f integrated by Gauss's rule, at about `samples` times in all.

        This is what the cubics leave of the differential equation, so it sees between the nodes.
        """
        steps = len(self.t) - 1
        places, weights = np.polynomial.legendre.leggauss(3)
        pieces = np.ceil(samples / 3 * np.diff(self.t) / self.t[-1]).astype(int)
        step = np.repeat(np.arange(steps), pieces)
        starts = np.cumsum(pieces) - pieces
        lengths = np.diff(self.t)[step] / pieces[step]
        begins = self.t[step] + (np.arange(len(step)) - starts[step]) * lengths
        at = (begins[:, None] + lengths[:, None] * (places + 1) / 2).ravel()
        rates = self.bvp.rates(at, self.cubic(z, at))
        parts = column(np.outer(lengths, weights / 2), rates) * rates
        integrals = np.add.reduceat(parts, 3 * starts)
        return np.concatenate([self.bvp.misses(z)[None], np.diff(z, axis=0) - integrals])

    def cubic(self, z: np.ndarray, at: np.ndarray) -> np.ndarray:
        """z at the times `at`."""
        k = np.clip(np.searchsorted(self.t, at, "right") - 1, 0, len(self.t) - 2)
        first, last = (self.h[k] * rates[k] for rates in self._at_ends(self.bvp.rates, z))
        s, rise = column(at - self.t[k], z) / self.h[k], z[k + 1] - z[k]
        return z[k] + s * rise + s * (1 - s) * ((1 - s) * (first - rise) - s * (last - rise))

    def cost(self, z: np.ndarray) -> float:
        """The running plus the terminal cost."""
        running = self._integrals(self.bvp.running_cost, z).sum()
        return float(running) + self.bvp.space.terminal_cost(self.bvp.halves(z[-1])[0])

    def jacobians(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """h ∂f/∂z in the units, at the start, the middle and the end of each step."""
        found = self._sampled(partial(self.bvp.jacobians, units=self.units), z)
        return tuple(self.h[..., None] * each for each in found)

    def derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """∂r/∂z₀ and ∂r/∂z₁ of each step, and the derivative of the conditions at T, in units."""
        (first, middle, last), eye = self.jacobians(z), np.eye(len(self.units))
        before = -eye - first / 6 - middle / 3 - middle @ first / 12
        after = eye - last / 6 - middle / 3 + middle @ last / 12
        of_x, of_p = np.split(eye, 2)
        free = of_p - self.bvp.final_curvature(z, self.units) @ of_x
        return before, after, np.where(self.bvp.pinned[..., None], of_x, free)

    def scaled(self, residual: np.ndarray) -> np.ndarray:
        """A residual in the units."""
        x_units, p_units = self.bvp.halves(self.units)
        found = residual / self.units
        found[0, :, self.bvp.size :] *= np.where(self.bvp.pinned, p_units / x_units, 1)
        return found

    def inverse(self, z: np.ndarray) -> Map:
        """The map that applies F′(z)⁻¹."""
        (before, after, final), d = self.derivatives(z), self.bvp.size
        starts = 2 * d * np.arange(z.size // (2 * d)).reshape(-1, len(z)).T
        # Stiff steps and heavy terminal weights make rows of very different sizes.
        sizes = np.ones(z.shape)
        sizes[1:] = np.maximum(np.abs(before), np.abs(after)).max(axis=-1)
        sizes[0, :, d:] = np.abs(final).max(axis=-1)
        parts = [
            Blocks(starts[0], starts[0], np.eye(d)),
            Blocks(starts[:-1] + d, starts[:-1], before / sizes[1:, ..., None]),
            Blocks(starts[:-1] + d, starts[1:], after / sizes[1:, ..., None]),
            Blocks(starts[-1] + d, starts[-1], final / sizes[0, :, d:, None]),
        ]
        inverse = inverse_of(parts, z.size)

        def solve(residual: np.ndarray) -> np.ndarray:
            rows = (self.scaled(residual) / sizes).swapaxes(0, 1).reshape(self.bvp.copies, -1)
            ordered = np.hstack([rows[:, :d], rows[:, 2 * d :], rows[:, d : 2 * d]])
            return self.units * inverse(ordered.ravel()).reshape(-1, len(z), 2 * d).swapaxes(0, 1)

        return solve

    def root(self, z: np.ndarray, tolerance: float) -> Linearisation:
        """F at the discrete extremal that `z` leads to."""
        return Newton().root(self.residual, self.inverse, self.norm, z, tolerance)

    def _integrals(self, function: Function, z: np.ndarray) -> np.ndarray:
        first, middle, last = self._sampled(function, z)
        return column(np.diff(self.t), first) * (first + 4 * middle + last) / 6

    def _sampled(self, function: Function, z: np.ndarray) -> tuple[np.ndarray, ...]:
        first, last = self._at_ends(self.bvp.rates, z)
        middle = middles(z) + self.h / 8 * (first - last)
        if function != self.bvp.rates:
            first, last = self._at_ends(function, z)
        return first, function(middles(self.t), middle), last

    def _at_ends(self, function: Function, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`function` at the start and at the end of each step, as seen from within it."""
        sides = np.isin(self.t, self.bvp.switches)
        sides[[0, -1]] = True
        aside, ending = _ASIDE * self.t[-1] * sides, np.flatnonzero(sides)[1:]
        at = np.append((self.t + aside)[:-1], (self.t - aside)[ending])
        values = function(at, np.concatenate([z[:-1], z[ending]]))
        last = values[1 : len(z)].copy()
        last[ending - 1] = values[len(z) - 1 :]
        return values[: len(z) - 1], last
