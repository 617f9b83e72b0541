"""The user's cost against the user's own gradient, by differences of the cost.

The Taylor test: |J(u + h d) − J(u) − h ∇J·d| falls as h² if the gradient is J's, and else as h.
The cost's noise is read from its high differences, as in Moré and Wild's ECnoise.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.testing.common import precision_of, real_array
from bridge_numerics.testing.controls import ControlLayout

Function = Callable[[np.ndarray], Any]

# The longest step of any difference, as a fraction of each component's unit.
LONGEST_STEP = 0.1
# The spacing of the samples that show the noise. Their fifth differences hold nothing else.
_NOISE_STEP = 1e-4
# A difference is trusted to this multiple of its estimated error.
_SAFETY = 4.0
# A gradient is exact within this many round-offs, or this fraction, which inner iterations leave.
_ROUND_OFFS, _EXACT = 100, 1e-7
_ROWS_OF_THE_TABLE = 6


class Objective:
    """The user's function, on (rows, components, places). It gets rows of the user's `shape`."""

    def __init__(self, function: Function, layout: ControlLayout, shape: tuple[int, ...]) -> None:
        self.function, self.layout, self.shape = function, layout, shape
        self.precision = 0.0

    def __call__(self, rows: np.ndarray) -> tuple[float, np.ndarray]:
        control = self.layout.joined(rows).reshape(len(rows), *self.shape).copy()
        answer = self.function(control)
        try:
            first, second = answer
            cost, gradient = real_array(first).item(), real_array(second)
        except (TypeError, ValueError):
            raise AssertionError(
                "The function must return two things: the cost, as one number, and its gradient. "
                "Both must be real."
            ) from None
        if gradient.squeeze().shape not in (control.squeeze().shape, (control.size,)):
            raise AssertionError(
                f"The gradient has shape {list(gradient.shape)}. "
                f"It must have that of the control, {list(control.shape)}."
            )
        if not (np.isfinite(cost) and np.isfinite(gradient).all()):
            raise AssertionError(
                f"The cost or the gradient is not finite, at a control whose largest entry is "
                f"{np.abs(control).max():.3g}. The cost is {cost:g}."
            )
        self.precision = self.precision or precision_of(second)
        return cost, self.layout.split(gradient)


@dataclass(frozen=True)
class TaylorTable:
    """The `remainders` at each of `steps`: without the gradient's term, and with it."""

    steps: np.ndarray
    remainders: np.ndarray

    @property
    def orders(self) -> np.ndarray:
        """Of both remainders, from each step to the next. They are 1 and 2 if all is exact."""
        with np.errstate(all="ignore"):
            return np.log2(self.remainders[:-1] / self.remainders[1:])

    def __str__(self) -> str:
        lines = ["  step h   |J(u+hd) − J(u)|  order   |J(u+hd) − J(u) − h ∇J·d|  order"]
        orders = [("", ""), *((f"{a:.2f}", f"{b:.2f}") for a, b in self.orders)]
        for h, (plain, left), (first, second) in zip(
            self.steps, self.remainders, orders, strict=True
        ):
            lines.append(f"{h:8.2e} {plain:18.3e} {first:>6} {left:27.3e} {second:>6}")
        return "\n".join(lines)


class Slope(NamedTuple):
    """The slope in one direction: as the gradient `claims` it, and as the cost shows it.

    `error` bounds that of the second. `size` is what the gradient's entries usually sum to.
    """

    claimed: float
    measured: float
    error: float
    size: float

    @property
    def gap(self) -> float:
        """By how much the two surely differ."""
        return max(abs(self.claimed - self.measured) - self.error, 0.0)


class Point:
    """The objective near the control `rows`. `unit` is each component's size, (components, 1)."""

    def __init__(self, objective: Objective, rows: np.ndarray, unit: np.ndarray) -> None:
        self.objective, self.rows, self.unit = objective, rows, unit
        self.cost, self.gradient = objective(rows)
        layout = objective.layout
        signs = np.random.default_rng(0).choice([-1.0, -0.7, 0.7, 1.0], rows.shape)
        self.random = np.where(layout.uniform[:, None], signs[..., :1], signs)
        self.random *= unit * layout.driven[:, None]
        costs = [self._cost(k * _NOISE_STEP * self.random) for k in range(-4, 5)]
        self.noise = max(
            float(np.sqrt(np.mean(np.diff(costs, 5) ** 2) / 252)),
            objective.precision * abs(self.cost) / 2,
        )
        size = abs(self.cost) + np.abs(self.gradient * unit).sum()
        # This balances the noise against the error of a difference of fourth order.
        self.step = float(np.clip(2 * (self.noise / (size or 1)) ** 0.2, _NOISE_STEP, LONGEST_STEP))

    def _cost(self, change: np.ndarray) -> float:
        return self.objective(self.rows + change)[0]

    def slope(self, direction: np.ndarray) -> Slope:
        """By central differences at three steps, extrapolated twice."""
        steps = self.step / np.array([1, 2, 4])
        central = np.array([self._cost(h * direction) - self._cost(-h * direction) for h in steps])
        central /= 2 * steps
        coarse, fine = (4 * central[1:] - central[:-1]) / 3
        parts = self.gradient * direction
        size = float(np.linalg.norm(parts))
        rounding = max(_ROUND_OFFS * self.objective.precision, _EXACT) * size
        error = _SAFETY * (abs(fine - coarse) + self.noise / steps[-1]) + rounding
        return Slope(float(parts.sum()), fine, error, size)

    def direction(self, rows: Any = slice(None), component: Any = slice(None)) -> np.ndarray:
        """A random direction within these rows and components."""
        direction = np.zeros(self.rows.shape)
        direction[rows, component] = self.random[rows, component]
        return direction

    def uphill(self, rows: Any = slice(None), component: Any = slice(None)) -> np.ndarray:
        """The same with the gradient's signs, so that no entries cancel."""
        uniform = self.objective.layout.uniform[:, None]
        gradient = np.where(uniform, self.gradient.sum(axis=2, keepdims=True), self.gradient)
        return np.copysign(self.direction(rows, component), gradient)

    def table(self) -> TaylorTable:
        """Along a direction that leads uphill."""
        direction = self.uphill()
        steps = min(10 * self.step, LONGEST_STEP) / 2.0 ** np.arange(_ROWS_OF_THE_TABLE)
        changes = np.array([self._cost(h * direction) for h in steps]) - self.cost
        linear = steps * np.sum(self.gradient * direction)
        return TaylorTable(steps, np.abs([changes, changes - linear]).T)


def on_other_rows(objective: Objective, rows: np.ndarray, unit: np.ndarray) -> Point | None:
    """The point at more rows than the user gave, or None if the function does not read them all."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            point = Point(objective, rows, unit)
    except Exception:  # Whatever it raises, it was not written for these rows.
        return None
    ignores_some = point.gradient.any() and not point.gradient[len(rows) // 2 + 1 :].any()
    return None if ignores_some else point
