"""A unit mass is pushed from 0 to a. It starts with the speed v, and may arrive at any speed.

The costate of the position is constant, and that of the speed vanishes at the end. So the push
falls linearly to zero, and costs 3γ(a − vT)²/2T³.
"""

import sympy as sp

from bridge_theory.catalogue.common import COST_RANGES, T, gamma, t
from bridge_theory.catalogue.solution import Range, Solution

a, v = sp.symbols("a v", real=True)
jerk = 3 * (a - v * T) / T**3
position = v * t + jerk * (T * t**2 / 2 - t**3 / 6)

SOLUTION = Solution(
    "pushed-mass",
    "one input drives two coordinates, and the final speed is free",
    {"a": Range(1.0, 1.0, 2.0), "v": Range(0.0, -1.0, 0.25)} | COST_RANGES,
    {
        "model": {"kind": "landscape", "coordinates": ["q", "w"], "drift": ["w", "push"]},
        "inputs": {"push": {"weight": gamma}},
        "control": {"horizon": T},
        "states": {"target": [a, "free"]},
    },
    state=(position, position.diff(t)),
    costate=(-gamma * jerk, -gamma * jerk * (T - t)),
    features=("inputs", "free"),
)
