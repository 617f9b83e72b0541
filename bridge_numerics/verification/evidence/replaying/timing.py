"""A control between its samples. A file does not say how its solver joined them, so all the usual
ways are offered: held over each step, or by Lagrange's polynomial through the nearest samples.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bridge_numerics.verification.arrays import middles

# A sample is predicted from so many neighbours. Beside a jump, it is then missed by half the jump.
_NEIGHBOURS = 4


class Signal(NamedTuple):
    """`values` at the times `at`. On step k it is the polynomial through the `width` samples that
    start at k + `offset`, or through the nearest that exist. `shift` is added on each step.
    """

    description: str
    at: np.ndarray
    values: np.ndarray
    width: int
    offset: int = 0
    shift: Callable[[np.ndarray], np.ndarray] | None = None

    def on(self, steps: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The map from a time in each of the `steps` to a row of values for each."""
        width = min(self.width, len(self.at))
        rows = np.clip(steps + self.offset, 0, len(self.at) - width)[:, None] + np.arange(width)
        known, values = self.at[rows], self.values[rows]
        if self.shift is not None:
            values = values + self.shift(steps)[:, None]
        if width == 1 or not np.ptp(values, axis=1).any():
            return lambda _: values[:, 0]
        weights = _lagrange(known)
        return lambda t: (weights(t)[:, None] @ values)[:, 0]

    def unresolved(self, steps: np.ndarray) -> np.ndarray:
        """How far the values on each of the `steps` are uncertain between the samples.

        It is the error with which the samples beside the step are predicted by their neighbours.
        """
        count = len(self.at)
        width, gaps = min(_NEIGHBOURS, count - 1), []
        for sample in (steps, steps + 1):
            # An end cannot be predicted well, so the sample beside it stands in.
            own = np.clip(sample, 1, count - 2)[:, None]
            rows = np.clip(own - width // 2, 0, count - width - 1) + np.arange(width)
            rows += rows >= own
            weights = _lagrange(self.at[rows])(self.at[own[:, 0]])
            gaps.append(np.abs((weights[:, None] @ self.values[rows] - self.values[own])[:, 0]))
        return np.maximum(*gaps)


def signals(t: np.ndarray, values: np.ndarray) -> Iterator[Signal]:
    """Each way to read `values`, which has a row for each of the times `t` or for each step."""
    if len(values) < len(t):
        yield Signal(
            "smooth through its values in the middle of each step", middles(t), values, 3, -1
        )
        yield Signal("constant on each step", middles(t), values, 1)
        yield Signal("smooth through its values at the start of each step", t[:-1], values, 4, -1)
        yield Signal("smooth through its values at the end of each step", t[1:], values, 4, -2)
        return
    yield Signal("smooth through its values at the times", t, values, 4, -1)
    yield Signal("linear between the times", t, values, 2)
    for rows, padding, beside, side in ((values[:-1], -1, -2, "first"), (values[1:], 0, 1, "last")):
        yield Signal(f"constant on each step, at its {side} value", middles(t), rows, 1)
        if np.array_equal(values[padding], values[beside]) or not values[padding].any():
            yield next(signals(t, rows))


def silent(t: np.ndarray, size: int) -> Signal:
    """No control at all."""
    return Signal("zero", t, np.broadcast_to(0.0, (len(t), size)), 1)


def _lagrange(known: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The weight of each of the `known` times, (rows, width), at one time for each row."""
    own = np.eye(known.shape[1], dtype=bool)
    below = np.where(own, 1.0, known[:, :, None] - known[:, None]).prod(axis=2)
    return lambda t: np.where(own, 1.0, (t[:, None] - known)[:, None]).prod(axis=2) / below


def at_the_times(t: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values` with a row for each time. Those on the steps are taken to lie in their middles."""
    if len(values) == len(t):
        return values
    return next(signals(t, values)).on(np.arange(len(t)).clip(max=len(t) - 2))(t)
