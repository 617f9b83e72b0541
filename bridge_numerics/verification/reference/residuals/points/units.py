"""A unit for each variable and each costate, so that no result depends on the user's units.

A variable's unit is its range, and a costate's is its size. One that stays at rest has neither, so
it is measured against how far it would move if it were pushed as hard as the others are.
"""

import numpy as np

from bridge_numerics.verification.reference.residuals.points.hamilton import BoundaryValueProblem

# A variable's unit is at least this fraction of how far it could be moved.
_LEAST_OF_REACH = 1e-3
# One that no control acts on is at rest if it moves by less than this fraction of that.
_AT_REST = 1e-6
# A unit is at least this fraction of its size too, so that a difference step does not round away.
_LEAST_OF_SIZE = 1e-4
# A costate's unit is at least this fraction of the one that would move its variable by a unit.
_LEAST_COSTATE = 1e-2
# The costates that are tried, to find one that neither rounds away nor meets an input's bound.
_PUSHES = np.outer([1, -1], 10.0 ** np.arange(-60, 61, 3)).ravel()
# A relative change below this may be round-off.
_NOTICEABLE = 1e-9
# The response is sampled at this many times.
_SAMPLES = 5


class Units:
    """The units of paths that are like `x` at the times `t`. All bodies share a variable's unit."""

    def __init__(self, bvp: BoundaryValueProblem, t: np.ndarray, x: np.ndarray) -> None:
        self.bvp, self.width = bvp, bvp.problem.initial.shape[-1]
        chosen = np.linspace(0, len(t) - 1, _SAMPLES).astype(int)
        self.t, self.x = t[chosen], x[chosen]
        self.ends = np.stack([bvp.first, np.where(bvp.pinned, bvp.last, x[-1])])
        self.columns = np.tile(np.eye(self.width), bvp.size // self.width)
        self.drift = self._velocity(0 * self.x[:, :, None], 0.0)
        self.responses = np.array([self._response(k) for k in range(self.width)])

    def of(self, z: np.ndarray, least_costate: float = _LEAST_COSTATE) -> np.ndarray:
        """The unit of each entry of z, (2d,)."""
        x, p = self.bvp.halves(z)
        ranges = self._widest(np.ptp(np.concatenate([x, self.ends]), axis=0))
        ranges = np.maximum(ranges, _LEAST_OF_SIZE * self._widest(x))
        driven = self.responses > 0
        # The cost of moving each variable over its range. It has one unit for them all.
        action = np.max(ranges[driven] ** 2 / self.responses[driven], initial=0)
        action = action or np.max(ranges * self._widest(p)) or 1.0
        reach = np.sqrt(action * self.responses)
        for _ in range(np.count_nonzero(~driven)):
            moved = self._moved(ranges, reach)
            at_rest = (reach == 0) & (ranges < _AT_REST * moved)
            if not at_rest.any():
                break
            reach = np.where(at_rest, moved, reach)
        ranges = np.maximum(ranges, _LEAST_OF_REACH * reach)
        ranges[ranges == 0] = ranges.max() or 1.0
        costates = np.where(driven, ranges / self.responses, action / ranges)
        costates = np.maximum(self._widest(p), least_costate * costates)
        return np.concatenate([ranges @ self.columns, costates @ self.columns])

    def _response(self, variable: int) -> float:
        """How far a unit of a variable's costate moves it over the horizon, if no bound acts."""
        pushes = _PUSHES[:, None] * self.columns[variable]
        changes = np.abs(self._velocity(0 * pushes, pushes) - self.drift)
        real = np.isfinite(changes) & (changes > _NOTICEABLE * np.abs(self.drift))
        slopes = np.where(real, changes, 0) / np.abs(_PUSHES)[:, None]
        return float(self.bvp.problem.horizon * self._widest(slopes)[variable])

    def _moved(self, ranges: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """How far each variable drifts over the horizon, if another one is displaced."""
        shifts = _LEAST_OF_REACH * np.maximum(ranges, reach)[:, None] * self.columns
        changes = np.nan_to_num(self._velocity(shifts, 0.0) - self.drift, posinf=0, neginf=0)
        return self.bvp.problem.horizon * self._widest(changes) / _LEAST_OF_REACH

    def _velocity(self, shifts: np.ndarray, p: np.ndarray | float) -> np.ndarray:
        x = self.x[:, :, None] + shifts
        return self.bvp.space.derived.state(self.t[:, None, None], x, p)

    def _widest(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values).reshape(-1, self.width).max(axis=0)
