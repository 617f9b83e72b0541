"""Each exact solution, against its equations and against a second method."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import bridge_numerics as bn
from bridge_numerics.testing import exact_case
from bridge_theory.catalogue import NAMES, exact_solution, manufacture
from bridge_theory.catalogue.equations import residuals
from bridge_theory.models.symbols import TIME
from tests.bridge.newton_support import by_newton
from tests.support import fitted_order


def vanishes(expr):
    return sp.expand(sp.numer(sp.together(expr.rewrite(sp.exp)))) == 0 or sp.simplify(expr) == 0


@pytest.mark.parametrize("name", NAMES)
def test_a_solution_satisfies_its_derived_equations_for_all_parameters(name):
    solution = exact_solution(name)
    assert len(solution.parameters) >= 2
    assert [key for key, left in residuals(solution).items() if not vanishes(left)] == []


@pytest.mark.parametrize("name", NAMES)
def test_a_spoilt_solution_does_not(name):
    solution = exact_solution(name)
    if solution.value is None:
        spoilt = replace(solution, costate=tuple(p * (1 + TIME / 10) for p in solution.costate))
    else:
        spoilt = replace(solution, value=solution.value * (1 + TIME / 10))
    left = sp.Tuple(*residuals(spoilt).values())
    values = solution.values()
    numbers = left.xreplace({x: values.get(x.name, 0.3) for x in left.free_symbols})
    assert max(abs(complex(each)) for each in numbers) > 1e-3


def mode_cost(growth, norm, start, end):
    """By the Gramian, for a mode of this squared norm over a unit of time."""
    return norm * abs(end - start * np.exp(growth)) ** 2 * growth / np.expm1(2 * growth)


@pytest.mark.parametrize(
    ("name", "parameters", "cost"),
    [
        ("ornstein-uhlenbeck", {}, 1 / (1 - np.exp(-2))),
        ("spiral", {"T": 1.5, "gamma": 2, "delta": 50}, 1.66054717),
        ("gaussian-transport", {"a": 1, "sigma_0": 0.3, "sigma_1": 0.5}, (2**2 + 0.2**2) / 2),
        ("pushed-mass", {"a": 2, "v": -1, "T": 2}, 3 * 4**2 / (2 * 2**3)),
        ("saturated-input", {}, 2**2 / 2 * ((1 - np.exp(-2.4)) / 4 + 0.4)),
        ("robin-wall", {}, (1 / 2 + np.sin(2) / 4) / (1 - np.exp(-2))),
        ("complex-mode", {}, mode_cost(1 - 0.2 * np.pi**2, 1, 1, np.exp(0.1j * np.pi**2 - 0.5j))),
        ("poisson-mode", {}, mode_cost(-10 / np.pi**2, 1 / 4, 0, 1)),
        (
            "stokes-mode",
            {},
            mode_cost(-1, 1 / 2, 0, 1) + mode_cost(3 / (1 + 0.4 * np.pi**2) - 1, 1 / 2, 0, 1),
        ),
        ("heated-ball", {}, mode_cost(-0.1 * np.pi**2, 2 * np.pi, 0, 1)),
        ("instanton", {}, (1 - 0.81 / (0.81 + 0.19 * np.exp(4))) ** 2 - 0.19**2),
    ],
)
def test_the_cost_is_the_one_known_by_other_means(name, parameters, cost):
    assert exact_case(name, parameters).cost == pytest.approx(cost, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "table", "entries"),
    [
        ("saturated-input", "inputs", {"pump": {"weight": "gamma", "bounds": ["-m", "2*m"]}}),
        ("robin-wall", "walls", {"c": {"x_high": {"gradient": "q*(c_out - c)"}}}),
        ("fed-wall", "walls", {"c": {"x_low": {"gradient": "2*feed"}, "x_high": {"value": 0}}}),
        ("fed-wall", "walls", {"c": {"x_low": {"gradient": "feed"}, "x_high": {"value": 1}}}),
        ("heated-ball", "walls", {"c": {"r_high": {"gradient": 0}}}),
        ("poisson-mode", "auxiliary", {"psi": {"equation": "laplacian(psi) - psi + c"}}),
        ("pushed-mass", "states", {"target": ["free", "free"]}),
    ],
)
def test_a_solution_fails_under_other_bounds_walls_or_targets(name, table, entries):
    solution = exact_solution(name)
    tables = solution.tables | {table: entries}
    left = sp.Tuple(*residuals(replace(solution, tables=tables)).values())
    numbers = left.xreplace({x: solution.values().get(x.name, 0.8) for x in left.free_symbols})
    assert max(abs(complex(each)) for each in numbers) > 1e-3


@pytest.mark.deep
@pytest.mark.parametrize("name", [name for name in NAMES if exact_solution(name).features])
def test_the_solver_converges_to_each_solution_with_a_feature(name):
    solution, errors = exact_solution(name), []
    parameters = {key: (span.default + span.high) / 2 for key, span in solution.parameters.items()}
    for size in (20, 40):
        sizes = (
            {"control.steps": size, "domain.shape": [size] * len(solution.model.coordinates)}
            if solution.kind == "field"
            else {"control.steps": 2 * size}
        )
        case = exact_case(solution, parameters, sizes)
        run = by_newton(case.problem)
        errors.append([run.cost - case.cost, np.abs(run.state - case.state(run.t)).max()])
        assert run.control.shape == case.answer().get("control", run.control).shape
    assert fitted_order((20, 40), errors) == pytest.approx(2, abs=0.25)
    if solution.kind != "field":  # Collocation is held to its default tolerance.
        assert bn.solve(case.problem).cost == pytest.approx(case.cost, rel=1e-5)


def test_the_first_integral_arrives_on_time():
    case = exact_case("double-well", {"c": 1.5, "v": 0.5})
    assert case.state([case.problem.horizon]) == pytest.approx(1, abs=1e-9)


MODELS = {
    "thin film": {
        "fields": ["h"],
        "controls": ["flux"],
        "mobility": "h**3/30",
        "transport_energy": "0.02*grad(h)**2",
    },
    "a complex field": {
        "fields": {"psi": "complex"},
        "controls": ["reaction"],
        "reaction": ["(0.01 + 0.01*I)*laplacian(psi) - (0.2 + 0.3*I)*Abs(psi)**2*psi"],
    },
    "two fields with no energy": {
        "fields": ["a", "b"],
        "controls": ["reaction"],
        "reaction": ["0.01*laplacian(a) - a*b**2", "0.01*laplacian(b) + a*b**2 + 0.05*grad(b)**2"],
    },
}


def manufactured(model, boundary="no-flux"):
    domain = {"coordinates": ["x"], "bounds": [0, 1], "shape": [16], "boundary": boundary}
    control = {"horizon": 1.0, "gamma_u": 2.0, "gamma_v": 0.5}
    return manufacture({"model": {"kind": "field", **model}, "domain": domain, "control": control})


@pytest.mark.deep
@pytest.mark.parametrize("model", MODELS)
def test_the_grid_bridge_converges_to_a_manufactured_solution(model):
    solution, errors = manufactured(MODELS[model]), []
    for size in (16, 32):
        case = exact_case(solution, overrides={"control.steps": size, "domain.shape": [size]})
        run = bn.solve(case.problem)
        errors.append(np.abs(run.state - case.state(run.t)).max())
    assert fitted_order((16, 32), errors) == pytest.approx(2, abs=0.1)


def test_a_flow_into_a_wall_cannot_be_manufactured():
    with pytest.raises(bn.InputError, match="runs into the walls"):
        manufactured({"fields": ["rho"], "mobility": "rho", "transport_energy": "x*rho"})


def test_a_manufactured_cost_in_a_ball_does_not_depend_on_the_grid():
    model = {"kind": "field", "fields": ["c"], "controls": ["reaction"]}
    domain = {"coordinates": ["r"], "bounds": [0, 1], "shape": [8], "geometry": "spherical"}
    solution = manufacture({"model": model, "domain": domain})
    coarse, fine = (exact_case(solution, overrides={"domain.shape": [n]}).cost for n in (8, 64))
    assert coarse == pytest.approx(fine, rel=1e-12)
    with pytest.raises(bn.InputError, match="vector field"):
        manufacture({"model": model | {"fields": {"v": "vector"}}, "domain": domain})
