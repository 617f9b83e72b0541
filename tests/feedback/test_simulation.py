"""`simulate` under a function of (t, state)."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import quad

import bridge_numerics as bn
from tests.feedback.problems import field, landscape, solved, unstable


def test_the_controller_pays_the_least_cost_from_another_start():
    run, law = unstable()
    moved = run.problem.replace({"states.initial": [-0.7]})
    best = bn.solve(moved)
    for found in (
        bn.simulate(moved, law),
        bn.simulate(moved, run, feedback=True),
        bn.simulate(moved, lambda t, x: law(t, x)),
    ):
        assert found.cost == pytest.approx(best.cost, rel=1e-5)
        assert found.control[3] == pytest.approx(law(found.t[3], found.state[3]), rel=1e-12)
    assert bn.simulate(moved, run).cost > 10 * best.cost


def test_a_function_may_branch_and_change_its_argument():
    def law(t, x):
        x[0] -= 1
        return -1.0 if x[0] > 0 else -2 * (x[0] + 1)

    problem = unstable()[0].problem.replace({"model.drift": ["0"], "states.initial": [1.5]})
    run = bn.simulate(problem, law, times=[0, 0.2, 0.9, 1], rtol=1e-9)
    assert run.state[:, 0] == pytest.approx([1.5, 1.3, np.exp(-0.8), np.exp(-1)], rel=1e-6)
    assert run.cost == pytest.approx(0.25 + (1 - np.exp(-2)) / 2 + 10 * (1 - np.exp(-1)) ** 2)


def late_error(t, x):
    return {True: 0.0}[t < 0.5]


@pytest.mark.parametrize(
    ("law", "error", "message"),
    [
        (lambda t, x: 1 / 0, ZeroDivisionError, "division by zero"),
        (late_error, KeyError, "False"),
        (lambda t, x: [0, 0], bn.InputError, r"shape \[2\]"),
        (lambda t, x: None, bn.InputError, "no real numbers"),
        (lambda t, x: 0.0 if t < 0.5 else np.nan, bn.SolveError, "not finite at t = 0.5"),
    ],
)
def test_a_fault_in_the_function_reaches_the_user(law, error, message):
    with pytest.raises(error, match=message):
        bn.simulate(unstable()[0].problem, law, stiff=False)


@pytest.mark.parametrize("paths", [None, 4])
def test_a_function_that_is_undefined_at_the_end_is_no_success(paths):
    problem = unstable()[0].problem.replace({"control.noise": 0.1 if paths else 0})
    with pytest.raises(bn.SolveError, match="not finite at t = 1"):
        bn.simulate(problem, lambda t, x: 0.0 if t < 1 else np.inf, paths=paths)


def test_a_static_input_stays_static_between_the_nodes_of_its_run():
    inputs = {"u": {}, "m": {"static": True}}
    run, law = solved(landscape(["x + u + m"], [0], [1.37], inputs, terminal_weight=10.0))
    found = bn.simulate(run.problem.replace({"control.steps": 137}), law)
    assert len(found.t) == 138 and found.cost == pytest.approx(run.cost, rel=1e-4)


@pytest.mark.deep
def test_noisy_paths_resolve_a_gain_that_is_faster_than_their_steps():
    """For dx = u dt + √(2D) dW, noise adds D ∫ P dt = D log(1 + δT) to the cost.

    The steps leave up to 5% of that, and the sample 2%.
    """
    run, law = solved(landscape(["0"], [0], [0.1], terminal_weight=2000.0, steps=16))
    found = bn.simulate(run.problem.replace({"control.noise": 0.1}), law, paths=4000)
    assert found.cost - run.cost == pytest.approx(0.1 * np.log(2001), rel=0.07)


@pytest.mark.deep
def test_a_stiff_law_takes_few_steps():
    run = bn.simulate(unstable()[0].problem, lambda t, x: -1e8 * (x - 1))
    assert run.state[-1] == pytest.approx(1 / (1 - 2e-8)) and run.details["stiff_steps"] < 2000


@pytest.mark.deep
def test_noisy_paths_pay_the_cost_of_the_linear_quadratic_gaussian_problem():
    """For ẋ = u, P = 1/(1/δ + T − t), and noise adds D ∫ P dt."""
    run, law = solved(landscape(["0"], [0], [1], terminal_weight=4.0, steps=50))
    noisy = run.problem.replace({"control.noise": 0.1})
    found = bn.simulate(noisy, law, paths=20_000)
    extra = 0.1 * quad(lambda t: 1 / (1.25 - t), 0, 1)[0]
    # A path's cost has a deviation of 0.4, so this is four standard errors.
    assert found.cost == pytest.approx(run.cost + extra, abs=0.012)
    ours, theirs = (bn.simulate(noisy, f, paths=20) for f in (law, lambda t, x: law(t, x)))
    assert theirs.cost == pytest.approx(ours.cost) and theirs.control == pytest.approx(ours.control)


@pytest.mark.deep
def test_a_function_steers_a_grid_and_its_error_in_space_is_estimated():
    problem = bn.load_problem(field([80], ["0.1*laplacian(a)"], "cos(pi*x)", "0", steps=4))
    run = bn.simulate(problem, lambda t, a: -a if a.shape == (80,) else None, stiff=True, rtol=1e-8)
    exact = np.exp(-1 - 0.1 * np.pi**2) * problem.initial
    error = np.abs(run.state[-1] - exact).max() / np.ptp(exact)
    assert error < 1e-4 and run.details["space_error"] == pytest.approx(error, rel=0.2)
    assert run.control == pytest.approx(-run.state)


@pytest.mark.deep
def test_a_second_process_compiles_nothing(tmp_path):
    code = """
import jax, sys, bridge_numerics as bn
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
bn.simulate(bn.load_problem(eval(sys.argv[2])))
print(events.count("compile_requests_use_cache") - events.count("cache_hits"))
"""
    command = [sys.executable, "-c", code, tmp_path, repr(landscape(["-x"], [1], [0]))]
    plain = {name: value for name, value in os.environ.items() if name != "EQX_ON_ERROR"}
    first, second = (int(subprocess.check_output(command, env=plain)) for _ in range(2))
    assert first > 0 and second == 0


@pytest.mark.deep
def test_a_crowd_that_is_too_large_for_a_matrix_of_gains_still_gets_feedback():
    count = 1200
    places = np.linspace(0, 1, count)[:, None]
    model = {"kind": "particles", "coordinates": ["x"], "energy": "-x**2"}
    tables = {
        "model": model | {"pair_velocity": [f"(x_j - x_i)/{count}"]},
        "states": {"initial": places, "target": places + 1},
        "control": {"horizon": 1.0, "steps": 10, "terminal_weight": 100.0},
    }
    run = bn.solve(bn.load_problem(tables))
    disturbed = run.problem.replace({"states.initial": places + 0.2})
    open_loop, closed = (bn.simulate(disturbed, run, feedback=on) for on in (False, True))
    assert closed.error[-1] < open_loop.error[-1] / 100
