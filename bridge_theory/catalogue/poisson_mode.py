"""A field decays at the rate of its own potential: c_t = −κψ + S, with Δψ + c = 0.

The mode cos 2πx cos 2πy has k² = 8π² and ψ = c/k², so its amplitude is an Ornstein-Uhlenbeck bridge
at the rate κ/k². The potential's multiplier solves ΔΛ_ψ = κΛ, so it is −κΛ/k².
"""

import sympy as sp

from bridge_theory.catalogue import common
from bridge_theory.catalogue.common import COST_RANGES, WAVE, T, effort, gamma, relaxing, x, y
from bridge_theory.catalogue.solution import Range, Solution

kappa, a, b = sp.symbols("kappa a b", real=True)
mode, k_squared = WAVE * WAVE.subs(x, y), 8 * sp.pi**2
amplitude = relaxing(kappa / k_squared, a, b)
state = amplitude * mode
costate = -gamma * effort(amplitude, -kappa / k_squared * amplitude) * mode

SOLUTION = Solution(
    "poisson-mode",
    "a mode that decays at the rate of its own potential",
    {"kappa": Range(80.0, 20.0, 160.0), "a": Range(0.0, -1.0, 0.5), "b": Range(1.0, 1.0, 2.0)}
    | COST_RANGES,
    {
        "model": {
            "kind": "field",
            "fields": ["c"],
            "controls": ["reaction"],
            "reaction": ["-kappa*psi"],
        },
        "auxiliary": {"psi": {"equation": "laplacian(psi) + c"}},
        "domain": common.unit_square(),
        "control": {"horizon": T, "gamma_v": gamma},
    },
    state=(state,),
    costate=(costate,),
    auxiliary={"psi": state / k_squared, "Lambda_psi": -kappa * costate / k_squared},
    features=("auxiliary",),
)
