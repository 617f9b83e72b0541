"""The step of a central difference in a parameter, chosen without regard to its units."""

import math
from collections.abc import Callable

import numpy as np

# A central difference over this fraction of a parameter errs by 1e-10, and rounds by 1e-11.
_RELATIVE_STEP = 1e-5
# A change of under this fraction of the cost's terms keeps fewer than five digits.
_LEAST_RESOLVED = 1e-11
# A search aims at this change, which keeps nine digits and is still in the linear range.
_SOUGHT_CHANGE = 1e-7
# It tries steps from 2⁻²⁵⁶ to 2²⁵⁶, which allows for the eighth power of a unit of 1e±9.
_WIDEST_EXPONENT = 256
# It ends this far short, so that a bound which a step has only just met is left inactive.
_MARGIN = 8


def difference_step(terms: Callable[[float], np.ndarray], value: float) -> float:
    """A step about `value` for differentiating the sum of `terms`, or NaN if none will do.

    A parameter at or near zero has no size of its own. It then gets the step that changes the
    terms by a set fraction of theirs. `terms` may be NaN where the parameter is out of range.
    """
    here = terms(value)
    size = np.abs(here).sum()

    def change(step: float) -> float:
        with np.errstate(all="ignore"):
            return float(sum(np.abs(terms(value + side * step) - here).sum() for side in (1, -1)))

    own = _RELATIVE_STEP * abs(value)
    if own and not change(own) <= _LEAST_RESOLVED * size:
        return own
    low, high = -_WIDEST_EXPONENT, _WIDEST_EXPONENT
    while high - low > 1:
        middle = (low + high) // 2
        if change(2.0**middle) <= _SOUGHT_CHANGE * size:
            low = middle
        else:
            high = middle
    reached = change(2.0**low)
    levels_off = high == _WIDEST_EXPONENT and reached > 0
    breaks_down = reached == 0 and math.isnan(change(2.0**high))
    if levels_off or breaks_down:
        return own or math.nan
    return max(own, 2.0**low / _MARGIN)
