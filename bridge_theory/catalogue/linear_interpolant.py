"""Reaction control of a field without physics.

H = −∫Λ²/2γ does not depend on φ, so Λ is constant and φ = φ₀ + (t/T)(φ* − φ₀), with
Λ = −(γ/T)(φ* − φ₀).
"""

import sympy as sp

from bridge_theory.catalogue.common import COST_RANGES, WAVE, T, effort, gamma, t, unit_interval, x
from bridge_theory.catalogue.solution import Range, Solution
from bridge_theory.derivation.laws import interpolant

a, b = sp.symbols("a b", real=True)
phi = interpolant()(t, T, a * WAVE, b * sp.sin(4 * sp.pi * x), 0, 0)

SOLUTION = Solution(
    "linear-interpolant",
    "a field without physics, under reaction control",
    {"a": Range(1.0, -2.0, 2.0), "b": Range(0.5, 0.25, 2.0)} | COST_RANGES,
    {
        "model": {"kind": "field", "fields": ["phi"], "controls": ["reaction"]},
        "domain": unit_interval(),
        "control": {"horizon": T, "gamma_v": gamma},
    },
    state=(phi,),
    costate=(-gamma * effort(phi, 0),),
)
