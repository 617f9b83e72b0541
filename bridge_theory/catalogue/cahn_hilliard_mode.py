"""One Fourier mode of Cahn-Hilliard, linearised about a well of curvature c.

φ = A(t) cos qx decays at the rate κ = mq²(c + εq²), so A is an Ornstein-Uhlenbeck bridge. The flux
control adds mΔΛ/γ to φ_t, so Λ = −γ(Ȧ + κA) cos qx/mq².
"""

import sympy as sp

from bridge_theory.catalogue import common
from bridge_theory.catalogue.common import COST_RANGES, WAVE, T, effort, gamma, relaxing
from bridge_theory.catalogue.solution import Range, Solution

m, c, eps, a, b = sp.symbols("m c eps a b", real=True)
conductance = m * (2 * sp.pi) ** 2
rate = conductance * (c + eps * (2 * sp.pi) ** 2)
amplitude = relaxing(rate, a, b)
push = effort(amplitude, -rate * amplitude)

RANGES = {
    "m": Range(0.02, 0.01, 0.03),
    "c": Range(1.0, 0.0, 2.0),
    "eps": Range(0.02, 0.005, 0.05),
    "a": Range(1.0, 0.5, 2.0),
    "b": Range(-0.5, -2.0, 0.25),
}
MODEL = {
    "kind": "field",
    "fields": ["phi"],
    "controls": ["flux"],
    "mobility": "m",
    "transport_energy": "c*phi**2/2 + eps/2*grad(phi)**2",
}

SOLUTION = Solution(
    "cahn-hilliard-mode",
    "a mode of linearised Cahn-Hilliard, under flux control",
    RANGES | COST_RANGES,
    {
        "model": MODEL,
        "domain": common.unit_interval(),
        "control": {"horizon": T, "gamma_u": gamma},
    },
    state=(amplitude * WAVE,),
    costate=(-gamma * push / conductance * WAVE,),
)
