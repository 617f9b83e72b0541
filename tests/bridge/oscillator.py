"""A bounded nonlinear oscillator, and its cost by shooting on Pontryagin's equations."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

import bridge_numerics as bn


def oscillator(damping, gain, limit, start):
    """Two inputs drive one speed: one bounded, and one whose gain depends on the place."""
    drift = ["w", "-q - q^3 - damping*w + push + gain*cos(q)*pull"]
    return bn.load_problem(
        {
            "model": {"kind": "landscape", "coordinates": ["q", "w"], "drift": drift},
            "parameters": {"damping": damping, "gain": gain},
            "inputs": {"push": {"bounds": [-limit, limit]}, "pull": {"weight": 3}},
            "control": {"horizon": 2, "tolerance": 1e-5, "running_cost": "q^2"},
            "states": {"initial": [start, 0], "target": [0, "free"]},
        }
    )


def oscillator_cost(damping, gain, limit, start):
    """The initial costate is found by Powell's method, from that of the linearised problem."""

    def end(costate, cubic):
        def rates(t, y):
            q, w, p, r, _ = y
            push, pull = np.clip(-r, -limit, limit), -gain * np.cos(cubic * q) * r / 3
            force = -q - cubic * q**3 - damping * w + push + gain * np.cos(cubic * q) * pull
            slope = -1 - 3 * cubic * q**2 - cubic * gain * np.sin(cubic * q) * pull
            cost = q**2 + push**2 / 2 + 3 * pull**2 / 2
            return [w, force, -2 * q - r * slope, damping * r - p, cost]

        return solve_ivp(
            rates, (0, 2), [start, 0, *costate, 0], "DOP853", rtol=1e-11, atol=1e-12
        ).y[:, -1]

    costate = np.zeros(2)
    for cubic in np.linspace(0, 1, 5):
        costate = root(lambda p, cubic=cubic: end(p, cubic)[[0, 3]], costate).x
    assert np.abs(end(costate, 1)[[0, 3]]).max() < 1e-7
    return end(costate, 1)[-1]
