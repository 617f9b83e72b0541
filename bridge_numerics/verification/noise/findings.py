"""What the test of one law shows, in a form that all the laws share."""

import math
from typing import NamedTuple

# A right ensemble breaks one law with a probability under exp(−x) = 1e-4, and there are at most 8.
FAULT_EXPONENT = 9.2
# An error as large as the tolerance passes with a probability under exp(−x) = 1%.
PASS_EXPONENT = 4.6
# The paths that are asked for fall short with a probability under exp(−x) = 14%. That bound is
# loose, and they seldom do.
LUCK_EXPONENT = 2.0


class Finding(NamedTuple):
    """The `error` of one law, as a fraction, which lies between `least` and `most`.

    A right solver may err by the `allowance`, through its steps. `growth` is the factor on the
    number of paths that would bring `most` under the tolerance, and is infinite if none would.
    `fault` describes the error, with a place for its size.
    """

    name: str
    fault: str
    error: float
    least: float
    most: float
    allowance: float
    growth: float

    @property
    def broken(self) -> bool:
        """Whether neither chance nor the steps explain the error."""
        return self.least > self.allowance


def tolerance_of(rtol: float) -> float:
    """The error in a control that wastes the fraction `rtol` of its cost."""
    return math.sqrt(rtol)
