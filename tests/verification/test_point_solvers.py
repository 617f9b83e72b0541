"""Small manoeuvres and gradients of landscapes, from solvers that share no code with ours."""

import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bridge_numerics as bn
from bridge_numerics.testing import InconclusiveWarning, check_gradient


@pytest.mark.deep
def test_a_costly_ripple_is_not_hidden_by_the_error_of_the_reference():
    t, wave = np.linspace(0, 5, 201), 4.8 * np.pi
    push = 0.5 / np.sinh(5)
    ripple = (np.exp(t) - np.cos(wave * t) - np.sin(wave * t) / wave) * wave / (1 + wave**2)
    ripple -= ripple[-1] * np.sinh(t) / np.sinh(5)
    best = np.exp(t) + push * np.sinh(t)
    problem = {
        "model": {"kind": "landscape", "coordinates": ["x"], "drift": ["x"]},
        "control": {"horizon": 5},
        "states": {"initial": [1], "target": [float(best[-1])]},
    }
    assert bn.verify(problem, (t, best[:, None])).verdict == "pass"
    assert bn.verify(problem, (t, (best + push * ripple)[:, None])).verdict == "fail"


@pytest.mark.deep
def test_an_accurate_uncontrolled_path_fails_at_few_times():
    t = np.linspace(0, 9, 21)
    path = solve_ivp(
        lambda _, z: [z[1], -np.sin(z[0])], (0, 9), [2, 0], t_eval=t, rtol=1e-10, atol=1e-12
    ).y.T
    problem = {
        "model": {"kind": "landscape", "coordinates": ["q", "v"], "drift": ["v", "u - sin(q)"]},
        "inputs": {"u": {}},
        "control": {"horizon": 9, "terminal_weight": 3},
        "states": {"initial": [2, 0], "target": (path[-1] + [0.02, 0]).tolist()},
    }
    assert bn.verify(problem, (t, path)).verdict == "fail"


@pytest.mark.deep
def test_the_second_order_error_of_a_fixed_euler_step_is_no_wrong_term():
    problem = {
        "model": {
            "kind": "landscape",
            "coordinates": ["q", "v"],
            "drift": ["v", "-sin(q) - 0.3*v + u*cos(q)"],
        },
        "inputs": {"u": {"weight": 0.5}},
        "control": {"horizon": 2, "terminal_weight": 4, "running_cost": "q**2/2"},
        "states": {"initial": [0.5, 0], "target": [1, 0]},
    }

    def cost(u):
        q, v, total = 0.5, 0.0, 0.01 * np.sum(u**2, axis=0) + 0.02 * 0.5**2
        for row in u[:-1]:
            q, v = q + 0.04 * v, v + 0.04 * (row * np.cos(q) - np.sin(q) - 0.3 * v)
            total = total + 0.02 * q**2
        return total + 2 * ((q - 1) ** 2 + v**2)

    def by_complex_steps(u):
        costs = cost(u + 1e-30j * np.eye(51))
        return costs[0].real, 1e30 * costs.imag[:, None]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconclusiveWarning)
        found = check_gradient(problem, by_complex_steps, np.sin(np.linspace(0, 3, 51))[:, None])
    assert found.exact
