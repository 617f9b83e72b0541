"""The error in space of a simulation, limited advection, and an integral in a wall."""

import json
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erfc

import bridge_numerics as bn
from bridge_numerics.cli import main
from bridge_numerics.discretise.grid.flow import grid_flow
from bridge_numerics.errors import SolveWarning, UnusedKeyWarning
from bridge_numerics.simulation import space_error
from tests.grid.problems import tables
from tests.support import ROOT, fitted_order

FILES = ROOT / "tests/grid/fronts"
INFLOW = {"phi": {"x_low": {"value": 1}, "x_high": {"gradient": 0}}}


def free(model, shape, initial, boundary="no-flux", advection=None, horizon=1, **others):
    model = {"controls": ["reaction"]} | model
    stated = tables(model, shape, boundary, [initial], horizon=horizon, steps=4, terminal_cost=0)
    stated["domain"] |= {"advection": advection} if advection else {}
    return bn.load_problem(stated | others)


def over_true_error(run, exact):
    final = run.state[-1]
    error = np.abs(final - exact(*run.problem.domain.mesh())).max()
    return run.details["space_error"] * np.ptp(final) / error


def test_the_error_of_a_smooth_run_under_a_control():
    problem = free({"reaction": ["0.1*laplacian(phi)"]}, [24], "0")
    source = np.tile(np.cos(2 * np.pi * problem.domain.axes()[0]), (5, 1))
    with warnings.catch_warnings(action="error"):
        run = bn.simulate(problem, source)
    height = -np.expm1(-0.4 * np.pi**2) / (0.4 * np.pi**2)
    # The next order is smaller by (kΔx)², which is 0.07.
    assert over_true_error(run, lambda x: height * np.cos(2 * np.pi * x)) == pytest.approx(1, 0.07)
    assert "space_error" not in bn.simulate(problem, source, space_error=False).details


@pytest.mark.deep
def test_a_coarser_grid_serves_where_a_finer_one_is_dear(monkeypatch):
    monkeypatch.setattr(space_error, "SETTINGS", space_error.Settings(affordable=0))
    model = {"reaction": ["0.01*laplacian(phi)"]}
    run = bn.simulate(free(model, [32, 17], "cos(2*pi*x)*cos(pi*y)"))
    height = np.exp(-0.05 * np.pi**2)
    ratio = over_true_error(run, lambda x, y: height * np.cos(2 * np.pi * x) * np.cos(np.pi * y))
    assert ratio == pytest.approx(1, 0.15)  # (kΔx)² of the coarser grid.
    with pytest.warns(SolveWarning, match="was not estimated"):
        run = bn.simulate(free(model, [32, 17], {"random": "normal"}))
    assert np.isnan(run.details["space_error"])


@pytest.mark.deep
def test_the_error_beside_an_edge_is_known_within_a_factor_of_two():
    problem = free({"reaction": ["0.002*laplacian(phi)"]}, [50], "where(x < 0.503, 1, 0)")
    with warnings.catch_warnings(action="ignore"):
        run = bn.simulate(problem)
    assert 1 <= over_true_error(run, lambda x: erfc((x - 0.503) / np.sqrt(0.008)) / 2) < 2


@pytest.mark.deep
def test_a_replay_with_feedback_and_a_flux_has_an_error_too():
    model = {"controls": ["flux"], "reaction": ["0.05*laplacian(phi)"]}
    stated = tables(model, [16], "periodic", ("0", "cos(2*pi*x)"), horizon=1, steps=20)
    bridge = bn.solve(bn.load_problem(stated))
    free_error, held = (
        bn.simulate(bridge.problem, bridge, feedback=on).details["space_error"]
        for on in (False, True)
    )
    # A difference errs by (kΔx)²/24 of an amplitude, which is half the range.
    assert 0 < free_error < 2 * (np.pi / 8) ** 2 / 24 and 0 < held < 2 * (np.pi / 8) ** 2 / 24


@pytest.mark.deep
def test_the_square_pulse_keeps_its_range_as_the_file_stands(capsys):
    with pytest.warns(SolveWarning) as caught:
        run = bn.simulate(bn.load_problem(FILES / "square-pulse.toml"))
    assert "the limited scheme was used" in str(caught[0].message)
    assert "does not resolve" in str(caught[1].message)
    assert run.state.min() >= 1 - 1e-12 and run.state.max() <= 2 + 1e-12
    # At t = 1.5 its smeared back is just on the wall.
    assert np.abs(run.state[3, :-10] - 1).max() < 1e-3 and np.abs(run.state[4:] - 1).max() < 1e-9
    central = ["--set", "domain.advection=central", "--json"]
    assert main(["simulate", str(FILES / "square-pulse.toml"), *central]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["space_error"] > 0.1 and 'advection = "limited"' in printed.err


@pytest.mark.deep
@pytest.mark.parametrize(
    ("reaction", "cells", "initial", "horizon"),
    [
        ("-diff(phi**2/4, x) - 0.0000605*diff(phi, x, 3)", 128, "cos(2*pi*x)", 1.15),
        ("0.002*laplacian(phi) - diff(sin(2*pi*x)*phi/6, x)", 32, "1", 10),
    ],
)
def test_solitons_and_a_focused_peak_are_no_ripples(reaction, cells, initial, horizon):
    problem = free({"reaction": [reaction]}, [cells], initial, "periodic", horizon=horizon)
    with warnings.catch_warnings(action="error"):
        run = bn.simulate(problem, space_error=False)
    assert run.state.max() > 2 and "limited_advection" not in run.details


@pytest.mark.deep
def test_a_discarded_run_leaves_no_warning_of_its_negative_mobility():
    model = {"controls": ["flux"], "mobility": "phi", "velocity": [["1"]]}
    with pytest.warns(SolveWarning) as caught:
        run = bn.simulate(free(model, [40], "where(x < 0.3, 1, 0)", "periodic"), space_error=False)
    assert len(caught) == 1 and run.details["limited_advection"] and run.state.min() > -1e-12


@pytest.mark.deep
def test_a_shock_on_which_central_differences_diverge_is_limited():
    problem = free({"reaction": ["-diff(phi**2/2, x)"]}, [100], "sin(2*pi*x)", "periodic")
    with pytest.warns(SolveWarning, match="diverged.*limited scheme was used"):
        run = bn.simulate(problem, space_error=False)
    # The characteristic from s has reached s + sin 2πs.
    starts, x = np.linspace(0, 0.1, 1000), problem.domain.axes()[0][:45]
    exact = np.interp(x, starts + np.sin(2 * np.pi * starts), np.sin(2 * np.pi * starts))
    np.testing.assert_allclose(run.state[-1, :45], exact, atol=(2 * np.pi / 100) ** 2)


@pytest.mark.deep
@pytest.mark.parametrize("reaction", ["-diff(phi**2/2, x)", "-phi*diff(phi, x)"])
def test_a_shock_keeps_its_range_and_its_speed(reaction):
    problem = free({"reaction": [reaction]}, [50], "where(x < 0.2, 1, 0)", advection="limited")
    run = bn.simulate(problem.replace({"walls": INFLOW}), space_error=False)
    assert run.state.min() >= -1e-12 and run.state.max() <= 1 + 1e-12
    np.testing.assert_allclose(run.state.mean(axis=1), 0.2 + run.t / 2, atol=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        {"mobility": "phi", "velocity": [["2 + sin(y)", "-1"]]},
        {"reaction": ["-diff((2 + sin(y))*phi, x) + diff(phi, y)"]},
        {"reaction": ["-dot(grad(2*x - y), grad(phi)) - sin(y)*diff(phi, x)"]},
    ],
)
def test_the_limiter_raises_no_maximum_and_keeps_its_order(model):
    def rate(cells, initial):
        problem = free(model, [cells] * 2, initial, advection="limited")
        found = grid_flow(problem, 0.0, []).rate(problem.initial.ravel()).reshape(cells, cells)
        return (each[..., 3:-3, 3:-3] for each in (found, problem.initial, problem.domain.mesh()))

    found, disc, _ = rate(16, "where((x - 0.5)**2 + (y - 0.5)**2 < 0.05, 1, 0)")
    assert found[disc == 1].max() < 1e-12 and found[disc == 0].min() > -1e-12 and found.max() > 1
    errors = []
    for cells in (16, 32):
        found, phi, (_, y) = rate(cells, "exp(x + 2*y)")
        errors.append(np.abs(found / phi + np.sin(y)).max())
    # Koren's slope is of third order where each speed is constant along its own axis.
    assert fitted_order([16, 32], errors) == pytest.approx(3, abs=0.2)


def test_the_key_is_used_refused_or_reported():
    problem = free({"reaction": ["-diff(phi, x)"]}, [8], "x", advection="limited")
    with pytest.raises(bn.InputError, match=r"advection.*solve cannot take limited"):
        bn.solve(problem)
    with pytest.raises(bn.InputError, match="APIC cannot take limited"):
        bn.apic_control(problem)
    with pytest.raises(bn.InputError, match=r"advection.*unknown value"):
        problem.replace({"domain.advection": "upwind"})
    still = problem.replace({"model.reaction": ["-phi"]})
    with pytest.warns(UnusedKeyWarning, match="domain.advection"):
        bn.simulate(still, space_error=False)


@pytest.mark.deep
def test_infection_by_age_follows_the_sir_equations_at_second_order():
    def sir(_, y):
        return [-0.5 * y[0] * y[1], 0.5 * y[0] * y[1] - 0.25 * y[1]]

    exact = solve_ivp(sir, (0, 40), [0.99, 0.01], t_eval=np.linspace(0, 40, 11), rtol=1e-9, atol=0)
    errors = []
    for cells in (100, 200):
        problem = bn.load_problem(FILES / "integral-in-a-wall.toml")
        state = bn.simulate(problem.replace({"domain.shape": [cells]}), space_error=False).state
        errors.append(np.abs([state[:, 1, 0], 40 * state[:, 0].mean(axis=1)] - exact.y).max())
    assert errors[1] < 1e-4 and fitted_order([100, 200], errors) == pytest.approx(2, abs=0.1)


def test_a_value_may_hold_its_own_field_beside_an_integral():
    walls = {"phi": {"x_low": {"value": "3*phi - integral(phi)"}, "x_high": {"value": 3}}}
    problem = free({"reaction": ["laplacian(phi)"]}, [10], {"steady": "x"}, walls=walls)
    np.testing.assert_allclose(problem.initial, 1 + 2 * problem.domain.axes()[0])
    for value, reason in [("phi", "unless it holds an integral"), ("diff(phi, x)", "no deriv")]:
        with pytest.raises(bn.InputError, match=reason):
            problem.replace({"walls.phi.x_low": {"value": value}})


@pytest.mark.deep
def test_a_bridge_feels_the_integral_in_its_wall():
    def solved(b):
        model = {"controls": ["reaction"], "reaction": ["0.1*laplacian(phi)"]}
        ends = ("cos(pi*x)", "1 - x")
        stated = tables(model, [24], "no-flux", ends, horizon=1, steps=40, terminal_weight=10)
        walls = {"phi": {"x_low": {"value": "1 + b*(integral(phi**2) - 1/2)"}}}
        return bn.solve(bn.load_problem(stated | {"walls": walls, "parameters": {"b": b}}))

    run = solved(0.5)
    assert run.converged and all(check.passed for check in run.checks)
    slope = (solved(0.51).cost - solved(0.49).cost) / 0.02
    assert run.sensitivity["b"] == pytest.approx(slope, rel=0.01)
