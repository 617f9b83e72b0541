"""Benamou-Brenier transport of N(−a, σ₀²) to N(a, σ₁²).

Characteristics are straight, so the mean and the width are both linear in time. The solution holds
on the whole line. The exported box ends at least five widths from either mean.
"""

import sympy as sp

from bridge_theory.catalogue.common import COST_RANGES, T, gamma, gaussian_flow, t
from bridge_theory.catalogue.solution import Range, Solution

a, sigma_0, sigma_1 = sp.symbols("a sigma_0 sigma_1", real=True)
density, costate = gaussian_flow(
    a * (2 * t / T - 1), sigma_0 + (sigma_1 - sigma_0) * t / T, sp.S.Zero
)

RANGES = {
    "a": Range(0.5, 0.25, 1.0),
    "sigma_0": Range(0.4, 0.3, 0.6),
    "sigma_1": Range(0.6, 0.3, 0.6),
}
MODEL = {"kind": "field", "fields": ["rho"], "controls": ["flux"], "mobility": "rho"}
DOMAIN = {"coordinates": ["x"], "bounds": [[-4.0, 4.0]], "shape": [256], "boundary": "no-flux"}

SOLUTION = Solution(
    "gaussian-transport",
    "optimal transport between two Gaussians",
    RANGES | COST_RANGES,
    {"model": MODEL, "domain": DOMAIN, "control": {"horizon": T, "gamma_u": gamma}},
    state=(density,),
    costate=(costate,),
)
