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


def landscape(drift, start, target, inputs=None, names="xv", **control):
    tables = {
        "model": {"kind": "landscape", "coordinates": list(names[: len(drift)]), "drift": drift},
        "control": {"horizon": 1.0, "noise": 0.1, "terminal_weight": 3.0} | control,
        "states": {"initial": start, "target": target},
    }
    tables["control"] = {key: x for key, x in tables["control"].items() if x is not None}
    return tables | ({"inputs": inputs} if inputs else {})


def linear(problem, a, b, start, law, noise=0.1, horizon=1.0):
    """The problem, and a sampler of it whose control is a `factor` times the optimal one."""

    def sample(paths, factor=1.0, **options):
        def control(t, x):
            return factor * law(t, x)

        terms = (lambda x: x @ a.T, lambda x, u: u @ b.T, control)
        return euler(start, *terms, noise, horizon, paths, **options)

    return bn.load_problem(problem), sample


def oscillator():
    """One input acts on the velocity, and there is a running cost."""
    a, b = np.array([[0, 1], [-2, -0.3]]), np.array([[0.0], [1.5]])
    law = riccati_law(a, b, 0.5, np.diag([2.0, 0]), 3 * np.eye(2), np.array([1.0, 0]), 1.0)
    inputs = {"a": {"weight": 0.5}}
    problem = landscape(["v", "-2*x - 0.3*v + 1.5*a"], [0, 0], [1, 0], inputs, running_cost="x**2")
    return linear(problem, a, b, [0, 0], law)


def saddle():
    """Without feedback, a kick grows 50-fold."""
    a, b = np.array([[4.0, 1], [0, -1]]), np.eye(2)
    law = riccati_law(a, b, [1, 1], 0, 3 * np.eye(2), np.array([1.0, 1]), 1.0)
    return linear(landscape(["4*x + v", "-v"], [0.5, 0], [1, 1]), a, b, [0.5, 0], law)


def bridge():
    """Ornstein and Uhlenbeck's process, held to end at 1."""

    def law(t, x):
        decay = np.exp(t - 1)
        return 2 * decay * (1 - decay * x) / (1 - decay**2)

    problem = landscape(["-x"], [0], [1], terminal_weight=None)
    return linear(problem, -np.eye(1), np.eye(1), [0], law)


def springs(count=3):
    """Bodies on a line, each joined to all the others."""
    start, target = np.linspace(0, 1, count), np.linspace(2, 0.5, count)
    a, b = (1 - count * np.eye(count)) / count, np.eye(count)
    problem = {
        "model": {"kind": "particles", "coordinates": ["x"], "pair_velocity": ["(x_j - x_i)/N"]},
        "particles": {"count": count},
        "control": {"horizon": 1.0, "noise": 0.1, "terminal_weight": 3.0},
        "states": {"initial": start[:, None].tolist(), "target": target[:, None].tolist()},
    }
    law = riccati_law(a, b, np.ones(count), 0, 3 * b, target, 1.0)
    return linear(problem, a, b, start, law)


def field(cells=8, flux=False, walls=False):
    """Diffusion and decay, under a source or a flux. Noise has the variance 2D Δt/h in a cell."""
    h, x = 1 / cells, (np.arange(cells) + 0.5) / cells
    noise = 0.001 if flux else 0.01
    divergence = (np.eye(cells, cells - 1) - np.eye(cells, cells - 1, -1)) / h
    a = -0.02 * divergence @ divergence.T - 0.5 * np.eye(cells)
    problem = {
        "model": {
            "kind": "field",
            "fields": ["phi"],
            "controls": ["flux" if flux else "reaction"],
            "reaction": ["0.02*laplacian(phi) - phi/2"],
        },
        "domain": {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [cells]},
        "control": {"horizon": 1.0, "noise": noise, "terminal_weight": 0.3 if flux else 3.0},
        "states": {"initial": "1", "target": "1 + cos(pi*x)"},
    }
    if walls:
        problem["walls"] = {"phi": {"x_low": {"value": 0}}}
        a[0, 0] -= 2 * 0.02 / h**2
    b, weight = (-divergence, 0.3) if flux else (np.eye(cells), 3.0)
    terminal, target = weight * np.eye(cells), 1 + np.cos(np.pi * x)
    law = riccati_law(a, b, np.ones(b.shape[1]), 0, terminal, target, 1.0)
    return linear(problem, a, b, np.ones(cells), law, noise=noise / h)


def _with_gain(text, gain, bound=np.inf):
    inputs = {"a": {"bounds": [-bound, bound]}}
    problem = landscape([f"-x/2 + ({text})*a"], [0], [1], inputs, noise=0.15)
    law = dynamic_programming(lambda x: -x / 2, gain, lambda x: 1.5 * (x - 1) ** 2, 0.15, 1, bound)

    def sample(paths, factor=1.0, **options):
        terms = (lambda x: -x / 2, lambda x, u: gain(x) * u, lambda t, x: factor * law(t, x))
        return euler([0], *terms, 0.15, 1.0, paths, **options)

    return bn.load_problem(problem), sample


def bounded():
    return _with_gain("1", np.ones_like, 0.8)


def varying_gain():
    return _with_gain("1 + sin(2*x)/2", lambda x: 1 + np.sin(2 * x) / 2)
