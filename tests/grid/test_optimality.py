"""Optima of models with no reference file, against derived equations and closed forms."""

from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm

import bridge_numerics as bn
from bridge_numerics.optimise import solver
from bridge_theory import derive
from tests.grid.problems import along, order, path_cost, polished, posed

FILM = {
    "controls": ["flux", "reaction"],
    "mobility": "phi**3/20",
    "transport_energy": "phi**2/2 + 0.002*grad(phi)**2",
    "reaction": ["0.05*grad(phi)**2 - phi**2/2"],
}


@cache
def film(cells):
    ends = ("1 + 0.2*cos(2*pi*x)", "0.9 + 0.2*sin(2*pi*x)")
    control = {"horizon": 0.1, "steps": 2 * cells, "gamma_u": 2.0, "gamma_v": 0.5}
    run = bn.solve(posed(FILM, [cells], "periodic", ends, **control))
    assert run.converged
    return run


def residual(run, rate, values):
    derived = along(rate, run)
    measured = np.diff(values, axis=0) / np.diff(run.t)[:, None]
    return np.linalg.norm(measured - (derived[1:] + derived[:-1]) / 2) / np.linalg.norm(measured)


@pytest.mark.deep
def test_the_derived_equations_hold_at_second_order():
    runs = film(24), film(48)
    equations = derive(runs[0].problem.model).equations
    for name in ("state", "costate"):
        errors = [residual(run, equations[name].sympy[0], getattr(run, name)) for run in runs]
        assert order(errors) == pytest.approx(2, abs=0.2)

    energies = [along(equations["hamiltonian"].sympy, run).mean(axis=1) for run in runs]
    assert order([np.ptp(energy) for energy in energies]) == pytest.approx(2, abs=0.2)

    frozen = derive(runs[0].problem.model, given_physics=True).equations["costate"].sympy[0]
    assert residual(runs[1], frozen, runs[1].costate) > 0.5


@pytest.mark.deep
def test_two_driven_fields_between_walls_in_three_dimensions():
    wave = "cos(pi*x)*cos(pi*y)*cos(pi*z)"
    model = {
        "fields": ["a", "b"],
        "controls": ["reaction"],
        "reaction": [f"0.02*laplacian(a) + b + t*{wave}", "0.05*laplacian(b) - 2*a"],
    }
    ends = ([wave, "0"], [f"-{wave}", wave])
    problem = posed(model, [4, 6, 5], "no-flux", ends, horizon=1.0, steps=32, terminal_weight=5.0)
    run = bn.solve(problem)

    # The wave is a mode of the discrete Laplacian, so only the steps in time err: (|J|Δt)²/12.
    k2 = sum((2 * n * np.sin(np.pi / (2 * n))) ** 2 for n in (4, 6, 5))
    jacobian = np.array([[-0.02 * k2, 1], [-2, -0.05 * k2]])
    forced = np.zeros((4, 4))
    forced[:2, :2], forced[0, 2], forced[2, 3] = jacobian, 1, 1
    miss = (expm(forced) @ [1, 0, 0, 1])[:2] - [-1, 1]
    loan = expm(np.block([[-jacobian, np.eye(2)], [np.zeros((2, 2)), jacobian.T]]))
    gramian = loan[2:, 2:].T @ loan[:2, 2:]
    exact = miss @ np.linalg.solve(gramian + np.eye(2) / 5, miss) / 16
    assert run.converged and run.state.shape == (33, 2, 4, 6, 5)
    assert run.cost == pytest.approx(exact, rel=1e-3)
    assert run.details["cost_error"] == pytest.approx(run.cost - exact, rel=0.05)
    np.testing.assert_allclose(run.costate[-1], 5 * (run.state[-1] - problem.target), atol=1e-5)


def flip():
    """Two wells swap over a long time. The uniform swap is a saddle: a front is cheaper."""
    model = {"controls": ["reaction"], "reaction_energy": "(1 - phi**2)**2/4 + 0.005*grad(phi)**2"}
    return posed(model, [24], "no-flux", ("-1", "1"), horizon=12.0, steps=64)


def test_a_uniform_saddle_is_left():
    run = bn.solve(flip())
    assert run.converged and run.details["saddles_left"] >= 1
    assert np.ptp(run.state, axis=1).max() > 1
    assert run.cost < 2 * 0.25  # Any uniform path pays twice the barrier.


@pytest.mark.deep
def test_a_rough_search_in_fewer_steps_leads_to_the_same_optimum(monkeypatch):
    direct = bn.solve(flip())
    monkeypatch.setattr(solver, "MULTISTART", solver.MultistartSettings(smallest_staged=0))
    staged = bn.solve(flip())
    assert staged.converged and staged.details["saddles_left"] == 0
    assert staged.cost == pytest.approx(direct.cost, rel=1e-6)


def test_a_guess_is_polished_to_its_own_optimum():
    problem = flip()
    front = np.tanh(8 * (np.linspace(-0.3, 1.3, 65)[:, None] - problem.domain.axes()[0]))
    left, right = (polished(problem, path) for path in (front, front[:, ::-1]))
    np.testing.assert_allclose(left.state, right.state[:, ::-1], atol=1e-4)
    assert np.abs(left.state - right.state).max() > 1
    assert path_cost(problem, left.state) == pytest.approx(left.cost)
