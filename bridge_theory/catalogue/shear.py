"""A point in the shear flow (sy, 0), whose Jacobian does not commute with its transpose.

The costate obeys ṗ_x = 0 and ṗ_y = −s p_x, so the path is a cubic in time. It starts at the origin,
and the two constants of integration put its end at (a, b).
"""

import sympy as sp

from bridge_theory.catalogue.common import COST_RANGES, T, gamma, t, y
from bridge_theory.catalogue.solution import Range, Solution

s, a, b, first, second = sp.symbols("s a b first second", real=True)
control = sp.Matrix([first, second - s * first * t])
across = sp.Poly(control[1], t).integrate().as_expr()
along = sp.Poly(s * across + control[0], t).integrate().as_expr()
constants = sp.solve([along.subs(t, T) - a, across.subs(t, T) - b], [first, second])

SOLUTION = Solution(
    "shear",
    "a linear drift with a Jacobian that is not normal",
    {"s": Range(2.0, -4.0, 4.0), "a": Range(1.0, 0.5, 2.0), "b": Range(0.0, -1.0, 1.0)}
    | COST_RANGES,
    {
        "model": {"kind": "landscape", "coordinates": ["x", "y"], "drift": [s * y, "0"]},
        "control": {"horizon": T, "gamma_u": gamma},
    },
    state=(along.subs(constants), across.subs(constants)),
    costate=tuple(-gamma * control.subs(constants)),
)
