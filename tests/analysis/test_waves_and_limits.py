"""Growth rates, steering costs and the limits of the least cost, against the solvers."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg

import bridge_numerics as bn
from bridge_theory import derive
from tests.analysis.stating import evaluated, field, numbers, optimum, point, result
from tests.support import CASES, fitted_order

few = settings(max_examples=max(2, settings().max_examples // 40))
deep = pytest.mark.deep
positive = st.floats(0.5, 1.5).map(lambda x: round(x, 2))
K, SMALL = 2 * np.pi, 1e-3

FILM = {"controls": ["flux"], "mobility": "c**3", "transport_energy": "a*grad(c)**2/800 - c**2/20"}
WAVES = {
    "film": FILM,
    "both channels": {
        "mobility": "c",
        "transport_energy": "c*log(c)/50",
        "reaction": ["a*c*(b - c)"],
    },
    "aggregation": {
        "controls": ["flux"],
        "mobility": "c",
        "transport_energy": "c*log(c)/20 - a*c*convolve(exp(-90*x**2), c)/10",
    },
    "carried": {"controls": ["reaction"], "reaction": ["laplacian(c)/50 - a*c*diff(c, x)/4"]},
}


@deep
@pytest.mark.parametrize("name", WAVES)
@few
@given(positive, positive, positive)
def test_a_small_wave_grows_and_is_steered_as_derived(name, a, b, gamma):
    keys = {"parameters": {"a": a, "b": b}, "gamma_u": gamma, "horizon": 0.25, "steps": 32}
    wave = f"b + {SMALL}*cos(2*pi*x)"
    free, steered = (field(x, wave, cells=(64,), **WAVES[name], **keys) for x in (wave, "b"))
    equations, values = (
        derive(steered).equations,
        numbers(steered) | {"k": K, "c_bar": b, "c_hat": SMALL},
    )
    turning = evaluated(equations["frequency"].sympy, values) if "frequency" in equations else 0
    run = bn.simulate(bn.load_problem(free), space_error=False)
    first, last = (np.fft.rfft(run.state[k])[1] for k in (0, -1))
    # Each second difference errs by (k Δx)²/12 = 8e-4, in rates of up to 20.
    rate = evaluated(equations["growth_rate"].sympy, values) - 1j * turning
    assert np.log(last / first) / 0.25 == pytest.approx(rate, rel=5e-3, abs=2e-2)
    cost = bn.solve(bn.load_problem(steered)).cost
    assert cost == pytest.approx(evaluated(equations["steering_cost"].sympy, values), rel=1e-2)


def test_the_growth_rate_of_cahn_hilliard_is_the_textbooks():
    equations = derive("cahn-hilliard").equations
    values = {"k": 3.0, "phi_bar": 0.2, "eps": 0.01, "gamma_u": 2.0, "T": 0.1, "phi_hat": 0.5}
    rate = -9 * (12 * 0.2**2 - 4 + 0.01 * 9)
    gramian = integrate.quad(lambda t: 9 / 2 * np.exp(2 * rate * t), 0, 0.1)[0]
    assert evaluated(equations["growth_rate"].sympy, values) == pytest.approx(rate)
    assert evaluated(equations["steering_cost"].sympy, values) == pytest.approx(
        0.5**2 / 4 / gramian
    )


@few
@given(st.floats(0.3, 12), positive)
def test_two_fields_match_the_eigenvalues_and_the_gramian_of_their_matrix(k, horizon):
    equations = derive(CASES / "one-species.toml").equations
    values = {"k": k + 0j, "T": horizon, "gamma_v": 2, "a_hat": 1, "b_hat": 0.5}
    a, g = np.array([[1 - 0.01 * k**2, -1], [3, -2 - 0.2 * k**2]]), np.diag([0, 0.5])
    rates = evaluated(equations["growth_rate"].sympy, values)
    assert np.poly(rates) == pytest.approx(np.poly(a), abs=1e-10)
    gramian = integrate.quad_vec(
        lambda t: linalg.expm(a * t) @ g @ linalg.expm(a.T * t), 0, horizon
    )[0]
    cost = np.array([1, 0.5]) @ np.linalg.solve(gramian, [1, 0.5]) / 4
    assert evaluated(equations["steering_cost"].sympy, values) == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize(
    ("initial", "keys", "unsteerable"),
    [
        ("1", {"controls": ["reaction"]}, []),
        ("1", FILM, ["k"]),
        ("1", {"controls": ["flux"], "reaction": ["h"], "inputs": {"h": {"uniform": True}}}, []),
        ("1", {"reaction": ["h"], "inputs": {"h": {"uniform": True}}}, ["0"]),
        ("1", {"reaction": ["laplacian(h) + 4*h"], "inputs": {"h": {}}}, ["k - 2"]),
        (["1", "1"], {"controls": {"b": ["reaction"]}, "reaction": ["laplacian(b)", "0"]}, ["k"]),
        (["1", "1"], {"controls": {"b": ["reaction"]}, "reaction": ["-a", "a"]}, ["0"]),
        (["1", "1"], {"controls": ["flux"], "shared_flux": True}, ["0"]),
    ],
)
def test_the_wave_numbers_that_cannot_be_steered_are_named(initial, keys, unsteerable):
    parameters = {} if isinstance(initial, list) else {"a": 1}
    derivation = derive(field(initial, initial, parameters=parameters, **keys))
    found = derivation.equations.get("unsteerable")
    assert sorted(map(str, found.sympy if found else [])) == unsteerable
    assert ("cannot be steered" in " ".join(derivation.latex().split())) == bool(unsteerable)
    assert ("steering_cost" in derivation.equations) == (unsteerable != ["0"])


@pytest.mark.parametrize(
    ("keys", "absent"),
    [
        ({"reaction": ["x*c"]}, "growth_rate"),
        ({"reaction": ["sin(t)*c"]}, "growth_rate"),
        ({"reaction": ["x - c**3"]}, "growth_rate"),
        ({"reaction": ["abs(diff(c, x))"]}, "growth_rate"),
        ({"reaction": ["sqrt(grad(c)**2)"]}, "growth_rate"),
        ({"reaction": ["x*h"], "inputs": {"h": {}}}, "steering_cost"),
        ({"reaction": ["x*h"], "inputs": {"h": {"uniform": True}}}, "control_matrix"),
        ({"reaction": ["h"], "inputs": {"h": {"bounds": [0, 1]}}}, "steering_cost"),
    ],
)
def test_waves_are_left_out_where_they_are_no_modes(keys, absent):
    assert absent not in derive(field("1", "1", **keys)).equations


def test_an_anisotropic_model_keeps_both_wave_numbers():
    problem = field(
        "0", "0", cells=(8, 8), reaction=["diff(c, x, x) + 3*diff(c, y, y) + diff(c, x, y)"]
    )
    assert result(problem, "growth_rate", k_x=1, k_y=2) == -15


SHORT = {
    "rotating": point(
        [0, 1], [1, -1], drift=["a*y - x**3", "-2*a*x"], running_cost="x*y", gamma_u=2.0
    ),
    "partly free": point([0, 1], [1, "free"], drift=["a*y - x**3", "sin(x) - y"]),
    "held beside a terminal cost": point(
        [0, 1],
        [1, "free"],
        drift=["a*y - x**3", "sin(x) - y"],
        terminal_cost="x*y**2 + a*x",
        terminal_weight=np.inf,
    ),
    "soft": point(
        [0, 1], [1, 0], drift=["a*y", "push - sin(x)"], inputs={"push": {}}, terminal_weight=1.0
    ),
    "no primitive": point([0], [1], drift=["a*tanh(x)"]),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[deep] * (k > 0)) for k, x in enumerate(SHORT)]
)
@few
@given(positive)
def test_the_short_horizon_series_misses_the_solver_at_its_stated_order(name, a):
    problem, horizons = SHORT[name] | {"parameters": {"a": a}}, np.array([0.02, 0.01])
    equation, misses = derive(problem).equations["short_horizon"], []
    for horizon in horizons:
        costs = [
            bn.solve(
                bn.load_problem(problem, overrides={"control.horizon": horizon, "control.steps": n})
            ).cost
            for n in (64, 128)
        ]
        series = evaluated(equation.sympy, numbers(problem) | {"T": horizon})
        misses.append((4 * costs[1] - costs[0]) / 3 - series)
    order = 3 if name == "soft" else 2
    assert f"O(T**{order})" in equation.assumption
    # The next term changes the fitted order by about T times a ratio of coefficients.
    assert fitted_order(1 / horizons, misses) > order - 0.3


@pytest.mark.parametrize(("keys", "order"), [({}, 1), ({"terminal_weight": 2.0}, 2)])
def test_a_fields_short_horizon_series_matches_its_closed_form(keys, order):
    problem = field(
        "cos(2*pi*x)", "1/2", controls=["reaction"], reaction=["laplacian(c)/9 - c"], **keys
    )
    derivation = derive(problem)
    names, x = derivation.symbols, derivation.symbols["x"]
    ends = {names["c_initial"](x): sp.cos(2 * sp.pi * x), names["c_target"](x): sp.S.Half}
    series = derivation.equations["short_horizon"].sympy.subs(ends)
    series = series.replace(
        sp.Integral, lambda f, *axes: sp.integrate(f.doit().expand(), *((z[0], 0, 1) for z in axes))
    )
    horizons = np.array([2e-3, 1e-3])
    values = numbers(problem) | {"T": horizons}
    misses = evaluated(series, values) - evaluated(derivation.equations["least_cost"].sympy, values)
    assert fitted_order(1 / horizons, misses) == pytest.approx(order, abs=0.05)


LONG = {
    "over a barrier": point([-1.2], [0.6], potential="a*(1 - x**2)**2"),
    "back to wait": point([0.7], [0.4], potential="a*x**2"),
    "bowl": point([1, 0], [0.5, 1], potential="a*x**2 + x*y/2 + y**2"),
    "within a basin": point([-1, 0], [-0.5, 0.5], potential="a*(1 - x**2)**2 + (1 + x**2)*y**2"),
    "running cost": point([1], [1.5], drift=["-a*x**3"], running_cost="x**2"),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[deep] * (k > 0)) for k, x in enumerate(LONG)]
)
@few
@given(positive)
@pytest.mark.deep
def test_the_solver_approaches_the_long_horizon_limit(name, a):
    problem = LONG[name] | {"parameters": {"a": a}}
    run = bn.solve(
        bn.load_problem(problem, overrides={"control.horizon": 16.0, "control.steps": 3200})
    )
    # Every rate exceeds 0.8, which leaves exp(−0.8 T/2) < 2e-3 of a displacement, and its square in
    # the cost. The steps leave (rate · Δt)²/12 < 1e-3.
    assert run.cost == pytest.approx(result(problem, "long_horizon"), rel=1e-3)


def test_the_hypersensitive_limit_is_the_published_cost():
    limit = derive(CASES / "hypersensitive.toml").equations["long_horizon"].sympy
    assert evaluated(limit, {"gamma_u": 2}) == pytest.approx(6.724114, abs=5e-7)


def test_no_limit_is_claimed_beyond_a_basin_or_for_a_soft_target():
    wells = "(1 - x**2)**2 + y**2"
    assert "long_horizon" not in derive(point([-1, 0], [1, 0], potential=wells)).equations
    assert (
        "long_horizon"
        not in derive(point([0], [1], potential="x**2", terminal_weight=1.0)).equations
    )
    assert "cost_bound" not in derive(point([0], [1], potential="t*x**2")).equations


@pytest.mark.parametrize("channel", ["flux", "reaction"])
def test_a_fields_cost_tends_to_the_energy_bound_from_above(channel):
    key = {"flux": "transport_energy", "reaction": "reaction_energy"}[channel]
    keys = {key: "c**2/2 + grad(c)**2/2", "controls": [channel], "gamma_u": 2.0, "gamma_v": 3.0}
    short, long = (field("0", "cos(pi*x)", "no-flux", horizon=x, **keys) for x in (0.01, 3.0))
    bound = result(long, "cost_bound", energy_initial=0, energy_final=(1 + np.pi**2) / 4)
    assert optimum(short).cost > 1.1 * bound
    assert optimum(long).cost == pytest.approx(bound, rel=1e-12)
