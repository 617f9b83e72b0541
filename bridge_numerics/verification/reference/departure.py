"""A path as its optimum plus a departure, which is how data are differentiated without noise.

Only the small departure is interpolated or smoothed, so coarse samples lose little.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from bridge_numerics.verification.arrays import (
    column,
    interpolated,
    largest,
    span_of,
)
from bridge_numerics.verification.reference.reference import Reference
from bridge_numerics.verification.subject.space import PathSpace
from bridge_numerics.verification.subject.subject import Subject

_DEGREES, _FIT, _CROWDED = (8, 16, 32), 0.01, 0.05
# On so many steps the midpoint rule's own defects are far under rtol. A large field gets fewer.
_FEWEST_STEPS, _MOST_VALUES = 128, 2**20


@dataclass(frozen=True, eq=False)
class Departure:
    """`base` is the optimum on the nodes `t`. `span` and `size` are over all variables at once."""

    subject: Subject
    reference: Reference

    @property
    def space(self) -> PathSpace:
        """Where the paths live."""
        return self.reference.space

    @cached_property
    def t(self) -> np.ndarray:
        """The nodes: those of the reference, subdivided if they are few."""
        best = self.reference.best
        wanted = min(_FEWEST_STEPS, _MOST_VALUES // best.path[0].size)
        return self.space.times(best.steps * max(1, -(-wanted // best.steps)))

    @cached_property
    def base(self) -> np.ndarray:
        """The optimum."""
        return interpolated(self.reference.best.t, self.reference.best.path, self.t)

    @property
    def has_path(self) -> bool:
        """Whether the user's states fix the path, as a field does not fix its particles."""
        return self.subject.has_path

    @cached_property
    def span(self) -> float:
        """The span of `base`."""
        return largest(self.reference.gauge.span) if self.has_path else span_of(self.base)

    @cached_property
    def rounding(self) -> float:
        """How far rounding may have moved a state."""
        return largest(self.subject.rounding)

    @cached_property
    def sampled(self) -> np.ndarray:
        """The departure at the user's times. Less than the rounding counts as none."""
        subject, best = self.subject, self.reference.best
        if subject.resampled:
            gap = subject.trajectory.on_centres(self.reference.gap)
        else:
            gap = subject.path - interpolated(best.t, best.path, subject.t)
        rounding = subject.rounding if self.has_path else self.rounding
        return np.where(np.abs(gap) <= rounding, 0.0, gap)

    @cached_property
    def size(self) -> float:
        """The largest departure, as a share of the span."""
        return largest(self.sampled) / self.span

    @cached_property
    def path(self) -> np.ndarray:
        """The user's path on the nodes, with all its detail."""
        # A path far from the optimum may be smoother than its departure from it.
        rows = _spread(self.subject.t)
        t, own, gap = self.subject.t[rows], self.subject.path[rows], self.sampled[rows]
        if self.size > _FIT and _roughness(t, own) < _roughness(t, gap):
            return interpolated(t, own, self.t)
        return self.base + interpolated(t, gap, self.t)

    @cached_property
    def smooth(self) -> np.ndarray:
        """The departure on the nodes as a polynomial, of low degree unless it dwarfs the noise."""
        values = (self.path - self.base).reshape(len(self.t), -1)
        close = _FIT * largest(values) + 20 * self.rounding + 1e-3 * self.span
        for degree in _DEGREES:
            basis = legendre.legvander(
                np.linspace(-1, 1, len(self.t)), min(degree, len(self.t) // 2)
            )
            fit = basis @ (np.linalg.pinv(basis) @ values)
            if largest(fit - values) <= close:
                break
        return fit.reshape(self.base.shape)

    def pinned(self, change: np.ndarray) -> np.ndarray:
        """`change` less the ramp by which it moves the ends that the problem fixes."""
        share = column(np.linspace(0, 1, len(change)), change)
        return change - (1 - share) * change[0] - self.space.fixed_end * share * change[-1]


def _spread(t: np.ndarray) -> np.ndarray:
    """Which times to keep. Through two that nearly coincide, a spline would magnify rounding."""
    gaps = np.diff(t)
    around = np.maximum(np.append(gaps[1:], 0), np.append(0, gaps[:-1]))
    crowded = np.flatnonzero(gaps < _CROWDED * around)
    return np.delete(np.arange(len(t)), np.minimum(crowded + 1, len(t) - 2))


def _roughness(t: np.ndarray, values: np.ndarray) -> float:
    for order in range(1, min(5, len(t))):
        values = np.diff(values, axis=0) / column(t[order:] - t[:-order], values)
    return float(np.abs(values).mean())
