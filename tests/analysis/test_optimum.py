"""Closed-form optima against published figures, collocation and the solver."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from scipy import integrate

import bridge_numerics as bn
from bridge_theory import derive
from tests.analysis.stating import evaluated, field, numbers, optimum, point, result
from tests.support import CASES

few = settings(max_examples=max(2, settings().max_examples // 50))
deep = pytest.mark.deep
positive = st.floats(0.5, 2).map(lambda x: round(x, 2))


@pytest.mark.parametrize(
    ("name", "cost", "digits"),
    [
        *(("relaxation", 1.15651764, 8), ("spiral", 1.66054717, 8), ("free-speed", 1.5, 12)),
        *(
            ("linear-mode", 0.474866, 6),
            ("one-species", 1.21331, 5),
            ("nonlocal-mode", 0.122978, 6),
        ),
    ],
)
def test_the_least_cost_in_the_json_is_the_reference_figure(name, cost, digits):
    problem, output = (
        bn.load_problem(CASES / f"{name}.toml"),
        derive(CASES / f"{name}.toml").to_dict(),
    )
    formula = sp.parse_expr(
        output["equations"]["least_cost"]["sympy"], {x: sp.Symbol(x) for x in output["symbols"]}
    )
    values = {"T": problem.horizon, "gamma_u": problem.gamma_u, "gamma_v": problem.gamma_v}
    assert "T" in map(str, formula.free_symbols)
    assert evaluated(formula, values | dict(problem.parameters)) == pytest.approx(
        cost, abs=0.5 * 10**-digits
    )


def collocated(a, gain, q, forcing, start, target, weight, horizon):
    """The cost and the path of ẋ = a x + forcing + u, at the cost u·gain⁻¹u/2 + x·q x/2."""
    n, free = len(start), np.array([x == "free" for x in target])
    aim = np.array([0 if x == "free" else x for x in target], float)

    def rates(t, z):
        x, p = z[:n], z[n:-1]
        spent = np.sum(p * (gain @ p) + x * (q @ x), axis=0) / 2
        return np.vstack([a @ x - gain @ p + np.outer(forcing, np.cos(t)), -q @ x - a.T @ p, spent])

    def ends(first, last):
        miss, p = last[:n] - aim, last[n:-1]
        final = np.where(free, p, miss if weight is None else p - weight * miss)
        return np.r_[first[:n] - start, final, first[-1]]

    times = np.linspace(0, horizon, 60)
    found = integrate.solve_bvp(
        rates, ends, times, np.zeros((2 * n + 1, 60)), tol=1e-8, max_nodes=10**4
    )
    assert found.success
    miss = (found.y[:n, -1] - aim)[~free]
    return found.y[-1, -1] + (weight or 0) * miss @ miss / 2, found.sol


# Small whole numbers make every degenerate case likely: zero, repeated and opposite eigenvalues.
small = st.integers(-2, 2)


@settings(max_examples=max(4, settings().max_examples // 25))
@given(
    st.lists(small, min_size=4, max_size=4),
    st.sampled_from([(0, 0), (0, 0), (1, 0), (1, 2)]),
    st.sampled_from([0, 1]),
    st.sampled_from([[1, -1], [1, "free"]]),
    st.sampled_from([None, 5.0]),
    positive,
)
def test_every_plane_linear_problem_matches_collocation(entries, q, push, target, weight, gamma):
    a, b, c, d = entries
    keys = {"gamma_u": gamma, "horizon": 0.8} | ({"terminal_weight": weight} if weight else {})
    problem = point(
        [0.5, 0],
        target,
        drift=[f"a*x + {b}*y + {push}*cos(t)", f"{c}*x + {d}*y"],
        running_cost=f"({q[0]}*x**2 + {q[1]}*y**2)/2",
        parameters={"a": a},
        **keys,
    )
    cost, path = collocated(
        np.reshape(entries, (2, 2)),
        np.eye(2) / gamma,
        np.diag(q),
        [push, 0],
        [0.5, 0],
        target,
        weight,
        0.8,
    )
    found, times = optimum(problem), np.linspace(0, 0.8, 5)
    if found is None and any(q):  # Riccati's equation for a full matrix is beyond the bound.
        reject()
    # Collocation is good to its residual tolerance, times the growth over the horizon.
    assert found.cost == pytest.approx(cost, rel=1e-6, abs=1e-7)
    assert np.c_[found.state(times), found.costate(times)] == pytest.approx(
        path(times)[:4].T, abs=1e-5
    )


def solver_cost(problem):
    """The cost, ten times a bound on its error, and the run.

    A landscape is solved to a tolerance. Any other cost is extrapolated at second order from two
    step sizes, and for a field from two grids, which leaves far less than a tenth of the change.
    """
    if problem["model"]["kind"] == "landscape":
        run = bn.solve(bn.load_problem(problem, overrides={"control.tolerance": 1e-8}))
        return run.cost, 1e-7 * run.cost, run
    costs = []
    for scale in (1, 2):
        finer = {"control.steps": 64 * scale}
        if "domain" in problem:
            finer["domain.shape"] = [scale * n for n in problem["domain"]["shape"]]
        run = bn.solve(bn.load_problem(problem, overrides=finer))
        costs.append(run.cost)
    return (4 * costs[1] - costs[0]) / 3, abs(costs[1] - costs[0]), run


HEAT = {"controls": ["reaction"], "reaction": ["a*laplacian(c)/20 - b*c"]}
COLD = {"x_low": {"value": 0}, "x_high": {"value": 0}}
PROBLEMS = {
    "oscillator": point(
        [1, 0],
        [0, "free"],
        drift=["y", "-a*x - y/4 + push"],
        inputs={"push": {"weight": "b"}},
        terminal_weight=8.0,
    ),
    "heat": field("cos(pi*x)", "1 - cos(2*pi*x)/2", "no-flux", (16,), **HEAT),
    "tracking": point(
        [0], None, drift=["-a*x"], running_cost="b*(x - sin(t))**2", terminal_cost="x**2"
    ),
    "chain": point(
        [0, 0, 0], [1, 0, 0], drift=["a*y", "z", "push"], inputs={"push": {"weight": "b"}}
    ),
    "regulator": point(
        [1, 0], [0, 0], drift=["y", "a*push"], inputs={"push": {}}, running_cost="b*x**2"
    ),
    "advection": field(
        "cos(2*pi*x)", "0", controls=["reaction"], reaction=["b*laplacian(c)/50 - a*diff(c, x)/3"]
    ),
    "cold walls": field(
        "sin(pi*x)", "sin(2*pi*x)", "no-flux", walls={"c": COLD}, terminal_weight=9.0, **HEAT
    ),
    "one cold wall": field(
        "0", "cos(pi*x/2)", "no-flux", walls={"c": {"x_high": {"value": 0}}}, **HEAT
    ),
    "conserved": field(
        "1 + cos(pi*x)/2",
        "1",
        "no-flux",
        controls=["flux"],
        transport_energy="b*c**2/20 + a*grad(c)**2/200",
    ),
    "tracked field": field(
        "0", None, running_cost="(c - t*sin(2*pi*x))**2", terminal_cost=0, **HEAT
    ),
    "square": field("cos(pi*x)*sin(2*pi*y)", "0", ["no-flux", "periodic"], (12, 12), **HEAT),
    "uniform input": field(
        "0",
        "1 + cos(2*pi*x)",
        bounds=(0, 2),
        reaction=["a*laplacian(c)/20 + heat - b*integral(c)"],
        inputs={"heat": {"uniform": True}},
        terminal_weight=4.0,
    ),
    "nonlocal": field(
        "0", "sin(2*pi*x)", controls=["reaction"], reaction=["b*convolve(exp(-120*a*x**2), c) - c"]
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[deep] * (k > 0)) for k, x in enumerate(PROBLEMS)]
)
def test_one_formula_gives_the_solvers_cost_and_path_at_other_parameters(name):
    stated = PROBLEMS[name] | {"parameters": {"a": 1.3, "b": 0.7}}
    equations = derive(stated).equations

    @few
    @given(positive, positive, positive, positive)
    def check(a, b, gamma, horizon):
        changed = {"horizon": horizon, "gamma_u": gamma, "gamma_v": gamma}
        problem = stated | {"parameters": {"a": a, "b": b}, "control": stated["control"] | changed}
        cost, change, run = solver_cost(problem)
        # Extrapolation leaves a fourth-order error, far below the second-order change.
        assert evaluated(equations["least_cost"].sympy, numbers(problem)) == pytest.approx(
            cost, abs=change / 10 + 1e-7 * cost
        )
        domain = problem.get("domain", {"shape": [], "bounds": []})
        centres = [
            low + (high - low) * (np.arange(2 * n) + 0.5) / (2 * n)
            for n, (low, high) in zip(domain["shape"], domain["bounds"], strict=True)
        ]
        places = dict(zip("txy", np.meshgrid(run.t, *centres, indexing="ij"), strict=False))
        path = optimum(problem).state(run.t, *centres)
        if name != "regulator":  # Its path is too long to write out.
            printed = evaluated(equations["path"].sympy, numbers(problem) | places)
            assert np.moveaxis(printed, 0, 1) == pytest.approx(path, abs=1e-6)
        # The second difference errs by (k Δx)²/12 < 1e-2 in a rate, on the finer grid.
        assert run.state == pytest.approx(
            path.reshape(run.state.shape), abs=1e-2 if centres else 1e-3 * np.abs(path).max()
        )

    check()


@pytest.mark.parametrize(
    "problem",
    [
        point([0], [1], drift=["push"], inputs={"push": {"bounds": [0, 2]}}),
        point([0], [1], drift=["-t*x"]),
        point([0], [1], drift=["0"], running_cost="-20*x**2"),
        point([0, 0], [1, 0], drift=["push", "push"], inputs={"push": {}}),
        point([0, 0], [1, 1], drift=["-x*y", "0"]),
        point([-1], [1.5], potential="(1 - x**2)**2", running_cost="-x"),
        point([1], [0.5], potential="x**4", horizon=30.0),
        field("0", "1", controls=["flux"]),
        field("0", "x", **HEAT),
        field("0", "cos(pi*x)", **HEAT),
        field("0", "sin(pi*x)", "no-flux", **HEAT),
        field("0", "cos(pi*x)", "no-flux", walls={"c": COLD}, **HEAT),
        field("0", "sin(pi*x)", "no-flux", walls={"c": COLD | {"x_low": {"value": "t"}}}, **HEAT),
        field("1", "1", "no-flux", controls=["reaction"], reaction=["laplacian(c) - diff(c, x)"]),
        field("1", "1", "no-flux", controls=["reaction"], reaction=["laplacian(c + x**2)"]),
        field("1", "1", "no-flux", controls=["reaction"], velocity=[["1"]]),
        field(
            "0",
            "cos(pi*x)",
            "no-flux",
            controls=["reaction"],
            reaction=["convolve(exp(-99*x**2), c)"],
        ),
        field("0", "1", reaction=["(1 + cos(2*pi*x)/2)*heat"], inputs={"heat": {}}),
        field("1", "1 + cos(2*pi*x)/2", controls=["flux"], mobility="c"),
    ],
)
def test_no_formula_is_given_outside_its_conditions(problem):
    problem = problem | {"parameters": {"a": 1, "b": 1}}
    assert not {"least_cost", "path", "quadrature"} & set(derive(problem).equations)
    assert optimum(problem) is None


def test_a_parameter_at_a_singular_value_is_put_in_and_the_output_says_so():
    problem = point([0], ["b"], drift=["-a*x"], parameters={"a": 0, "b": 2})
    equation = derive(problem).equations["least_cost"]
    assert "a as stated" in equation.assumption
    assert result(problem, "least_cost", b=3, T=2) == pytest.approx(9 / 4)


def test_a_stiff_problem_loses_no_digits():
    found = optimum(point([1], [2], drift=["0"], running_cost="x**2/2", horizon=200.0))
    assert found.cost == pytest.approx(5 / 2, rel=1e-14)
    assert found.state([1, 199]).ravel() == pytest.approx(np.array([1, 2]) / np.e, rel=1e-14)


def test_the_double_well_by_quadrature_is_the_reference_figure():
    assert optimum(CASES / "double-well.toml").cost == pytest.approx(2.58772016, abs=5e-9)


@pytest.mark.parametrize("keys", [{}, pytest.param({"terminal_weight": 12.0}, marks=deep)])
@few
@given(positive, positive, st.sampled_from([-1, 1]))
def test_the_quadratures_give_the_solvers_cost_and_path(keys, a, b, side):
    problem = point(
        [-side],
        [side],
        drift=["a*x*(1 - x**2) + (1 + x**2/2)*push"],
        inputs={"push": {}},
        running_cost="b*x**2/4",
        parameters={"a": a, "b": b},
        **keys,
    )
    found, (cost, change, run) = optimum(problem), solver_cost(problem)
    assert found.cost == pytest.approx(cost, abs=change / 10)
    assert found.state(run.t) == pytest.approx(run.state, abs=1e-3)
    derivation, end = derive(problem), found.state([1])[0, 0]
    values = numbers(problem) | {"x": end, "p_x": found.costate([1])[0, 0], "x_final": end}
    values["H"] = evaluated(derivation.equations["hamiltonian"].sympy, values)
    printed = evaluated(derivation.equations["quadrature"].sympy, values)
    assert printed == pytest.approx([1, found.cost, 0][: len(printed)], abs=1e-7)
