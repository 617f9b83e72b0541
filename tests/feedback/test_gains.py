"""`run.controller()` against closed forms, Riccati's equation in SciPy, and solving again.

A small gain is tabulated to 1e-5 of its largest entry, and one of 256 unknowns to about 1e-3.
"""

import pickle

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.testing import check_controller
from tests.feedback.problems import (
    bounded,
    field,
    landscape,
    laplacian,
    response,
    riccati,
    solved,
    unstable,
)
from tests.support import python


def gain(law, t, state, step=1e-3):
    moves = step * np.eye(len(state))
    return np.stack([law(t, state + x) - law(t, state - x) for x in moves], axis=1) / (2 * step)


def test_a_linear_quadratic_law_is_riccatis():
    tables = landscape(
        ["y", "(1 + 2*t)*x - y/2 + u"],
        [1, 0],
        [0, 0.5],
        {"u": {"weight": 0.5}},
        terminal_weight=30.0,
        running_cost="x**2 + x*y + y**2",
    )
    run, law = solved(tables)
    times, b = np.array([0, 0.313, 0.9, 0.997, 1]), np.array([[0.0], [1]])
    q, r = np.array([[2.0, 1], [1, 2]]), np.array([[0.5]])
    exact = riccati(lambda t: np.array([[0, 1], [1 + 2 * t, -0.5]]), b, q, r, 30 * np.eye(2), times)
    for t, k in zip(times, exact, strict=True):
        assert np.abs(gain(law, t, np.zeros(2)) - k).max() < 1e-4 * np.abs(k).max()
    check_controller(run.problem, law, rtol=1e-2)
    with pytest.raises(AssertionError):
        check_controller(run.problem, lambda t, x: law(t, run.state[0]), rtol=1e-2)


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_the_gain_of_an_exact_target_is_exact_until_it_is_held(unit):
    horizon = 2 * unit
    law = solved(landscape(["0"], [0], [unit], horizon=horizon, gamma_u=3 / unit))[1]
    for left in (1, 0.3, 0.01):  # The terminal cost that stands in adds 1e-6 to this fraction.
        found = gain(law, horizon * (1 - left), np.zeros(1), unit)
        assert found * left * horizon == pytest.approx(-1, rel=3e-5 + 1e-6 / left)
    assert gain(law, horizon, np.zeros(1), unit) * horizon == pytest.approx(-1e4, rel=0.02)


def test_the_path_gives_the_runs_own_control_and_no_state_leaves_the_bounds():
    run, law = bounded()
    assert run.control.min() == pytest.approx(-2.5) and run.control.max() == pytest.approx(2.5)
    for t, x, u in zip(run.t, run.state, run.control, strict=True):
        assert law(t, x) == pytest.approx(u, abs=1e-7)
    generator = np.random.default_rng(0)
    found = [law(generator.random(), 3 * generator.normal(size=2)) for _ in range(200)]
    assert np.abs(found).max() == 2.5


@pytest.mark.parametrize(
    "pair",
    [
        bounded,
        lambda: solved(landscape(["x - x**3"], [-1], [1], horizon=2)),
        lambda: solved(landscape(["(1 + x**2)*tanh(u) - x"], [0], [0.5], {"u": {}})),
    ],
    ids=["bounded", "exact target", "nonlinear input"],
)
def test_a_nonlinear_law_is_right_to_first_order(pair):
    """Its control then errs as the square of a disturbance, and a wrong gain as its first power."""
    run, law = pair()
    k, errors = len(run.t) // 2, []
    for size in (0.02, 0.005):
        state = run.state[k] + size
        rest = {"states.initial": state.tolist(), "control.horizon": run.t[-1] - run.t[k]}
        best = bn.solve(run.problem.replace(rest)).control[0]
        errors.append(
            np.abs(law(run.t[k], state) - best).max() / np.abs(best - run.control[k]).max()
        )
    assert errors[1] < 0.02 and errors[1] < errors[0] / 2


def test_a_barrier_crossing_is_held_although_its_timing_is_nearly_free():
    """The neighbouring extremal would let the crossing slip, and pay five times the least cost."""
    run, law = solved(landscape(["4*x*(1 - x**2)"], [-1], [1], horizon=3, terminal_weight=100))
    moved = run.problem.replace({"states.initial": [-0.95]})
    assert law.description == "the convexified gain"
    assert bn.solve(moved).cost < bn.simulate(moved, law).cost < run.cost


def test_a_linear_problem_keeps_its_negative_curvature():
    law = solved(landscape(["0"], [1], [0], running_cost="-x**2/2", terminal_weight=0.1))[1]
    assert gain(law, 0, np.zeros(1)) == pytest.approx(np.tan(1 - np.arctan(0.1)), rel=1e-4)


@pytest.mark.deep
def test_a_wall_input_has_riccatis_gain():
    tables = field([12], ["0.2*laplacian(a) + a"], "0", "cos(pi*x)", controls=(), steps=64)
    tables |= {"inputs": {"u": {"uniform": True}}, "walls": {"a": {"x_low": {"gradient": "u"}}}}
    run, law = solved(tables)
    change = np.random.default_rng(0).normal(size=12)
    t, found = response(run, law, 0.5, change)
    a, b = 0.2 * laplacian(12) + np.eye(12), 0.2 * 12 * np.eye(12, 1)
    exact = riccati(a, b, 0 * a, np.eye(1), 10 / 12 * np.eye(12), [t])[0]
    assert found == pytest.approx(exact @ change, abs=1e-4 * np.abs(exact).sum())


@pytest.mark.deep
@pytest.mark.parametrize("channel", ["reaction", "flux"])
def test_a_large_linear_grid_has_the_gain_of_each_mode(channel):
    ends = "0.1*cos(2*pi*x)", "0.2*cos(2*pi*y)"
    run, law = solved(field([24, 20], ["0.01*laplacian(a) + a"], *ends, "periodic", [channel]))
    assert law.description == "the neighbouring-extremal gain of independent modes"
    x, y = np.meshgrid(*run.problem.domain.axes(), indexing="ij")
    for m, n in ((1, 0), (7, 6)):
        phase, sines = 2 * np.pi * (m * x + n * y) + 0.4, np.sin(np.pi * np.array([m / 24, n / 20]))
        square = np.sum((2 * sines * [24, 20]) ** 2)
        t, found = response(run, law, 0.9, np.cos(phase))
        reach = np.sqrt(square) if channel == "flux" else 1.0
        numbers = np.reshape([1 - 0.01 * square, reach, 0, 1, 10], (5, 1, 1))
        exact = riccati(*numbers, [t]).item() / reach * np.cos(phase)
        if channel == "flux":  # The central difference of that.
            exact = np.stack(
                [
                    (np.roll(exact, -1, a) - np.roll(exact, 1, a)) * cells / 2
                    for a, cells in enumerate(exact.shape)
                ],
                -1,
            )
        assert np.abs(found - exact).max() < 1e-3 * np.abs(exact).max()


@pytest.mark.deep
def test_a_large_grid_with_varying_coefficients_is_near_the_full_gain():
    reaction = ["0.01*laplacian(a) + 3*cos(pi*x)*a"]
    run, law = solved(field([20, 16], reaction, "0.1*cos(pi*y)", "0.2*cos(pi*x)"))
    assert law.description.startswith("an approximation")
    x = np.repeat(run.problem.domain.axes()[0], 16)
    a = 0.01 * (np.kron(laplacian(20), np.eye(16)) + np.kron(np.eye(20), laplacian(16)))
    change, one = np.random.default_rng(0).normal(size=(20, 16)), np.eye(320)
    t, found = response(run, law, 0.8, change)
    exact = riccati(a + np.diag(3 * np.cos(np.pi * x)), one, 0 * one, one, 10 * one, [t])[0]
    exact = exact @ change.ravel()
    assert np.abs(found.ravel() - exact).max() < 5e-3 * np.abs(exact).max()


@pytest.mark.deep
def test_independent_modes_follow_a_coefficient_that_varies_quickly():
    run, law = solved(field([18, 16], ["0.01*laplacian(a) + 4*sin(40*t)*a"], "0", "1", steps=128))
    t, found = response(run, law, 0.3, 1.0)
    one = np.eye(1)
    exact = riccati(lambda t: 4 * np.sin(40 * t) * one, one, 0 * one, one, 10 * one, [t])
    assert found == pytest.approx(exact.item(), rel=1e-3)


def test_an_input_in_large_units_does_not_put_another_at_its_bound():
    inputs = {"u": {"weight": 1e-12}, "v": {"bounds": [0, np.inf]}}
    run, law = solved(landscape(["u", "v"], [0, 0], [1e6, 1], inputs, terminal_weight=[1e-11, 10]))
    t, found = response(run, law, 0.5, [0, 0.01])
    assert found[1] == pytest.approx(-0.01 / (1.1 - t), rel=1e-4)


@pytest.mark.deep
def test_interacting_bodies_have_riccatis_gain():
    model = {"kind": "particles", "coordinates": ["x"], "pair_velocity": ["x_j - x_i"]}
    states = {"initial": [[0], [1]], "target": [[0], [2]]}
    control = {"horizon": 1.0, "terminal_weight": 10.0}
    run, law = solved({"model": model, "states": states, "control": control})
    t, found = response(run, law, 0.5, [[1], [0]])
    one = np.eye(2)
    exact = riccati(1 - 2 * one, one, 0 * one, one, 10 * one, [t])[0]
    assert found.ravel() == pytest.approx(exact[:, 0], rel=1e-4)


def test_a_solver_may_overshoot_the_horizon():
    law = unstable()[1]
    with pytest.warns(bn.SolveWarning, match="horizon ends at t = 1"):
        assert law(1.5, [0]) == law(1, [0])


def test_it_is_loaded_and_called_without_jax(tmp_path):
    run, law = unstable()
    run.save(tmp_path / "run.npz")
    (tmp_path / "law").write_bytes(pickle.dumps(bn.load_run(tmp_path / "run.npz").controller()))
    printed = python(f"""
import pickle, sys
sys.modules["jax"] = None
print(pickle.load(open({str(tmp_path / "law")!r}, "rb"))(0.3, [2])[0])
""")
    assert float(printed) == law(0.3, [2])[0]


@pytest.mark.parametrize(
    ("t", "state", "message"),
    [
        (-0.5, [0], "from 0 to 1"),
        (np.nan, [0], "from 0 to 1"),
        ([0, 1], [0], "one time"),
        (0, [0, 1], r"Give it shape \[1\]"),
        (0, [np.nan], "finite"),
        (0, [1j], "real"),
    ],
)
def test_a_wrong_argument_is_refused(t, state, message):
    with pytest.raises(bn.InputError, match=message):
        unstable()[1](t, state)


def test_a_run_with_no_law_is_refused():
    tables = landscape(["u"], [0], [1], {"u": {"sparsity": 0.1}})
    with pytest.raises(bn.InputError, match=r"inputs\.u\.sparsity"):
        solved(tables)
    with pytest.raises(bn.InputError, match="constraint 'cap'"):
        solved(landscape(["0"], [0], [1]) | {"constraints": {"cap": {"path": "x <= 2"}}})
    with pytest.raises(bn.InputError, match="needs an optimum"):
        bn.simulate(unstable()[0].problem).controller()


@pytest.mark.deep
def test_a_noisy_run_gives_the_law_of_its_bridge():
    run, law = unstable()
    noisy = bn.solve(run.problem.replace({"control.noise": 0.1}), "apic", paths=64)
    with pytest.warns(bn.SolveWarning, match="noise-free bridge"):
        found = noisy.controller()
    assert found(0.5, [0.2]) == pytest.approx(law(0.5, [0.2]), rel=1e-3)
