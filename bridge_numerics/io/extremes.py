"""The least and the greatest of a user's own values, on which an input's bounds are tested."""

import numpy as np

from bridge_numerics.io.shapes import Stored, axis_names
from bridge_numerics.problem import Problem


def extremes_of(problem: Problem, array: Stored, times: int) -> np.ndarray:
    """Those two rows, with a column for each input if `array` may hold them, or else with one."""
    _, least, greatest = array.traced()
    if not least.size:
        return np.full((2, 1), np.nan)
    if times > 2 and least.shape[:1] == (times,):  # A row of zeros at an end is mere padding.
        first, last = (least[row].any() or greatest[row].any() for row in (0, -1))
        rows = slice(0 if first else 1, None if last else -1)
        least, greatest = least[rows], greatest[rows]
    count, is_field, axis = len(problem.model.inputs), bool(axis_names(problem)), None
    if count > 1 and least.ndim:
        # The inputs come straight after time in a field's control, and last in any other.
        if count not in least.shape and least.shape[-1] % count == 0:  # It is flattened.
            shape = (*least.shape[:-1], *((count, -1) if is_field else (-1, count)))
            least, greatest = least.reshape(shape), greatest.reshape(shape)
        usual = [*range(1, least.ndim), 0] if is_field else reversed(range(least.ndim))
        named = {n for n, dim in enumerate(array.dims) if dim not in ("", "component")}
        axis = next((n for n in usual if least.shape[n] == count and n not in named), None)
    others = tuple(n for n in range(least.ndim) if n != axis)
    return np.reshape([np.fmin.reduce(least, others), np.fmax.reduce(greatest, others)], (2, -1))
