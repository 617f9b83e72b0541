"""A smooth control near the user's, and the numbers by which two objectives are compared there.

Solvers read the rows of a control in many ways, which agree as the step falls only if the control
is smooth. So the numbers are the cost, the gradient's moments against smooth shapes in time and
space, and the curvature along a fast wave. That wave hardly moves the state, so it shows the
control's weight even where the other costs are far larger.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import comb

from bridge_numerics.testing.controls import ControlLayout
from bridge_numerics.testing.gradient.taylor import LONGEST_STEP

_DEGREE = 5
# A drawn change and the wave, as fractions of each component's unit.
_DRAWN, _WAVE = 0.3, 0.2
# The wave has this many rows to a period, unless it would then have more periods than these.
_ROWS_IN_A_PERIOD, _MOST_PERIODS = 16, 6


class Groups(NamedTuple):
    """Where each kind of number stands among all. Each component has a slice of moments."""

    cost: slice
    moments: list[slice]
    curvatures: list[slice]


def polynomials(fractions: np.ndarray) -> np.ndarray:
    """Bernstein's, at these fractions of the horizon, along a new last axis."""
    s, k = fractions[..., None], np.arange(_DEGREE + 1)
    return comb(_DEGREE, k) * s**k * (1 - s) ** (_DEGREE - k)


class Probe:
    """The control Σ `amplitudes`[j, k] · polynomial j · shape k, which is near `rows`."""

    def __init__(
        self, layout: ControlLayout, rows: np.ndarray, unit: np.ndarray, seed: int
    ) -> None:
        self.layout, self.unit = layout, unit[:, 0]
        self.periods = int(np.clip(len(rows) // _ROWS_IN_A_PERIOD, 2, _MOST_PERIODS))
        self.components = np.flatnonzero(layout.driven).tolist()
        self.owner = np.repeat(
            np.arange(layout.count), [len(layout.shapes(c)) for c in range(layout.count)]
        )
        generator = np.random.default_rng(seed)
        self.amplitudes = np.hstack([self._near(rows[:, c], c, generator) for c in self.components])
        first = np.diff(self.owner, prepend=-1) > 0
        self.wave_shape = _WAVE * self.unit[self.owner] * (first if layout.grid else 1.0)
        ends = 1 + (_DEGREE + 1) * np.searchsorted(self.owner, [*self.components, layout.count])
        self.groups = Groups(
            slice(0, 1),
            list(map(slice, ends[:-1], ends[1:])),
            [slice(k, k + 1) for k in ends[-1] + np.arange(len(self.components))],
        )

    def _near(self, values: np.ndarray, c: int, generator: np.random.Generator) -> np.ndarray:
        """The fit to one component's `values` and a drawn change, drawn in from any bounds."""
        shapes, unit = self.layout.shapes(c), self.unit[c]
        dense = np.linspace(0, 1, 101)
        in_space = values @ np.linalg.pinv(shapes)
        if len(values) <= 2 * _DEGREE:  # A fit through so few rows would swing between them.
            nodes = np.linspace(0, 1, len(values))
            in_space = np.array([np.interp(dense, nodes, x) for x in in_space.T]).T
        amplitudes = np.linalg.pinv(polynomials(np.linspace(0, 1, len(in_space)))) @ in_space
        drawn = generator.standard_normal(amplitudes.shape)
        amplitudes += _DRAWN * unit * drawn / np.abs(polynomials(dense) @ drawn @ shapes).max()
        margin = (_WAVE + LONGEST_STEP) * unit
        low, high = self.layout.low[c, 0] + margin, self.layout.high[c, 0] - margin
        smooth = polynomials(dense) @ amplitudes @ shapes
        if low <= smooth.min() and smooth.max() <= high:
            return amplitudes
        factor = min(1.0, (high - low) / np.ptp(smooth))
        shift = np.clip(0, low - factor * smooth.min(), high - factor * smooth.max())
        return factor * amplitudes + shift * np.linalg.pinv(shapes).sum(axis=0)

    def basis(self, layout: ControlLayout) -> np.ndarray:
        """Every shape as a control, (shapes, components, places), on the grid of `layout`."""
        basis = np.zeros((len(self.owner), layout.count, layout.places))
        for c in self.components:
            basis[self.owner == c, c] = layout.shapes(c)
        return basis

    def wave(self, fractions: np.ndarray) -> np.ndarray:
        """It vanishes at both ends, and has no mean."""
        return np.sin(np.pi * fractions) ** 2 * np.cos(2 * np.pi * self.periods * fractions)

    def at(self, fractions: np.ndarray, with_wave: bool = False) -> np.ndarray:
        """The amplitude of each shape, along a new last axis."""
        amplitudes = polynomials(fractions) @ self.amplitudes
        if with_wave:
            return amplitudes + self.wave(fractions)[..., None] * self.wave_shape
        return amplitudes

    def rows(self, count: int, with_wave: bool = False) -> np.ndarray:
        """The control for the user's function."""
        amplitudes = self.at(np.linspace(0, 1, count), with_wave)
        return np.tensordot(amplitudes, self.basis(self.layout), 1)

    def numbers(
        self, cost: float, fractions: np.ndarray, slopes: np.ndarray, with_wave: np.ndarray
    ) -> np.ndarray:
        """`slopes` and `with_wave` are the cost's, in each shape at each of `fractions`."""
        moments = slopes.T @ polynomials(fractions)
        curvatures = self.wave(fractions) @ (with_wave - slopes) * self.wave_shape
        by_component = np.bincount(self.owner, curvatures)[self.components]
        return np.concatenate([[cost], moments.ravel(), by_component])

    def direction(self, count: int, c: int, weights: np.ndarray) -> np.ndarray:
        """The change of the rows whose slope is `weights` · the moments of component c."""
        in_time = polynomials(np.linspace(0, 1, count)) @ weights.reshape(-1, _DEGREE + 1).T
        return np.tensordot(in_time, self.basis(self.layout)[self.owner == c], 1)
