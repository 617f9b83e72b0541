"""The times at which a run is shown."""

from typing import Any

import numpy as np

from bridge_theory.errors import InputError

# A time that is typed with six digits may lie outside the run by this fraction of its length.
_TYPED = 1e-5


def nearest_nodes(t: np.ndarray, count: int) -> np.ndarray:
    """The node nearest to each of `count` even times. The nodes themselves may be uneven."""
    return np.abs(np.linspace(t[0], t[-1], count)[:, None] - t).argmin(axis=1)


def chosen_times(t: np.ndarray, times: Any) -> np.ndarray:
    """A user's `times`, which must lie within the nodes `t`."""
    try:
        found = np.array(times, float, ndmin=1)
    except (TypeError, ValueError):
        found = np.zeros(0)
    if found.ndim != 1 or not found.size:
        raise InputError(f"times: {times!r} is not a list of numbers. Give one or more times.")
    slack = _TYPED * (t[-1] - t[0])
    for time in found:
        if not t[0] - slack <= time <= t[-1] + slack:
            raise InputError(
                f"times: {time:g} is outside the run. Choose from {t[0]:g} to {t[-1]:g}."
            )
    return found.clip(t[0], t[-1])


def interpolated(t: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`values` between the nodes `t`, linearly. A node's own value does not feel its neighbours."""
    place = np.interp(times, t, np.arange(len(t)))
    before, after = values[np.floor(place).astype(int)], values[np.ceil(place).astype(int)]
    return before + (place % 1).reshape(-1, *[1] * (values.ndim - 1)) * (after - before)
