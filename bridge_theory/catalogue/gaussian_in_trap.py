"""Transport of N(−a, σ₀²) to N(a, σ₁²) in the potential U = kx²/2.

Characteristics obey ẍ = −V_eff′ = k²x. That law is linear, so the density stays Gaussian, and its
mean and width are both Ornstein-Uhlenbeck bridges. The solution holds on the whole line.
"""

import sympy as sp

from bridge_theory.catalogue.common import COST_RANGES, T, gamma, gaussian_flow, relaxing, x
from bridge_theory.catalogue.gaussian_transport import DOMAIN, MODEL, RANGES, a, sigma_0, sigma_1
from bridge_theory.catalogue.solution import Range, Solution

k = sp.Symbol("k", real=True)
density, costate = gaussian_flow(relaxing(k, -a, a), relaxing(k, sigma_0, sigma_1), -k * x)

SOLUTION = Solution(
    "gaussian-in-trap",
    "transport between two Gaussians in a harmonic potential",
    {"k": Range(1.0, 0.25, 1.5)} | RANGES | COST_RANGES,
    {
        "model": MODEL | {"transport_energy": "k*x**2/2*rho"},
        "domain": DOMAIN,
        "control": {"horizon": T, "gamma_u": gamma},
    },
    state=(density,),
    costate=(costate,),
)
