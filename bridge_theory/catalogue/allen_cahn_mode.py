"""One Fourier mode of Allen-Cahn, linearised about a well of curvature c.

φ = A(t) cos qx decays at the rate κ = c + εq², so A is an Ornstein-Uhlenbeck bridge, and
Λ = −γ(Ȧ + κA) cos qx grows as exp κt. The paper's (8) would hold Λ constant.
"""

import sympy as sp

from bridge_theory.catalogue import common
from bridge_theory.catalogue.common import COST_RANGES, WAVE, T, effort, gamma, relaxing
from bridge_theory.catalogue.solution import Range, Solution

c, eps, a, b = sp.symbols("c eps a b", real=True)
rate = c + eps * (2 * sp.pi) ** 2
amplitude = relaxing(rate, a, b)

SOLUTION = Solution(
    "allen-cahn-mode",
    "a mode of linearised Allen-Cahn, under reaction control",
    {
        "c": Range(1.0, 0.0, 2.0),
        "eps": Range(0.02, 0.005, 0.05),
        "a": Range(1.0, 0.5, 2.0),
        "b": Range(-0.5, -2.0, 0.25),
    }
    | COST_RANGES,
    {
        "model": {
            "kind": "field",
            "fields": ["phi"],
            "controls": ["reaction"],
            "reaction_energy": "c*phi**2/2 + eps/2*grad(phi)**2",
        },
        "domain": common.unit_interval(),
        "control": {"horizon": T, "gamma_v": gamma},
    },
    state=(amplitude * WAVE,),
    costate=(-gamma * effort(amplitude, -rate * amplitude) * WAVE,),
)
