"""A damped rotation, which is no gradient flow, with a soft target.

With z = x + iy the drift is (iω − k)z, and the costate is p = p_T exp((k + iω)(t − T)). The
Gramian is the scalar W(t) = (1 − exp(−2kt))/2kγ, so z = z_free − W(t) p, and the terminal condition
p_T = δ(z_T − z*) gives p_T = δ(z_free(T) − z*)/(1 + δW(T)).
"""

import sympy as sp

from bridge_theory.catalogue.common import COST_RANGES, T, gamma, t, x, y
from bridge_theory.catalogue.solution import Range, Solution

k, omega, delta, a, b = sp.symbols("k omega delta a b", real=True)


def _turn(angle: sp.Expr) -> sp.Matrix:
    return sp.Matrix([[sp.cos(angle), -sp.sin(angle)], [sp.sin(angle), sp.cos(angle)]])


free = sp.exp(-k * t) * _turn(omega * t) * sp.Matrix([1, 0])
gramian = (1 - sp.exp(-2 * k * t)) / (2 * k * gamma)
last = delta * (free.subs(t, T) - sp.Matrix([a, b])) / (1 + delta * gramian.subs(t, T))
costate = sp.exp(k * (t - T)) * _turn(omega * (t - T)) * last

SOLUTION = Solution(
    "spiral",
    "a linear drift that is no gradient, with a soft target",
    {
        "k": Range(0.5, 0.25, 1.5),
        "omega": Range(2.0, -3.0, 3.0),
        "delta": Range(5.0, 1.0, 50.0),
        "a": Range(0.0, -2.0, 2.0),
        "b": Range(-1.0, -2.0, -1.0),
    }
    | COST_RANGES,
    {
        "model": {
            "kind": "landscape",
            "coordinates": ["x", "y"],
            "drift": [-k * x - omega * y, omega * x - k * y],
        },
        "control": {"horizon": T, "gamma_u": gamma, "terminal_weight": delta},
        "states": {"target": [a, b]},
    },
    state=tuple(free - gramian * costate),
    costate=tuple(costate),
)
