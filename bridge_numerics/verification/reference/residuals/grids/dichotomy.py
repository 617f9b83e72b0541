"""Each mode's two-point problem with constant coefficients, solved by its exponential dichotomy.

With P the steady solution of Riccati's equation and μ = decay + response · P, the variables

    w = Λ − P x,    y = x + c w,    c = response / 2μ

obey ẏ = −μ y + f and ẇ = μ w + g. So y is integrated forwards and w backwards, and both are
stable. The sources f and g are straight between the nodes, and the integrals are exact (the
exponential trapezoidal rule), so stiffness does not limit the step.
"""

from functools import lru_cache

import numpy as np
from scipy.special import exprel

from bridge_numerics.verification.reference.residuals.grids.modes import Modes
from bridge_numerics.verification.reference.residuals.grids.symbols import Symbols

# Below this μ·dt a series replaces a quotient that would lose half of its digits.
_SMALL = 1e-4
# The weights of this many lengths of step are kept. A graded mesh has few.
_KEPT_STEPS = 64


class Dichotomy:
    """The model problem of `symbols`, with the ends that `modes` fixes. It is strictly convex."""

    def __init__(self, modes: Modes, symbols: Symbols) -> None:
        decay, response, curvature, terminal = symbols
        self.horizon = modes.task.horizon
        # A mode that hardly moves, or grows with no control, is modelled as one that decays slowly.
        grows = (decay * self.horizon < -1) & (response > 0)
        decay = np.where(grows, decay, np.maximum(decay, 1 / self.horizon))
        self.rate = np.sqrt(decay**2 + response * curvature)
        self.riccati = np.where(grows, self.rate - decay, curvature) / np.where(
            grows, response, self.rate + decay
        )
        self.coupling = response / (2 * self.rate)
        # The last state of a conserved mode is set by the first, and its costate is arbitrary.
        self.pinned = modes.pinned & (response > 0)
        self.terminal = np.where(modes.pinned, 0.0, terminal)
        # How far a unit of x, and of Λ, moves the state, in the task's metric.
        least = modes.task.unit**2 * modes.task.layout.volume
        self.weights = np.stack([np.ones(modes.size), np.maximum(response, least) / self.rate])
        self.weights /= modes.task.unit
        self._weights_of = lru_cache(_KEPT_STEPS)(self._step_weights)

    def sources(self, path: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """(f, g) at each node, if `path` has these `rates`. They are written over `rates`."""
        for (x, costate), row in zip(path, rates, strict=True):
            w = costate - self.riccati * x
            row[1] -= self.riccati * row[0]
            row[0] += self.coupling * row[1] + self.rate * (x + self.coupling * w)
            row[1] -= self.rate * w
        return rates

    def solved(
        self,
        t: np.ndarray,
        sources: np.ndarray,
        first: np.ndarray | float,
        last: np.ndarray | float,
    ) -> np.ndarray:
        """The path (x, Λ) with these `sources`, over which it is written, that starts at `first`.

        `last` is x(T) for a pinned mode, and Λ(T) − terminal · x(T) for any other.
        """
        steps = np.round(np.diff(t) / self.horizon, 14) * self.horizon
        y, w = sources[:, 0], sources[:, 1]
        self._integrate(steps, y, 1.0)
        self._integrate(steps[::-1], w[::-1], -1.0)
        c, across = self.coupling, np.exp(-self.rate * self.horizon)
        on_x = np.where(self.pinned, 1.0, self.riccati - self.terminal)
        start = first + c * w[0]
        end = (last - on_x * (y[-1] + across * start)) / (~self.pinned - on_x * c * (1 - across**2))
        start += c * across * end
        for values, free, lengths in ((y, start, steps), (w[::-1], end, steps[::-1])):
            values[0] += free
            for row, dt in zip(values[1:], lengths, strict=True):
                free = free * self._weights_of(dt)[0]
                row += free
        for row in sources:
            row[0] -= c * row[1]
            row[1] += self.riccati * row[0]
        return sources

    def displacement(self, source: np.ndarray, dt: float) -> float:
        """How far one node's `source` moves the state, if it lasts for `dt`."""
        return float(np.linalg.norm(self.weights * source / (self.rate + 1 / dt)))

    def _integrate(self, steps: np.ndarray, values: np.ndarray, sign: float) -> None:
        """Replace the sources `values` by the solution of v̇ = −μ v + sign · source from zero."""
        before = values[0].copy()
        values[0] = 0
        for index, dt in enumerate(steps):
            damping, early, late = self._weights_of(dt)
            after = values[index + 1].copy()
            values[index + 1] = damping * values[index] + sign * (early * before + late * after)
            before = after

    def _step_weights(self, dt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        z = self.rate * dt
        mean = exprel(-z)
        late = np.where(z < _SMALL, 1 / 2 - z / 6 + z**2 / 24, (1 - mean) / z)
        return np.exp(-z), dt * (mean - late), dt * late
