"""Problems on which a solver can call a wrong answer converged, and standard benchmarks.

Each returned control is also applied over the whole horizon by SciPy, apart from the run's checks.
"""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad, solve_ivp

import bridge_numerics as bn
from bridge_theory.models.symbols import TIME
from tests.support import CASES, case


def hard(name, **overrides):
    dotted = {key.replace("__", "."): value for key, value in overrides.items()}
    return bn.load_problem(CASES / "faults" / f"{name}.toml", overrides=dotted)


def applied(run):
    """The final state and the cost of a landscape's inputs, joined by straight lines."""
    problem, model = run.problem, run.problem.model
    effort = sum(each.weight * each.variable**2 / 2 for each in model.inputs)
    names = [TIME, model.coordinates, [each.variable for each in model.inputs]]
    numbers = dict(zip(problem.parameter_symbols, problem.parameter_values, strict=True))
    rates = sp.lambdify(
        names, list(sp.Tuple(*model.drift, effort + model.running_cost).subs(numbers))
    )
    y = np.append(run.state[0], 0)
    for k in range(len(run.t) - 1):
        span, controls = run.t[k : k + 2], run.control[k : k + 2]

        def field(t, y, span=span, controls=controls):
            return rates(t, y[:-1], [np.interp(t, span, column) for column in controls.T])

        y = solve_ivp(field, span, y, rtol=1e-10, atol=1e-13).y[:, -1]
    terminal = sp.sympify(model.terminal_cost or 0).subs(zip(model.coordinates, y, strict=False))
    return y[:-1], y[-1] + float(terminal)


@pytest.mark.parametrize(
    ("name", "overrides", "cost", "within"),
    [
        ("chattering", {}, 0.055661, 1e-5),
        ("singular-arc", {}, -0.0480549, 1e-4),
        # COPS publishes a height of 1.01283, and the weight adds 3e-6.
        ("rocket", {"control__terminal_weight": np.inf}, -0.01283, 1e-3),
        pytest.param("reactor", {}, -21.782, 1e-4, marks=pytest.mark.deep),
        ("unenforced-target", {"control__terminal_weight": np.inf}, 0.335, 1e-3),
    ],
)
def test_a_small_weight_gives_a_control_that_costs_what_the_run_says(name, overrides, cost, within):
    run = bn.solve(hard(name, **overrides))
    assert run.converged and run.cost == pytest.approx(cost, rel=within)
    end, paid = applied(run)
    assert paid == pytest.approx(run.cost, rel=run.problem.tolerance or 1e-5)
    assert (np.abs(end - run.state[-1]) <= 1e-3 * np.ptp(run.state, axis=0)).all()


def test_the_control_follows_the_singular_arc_and_does_not_chatter():
    run = bn.solve(hard("chattering"))
    assert (run.control[run.t < 0.3] == -2).all()
    late = run.t > 0.6  # The end's own layer is √weight = 0.001 wide.
    np.testing.assert_allclose(run.control[late, 0][:-5], np.cos(run.t[late][:-5]), atol=0.01)


def test_stated_steps_fix_the_times_and_the_run_says_if_they_hide_the_control():
    with pytest.warns(bn.SolveWarning, match="varies within the 20 steps.*substep_t"):
        run = bn.solve(hard("chattering", control__steps=20))
    np.testing.assert_array_equal(run.t, np.linspace(0, 5, 21))
    assert run.converged and run.cost == pytest.approx(0.055661, rel=1e-5)
    assert bn.simulate(run.problem, run).cost == pytest.approx(run.cost, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "overrides", "cost", "within"),
    [
        ("units-of-time", {}, 6e-21, 1e-9),
        ("units-of-time", {"control__horizon": 1e-6}, 6e18, 1e-9),
        ("units-of-angle", {}, 0.934365, 1e-6),
        ("units-of-cost", {}, 6.724114e-21, 1e-5),
        ("units-of-length", {}, 3.09697e-9, 1e-5),
        ("missed-tolerance", {}, 6.045028e-21, 1e-5),
    ],
)
def test_a_problem_in_its_own_units(name, overrides, cost, within):
    run = bn.solve(hard(name, **overrides))
    assert run.converged and run.cost == pytest.approx(cost, rel=within, abs=0)


@pytest.mark.parametrize("horizon", [400, pytest.param(5000, marks=pytest.mark.deep)])
def test_no_minimum_jumps_a_barrier(horizon):
    """No path is cheaper than the climb, ∫ 2|b|/g² dx wherever the drift opposes it."""

    def climb(x):
        source = 0.02 + 2.2 * x**4 / (1 + x**4)
        return 2 * max(x - source, 0) / (source + x)

    run = bn.solve(hard("barrier", control__horizon=horizon))
    least = quad(climb, *run.state[[0, -1], 0], limit=200)[0]
    assert run.converged and run.cost == pytest.approx(least, rel=1e-3)
    assert (run.details.get("rival_costs", np.array([least])) > (1 - 1e-3) * least).all()


def test_a_target_beside_a_terminal_cost_is_not_dropped_in_silence():
    with pytest.warns(bn.SolveWarning, match="target is not enforced.*100%.*terminal_weight = inf"):
        run = bn.solve(hard("unenforced-target"))
    assert run.converged and run.cost == pytest.approx(0, abs=1e-12)


@pytest.mark.deep
def test_a_rocket_whose_final_mass_is_not_enforced_has_no_optimum_and_says_so():
    with pytest.warns(bn.SolveWarning, match="not converged.*target is not enforced"):
        assert not bn.solve(hard("rocket")).converged


@pytest.mark.deep
@pytest.mark.filterwarnings("ignore:the control varies", "ignore:the grid does not")
def test_a_field_with_a_small_weight_costs_what_the_run_says():
    run = bn.solve(hard("chattering-field"))
    assert run.converged and len(run.t) == 41
    assert bn.simulate(run.problem, run).cost == pytest.approx(run.cost, rel=1e-3)


def point(drift, initial, target, horizon, **inputs):
    model = {"kind": "landscape", "coordinates": list("xyz")[: len(drift)], "drift": drift}
    tables = {"model": model, "control": {"horizon": horizon}}
    tables["states"] = {"initial": initial, "target": target}
    return bn.load_problem(tables | ({"inputs": inputs} if inputs else {}))


@pytest.mark.parametrize("offset", [1e6, -1e9])
def test_a_well_far_from_the_origin_costs_what_it_does_there(offset):
    def cost(a):
        run = bn.solve(point([f"(x - {a}) - (x - {a})^3"], [a - 1], [a + 1], 10))
        assert run.converged
        return run.cost

    assert cost(offset) == pytest.approx(cost(0.0), rel=1e-5)


def test_a_tiny_end_value_is_not_taken_for_the_size_of_its_variable():
    """From a seed, Maier and Stein's path must still leave the axis, on which it costs 0.5036."""
    seeded = case("maier-stein", steps=100).replace({"states.initial": [-1, 1e-12]})
    assert bn.solve(seeded).cost == pytest.approx(0.34409, rel=1e-4)
    assert bn.solve(point(["y", "u"], [0, 0], [1, 1e-16], 1, u={})).cost == pytest.approx(6)


@pytest.mark.deep
def test_round_off_in_the_target_of_a_bilinear_system_changes_nothing():
    """A spin is flipped to (sin π, 0, cos π), or to (0, sin π, cos π)."""

    def cost(*target):
        run = bn.solve(point(["-y", "x - u*z", "u*y"], [0, 0, 1], [*target, -1], 10, u={}))
        assert run.converged
        return run.cost

    tiny = float(np.sin(np.pi))
    assert [cost(tiny, 0), cost(0, tiny)] == pytest.approx([cost(0, 0)] * 2, rel=1e-5)


@pytest.mark.parametrize(
    ("drift", "target", "cost"),
    [("u + 4*cos(128*pi*t)", 0.95, 0.95**2 / 2), ("u*sin(64*pi*t)", 0.5, 0.25)],
)
def test_a_forcing_that_aliases_on_the_first_mesh_is_not_called_out_of_reach(drift, target, cost):
    run = bn.solve(point([drift], [0], [target], 1, u={"bounds": [-1, 1]}))
    assert run.converged and run.cost == pytest.approx(cost, rel=1e-5)
