"""Inputs, bounds, pairs and free targets in each system, and simulations under them."""

import jax
import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.cli import main
from bridge_numerics.discretise.build import task_of
from bridge_numerics.errors import UnusedKeyWarning
from tests.grid.problems import tables
from tests.support import CASES, case

ROWS = np.array([[0.0, 0.1], [1.0, 0.3], [0.2, 1.2]])


def bodies(model, target=ROWS, **rest):
    model = {"kind": "particles", "coordinates": ["x", "y"]} | model
    states = {"initial": ROWS, "target": target}
    return bn.load_problem({"model": model, "control": {"horizon": 1}, "states": states} | rest)


@pytest.mark.parametrize(
    ("energy", "slope"),
    [
        ("r_ij^-12 - r_ij^-6", lambda r: 6 / r**7 - 12 / r**13),
        ("exp(-r_ij)", lambda r: -np.exp(-r)),
    ],
)
def test_a_body_does_not_act_on_itself(energy, slope):
    def drift(rows):
        apart = (rows[:, None] - rows)[~np.eye(3, dtype=bool)].reshape(3, 2, 2)
        r = np.sqrt(np.sum(apart**2, axis=2, keepdims=True))
        return np.sum(-2 * slope(r) * apart / r + [0, 1], axis=1).ravel()

    system = task_of(bodies({"pair_energy": energy, "pair_velocity": ["0", "1"]})).system

    @jax.jit
    def derivatives(x):
        own = lambda x: system.drift(0.0, x)  # noqa: E731
        return own(x), jax.jacrev(own)(x), jax.hessian(own)(x)

    value, jacobian, hessian = derivatives(ROWS.ravel())
    complex_steps = [drift(ROWS + 1e-20j * e.reshape(3, 2)).imag / 1e-20 for e in np.eye(6)]
    np.testing.assert_allclose(value, drift(ROWS))
    np.testing.assert_allclose(jacobian.T, complex_steps, atol=1e-10)
    assert np.isfinite(hessian).all()


@pytest.mark.deep
def test_bodies_take_their_own_and_uniform_inputs():
    inputs = {
        "wind": {"uniform": True, "weight": 3},
        "push": {"weight": "1 + y", "bounds": [-1, 2]},
    }
    target = [[0, "free"]] * 3
    problem = bodies({"velocity": ["wind*y + push", "0"]}, target, inputs=inputs)
    push, times = np.array([1.0, -0.5, 2.0]), np.array([0, 0.1, 1])
    control = times[:, None, None] * np.column_stack([[2.0] * 3, push])
    run = bn.simulate(problem, control, times=times)
    end = ROWS[:, 0] + (2 * ROWS[:, 1] + push) / 2
    np.testing.assert_allclose(run.state[-1, :, 0], end)
    np.testing.assert_array_equal(run.control, control)
    assert run.cost == pytest.approx((3 * 2**2 + (1 + ROWS[:, 1]) @ push**2) / 6)
    assert run.error[-1] == pytest.approx(end @ end)
    with pytest.warns(bn.SolveWarning, match="outside its bounds, by 2 at t = 1"):
        bn.simulate(problem, 2 * control, times=times)
    with pytest.raises(bn.InputError, match="a uniform input varies"):
        bn.simulate(problem, control[..., ::-1])


def test_the_control_law_is_projected_on_its_bounds():
    system = task_of(case("van-der-pol-bounded")).system
    for costate, control in ((0.2, -0.1), (2.0, -0.3), (-5.0, 1.0)):
        actuation, p = system.actuation(0.0, np.zeros(2)), np.array([costate, 7.0])
        assert actuation.optimal(p) == pytest.approx(control)
        assert actuation.hamiltonian(p) == pytest.approx(control**2 + costate * control)


@pytest.mark.deep
def test_a_landscape_follows_data_in_time(tmp_path):
    np.save(tmp_path / "dose.npy", np.eye(201)[77])
    model = {"kind": "landscape", "coordinates": ["x"], "drift": ["dose"]}
    stated = {
        "model": model,
        "parameters": {"dose": {"file": tmp_path / "dose.npy"}, "spare": 1},
        "control": {"horizon": 2, "steps": 2, "terminal_cost": 0},
        "states": {"initial": [0]},
    }
    with pytest.warns(UnusedKeyWarning, match=r"parameters\.spare"):
        assert bn.simulate(bn.load_problem(stated)).state[-1] == pytest.approx(0.01)


@pytest.mark.deep
def test_a_rod_is_fed_through_its_wall_and_along_its_length():
    """c = t x + x³/6 + t² x² solves it, with c(0) = 0 and these inputs."""
    model = {"reaction": ["laplacian(phi) + heat"]}
    stated = tables(model, [32], "no-flux", ("x**3/6", "x + x**3/6 + x**2"), horizon=1.0)
    stated["inputs"] = {"heat": {"weight": 2}, "feed": {"uniform": True}}
    stated["walls"] = {"phi": {"x_low": {"value": 0}, "x_high": {"gradient": "feed"}}}
    t, x = np.meshgrid(np.linspace(0, 1, 101), (np.arange(32) + 0.5) / 32, indexing="ij")
    control = np.stack([2 * t * x**2 - 2 * t**2, t + 0.5 + 2 * t**2], axis=1)
    run = bn.simulate(bn.load_problem(stated), control)
    np.testing.assert_allclose(run.state, t * x + x**3 / 6 + t**2 * x**2, atol=1 / 32**2)
    np.testing.assert_array_equal(run.control, control)
    assert run.cost == pytest.approx(2 / 5 + (4 / 5 + 1 + 1 + 1 / 2 + 1 / 4) / 2, rel=1 / 32**2)


@pytest.mark.parametrize(
    ("model", "inputs"),
    [
        ({"reaction": ["heat*x + level", "heat*a"]}, {"heat": {}, "level": {"uniform": True}}),
        ({"mobility": "a", "velocity": ["wind"], "controls": {"b": "flux"}}, {"wind": {}}),
    ],
)
@pytest.mark.deep
def test_the_grid_inverts_its_response_with_inputs(model, inputs):
    ends = (["1 + x", "1"], ["1 + x", "free"])
    stated = tables(model | {"fields": ["a", "b"]}, [5], "no-flux", ends, horizon=1.0)
    task = task_of(bn.load_problem(stated | {"inputs": inputs}))
    assert task.free[-1].tolist() == [0] * 5 + [1] * 5

    @jax.jit
    def round_trip(system, p):
        actuation = system.actuation(0.0, task.initial[0])
        return actuation.inverse(task.slack)(actuation.response(p) + task.slack * p)

    costate = np.random.default_rng(0).standard_normal(10)
    np.testing.assert_allclose(round_trip(task.system, costate), costate, atol=1e-9)


@pytest.mark.deep
def test_noise_enters_through_an_input_and_misses_no_dose():
    """x gains 2 √(2D) W and a dose of 1, so its variance at T = 1 is 8 D."""
    drift = [
        "2*push + where(0.3 < t < 0.301, 500, 0) + exp(-((t - 0.6)/1e-4)^2)/sqrt(4e-8*pi)",
        "x",
    ]
    stated = {
        "model": {"kind": "landscape", "coordinates": ["x", "y"], "drift": drift},
        "inputs": {"push": {}},
        "control": {"horizon": 1, "steps": 4, "noise": 0.005, "terminal_cost": 0},
        "states": {"initial": [0, 0]},
    }
    run = bn.simulate(bn.load_problem(stated), paths=1024)
    error = run.details["standard_error"][-1]
    assert error[0] == pytest.approx(0.2 / 32, rel=4 / np.sqrt(2 * 1024))
    assert (np.abs(run.state[-1] - [1, (0.6995 + 0.4) / 2]) < 4 * error).all()
    assert run.control.shape == (5, 1)


@pytest.mark.deep
def test_the_command_replays_a_bounded_input_on_uneven_steps(tmp_path):
    run = bn.solve(case("van-der-pol-bounded", tolerance=1e-7))
    assert np.ptp(np.diff(run.t)) > 1e-3 and run.control.min() == -0.3
    run.save(saved := str(tmp_path / "run.npz"))
    problem, out = str(CASES / "van-der-pol-bounded.toml"), str(tmp_path / "replay.npz")
    assert main(["simulate", problem, "--control", saved, "--out", out]) == 0
    replay = bn.load_run(out)
    np.testing.assert_allclose(replay.t, run.t)
    assert replay.cost == pytest.approx(2.86726, rel=1e-4)
