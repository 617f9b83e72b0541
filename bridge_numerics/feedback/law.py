"""A feedback law as tables of numbers. Nothing here needs JAX.

    u(t, x) = clip(ū(t) + K(t) (x − x̄(t)))

Where a function takes `xp`, it is NumPy, or jax.numpy in a simulation.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bridge_numerics.errors import SolveWarning
from bridge_theory.errors import InputError


class Table(NamedTuple):
    """`values` at rising `times`. They are linear in between, and constant beyond."""

    times: Any
    values: Any

    def at(self, t: Any, xp: Any = np) -> Any:
        """The value at the time `t`."""
        k = xp.clip(xp.searchsorted(self.times, t, side="right") - 1, 0, len(self.times) - 2)
        fraction = xp.clip((t - self.times[k]) / (self.times[k + 1] - self.times[k]), 0, 1)
        return (1 - fraction) * self.values[k] + fraction * self.values[k + 1]


class Modes(NamedTuple):
    """Transforms between a grid and its modes, as one matrix for each axis and row.

    `state` takes each field to its amplitudes. `control` takes those of each channel to a grid with
    one more point along each axis, which has room for faces, and in which the entries of a control
    have their `places`. The `coupled` modes share a full gain matrix.
    """

    state: tuple[Any, ...]
    control: tuple[Any, ...]
    places: Any
    coupled: Any


def transformed(matrices: tuple[Any, ...], rows: Any, xp: Any = np) -> Any:
    """`rows`, each a flat grid, with each axis multiplied by its matrix: (rows, points)."""
    for each in matrices:  # Each axis ends up last, so the order returns.
        rows = xp.swapaxes(each @ rows.reshape(len(each), each.shape[2], -1), 1, 2)
    return rows.reshape(len(rows), -1)


class Law(NamedTuple):
    """The law on a solver's vectors, (copies, size).

    `control` is ū. It lies beyond a bound by as much as the feedback must overcome to leave it.
    `gain` has a matrix for each copy, or one for the coupled `modes`. `mode_gain` has one from the
    fields to the channels for each mode.
    """

    path: Table
    control: Table
    bounds: tuple[Any, Any]
    gain: Table
    modes: Modes | None = None
    mode_gain: Table | None = None

    def __call__(self, t: Any, states: Any, xp: Any = np) -> Any:
        """The control of each copy."""
        path, gain, modes = self.path.at(t, xp), self.gain.at(t, xp), self.modes
        deviation = states.reshape(path.shape) - path
        if modes is None or self.mode_gain is None:
            change = (gain @ deviation[..., None])[..., 0]
        else:
            amplitudes = transformed(modes.state, deviation, xp)
            apart = (self.mode_gain.at(t, xp) * amplitudes.T[:, None]).sum(axis=2).T
            joint = gain[0] @ amplitudes[:, modes.coupled].ravel()
            if xp is np:
                apart[:, modes.coupled] = joint.reshape(len(apart), -1)
            else:
                apart = apart.at[:, modes.coupled].set(joint.reshape(len(apart), -1))
            change = transformed(modes.control, apart, xp).ravel()[modes.places]
        return xp.clip(self.control.at(t, xp) + change, *self.bounds)


@dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """A run's control with Riccati feedback, as a plain function. `Run.controller` makes it.

    `description` says which gain it has.
    """

    description: str
    _law: Law
    # The run's own times, and the shape of its states.
    _times: np.ndarray
    _shape: tuple[int, ...]
    # Each entry that a run shows is the mean of two entries of the vector: the faces of its cell,
    # or else the same one twice. These are their indices, (2, *shape), for each part of a control.
    _sources: Mapping[str, np.ndarray] = field(kw_only=True)

    def __call__(self, t: float, state: ArrayLike) -> np.ndarray:
        """The control at the time `t` and in `state`, shaped as `run.control[k]`."""
        return self.parts(t, state)["control"]

    def parts(self, t: float, state: ArrayLike) -> dict[str, np.ndarray]:
        """That "control", and any further parts of it by their names in a run's `details`."""
        time, values = real_array(t), real_array(state)
        last, step = self._times[-1], np.diff(self._times).max()
        if time is None or time.ndim or not -step <= time < np.inf:
            raise InputError(f"t: is {t!r}. Give one time from 0 to {last:g}.")
        if time > last + step:  # A solver overshoots the end, and LSODA does so by far.
            warnings.warn(
                f"the horizon ends at t = {last:g}. Later, the law stays as it was then.",
                SolveWarning,
                stacklevel=3,
            )
        if values is None or not np.isfinite(values).all():
            raise InputError(f"state: is not real and finite at t = {t:g}. Give finite numbers.")
        if not fits(values, self._shape):
            raise InputError(
                f"state: has shape {list(values.shape)}. Give it shape {list(self._shape)}."
            )
        vector = self._law(time, values).ravel()
        return {name: vector[pair].mean(axis=0) for name, pair in self._sources.items()}

    def __repr__(self) -> str:
        return f"<Controller: {self.description}>"


def real_array(values: object) -> np.ndarray | None:
    """`values` as floats, or None if they are not real numbers."""
    try:
        array = np.asarray(values)
    except ValueError:
        return None
    return array.astype(float) if array.dtype.kind in "biuf" else None


def fits(values: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether `values` have this shape. A lone number needs no brackets."""
    return values.shape == shape or (values.shape == () and shape == (1,))
