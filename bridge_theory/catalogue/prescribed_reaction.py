"""Reaction control of a field with a given source R(t, x) = r sin(ωt) cos 2πx.

R does not depend on φ, so Λ is constant and the optimum is the paper's interpolant (8):
φ = φ₀ + (t/T)(φ* − φ₀) + ∫₀ᵗR − (t/T)∫₀ᵀR.
"""

import sympy as sp

from bridge_theory.catalogue.common import COST_RANGES, WAVE, T, effort, gamma, t, unit_interval, x
from bridge_theory.catalogue.solution import Range, Solution
from bridge_theory.derivation.laws import interpolant

a, r, omega = sp.symbols("a r omega", real=True)
source = r * sp.sin(omega * t) * WAVE
gained = r * (1 - sp.cos(omega * t)) / omega * WAVE
phi = interpolant()(t, T, 0, a * sp.sin(2 * sp.pi * x), gained, gained.subs(t, T))

SOLUTION = Solution(
    "prescribed-reaction",
    "a field with a source that is given in time and space",
    {"a": Range(1.0, 0.25, 2.0), "r": Range(2.0, -4.0, 4.0), "omega": Range(4.0, 1.0, 6.0)}
    | COST_RANGES,
    {
        "model": {
            "kind": "field",
            "fields": ["phi"],
            "controls": ["reaction"],
            "reaction": [source],
        },
        "domain": unit_interval(),
        "control": {"horizon": T, "gamma_v": gamma},
    },
    state=(phi,),
    costate=(-gamma * effort(phi, source),),
)
