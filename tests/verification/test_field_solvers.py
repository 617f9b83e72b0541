"""Fields from solvers that share no code with ours: steered walls, bounds and small manoeuvres."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import bridge_numerics as bn

pytestmark = pytest.mark.deep
LINE = {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [16]}


def rod(nodes, g, implicit, diffusion=0.2):
    """Differences and the θ-rule on a rod at 0, whose near end is held at `g` on each step."""
    t, c = np.linspace(0, 1, len(g) + 1), np.zeros((len(g) + 1, nodes))
    second = np.eye(nodes - 1, k=1) + np.eye(nodes - 1, k=-1) - 2 * np.eye(nodes - 1)
    second[-1, -2] = 2
    rate, eye = diffusion * t[1] * (nodes - 1) ** 2, np.eye(nodes - 1)
    inverse = np.linalg.inv(eye - implicit * rate * second)
    for k, value in enumerate(g):
        known = c[k, 1:] + rate * ((1 - implicit) * second @ c[k, 1:] + value * eye[0])
        c[k + 1] = value, *(inverse @ known)
    return {"t": t, "x": np.linspace(0, 1, nodes), "c": c, "g": g}


STEERED = {
    "model": {"kind": "field", "fields": ["c"], "reaction": ["0.2*laplacian(c)"]},
    "inputs": {"g": {"uniform": True, "weight": 0.05}},
    "walls": {"c": {"x_low": {"value": "g"}}},
    "domain": LINE,
    "control": {"horizon": 1, "terminal_cost": 0, "running_cost": "(c - 1)**2/2"},
    "states": {"initial": "0"},
}


@pytest.mark.parametrize("diffusion, verdict", [(0.2, "inconclusive"), (0.4, "fail")])
def test_implicit_euler_is_not_blamed_for_a_jump_at_a_wall(diffusion, verdict):
    path = rod(33, np.linspace(2, 1, 25), 1.0, diffusion)
    assert bn.verify(STEERED, path, forward=True).verdict == verdict


def heated(bound):
    """The optimum of a masked and bounded heater that is one function of time, by least squares."""
    steps, x = 50, (np.arange(16) + 0.5) / 16
    t = np.linspace(0, 1, steps + 1)
    since = (t[:, None] - t).clip(0)
    response = np.diff(np.exp(-0.1 * np.pi**2 * since), axis=1) / (0.1 * np.pi**2)
    weights = np.sqrt(np.r_[0.5, np.ones(steps - 1), 0.5] / 2)
    matrix = np.vstack([weights[:, None] * response, np.sqrt(0.002) * np.eye(steps)])
    wanted = np.r_[weights * np.sin(2 * np.pi * t), np.zeros(steps)]
    g = lsq_linear(matrix, wanted, (-bound, bound), method="bvls").x
    return {"t": t, "x": x, "c": np.outer(response @ g, np.cos(np.pi * x))}


@pytest.mark.parametrize("bound, verdict", [(2.0, "pass"), (1.6, "fail")])
def test_a_convex_problem_is_judged_by_residuals_whatever_its_bounds(bound, verdict):
    problem = {key: table for key, table in STEERED.items() if key != "walls"} | {
        "model": STEERED["model"] | {"reaction": ["0.1*laplacian(c) + g*cos(pi*x)"]},
        "inputs": {"g": {"uniform": True, "weight": 0.002, "bounds": [-2, 2]}},
        "control": STEERED["control"] | {"running_cost": "(c - sin(2*pi*t)*cos(pi*x))**2/2"},
    }
    (found,) = bn.verify(problem, heated(bound)).trajectories
    assert (found.verdict, found.method) == (verdict, "residuals")


@pytest.mark.parametrize("nudge", [2e-3, 3e-4])
def test_a_manoeuvre_under_the_error_of_the_grid_must_still_be_made(nudge):
    """On these cells the passive decay errs by 3e-3."""
    problem = {
        "model": STEERED["model"] | {"reaction": ["0.02*laplacian(c)"], "controls": ["reaction"]},
        "domain": LINE | {"boundary": "periodic"},
        "control": {"horizon": 1, "terminal_weight": 1e4},
        "states": {
            "initial": "sin(2*pi*x)",
            "target": f"exp(-0.08*pi**2)*sin(2*pi*x) + {nudge}*cos(2*pi*x)",
        },
    }
    t, x, rate = np.linspace(0, 1, 41), np.arange(16) / 16, 0.08 * np.pi**2
    passive = np.outer(np.exp(-rate * t), np.sin(2 * np.pi * x))
    manoeuvre = nudge * np.outer(np.sinh(rate * t) / np.sinh(rate), np.cos(2 * np.pi * x))
    assert bn.verify(problem, {"t": t, "x": x, "c": passive + manoeuvre}).verdict == "pass"
    (idle,) = bn.verify(problem, {"t": t, "x": x, "c": passive}).trajectories
    assert idle.verdict == "fail" and "soft target made exact" not in idle.diagnosis
