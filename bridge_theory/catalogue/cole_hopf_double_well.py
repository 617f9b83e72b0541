"""A noisy point in a harmonic well, whose terminal cost is a double well with minima near ±b.

exp(−F/θ) obeys a linear equation, so solutions superpose. Adding the linear-quadratic ones with
targets b and −b gives F = δ(μ² + b²)/2w + (θ/2) log w − θ log cosh(δbμ/θw), with w = 1 + δW. Here
the noise changes the control: it delays the choice between the wells.
"""

import sympy as sp

from bridge_theory.catalogue import noisy_linear_quadratic as single
from bridge_theory.catalogue.common import T, gamma, t
from bridge_theory.catalogue.noisy_linear_quadratic import D, b, delta, mean, theta, widening
from bridge_theory.catalogue.solution import Range, Solution

value = (
    delta * (mean**2 + b**2) / (2 * widening)
    + theta / 2 * sp.log(widening)
    - theta * sp.log(sp.cosh(delta * b * mean / (theta * widening)))
)

SOLUTION = Solution(
    "cole-hopf-double-well",
    "feedback control of a noisy choice between two wells",
    single.RANGES | {"b": Range(1.5, 1.0, 2.0), "k": Range(0.5, 0.25, 1.0)},
    {
        "model": single.MODEL,
        "control": {"horizon": T, "gamma_u": gamma, "noise": D, "terminal_cost": value.subs(t, T)},
        "states": {"initial": [0.25]},
    },
    value=value,
)
