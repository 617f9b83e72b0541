"""Ensembles under optimal and wrong feedback, from Kolmogorov's and Riccati's equations."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import bridge_numerics as bn
from bridge_numerics.io import Reading
from bridge_numerics.io.ensembles import read_ensemble
from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.noise.judging import ensemble_evidence

WELL = {
    "model": {"kind": "landscape", "coordinates": ["x"], "potential": "(x**2 - 1)**2/4"},
    "control": {"horizon": 2.0, "noise": 0.2, "terminal_weight": 3.0},
    "states": {"initial": [-1], "target": [1]},
}
PLACES = np.linspace(-3, 3, 301)


def judged(problem, arrays, forward=False, rtol=1e-2):
    """The verdict, the evidence, and the paths needed."""
    problem = problem if isinstance(problem, bn.Problem) else bn.load_problem(problem)
    ensemble = read_ensemble(problem, [arrays], Reading())
    evidence, needed = ensemble_evidence(ensemble, rtol, Monitor(), forward)
    if evidence.faults and not evidence.misgivings:
        return "fail", evidence, needed
    return "inconclusive" if evidence.doubts or evidence.misgivings else "pass", evidence, needed


def euler(start, drift, gain, law, noise, horizon, paths, seed=0, steps=100, every=1):
    """Euler and Maruyama's scheme for dx = drift(x) dt + gain(x, law(t, x) dt + √(2D) dW)."""
    generator, dt = np.random.default_rng(seed), horizon / steps
    states, controls = [np.tile(np.asarray(start, float), (paths, 1))], []
    for k in range(steps):
        x = states[-1]
        controls.append(law(k * dt, x))
        kicks = np.sqrt(2 * noise * dt) * generator.standard_normal(controls[-1].shape)
        states.append(x + dt * drift(x) + gain(x, dt * controls[-1] + kicks))
    return {
        "t": np.linspace(0, horizon, steps + 1)[::every],
        "state": np.stack(states[::every], axis=1),
        "control": np.stack(controls[::every], axis=1),
    }


def states_only(arrays):
    return {"t": arrays["t"], "state": arrays["state"]}


@cache
def well_chain(weight=3.0, noise=0.2, steps=400):
    """The transitions of a Markov chain for the well, and its desirability ψ at each time."""
    x, h = PLACES, PLACES[1] - PLACES[0]
    tilt = (x - x**3) * h / (2 * noise)
    rates = noise / h**2 * (np.diag(np.exp(tilt[:-1]), 1) + np.diag(np.exp(-tilt[1:]), -1))
    step = expm((rates - np.diag(rates.sum(axis=1))) * 2 / steps)
    psi = [np.exp(-weight * (x - 1) ** 2 / (4 * noise))]
    for _ in range(steps):
        psi.append(step @ psi[-1])
    return step, np.array(psi[::-1])


def well_law(weight=3.0, noise=0.2):
    """u = 2D ∂ log ψ/∂x."""
    table = (
        2 * noise * np.gradient(np.log(well_chain(weight, noise)[1].clip(1e-300)), PLACES, axis=1)
    )
    return lambda t, x: np.interp(x, PLACES, table[round(200 * t)])


def well_paths(paths, law=None, noise=0.2, **options):
    law = law or well_law()
    return euler([-1], lambda x: x - x**3, lambda x, u: u, law, noise, 2.0, paths, **options)


def riccati_law(a, b, weights, running, terminal, target, horizon):
    """The optimal feedback for ẋ = a x + b u, at the cost ∫ (uᵀWu + xᵀQx)/2 dt and a miss."""
    size, feedback = len(a), b.T / np.reshape(weights, (-1, 1))

    def rates(_, packed):
        slope, offset = packed[:-size].reshape(size, size), packed[-size:]
        closed = a - b @ feedback @ slope
        return -np.append(running + a.T @ slope + slope @ closed, closed.T @ offset)

    end = np.append(terminal, -terminal @ target)
    solved = solve_ivp(rates, (horizon, 0), end, "LSODA", dense_output=True, rtol=1e-8, atol=1e-12)

    def law(t, x):
        packed = solved.sol(t)
        return -(x @ packed[:-size].reshape(size, size) + packed[-size:]) @ feedback.T

    return law


def dynamic_programming(drift, gain, terminal, noise, horizon, bound=np.inf):
    """The feedback for dx = b dt + g (u dt + √(2D) dW), by explicit steps of the HJB equation."""
    x, steps = PLACES[::2], 8000
    h, b, g = x[1] - x[0], drift(x), gain(x)
    value, table = terminal(x), []
    for _ in range(steps):
        slope = np.gradient(value, h, edge_order=2)
        curvature = np.pad(np.diff(value, 2) / h**2, 1, "edge")
        table.append(np.clip(-g * slope, -bound, bound))
        u = table[-1]
        value = value + horizon / steps * (
            u**2 / 2 + (b + g * u) * slope + noise * g**2 * curvature
        )
    return lambda t, y: np.interp(y, x, table[-1 - round(t / horizon * steps)])
