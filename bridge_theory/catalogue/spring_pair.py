"""Two bodies joined by a spring, each with an internal state that decays at the rate r.

The energy counts each pair twice, so ẋ₁ = −k(x₁ − x₂) + u₁. The centre moves at constant speed,
the separation is an Ornstein-Uhlenbeck bridge of rate 2k, and each state is one of rate r.
"""

import sympy as sp

from bridge_theory.catalogue.common import COST_RANGES, T, effort, gamma, relaxing, t
from bridge_theory.catalogue.solution import Range, Solution

k, r, a, d, eta, x_i, x_j, phi = sp.symbols("k r a d eta x_i x_j phi", real=True)
centre, apart = a * t / T, relaxing(2 * k, 1, d)
state: list[sp.Expr] = []
costate: list[sp.Expr] = []
for side in (1, -1):
    position, inner = centre + side * apart / 2, relaxing(r, 0, side)
    state += [position, inner]
    costate += [-gamma * effort(position, -side * k * apart), -eta * effort(inner, -r * inner)]

SOLUTION = Solution(
    "spring-pair",
    "two interacting bodies with internal states",
    {
        "k": Range(1.0, 0.25, 2.0),
        "r": Range(1.0, 0.25, 3.0),
        "a": Range(1.0, -2.0, 2.0),
        "d": Range(2.0, -2.0, 3.0),
        "eta": Range(2.0, 0.25, 4.0),
    }
    | COST_RANGES,
    {
        "model": {
            "kind": "particles",
            "coordinates": ["x"],
            "states": ["phi"],
            "energy": r * phi**2 / 2,
            "pair_energy": k * (x_i - x_j) ** 2 / 4,
        },
        "particles": {"count": 2},
        "control": {"horizon": T, "gamma_u": gamma, "gamma_v": eta},
    },
    state=tuple(state),
    costate=tuple(costate),
)
