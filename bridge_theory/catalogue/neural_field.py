"""A linear neural field on a ring, which relaxes to its own mean and couples through g cos 2πx.

The mean is conserved. The kernel feeds back g/2 of the longest wave, so that wave decays at the
rate k − g/2, and its amplitude is an Ornstein-Uhlenbeck bridge.
"""

import sympy as sp

from bridge_theory.catalogue import common
from bridge_theory.catalogue.common import COST_RANGES, WAVE, T, effort, gamma, relaxing
from bridge_theory.catalogue.solution import Range, Solution

k, g, a, b, m = sp.symbols("k g a b m", real=True)
rate = k - g / 2
amplitude = relaxing(rate, a, b)

SOLUTION = Solution(
    "neural-field",
    "a mode under a convolution and an integral over the domain",
    {
        "k": Range(2.0, 1.5, 3.0),
        "g": Range(2.0, -2.0, 2.5),
        "a": Range(1.0, 0.5, 2.0),
        "b": Range(-0.5, -2.0, 0.25),
        "m": Range(1.0, -1.0, 2.0),
    }
    | COST_RANGES,
    {
        "model": {
            "kind": "field",
            "fields": ["c"],
            "controls": ["reaction"],
            "reaction": ["k*(integral(c) - c) + g*convolve(cos(2*pi*x), c)"],
        },
        "domain": common.unit_interval(),
        "control": {"horizon": T, "gamma_v": gamma},
    },
    state=(m + amplitude * WAVE,),
    costate=(-gamma * effort(amplitude, -rate * amplitude) * WAVE,),
    features=("nonlocal",),
)
