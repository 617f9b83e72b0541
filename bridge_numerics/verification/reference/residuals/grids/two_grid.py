"""An extremal on fine cells and steps, by the two-grid iteration of Atkinson and Brakhage.

    z ← z + r + P ((I − G′)⁻¹ − I) R r,    r = G(z) − z

G′ smooths, so it is needed only on the coarse grid. R and P truncate and pad the modes.
"""

from typing import NamedTuple

import numpy as np

from bridge_numerics.verification.arrays import joined
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.grids import nodes
from bridge_numerics.verification.reference.residuals.grids.cells import relative, spans_of
from bridge_numerics.verification.reference.residuals.grids.equations import Equations
from bridge_numerics.verification.reference.residuals.grids.extremal import Newton
from bridge_numerics.verification.reference.residuals.grids.settings import SETTINGS

# The spline through every other node errs at least this many times more, if its order is two.
_SPLINE_GAIN = 4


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
        """The extremal of `fine` near `path`, which is overwritten, with errors in time as found."""
        shared, before = fine.modes.shared_with(self.coarse), np.inf
        tolerance = SETTINGS.algebraic_fraction * accuracy
        motion = np.sqrt(sum(fine.norm((row - path[0])[None]) ** 2 for row in path))
        for count in range(SETTINGS.two_grid_steps):
            sources = fine.sources(t, path)
            defect = _defect(t, sources)
            step = self._corrected(t, fine.residual(t, path, sources), shared)
            path += step
            size = fine.norm(step)
            contraction, before = size / before, size
            if size <= tolerance * motion and (count > 0 or size == 0):
                values, step = fine.modes.values(path), fine.modes.values(step)
                spans = spans_of(values[:, 0], fine.units)
                if relative(step[:, 0], spans) <= tolerance:
                    break
                del values
            elif not contraction <= SETTINGS.slowest_contraction and count > 1:
                raise TooCoarse("the corrections to the path do not shrink")
            del sources, step, defect
        else:
            raise TooCoarse("the corrections to the path do not shrink")
        del sources
        step *= SETTINGS.slowest_contraction / (1 - SETTINGS.slowest_contraction)
        by_step = self._add_time_error(fine, t, defect, step, shared)
        by_step += _add_spline_error(fine, t, values, step)
        return Extremal(t, path, values, step, by_step, spans)

    def _corrected(self, t: np.ndarray, residual: np.ndarray, shared: np.ndarray) -> np.ndarray:
        low = joined(t, residual[..., shared], self.t)
        residual[..., shared] += joined(self.t, self.inverse(low) - low, t)
        return residual

    def _add_time_error(
        self,
        fine: Equations,
        t: np.ndarray,
        defect: np.ndarray,
        error: np.ndarray,
        shared: np.ndarray,
    ) -> np.ndarray:
        """Add the change that steps of twice the length would make. It is thrice the true error.

        Returns each step's part in it.
        """
        kept = nodes.every_other(t)
        dropped = np.setdiff1d(np.arange(len(t)), kept)
        sources, local = np.zeros_like(error), np.zeros(len(t))
        for node, source in zip(dropped, defect, strict=True):
            sources[node] = source
            local[node] = fine.model.displacement(source, (t[node + 1] - t[node - 1]) / 2)
        change = self._corrected(t, fine.model.solved(t, sources, 0.0, 0.0), shared)
        for node, row in enumerate(change[:, None]):
            error[node] += fine.modes.values(row)[0]
        return local[1:] + local[:-1]


def _defect(t: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """At every other node, how far the line through the remaining ones is from `sources`."""
    kept = nodes.every_other(t)
    dropped = np.setdiff1d(np.arange(len(t)), kept)
    defect = np.empty((len(dropped), *sources.shape[1:]))
    for row, node in zip(defect, dropped, strict=True):
        ends = kept[np.searchsorted(kept, node) + np.array([-1, 0])]
        row[:] = joined(t[ends], sources[ends], t[[node]])[0] - sources[node]
    return defect


def _add_spline_error(
    fine: Equations, t: np.ndarray, values: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """Add the error of a spline through `values`, and return each step's part in it."""
    kept = nodes.every_other(t)
    dropped = np.setdiff1d(np.arange(len(t)), kept)
    local = np.zeros(len(t))
    for node, row in zip(dropped, nodes.splined(t[kept], values[kept], t[dropped]), strict=True):
        miss = (row - values[node]) / _SPLINE_GAIN
        error[node] += np.copysign(miss, error[node])
        local[node] = np.linalg.norm(miss[0] / fine.modes.task.unit)
    return local[1:] + local[:-1]
