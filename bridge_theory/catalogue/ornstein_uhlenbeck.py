"""A point in the well U = kx²/2, steered from a to b.

Hamilton's equations give ẍ = k²x, so x = (a sinh k(T − t) + b sinh kt)/sinh kT.
"""

import sympy as sp

from bridge_theory.catalogue.common import COST_RANGES, T, effort, gamma, relaxing, x
from bridge_theory.catalogue.solution import Range, Solution

k, a, b = sp.symbols("k a b", real=True)
path = relaxing(k, a, b)

SOLUTION = Solution(
    "ornstein-uhlenbeck",
    "a point in a harmonic well",
    {"k": Range(1.0, 0.25, 3.0), "a": Range(0.0, -2.0, 0.5), "b": Range(1.0, 1.0, 2.0)}
    | COST_RANGES,
    {
        "model": {"kind": "landscape", "coordinates": ["x"], "potential": k * x**2 / 2},
        "control": {"horizon": T, "gamma_u": gamma},
    },
    state=(path,),
    costate=(-gamma * effort(path, -k * path),),
)
