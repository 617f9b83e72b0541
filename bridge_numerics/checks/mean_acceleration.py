"""The law of the mean acceleration on sampled paths, from the derived state and costate equations.

    d²E[x]/dt² = E[(∂ₜ + L) v],    v = ∂H/∂p + c,    c = (θ/4) ∂ᵢAᵢᵢ,    A = −∂²H/∂p²

`bridge_theory.derivation.mean_acceleration` derives it. For ẋ = −∇U + u it is −E[∇V_eff], with
V_eff = −½|∇U|² + DΔU. A must be diagonal. Traces are estimated by Hutchinson's method.
"""

from typing import Any

import numpy as np

# Beside a costate this large, the terms of lower order in p are lost in round-off.
LARGE_COSTATE = 2.0**80
# The shares of the time scale, and of the noise's spread in that time, over which to difference.
_INSTANT, _NUDGE = 1e-4, 1e-5


def response(equations: Any, t: float, x: np.ndarray) -> np.ndarray:
    """The diagonal of A."""
    return -equations.state(t, x, LARGE_COSTATE) / LARGE_COSTATE


def acceleration(
    equations: Any,
    theta: float,
    scale: float,
    point: tuple[float, np.ndarray, np.ndarray],
    onward: tuple[np.ndarray, np.ndarray] | None,
    generator: np.random.Generator,
) -> np.ndarray:
    """An estimate of the law at each `point` (t, x, p), for states (paths, d) and a time `scale`.

    A gain that depends on x brings in the Hessian of the value. That is read from the covariation
    of the path and its costate: `onward` holds the velocity over the next step, and the next p.
    """
    (t, x, p), instant = point, _INSTANT * scale
    a = response(equations, t, x)
    nudge = _NUDGE * np.sqrt(scale * (theta or 1.0) * a.mean())
    kicks, probe, other = generator.choice([-1.0, 1.0], (3, *x.shape))
    varies = theta > 0 and not np.allclose(
        a[0], response(equations, t, x[0] + other[0] * nudge), 1e-13, 0
    )

    def velocity(t: float, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        rate = equations.state(t, x, p)
        return rate + induced(t, x, probe, response(equations, t, x)) if varies else rate

    def induced(t: float, x: np.ndarray, signs: np.ndarray, a: np.ndarray) -> np.ndarray:
        """The noise-induced drift c."""
        return theta / 4 * signs * (response(equations, t, x + nudge * signs) - a) / nudge

    def gradient(x: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The gradient of Σ factorsᵢ Aᵢᵢ, which is the part of −2 ∂H/∂x that is quadratic in p."""
        plus, minus = (
            equations.costate(t, x, LARGE_COSTATE * np.sqrt(part.clip(0)))
            for part in (factors, -factors)
        )
        return 2 * (plus - minus) / LARGE_COSTATE**2

    before = moving = equations.state(t, x, p)
    force, covariation = equations.costate(t, x, p), 0.0
    if varies:
        # A product of two estimates of c needs independent probes.
        before, moving = (moving + induced(t, x, signs, a) for signs in (probe, other))
        surprise, later = (onward[0] - moving, onward[1]) if onward else (0 * x, p)
        factors = theta / 4 * p * probe / nudge
        force += gradient(x, factors - surprise / a * later / 2) - gradient(
            x + nudge * probe, factors
        )
        covariation = (a - response(equations, t, x + instant**2 / scale * surprise)) * later
    kicks *= np.sqrt(theta * a * instant)
    after = [
        velocity(t + instant, x + instant * moving + sign * kicks, p + instant * force)
        for sign in (1, -1)
    ]
    return (np.mean(after, axis=0) - before) / instant + covariation * scale / instant**2
