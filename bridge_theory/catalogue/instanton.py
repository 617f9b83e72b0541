"""A point climbs the side of U = c(1 − x²)² along the reversed relaxation, ẋ = +U′.

Any path costs at least 2γΔU, since (ẋ + U′)² = (ẋ − U′)² + 4ẋU′, and this one attains the bound.
It is x = a/√(a² + (1 − a²) exp 8ct).
"""

import sympy as sp

from bridge_theory.catalogue.common import COST_RANGES, T, effort, gamma, t, x
from bridge_theory.catalogue.solution import Range, Solution

c, a = sp.symbols("c a", real=True)
potential = c * (1 - x**2) ** 2
path = a / sp.sqrt(a**2 + (1 - a**2) * sp.exp(8 * c * t))

SOLUTION = Solution(
    "instanton",
    "the climb out of a double well, in closed form",
    {"c": Range(0.5, 0.25, 0.75), "a": Range(0.9, 0.5, 0.95)} | COST_RANGES,
    {
        "model": {"kind": "landscape", "coordinates": ["x"], "potential": potential},
        "control": {"horizon": T, "gamma_u": gamma},
    },
    state=(path,),
    costate=(-gamma * effort(path, -potential.diff(x).subs(x, path)),),
)
