"""Coefficients that jump. The references are resistances in series or in parallel."""

import warnings

import casadi
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import bridge_numerics as bn
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.collocation.tracing import traced
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.grid import equation
from bridge_numerics.discretise.grid.auxiliary.values import auxiliary_values
from bridge_numerics.discretise.grid.flow import grid_flow
from bridge_numerics.discretise.grid.layer_search import layers_of, warn_of_uncounted_layers
from bridge_numerics.errors import SolveWarning
from tests.grid.problems import tables
from tests.support import ROOT, fitted_order

STEP = "where(x < 0.33, 1, 50)"
HELD = {"x_low": {"value": 0}, "x_high": {"value": 1}}


def diffusion(k):
    return {"reaction": [f"div(({k})*grad(phi))"]}


def rod(model, shape=(20,), initial=None, domain=None, **others):
    """Held at 0 and 1, and in its steady state unless told otherwise."""
    ends = [initial or {"steady": "x"}]
    stated = tables(model, list(shape), "no-flux", ends, horizon=1, steps=4, terminal_cost=0)
    stated["domain"] |= domain or {}
    return bn.load_problem(stated | {"walls": {"phi": HELD}} | others)


def in_series(x, edges, conductances):
    """The steady profile between 0 and 1, for layers with these edges."""
    resistance = np.append(0, np.cumsum(np.diff(edges) / conductances))
    return np.interp(x, edges, resistance / resistance[-1])


def rate(problem):
    return grid_flow(problem, 0.0, []).rate(problem.initial.ravel()).reshape(problem.initial.shape)


@pytest.mark.deep
def test_the_insulated_rod_has_its_flux_and_its_jump():
    with warnings.catch_warnings(action="error", category=SolveWarning):
        run = bn.simulate(bn.load_problem(ROOT / "tests/grid/fronts/thin-layer.toml"))
    final = run.state[-1]
    assert 340 * (final[0] - final[1]) / 1e-3 == pytest.approx(850 / (0.1 / 340 + 1e-3 / 5))
    assert final[49] - final[51] == pytest.approx(349.1, abs=0.05)


@pytest.mark.parametrize(
    "model",
    [
        diffusion(STEP),
        diffusion("1 + 49*Heaviside(x - 0.33)"),
        {"reaction": ["diff((25.5 + 24.5*sign(x - 0.33))*diff(phi, x), x)"]},
        {"reaction": ["diff(where(x < 0.33, diff(phi, x), 50*diff(phi, x)), x)"]},
        {"reaction_energy": f"{STEP}*grad(phi)**2/2"},
        {"mobility": STEP, "transport_energy": "phi**2/2"},
    ],
)
def test_a_jump_inside_a_cell_is_exact_however_it_is_spelled(model):
    problem = rod(model)
    exact = in_series(problem.domain.axes()[0], [0, 0.33, 1], [1, 50])
    np.testing.assert_allclose(problem.initial, exact, atol=1e-10)


@pytest.mark.parametrize(
    ("k", "edges", "conductances"),
    [
        ("where(x < 0.35, 1, 50)", [0, 0.35, 1], [1, 50]),
        ("where(x < 0.001, 0.001, 1)", [0, 0.001, 1], [0.001, 1]),
        ("where(abs(x - 0.43) < 1e-6, 1e-6, 1)", [0, 0.429999, 0.430001, 1], [1, 1e-6, 1]),
        # Both of its edges lie in one half of a cell.
        ("where(cos(x - 0.43) > cos(0.001), 0.01, 1)", [0, 0.429, 0.431, 1], [1, 0.01, 1]),
        ("where(sin(3*x) > cos(0.003), 0.01, 1)", [0, 0.5225988, 0.5245988, 1], [1, 0.01, 1]),
        # The peak has the area √π.
        ("1/(1 + 1e4*exp(-(x - 0.43)**2/1e-8))", [0, 0.429, 0.431, 1], [1, 1 / 887.22693, 1]),
    ],
)
def test_a_layer_is_counted_wherever_it_lies_and_however_thin(k, edges, conductances):
    problem = rod(diffusion(k))
    exact = in_series(problem.domain.axes()[0], edges, conductances)
    np.testing.assert_allclose(problem.initial, exact, atol=1e-5)  # The quadrature's tolerance.


def test_a_power_of_a_parameter_may_stand_in_a_layer():
    problem = rod(diffusion("a**2*x + where(x < 0.33, 1, 50)"), parameters={"a": 0.0})
    exact = in_series(problem.domain.axes()[0], [0, 0.33, 1], [1, 50])
    np.testing.assert_allclose(problem.initial, exact, atol=1e-10)


def test_a_steep_tanh_is_integrated():
    problem = rod(diffusion("25.5 + 24.5*tanh((x - 0.33)/0.005)"))

    def resistance(end):
        return quad(lambda x: 1 / (25.5 + 24.5 * np.tanh((x - 0.33) / 0.005)), 0, end, limit=200)[0]

    exact = np.array(list(map(resistance, problem.domain.axes()[0]))) / resistance(1)
    np.testing.assert_allclose(problem.initial, exact, atol=1e-5)


def test_data_is_uniform_in_the_cells_beside_a_jump_on_any_grid():
    problem = rod(diffusion("k"), parameters={"k": np.where(np.arange(20) == 7, 0.01, 1.0)})
    for each in (problem, problem.replace({"domain.shape": [60]})):
        exact = in_series(each.domain.axes()[0], [0, 0.35, 0.4, 1], [1, 0.01, 1])
        np.testing.assert_allclose(each.initial, exact, atol=1e-10)


def test_a_permittivity_that_jumps():
    auxiliary = {"psi": {"equation": f"div({STEP}*grad(psi))"}}
    problem = rod({"reaction": ["psi"]}, initial="x", walls={"psi": HELD}, auxiliary=auxiliary)
    (found,) = auxiliary_values(problem, np.zeros(1), problem.initial[None])["psi"]
    exact = in_series(problem.domain.axes()[0], [0, 0.33, 1], [1, 50])
    np.testing.assert_allclose(found, exact, atol=1e-10)


@pytest.mark.deep
def test_second_order_with_a_function_of_the_field_and_in_a_ball():
    sizes, nonlinear, ball = [48, 96, 192], [], []
    for cells in sizes:
        problem = rod(diffusion("where(x < 0.25, 1, 4)*(1 + phi)"), [cells])
        kirchhoff = (problem.initial + problem.initial**2 / 2) / 1.5
        exact = in_series(problem.domain.axes()[0], [0, 0.25, 1], [1, 4])
        nonlinear.append(np.abs(kirchhoff - exact).max())
        shell = {"geometry": "spherical", "bounds": [[0.4, 1]]}
        problem = rod(diffusion("where(0.61 < x < 0.611, 0.001, 1)"), [cells], domain=shell)
        edges = -1 / np.array([0.4, 0.61, 0.611, 1])
        exact = in_series(-1 / problem.domain.axes()[0], edges, [1, 0.001, 1])
        ball.append(np.abs(problem.initial - exact).max())
    assert [fitted_order(sizes, x) for x in (nonlinear, ball)] == pytest.approx([2, 2], abs=0.15)


def test_a_thin_layer_along_the_flux_conducts_in_parallel():
    problem = rod(diffusion("where(abs(y - 0.43) < 0.001, 501, 1)"), [8, 8], "x**2")
    assert rate(problem)[2:-2].mean() == pytest.approx(2 * (1 + 500 * 0.002))


def test_an_oblique_insulator_does_not_leak():
    problem = rod(diffusion("where(abs(x - 0.35 - 0.3*y) < 1e-4, 1e-7, 1)"), [16, 16])
    # The layer has the length s = √1.09 and the thickness 2e-4/s. The rest adds 0.05% to it.
    assert 32 * problem.initial[0].mean() == pytest.approx(1e-7 * 1.09 / 2e-4, rel=0.02)


def test_heat_is_dissipated_by_the_flux_through_a_layer():
    k = "where(0.41 < x < 0.412, 0.002, 1)"
    problem = rod(diffusion(k))
    heat = rate(rod({"reaction": [f"{k}*grad(phi)**2"]}, initial=list(problem.initial)))
    assert heat.mean() == pytest.approx(1 / 1.998)


@pytest.mark.parametrize("k", ["1 + x**2", "x", "x**5", "sqrt(x)", "cos(pi*x)", "phi**3*exp(5*x)"])
def test_smooth_and_vanishing_coefficients_keep_their_values_on_the_faces(k):
    assert layers_of(rod(diffusion(k), initial="x")) is None


def test_a_degenerate_mobility_and_a_change_of_sign_stay_finite():
    film = {"mobility": "where(x < 0.33, phi, 5*phi**3)", "transport_energy": "phi**2"}
    change = rate(rod(film, initial="max(x - 0.6, 0)", walls={}))
    assert not change[:10].any() and change.any() and change.sum() == pytest.approx(0, abs=1e-12)
    assert np.abs(rate(rod(diffusion("sign(x - 0.35)"), initial="x"))).max() <= 2 * 20


@pytest.mark.parametrize(
    ("model", "shape", "others", "reason"),
    [
        ({"reaction": ["where(abs(x - 0.41) < 0.001, 9, 0)"]}, [20], {}, "outside any flux"),
        ({"reaction": [f"dot(grad({STEP}), grad(phi))"]}, [20], {}, "delta function"),
        ({"reaction": ["diff(phi*diff(Heaviside(y - 0.5), y), y)"]}, [8, 8], {}, "delta function"),
        (diffusion("where(abs(y - 0.3*x - 0.3) < 1e-3, 1000, 1)"), [8, 8], {}, "conducts well"),
        (diffusion("where(abs(x - 0.3*t - 0.3) < 1e-4, 1e-4, 1)"), [20], {}, "too fine"),
        (
            diffusion("where(0 < x < 1e-3, 1e-3, 1)"),
            [20],
            {"walls": {"phi": {"x_low": {"gradient": "1 - phi"}}}},
            "stated gradient",
        ),
    ],
)
def test_a_layer_that_is_not_counted_is_named(model, shape, others, reason):
    with pytest.warns(SolveWarning, match=reason):
        warn_of_uncounted_layers(rod(model, shape, "x", **others), 1)


@pytest.mark.parametrize(
    "reaction",
    [
        "where(abs(x - 0.41) < 0.2, 1, 0)",
        "diff(x**2*diff(phi, x), x)/x**2 + sin(pi*x)/x",
        "div(where((x - 0.5)**2 + (y - 0.4)**2 < 0.09, 100, 1)*grad(phi))",
        "div(where(x < 0.3 + 0.3*t, 1, 5)*grad(phi))",
        "div(phi*grad(where(x < 0.33, 0, (x - 0.33)**2)))",
        f"laplacian(phi) - 2*diff({STEP}, x) + diff(phi*diff(y*{STEP}, y), y)",
    ],
)
def test_a_block_a_pole_a_disc_and_a_moving_edge_are_no_thin_layers(reaction):
    with warnings.catch_warnings(action="error"):
        warn_of_uncounted_layers(rod({"reaction": [reaction]}, [20, 20], "x"), 1)


def steered(**model):
    model = diffusion("where(0.41 < x < 0.412, a, 0.1)") | {"controls": ["reaction"]} | model
    ends = ("cos(pi*x)", "0.5*cos(2*pi*x)")
    stated = tables(model, [24], "no-flux", ends, horizon=1, steps=40, terminal_weight=10)
    return bn.load_problem(stated | {"parameters": {"a": 2e-4}})


def least_cost(a, cells=500):
    """Of `steered`, by the Gramian, on a grid in which the layer is one whole cell."""
    x = (np.arange(cells) + 0.5) / cells
    k = np.where((x > 0.41) & (x < 0.412), a, 0.1)
    differences = np.diff(np.eye(cells), axis=0) * cells
    matrix = -differences.T * (2 / (1 / k[1:] + 1 / k[:-1])) @ differences
    rates, modes = np.linalg.eigh(matrix - 1e-9 * np.eye(cells))
    miss = modes.T @ (0.5 * np.cos(2 * np.pi * x) - expm(matrix) @ np.cos(np.pi * x))
    return np.sum(miss**2 / (np.expm1(2 * rates) / (2 * rates) + 0.1)) / (2 * cells)


@pytest.mark.deep
def test_a_bridge_through_a_layer_has_its_cost_and_sensitivity_and_no_false_alarm():
    with warnings.catch_warnings(action="error", category=SolveWarning):
        run = bn.solve(steered())
    assert run.converged and all(check.passed for check in run.checks)
    # The cell that holds the layer puts its capacity on one side, an error of up to Δx/2.
    assert run.cost == pytest.approx(least_cost(2e-4), rel=1 / 48)
    slope = (least_cost(2.01e-4) - least_cost(1.99e-4)) / 2e-6
    assert run.sensitivity["a"] == pytest.approx(slope, rel=0.05)


@pytest.mark.deep
def test_a_run_whose_layer_has_vanished_fails(monkeypatch):
    with monkeypatch.context() as patched, warnings.catch_warnings(action="ignore"):
        patched.setattr(equation, "layers_of", lambda _: None)
        run = bn.solve(steered())
    assert [check.name for check in run.checks if not check.passed] == ["derived costate equation"]
    assert bn.verify(steered(), run, forward=True).verdict != "pass"


def test_the_derived_equations_hold_the_flux_of_a_sharp_mobility():
    problem = steered(controls=["flux"], mobility=STEP, reaction=["0"])
    costate = in_series(problem.domain.axes()[0], [0, 0.33, 1], [1, 50])
    change = DerivedEquations(problem).state(0.0, problem.initial, costate)
    assert np.abs(change[1:-1]).max() < 1e-9 * abs(change[0])


def test_collocation_reads_the_same_rate():
    problem = steered(reaction=[f"div({STEP}*(1 + phi**2)*grad(phi))"])
    state, system = casadi.SX.sym("state", 24), task_of(problem).system
    (found,) = traced(lambda x: system.drift(0.0, x), state)
    found = casadi.Function("rate", [state], [found])(problem.initial).full().ravel()
    np.testing.assert_allclose(found, rate(problem), rtol=1e-10)
