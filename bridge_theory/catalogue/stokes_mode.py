"""A polarisation drives a flow, which feeds it: P_t = v − P + S, with ηΔv − v − ∇q + αP = 0.

The flow is incompressible. The pressure q balances the longitudinal wave P_x = sin kx, which makes
no flow and decays at the rate 1. The transverse wave P_x = sin ky makes v = αP/(1 + ηk²), which
slows its decay. Each amplitude is an Ornstein-Uhlenbeck bridge from zero.

The multipliers solve the same flow, driven by the costate: ηΔΛ_v − Λ_v − ∇Λ_q + Λ = 0.
"""

import sympy as sp

from bridge_theory.catalogue import common
from bridge_theory.catalogue.common import COST_RANGES, T, effort, gamma, relaxing, x, y
from bridge_theory.catalogue.solution import Range, Solution

eta, alpha, a, b = sp.symbols("eta alpha a b", real=True)
k, zero = 2 * sp.pi, sp.S.Zero
drag = 1 + eta * k**2
rate = 1 - alpha / drag
along, across = relaxing(sp.S.One, zero, a), relaxing(rate, zero, b)
pull_along, pull_across = -gamma * effort(along, -along), -gamma * effort(across, -rate * across)

SOLUTION = Solution(
    "stokes-mode",
    "a polarisation whose transverse part drives an incompressible flow",
    {
        "eta": Range(0.1, 0.1, 0.2),
        "alpha": Range(3.0, -4.0, 4.0),
        "a": Range(1.0, -1.0, 2.0),
        "b": Range(1.0, 0.5, 2.0),
    }
    | COST_RANGES,
    {
        "model": {
            "kind": "field",
            "fields": {"P": "vector"},
            "controls": ["reaction"],
            "reaction": ["v - P"],
        },
        "auxiliary": {
            "v": {"type": "vector", "equation": "eta*laplacian(v) - v - grad(q) + alpha*P"},
            "q": {"equation": "div(v)"},
        },
        "domain": common.unit_square(),
        "control": {"horizon": T, "gamma_v": gamma},
    },
    state=(along * sp.sin(k * x) + across * sp.sin(k * y), zero),
    costate=(pull_along * sp.sin(k * x) + pull_across * sp.sin(k * y), zero),
    auxiliary={
        "v_x": alpha * across * sp.sin(k * y) / drag,
        "v_y": zero,
        "q": -alpha * along * sp.cos(k * x) / k,
        "Lambda_v_x": pull_across * sp.sin(k * y) / drag,
        "Lambda_v_y": zero,
        "Lambda_q": -pull_along * sp.cos(k * x) / k,
    },
    features=("types", "auxiliary"),
)
