"""Put an array's axes in order, where its shape settles which is which."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from bridge_theory.errors import InputError

_MOST_AXES = 6


def numbers(name: str, value: Any, padded: bool = False) -> np.ndarray:
    """`value` as finite floats. If `padded`, a last row of NaN is dropped."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length. Make them equal.") from None
    if array.dtype.kind == "c" and (abs(array.imag) <= 1e-12 * abs(array).max(initial=0)).all():
        array = array.real
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} holds {array.dtype} values. Save it as real numbers.")
    if padded and array.ndim and np.isnan(array[-1:]).all():
        array = array[:-1]
    if not np.isfinite(array).all():
        index = tuple(map(int, np.argwhere(~np.isfinite(array))[0]))
        raise InputError(
            f"{name} is {array[index]} at index {list(index)}. "
            "The solver broke down, or a value is missing."
        )
    return array.astype(float)


def arranged(
    name: str,
    array: np.ndarray,
    lengths: Sequence[int],
    shape: tuple[int, ...],
    known: Mapping[int, np.ndarray] | None = None,
) -> np.ndarray:
    """`array` as (one of `lengths`, *shape).

    An array that already fits is taken as it stands, unless only a transposed reading has
    the `known` rows. Otherwise every order of the axes that fits must give the same values.
    """
    readings = next(filter(None, (_readings(array, (n, *shape)) for n in lengths)), [])
    wanted = [lengths[0], *shape]
    if not readings:
        raise InputError(
            f"{name} has shape {list(array.shape)}, but {lengths[0]} times and this problem call "
            f"for {wanted}. Save it with time first, or change the problem."
        )
    plain = array.squeeze().shape == readings[0].squeeze().shape
    if plain and known:
        misses = [max(np.abs(x[row] - known[row]).max() for row in known) for x in readings]
        unsettled = misses[0] > 0.01 * np.ptp(array) and min(misses) < 0.01 * misses[0]
    else:
        close = 1e-4 * np.ptp(array)
        unsettled = not plain and any(np.abs(x - readings[0]).max() > close for x in readings)
    if unsettled:
        raise InputError(
            f"{name} is transposed, and its shape {list(array.shape)} does not settle which axis "
            f"is which. Save it as {wanted}: time first, then the axes in the problem's order."
        )
    return readings[0]


def _readings(array: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Each order of the axes that gives `shape`, the stored order first."""
    array, core = array.squeeze(), tuple(size for size in shape if size != 1)
    if array.ndim != len(core) or array.ndim > _MOST_AXES:
        return []
    turned = (array.transpose(order) for order in permutations(range(array.ndim)))
    return [each.reshape(shape) for each in turned if each.shape == core]


def rounding(values: np.ndarray, fewest: int) -> float:
    """Half a unit in the last place, if `values` look rounded to `fewest` to eight decimals."""
    if len(values) > 2 and np.abs(np.diff(values, 2, axis=0)).max() <= 1e-13 * np.ptp(values):
        return 0.0  # A straight line has short decimals of its own.
    for decimals in range(9):
        scaled = values * 10.0**decimals
        if np.abs(scaled - scaled.round()).max() < 1e-5:
            return 0.5 * 10.0**-decimals if decimals >= fewest else 0.0
    return 0.0
