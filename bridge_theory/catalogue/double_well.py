"""A point crosses the barrier of U = c(1 − x²)², from −1 to 1.

H = γ(U′² − ẋ²)/2 is constant, so ẋ = √(U′² + v²), where v is the speed in the wells. The horizon
is T = ∫dx/ẋ. It falls monotonically with v, so this is the only monotone extremal.
"""

import sympy as sp

from bridge_theory.catalogue.common import COST_RANGES, gamma, x
from bridge_theory.catalogue.solution import Range, Solution

c, v = sp.symbols("c v", real=True)
potential = c * (1 - x**2) ** 2
speed = sp.sqrt(potential.diff(x) ** 2 + v**2)

SOLUTION = Solution(
    "double-well",
    "a barrier crossing, from the first integral",
    {"c": Range(1.0, 0.25, 1.5), "v": Range(1.0, 0.5, 3.0), "gamma": COST_RANGES["gamma"]},
    {
        "model": {"kind": "landscape", "coordinates": ["x"], "potential": potential},
        "control": {"horizon": sp.Integral(1 / speed, (x, -1, 1)), "gamma_u": gamma},
        "states": {"initial": [-1.0], "target": [1.0]},
    },
    state=(x,),
    costate=(-gamma * (speed + potential.diff(x)),),
    flow=(speed,),
)
