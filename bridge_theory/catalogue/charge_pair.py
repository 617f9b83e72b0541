"""Two like charges in the plane are squeezed to the distance 1, while their centre moves by a.

Their distance obeys ṙ = 2g/r + u, and on an optimal path r̈ = −4g²/r³. So r² is quadratic in time.
The final speed of approach exceeds that of free repulsion by v > 0. Then H < 0, and no path that
waits or turns is cheaper.
"""

import sympy as sp

from bridge_theory.catalogue.common import COST_RANGES, T, effort, gamma, t
from bridge_theory.catalogue.solution import Range, Solution

g, v, a = sp.symbols("g v a", real=True)
speed, left = 2 * g + v, T - t
apart = sp.sqrt(1 + 2 * speed * left + (speed**2 - 4 * g**2) * left**2)
state: list[sp.Expr] = []
costate: list[sp.Expr] = []
for side in (1, -1):
    position = (side * apart / 2, a * t / T)
    state += position
    costate += [
        -gamma * effort(*pair) for pair in zip(position, (side * g / apart, 0), strict=True)
    ]

SOLUTION = Solution(
    "charge-pair",
    "two bodies with a pair energy that is singular where they meet",
    {"g": Range(0.5, 0.1, 1.0), "v": Range(0.5, 0.1, 1.5), "a": Range(1.0, -2.0, 2.0)}
    | COST_RANGES,
    {
        "model": {"kind": "particles", "coordinates": ["x", "y"], "pair_energy": "-g*log(r_ij)/2"},
        "particles": {"count": 2},
        "control": {"horizon": T, "gamma_u": gamma},
    },
    state=tuple(state),
    costate=tuple(costate),
    features=("pairs",),
)
