"""The only control of a rod is its slope at x = 0. It is held at zero at x = 1.

The costate is the slowest mode of the backward heat equation, cos qx with q = π/2, and the feed is
its value at the wall. The rod answers with sinh q(1 − x), and its own slowest mode decays beside
that. The soft target is the one whose miss is this costate.
"""

import sympy as sp

from bridge_theory.catalogue import common
from bridge_theory.catalogue.common import COST_RANGES, T, gamma, t, x
from bridge_theory.catalogue.solution import Range, Solution

D, a, b, delta = sp.symbols("D a b delta", real=True)
q = sp.pi / 2
feed = b * sp.exp(D * q**2 * (t - T))
decaying = a * sp.exp(-D * q**2 * t) * sp.cos(q * x)
state = feed * sp.sinh(q * (1 - x)) / (q * sp.cosh(q)) + decaying
costate = -gamma * feed * sp.cos(q * x) / D

SOLUTION = Solution(
    "fed-wall",
    "the heat equation steered by the slope at one wall",
    {
        "D": Range(0.5, 0.25, 1.0),
        "a": Range(0.0, -1.0, 0.25),
        "b": Range(2.0, 1.0, 3.0),
        "delta": Range(20.0, 5.0, 100.0),
    }
    | COST_RANGES,
    {
        "model": {"kind": "field", "fields": ["c"], "reaction": ["D*laplacian(c)"]},
        "inputs": {"feed": {"weight": gamma, "uniform": True}},
        "domain": common.unit_interval("no-flux"),
        "walls": {"c": {"x_low": {"gradient": "feed"}, "x_high": {"value": 0}}},
        "control": {"horizon": T, "terminal_weight": delta},
        "states": {"target": [(state - costate / delta).subs(t, T)]},
    },
    state=(state,),
    costate=(costate,),
    features=("inputs", "walls"),
)
