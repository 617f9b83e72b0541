"""PFHub's benchmark 7, a manufactured solution of the Allen-Cahn equation.

η is 1 at y = 0 and 0 at y = ½, and periodic in x. The unknown is ψ = η + 2y − 1, which is 0 on both
walls. It is also periodic in y, to the 1e-5 by which the exact η misses those values.
"""

import numpy as np
import sympy as sp

import bridge_numerics as bn

t, x, y, psi = sp.symbols("t x y psi")
KAPPA = 0.0004
_FRONT = 0.25 + 0.0075 * t * sp.sin(8 * sp.pi * x) + 0.03 * sp.sin(sp.pi * (22 * x + 0.0625 * t))
ETA = (1 - sp.tanh((y - _FRONT) / np.sqrt(2 * KAPPA))) / 2


def _reaction(eta):
    return -4 * eta * (eta - 1) * (eta - 0.5)


def pfhub(cells, steps=2, walled=False):
    """The problem on 2 `cells` × `cells` cells. Its target is the exact solution at t = 8."""
    source = ETA.diff(t) - _reaction(ETA) - KAPPA * (ETA.diff(x, 2) + ETA.diff(y, 2))
    rate = f"{_reaction(psi + 1 - 2 * y)} + {KAPPA}*laplacian(psi) + {source}"
    return bn.load_problem(
        {
            "model": {"kind": "field", "fields": ["psi"], "reaction": [rate]},
            "domain": {
                "coordinates": ["x", "y"],
                "bounds": [[0, 1], [0, 0.5]],
                "shape": [2 * cells, cells],
                "boundary": ["periodic", "no-flux" if walled else "periodic"],
            },
            "walls": {"psi": {side: {"value": 0} for side in ("y_low", "y_high") if walled}},
            "control": {"horizon": 8.0, "steps": steps},
            "states": dict.fromkeys(("initial", "target"), str(ETA + 2 * y - 1)),
        }
    )
