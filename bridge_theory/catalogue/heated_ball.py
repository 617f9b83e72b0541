"""Heat diffuses in a ball of radius 1, whose surface is held at zero.

The slowest mode is sin(πr)/r. It is regular at the centre, and decays at the rate Dπ². Its
amplitude is an Ornstein-Uhlenbeck bridge, and its squared norm over the ball is 2π.
"""

import sympy as sp

from bridge_theory.catalogue import common
from bridge_theory.catalogue.common import COST_RANGES, T, effort, gamma, relaxing
from bridge_theory.catalogue.solution import Range, Solution

D, a, b, r = sp.symbols("D a b r", real=True)
mode, rate = sp.sin(sp.pi * r) / r, D * sp.pi**2
amplitude = relaxing(rate, a, b)

SOLUTION = Solution(
    "heated-ball",
    "the slowest mode of heat in a ball with a cold surface",
    {"D": Range(0.1, 0.05, 0.3), "a": Range(0.0, -1.0, 0.5), "b": Range(1.0, 1.0, 2.0)}
    | COST_RANGES,
    {
        "model": {
            "kind": "field",
            "fields": ["c"],
            "controls": ["reaction"],
            "reaction": ["D*laplacian(c)"],
        },
        "domain": common.unit_interval("no-flux") | {"coordinates": ["r"], "geometry": "spherical"},
        "walls": {"c": {"r_high": {"value": 0}}},
        "control": {"horizon": T, "gamma_v": gamma},
    },
    state=(amplitude * mode,),
    costate=(-gamma * effort(amplitude, -rate * amplitude) * mode,),
    features=("walls", "round"),
)
