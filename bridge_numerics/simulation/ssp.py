"""Shu and Osher's strong-stability-preserving Runge-Kutta method of third order.

Each step is a convex combination of Euler steps, so it keeps whatever bounds they keep. Heun's
method, which is its first two stages, estimates the error.
"""

from typing import Any, ClassVar

import diffrax
import numpy as np

# An Euler step of limited advection makes no new extremum up to this Courant number. It would be
# one half, but for the half cell beside a wall of given value.
COURANT = 1 / 3


class ShuOsher(diffrax.AbstractERK):
    """The method for Diffrax."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        a_lower=(np.array([1.0]), np.array([1 / 4, 1 / 4])),
        b_sol=np.array([1 / 6, 1 / 6, 2 / 3]),
        b_error=np.array([1 / 6 - 1 / 2, 1 / 6 - 1 / 2, 2 / 3]),
        c=np.array([1.0, 1 / 2]),
    )
    interpolation_cls: ClassVar[Any] = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 3
