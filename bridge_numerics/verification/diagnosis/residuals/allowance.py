"""The residual that a right solver's steps, mesh and rounding may leave in one condition.

By its modified equation, a scheme of first order leaves c Δt ∂ₜ of each term, and one of second
order c Δt² ∂ₜ² and c h² ∂ₓ² of each term, with constants c that differ between schemes but are
bounded. These are fitted within their bounds. What they leave is measured against a floor, for the
errors of other forms. A misfit of at most 1 is what a right solver gives.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np

from bridge_numerics.verification.arrays import column, middles
from bridge_numerics.verification.diagnosis.mistakes import Slip
from bridge_numerics.verification.diagnosis.residuals.conditions import (
    FINAL,
    LEFT,
    NUDGE,
    Hypothesis,
    WeakForm,
)
from bridge_numerics.verification.diagnosis.residuals.operands import (
    CONTROL,
    COSTATE,
    LAGGED,
    LAW,
    STATE,
    Completion,
)
from bridge_numerics.verification.diagnosis.residuals.places import Mesh
from bridge_theory.hamilton import depth

# Euler's rules take a term half a step from the middle. Upwinding does the same in space.
_HALF_A_STEP = 0.6
# A discrete adjoint pairs a state with the costate of the next step.
_WHOLE_STEP = 1.1
# The trapezoid rule leaves 1/12, a consistent mass matrix 1/6, and an average over a step 1/4.
_SECOND_ORDER = 0.35
# Errors of second order that are no multiple of a term's second difference, as a fraction of it.
_OF_OTHER_FORMS = 0.03
# The tolerance at which an iteration stops, as a fraction of the terms.
_UNCONVERGED = 3e-4
# Standard deviations of the rounding's effect.
_ROUNDINGS = 2.0


class Allowance:
    """For the condition of `weak`, if the `hypothesis` is true. `jittered` is for the rounding."""

    def __init__(self, weak: WeakForm, hypothesis: Hypothesis, jittered: Hypothesis) -> None:
        self.weak, self.hypothesis, self.record = weak, hypothesis, hypothesis.record
        condition, every = weak.condition, hypothesis.parts(weak.condition)
        parts = self._gathered(dict(every))
        first, second, floors = (list[np.ndarray]() for _ in range(3))
        for name, values in parts.items():
            first += self._first_order(name, values)
            for own, thinned in self._second_differences(values):
                second.append(_SECOND_ORDER * own)
                floors.append(_OF_OTHER_FORMS * thinned)
        first += self._paired_otherwise()
        total = _total(parts.values())
        noise = _ROUNDINGS * (_total(jittered.parts(condition).values()) - total)
        arrays = [weak.restricted(x) for x in (total, noise, *first, *second)]
        self.known = np.all([np.isfinite(x) for x in arrays], axis=0)
        if weak.known is True:
            weak.known = self.known
        first += self._split_otherwise(every)
        self.residual = weak(total)
        self.columns = {
            2: [weak(_finite(x)) for x in second],
            1: [weak(_finite(x)) for x in (*first, *second)],
        }
        # Nothing on a wall is known better than the same terms are inside.
        sizes = [_rms(x) if condition.wall else weak(x) for x in parts.values()]
        relative = _UNCONVERGED + sum((x.spacing.mean() / x.length) ** 2 for x in weak.places.axes)
        squares = _total(weak(_finite(x)) ** 2 for x in (*floors, noise))
        squares = squares + sum((relative * x) ** 2 for x in sizes)
        if condition.kind == FINAL:
            squares = squares + self.record.slope_error**2 + self._final_floor() ** 2
        self.floor = np.sqrt(squares + np.mean(squares) / 2) + np.finfo(float).tiny

    def misfit(self, order: int = 1, residual: np.ndarray | None = None) -> float:
        """What the best scheme of this `order` leaves, as a root mean square over the floor."""
        from scipy.optimize import lsq_linear

        rest = (self.residual if residual is None else residual) / self.floor
        matrix = np.reshape(self.columns[order], (-1, len(rest))).T / self.floor[:, None]
        if not (np.isfinite(rest).all() and np.isfinite(matrix).all()):
            return np.inf
        if matrix.any():
            basis, square = np.linalg.qr(matrix)
            rest = rest - matrix @ lsq_linear(square, basis.T @ rest, (-1, 1), "bvls").x
        return _rms(rest)

    def whitened(self, residual: np.ndarray, order: int = 1) -> np.ndarray:
        """A linear map whose norm is about the misfit: the bounds are relaxed to an ellipsoid."""
        basis, shrinking = self._ellipsoids[order]
        rest = residual / self.floor
        return (rest - basis @ (shrinking * (basis.T @ rest))) / np.sqrt(len(rest))

    @cached_property
    def _ellipsoids(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        found = {}
        for order, columns in self.columns.items():
            matrix = np.reshape(columns, (-1, len(self.floor))).T / self.floor[:, None]
            basis, sizes, _ = np.linalg.svd(_finite(matrix), full_matrices=False)
            found[order] = basis, 1 - 1 / np.sqrt(1 + sizes**2 * len(columns) / len(matrix))
        return found

    def _gathered(self, parts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """No right scheme takes the state and the data in a running cost at different times."""
        running = self.hypothesis.completion.equations.terms.running
        if names := [name for name in parts if name in running]:
            parts[names[0]] = _total(parts.pop(name) for name in names)
        return parts

    def _in_time(self, values: np.ndarray) -> np.ndarray:
        return np.gradient(values, middles(self.record.t), axis=0)

    def _first_order(self, name: str, values: np.ndarray) -> Iterator[np.ndarray]:
        record, condition = self.record, self.weak.condition
        if condition.kind == FINAL:
            return
        if name != LEFT:
            bound = _HALF_A_STEP if condition.kind in (STATE, COSTATE) else _WHOLE_STEP
            yield bound * column(middles(record.steps), values) * self._in_time(values)
        if not isinstance(record.places, Mesh):
            return
        expr = dict(condition.terms).get(name)
        upwind = condition.kind != LAW and expr is not None and depth(expr) == 1
        for k, spacing in enumerate(record.spacings):
            if upwind or (condition.wall and condition.wall.axis == k):
                yield _HALF_A_STEP * spacing * record.places.derivative(values, k)

    def _second_differences(self, values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each over the user's own step or cell, and over the record's, which may be wider."""
        record, places = self.record, self.record.places
        if len(values) > 1:
            bend = self._in_time(self._in_time(values))
            own, thinned = (column(x, values) for x in (middles(record.steps), np.diff(record.t)))
            yield thinned**2 * bend, own * thinned * bend
        for k, spacing in enumerate(record.spacings):
            assert isinstance(places, Mesh)
            bend = places.derivative(values, k, 2)
            yield spacing**2 * bend, spacing * places.spread(places.axes[k].spacing, k) * bend

    def _paired_otherwise(self) -> Iterator[np.ndarray]:
        """The change if the costate or the control belongs to another step."""
        condition, completion = self.weak.condition, self.hypothesis.completion
        if condition.kind == FINAL:
            yield from _WHOLE_STEP * self._last_steps()[:, None]
        elif condition.kind in (STATE, COSTATE):
            later, earlier = (
                _total(self._lagged(completion, steps).parts(condition).values())
                for steps in (1, -1)
            )
            bound = _WHOLE_STEP if condition.kind == COSTATE else _HALF_A_STEP
            yield bound * (later - earlier) / 2

    def _split_otherwise(self, parts: dict[str, np.ndarray]) -> Iterator[np.ndarray]:
        """The changes of the terms with derivatives, and of the others, within a split step."""
        condition = self.weak.condition
        if not isinstance(self.record.places, Mesh):
            return
        stiff = {name for name, _, expr in self.hypothesis.terms(condition) if depth(expr)}
        left = set() if condition.kind == FINAL else {LEFT}
        for other in self.hypothesis.split_steps:
            moved = other.parts(condition)
            for names in (stiff, parts.keys() - stiff - left):
                if names:
                    yield _WHOLE_STEP / NUDGE * _total(moved[x] - parts[x] for x in names)

    def _lagged(self, completion: Completion, steps: int) -> Hypothesis:
        slip = Slip(LAGGED, operands=(COSTATE, CONTROL), steps=steps)
        return Hypothesis(completion, self.hypothesis.factors, slip)

    def _last_steps(self) -> np.ndarray:
        """The costate's change over each of the last two steps. The last row may be padding."""
        record = self.record
        costate = self.hypothesis.operands.costate[self.weak.condition.unknown]
        rows = np.broadcast_to(costate, (len(record.t), *record.places.shape))[-3:]
        return np.diff(rows, axis=0) * column(record.steps[-2:] / np.diff(record.t[-3:]), rows)

    def _final_floor(self) -> Any:
        """Where ∇Ψ vanishes, the costate's own size is the only measure."""
        costate = self.hypothesis.operands.costate[self.weak.condition.unknown]
        last_step = self.weak(np.nan_to_num(self._last_steps()[:1]))
        return np.hypot(_UNCONVERGED * _rms(costate), _OF_OTHER_FORMS * last_step)


def _total(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return reduce(np.add, arrays)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _rms(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(known**2))) if known.size else 0.0
