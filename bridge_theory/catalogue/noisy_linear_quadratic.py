"""A noisy point in the well U = kx²/2, with the terminal cost δ(x − b)²/2.

With θ = 2γD, exp(−F/θ) is the mean of exp(−Ψ/θ) over uncontrolled paths. Their end is Gaussian,
with mean μ = x exp(−k(T − t)) and variance θW, where W = (1 − exp(−2k(T − t)))/2kγ. So
F = δ(μ − b)²/2(1 + δW) + (θ/2) log(1 + δW). The control does not depend on the noise.
"""

import sympy as sp

from bridge_theory.catalogue.common import COST_RANGES, T, gamma, t, x
from bridge_theory.catalogue.solution import Range, Solution

k, b, delta, D = sp.symbols("k b delta D", real=True)
theta = 2 * gamma * D
mean = x * sp.exp(-k * (T - t))
widening = 1 + delta * (1 - sp.exp(-2 * k * (T - t))) / (2 * k * gamma)

RANGES = {
    "k": Range(1.0, 0.25, 2.0),
    "b": Range(1.0, 0.5, 1.5),
    "delta": Range(2.0, 0.5, 4.0),
    "D": Range(0.5, 0.25, 1.0),
    "T": COST_RANGES["T"],
    "gamma": Range(1.0, 0.5, 2.0),
}
MODEL = {"kind": "landscape", "coordinates": ["x"], "potential": k * x**2 / 2}

SOLUTION = Solution(
    "noisy-linear-quadratic",
    "feedback control of a noisy point in a harmonic well",
    RANGES,
    {
        "model": MODEL,
        "control": {"horizon": T, "gamma_u": gamma, "noise": D, "terminal_weight": delta},
        "states": {"initial": [0.0], "target": [b]},
    },
    value=delta * (mean - b) ** 2 / (2 * widening) + theta / 2 * sp.log(widening),
)
