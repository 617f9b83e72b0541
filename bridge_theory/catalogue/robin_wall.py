"""Heat diffuses in a rod that is insulated at x = 0, and cools at x = 1 by ∂c/∂n = h(c_out − c).

With h = q tan q, the profile cos qx fits both walls and decays at the rate Dq². Its amplitude is an
Ornstein-Uhlenbeck bridge, on top of the outside temperature.
"""

import sympy as sp

from bridge_theory.catalogue import common
from bridge_theory.catalogue.common import COST_RANGES, T, effort, gamma, relaxing, x
from bridge_theory.catalogue.solution import Range, Solution

D, q, a, b, c_out, c = sp.symbols("D q a b c_out c", real=True)
amplitude = relaxing(D * q**2, a, b)

SOLUTION = Solution(
    "robin-wall",
    "a mode of the heat equation with a cooling wall",
    {
        "D": Range(1.0, 0.25, 2.0),
        "q": Range(1.0, 0.5, 1.3),
        "a": Range(0.0, -1.0, 0.5),
        "b": Range(1.0, 1.0, 2.0),
        "c_out": Range(0.5, -1.0, 1.0),
    }
    | COST_RANGES,
    {
        "model": {
            "kind": "field",
            "fields": ["c"],
            "controls": ["reaction"],
            "reaction": ["D*laplacian(c)"],
        },
        "domain": common.unit_interval("no-flux"),
        "walls": {"c": {"x_high": {"gradient": q * sp.tan(q) * (c_out - c)}}},
        "control": {"horizon": T, "gamma_v": gamma},
    },
    state=(c_out + amplitude * sp.cos(q * x),),
    costate=(-gamma * effort(amplitude, -D * q**2 * amplitude) * sp.cos(q * x),),
    features=("walls",),
)
