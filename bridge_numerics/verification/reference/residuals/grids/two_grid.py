"""An extremal on fine cells and steps, by the two-grid iteration of Atkinson and Brakhage.

    z ← z + r + P ((I − G′)⁻¹ − I) R r,    r = G(z) − z

G′ smooths, so it is needed only on the coarse grid. R and P truncate and pad the modes.
"""

from typing import NamedTuple

import numpy as np

from bridge_numerics.verification.arrays import interpolated, joined, spread_rows
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.grids import nodes
from bridge_numerics.verification.reference.residuals.grids.cells import relative, spans_of
from bridge_numerics.verification.reference.residuals.grids.equations import Equations
from bridge_numerics.verification.reference.residuals.grids.extremal import Newton
from bridge_numerics.verification.reference.residuals.grids.settings import SETTINGS

# The spline through every other node errs at least this many times more, if its order is two.
_SPLINE_GAIN = 4
# A path at rest is taken to move by this fraction of its size.
_ROUND_OFF = 1e-8
# A correction is looked at cell by cell on this many nodes, to decide whether it is the last.
_SAMPLES = 9


class TooCoarse(Undecided):
    """The coarse grid does not stand for the fine one."""


class Extremal(NamedTuple):
    """A `path` in modes, its `values` in the cells, and a signed bound on their `error`.

    `by_step` says how much of the error arises on each step. Each field has one of the `spans`.
    """

    t: np.ndarray
    path: np.ndarray
    values: np.ndarray
    error: np.ndarray
    by_step: np.ndarray
    spans: np.ndarray

    @property
    def relative_error(self) -> float:
        """The largest error of the state, as a fraction of its field's span."""
        return relative(self.error[:, 0], self.spans)


class TwoGrid:
    """Corrections on any finer grid, from the derivative at the extremal `path` of `newton`."""

    def __init__(self, newton: Newton, path: np.ndarray) -> None:
        self.coarse, self.t, self.inverse = newton.equations.modes, newton.t, newton.inverse(path)

    def extremal(
        self, fine: Equations, t: np.ndarray, path: np.ndarray, accuracy: float
    ) -> Extremal:
        """The extremal of `fine` on the nodes `t` near `path`, which is overwritten.

        The iteration's error is well within `accuracy`. The error in time is whatever `t` leaves.
        """
        modes, tolerance = fine.modes, SETTINGS.algebraic_fraction * accuracy
        motion = fine.norm(row - path[0] for row in path) + _ROUND_OFF * fine.norm(path)
        shared, rows, before = modes.shared_with(self.coarse), spread_rows(len(t), _SAMPLES), np.inf
        is_newton = modes is self.coarse and t is self.t  # Then one small step proves enough.
        for count in range(SETTINGS.two_grid_steps):
            step = fine.sources(t, path)
            defect = _defect(t, step)
            step = self._corrected(t, fine.residual(t, path, step), shared)
            path += step
            size = fine.norm(step)
            if (count > 0 or is_newton) and size <= tolerance * motion:
                spans = spans_of(modes.values(path[rows])[:, 0], fine.units)
                if relative(modes.values(step[rows])[:, 0], spans) <= tolerance:
                    return self._with_errors(fine, t, path, step, defect)
            elif count > 1 and not size <= SETTINGS.slowest_contraction * before:
                break
            before = size
        raise TooCoarse("the corrections to the path do not shrink")

    def _corrected(self, t: np.ndarray, residual: np.ndarray, shared: np.ndarray) -> np.ndarray:
        low = joined(t, residual[..., shared], self.t)
        residual[..., shared] += joined(self.t, self.inverse(low) - low, t)
        return residual

    def _with_errors(
        self, fine: Equations, t: np.ndarray, path: np.ndarray, step: np.ndarray, defect: np.ndarray
    ) -> Extremal:
        """The error has three parts: the corrections after the last `step`, the nodes, the spline.

        The second is the change that steps of twice the length would make. That is thrice the true
        error at second order, and equals it at first order.
        """
        error, local = np.zeros_like(path), np.zeros(len(t))
        for node, source in zip(nodes.every_other(t)[1], defect, strict=True):
            error[node] = source
            local[node] = fine.model.displacement(source, (t[node + 1] - t[node - 1]) / 2)
        error = fine.model.solved(t, error, 0.0, 0.0)
        error = self._corrected(t, error, fine.modes.shared_with(self.coarse))
        step *= SETTINGS.slowest_contraction / (1 - SETTINGS.slowest_contraction)
        error += step
        values, error = fine.modes.values(path, step), fine.modes.values(error, error)
        local += _add_spline_error(fine, t, values, error)
        spans = spans_of(values[:, 0], fine.units)
        return Extremal(t, path, values, error, local[1:] + local[:-1], spans)


def _defect(t: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """At every other node, how far the line through the remaining ones is from `sources`."""
    kept, dropped = nodes.every_other(t)
    defect = np.empty((len(dropped), *sources.shape[1:]))
    for row, node in zip(defect, dropped, strict=True):
        before, after = kept[np.searchsorted(kept, node) + np.array([-1, 0])]
        fraction = (t[node] - t[before]) / (t[after] - t[before])
        row[:] = (1 - fraction) * sources[before] + fraction * sources[after] - sources[node]
    return defect


def _add_spline_error(
    fine: Equations, t: np.ndarray, values: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """Add the error of a spline through `values`, and return its size at each node."""
    (kept, dropped), local = nodes.every_other(t), np.zeros(len(t))
    for node, row in zip(dropped, interpolated(t[kept], values[kept], t[dropped]), strict=True):
        miss = (row - values[node]) / _SPLINE_GAIN
        error[node] += np.copysign(miss, error[node])
        local[node] = np.linalg.norm(miss[0] / fine.modes.task.unit)
    return local
