"""A mode of linearised Cahn-Hilliard, steered through both channels to a soft target.

Together the channels add −gΛ to the mode, with g = mq²/γ + 1/η. The path is the bridge to some
amplitude A_T, which the condition Λ(T) = δ(A_T − b) fixes. It depends on both weights.
"""

import sympy as sp

from bridge_theory.catalogue import common
from bridge_theory.catalogue.cahn_hilliard_mode import MODEL, RANGES, a, b, conductance, rate
from bridge_theory.catalogue.common import COST_RANGES, WAVE, T, effort, gamma, relaxing, t
from bridge_theory.catalogue.solution import Range, Solution

eta, delta, end = sp.symbols("eta delta end", real=True)
amplitude = relaxing(rate, a, end)
costate = -effort(amplitude, -rate * amplitude) / (conductance / gamma + 1 / eta)
miss = costate.subs(t, T) - delta * (end - b)
reached = {end: -miss.subs(end, 0) / miss.diff(end)}

SOLUTION = Solution(
    "two-channel-mode",
    "a mode under flux and reaction control, with a soft target",
    RANGES | {"eta": Range(2.0, 0.25, 4.0), "delta": Range(3.0, 1.0, 20.0)} | COST_RANGES,
    {
        "model": MODEL | {"controls": ["flux", "reaction"]},
        "domain": common.unit_interval(),
        "control": {"horizon": T, "gamma_u": gamma, "gamma_v": eta, "terminal_weight": delta},
        "states": {"initial": [a * WAVE], "target": [b * WAVE]},
    },
    state=(amplitude.subs(reached) * WAVE,),
    costate=(costate.subs(reached) * WAVE,),
)
