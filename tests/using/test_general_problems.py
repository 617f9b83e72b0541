"""General problems in all that reads a run, and in all that must refuse one."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.io import loadmat

import bridge_numerics as bn
from bridge_numerics.cli import main
from bridge_theory import derive
from tests.support import CASES

MASS = {
    "model": {"kind": "landscape", "coordinates": ["x", "v"], "drift": ["v", "force"]},
    "inputs": {"force": {"weight": 0, "bounds": [-1, 1]}},
    "constraints": {"speed": {"path": "v >= -0.5"}},
    "control": {"horizon": [0.1, 10], "running_cost": 1},
    "states": {"initial": [1, 0], "target": [0, 0]},
}
NOISY = {
    "model": {"kind": "landscape", "coordinates": ["x", "y"], "drift": ["a", "b"]},
    "inputs": {"a": {}, "b": {}},
    "control": {"horizon": 1, "noise": 0.1, "terminal_weight": 4, "steps": 10},
    "states": {"initial": [0, 0], "target": [1, 1]},
}
# The mass speeds up until t = 1/2, coasts, and brakes from t = 2. Its cost is known to 1e-5.
SWITCHES, LEAST_TIME = [0.5, 2.0], 2.5


@pytest.fixture(scope="module")
def run():
    return bn.solve(bn.load_problem(MASS))


def test_a_run_file_keeps_the_horizon_and_the_multipliers(run, tmp_path):
    run.save(tmp_path / "run.npz")
    again = bn.load_run(tmp_path / "run.npz")
    assert again.horizon == pytest.approx(LEAST_TIME, rel=1e-5)
    assert again.problem.model.constraints == run.problem.model.constraints
    # At a speed limit s the least time is 1/s + s, whose slope is -3.
    assert np.trapezoid(again.multipliers["speed"], again.t) == pytest.approx(3, rel=1e-3)


def test_exports_hold_the_multipliers_and_the_switches(run, tmp_path):
    run.save(saved := tmp_path / "run.npz")
    for suffix in ("nc", "mat", "csv"):
        assert main(["export", str(saved), "--out", str(tmp_path / f"run.{suffix}")]) == 0
    with xr.open_dataset(tmp_path / "run.nc") as dataset:
        assert np.array_equal(dataset["multiplier_speed"], run.multipliers["speed"])
        assert dataset.attrs["switching_times"] == pytest.approx(SWITCHES, abs=1e-3)
    assert loadmat(tmp_path / "run.mat")["switching_times"].size == len(SWITCHES)
    comment, header = (tmp_path / "run.csv").read_text().splitlines()[:2]
    assert json.loads(comment.partition("=")[2]) == pytest.approx(SWITCHES, abs=1e-3)
    assert "accumulated_multiplier_speed" in header


def test_an_export_holds_a_transition_state(run):
    details = {"transition_state": np.array([0.5, 0.25]), "target_stability": np.asarray("stable")}
    dataset = replace(run, details=details).to_xarray()
    assert (dataset["transition_x"], dataset["transition_v"]) == (0.5, 0.25)
    assert dataset.attrs["target_stability"] == "stable"


def test_limits_that_leave_no_room_are_refused():
    with pytest.raises(bn.InputError, match=r"constraints\.speed\.path: leaves no room"):
        bn.load_problem(MASS, overrides={"constraints.speed.path": "1 <= v <= 0"})


def test_a_cost_that_turns_negative_is_refused():
    case = CASES / "smooth-input.toml"
    bn.load_problem(case, overrides={"inputs.f.sparsity": "t*x"})
    with pytest.raises(bn.InputError, match=r"inputs\.f\.sparsity: is negative"):
        bn.load_problem(case, overrides={"inputs.f.sparsity": "1 - t*x"})


def test_a_plot_shows_the_limit_and_the_switches(run):
    panels = run.plot().get_axes()
    (panel,) = (axes for axes in panels if axes.get_title().startswith("speed"))
    value, limit = (line.get_ydata() for line in panel.lines)
    assert np.array_equal(value, run.state[:, 1]) and set(limit) == {-0.5}
    (inputs,) = (axes for axes in panels if axes.get_ylabel() == "input")
    upright = [line.get_xdata()[0] for line in inputs.lines if np.ptp(line.get_xdata()) == 0]
    assert upright == pytest.approx(SWITCHES, abs=1e-3)


@pytest.mark.deep
def test_a_replay_takes_the_chosen_horizon(run):
    problem = bn.load_problem(MASS)
    replay = bn.simulate(problem, run)
    assert replay.cost == pytest.approx(LEAST_TIME, rel=1e-5)
    assert replay.state[-1] == pytest.approx([0, 0], abs=1e-4)
    with pytest.raises(bn.InputError, match=r"control\.horizon: is not fixed"):
        bn.simulate(problem)


def test_a_simulation_applies_a_nonlinear_input_and_counts_all_its_costs():
    overrides = {"inputs.u.sparsity": 3, "inputs.u.static": True, "control.tolerance": None}
    problem = bn.load_problem(CASES / "saturating-input.toml", overrides=overrides)
    found = bn.simulate(problem, np.full((5, 1), -2.0), rtol=1e-9)
    assert found.state[-1, 0] == pytest.approx(np.tanh(-2) * (1 - np.exp(-1)), rel=1e-7)
    assert found.cost == pytest.approx(2**2 / 2 + 3 * 2, rel=1e-7)
    with pytest.raises(bn.InputError, match="static input varies"):
        bn.simulate(problem, np.arange(5.0)[:, None])


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("model.drift", ["tanh(a)", "b"]),
        ("inputs.a.weight", 0),
        ("inputs.a.sparsity", 1),
        ("inputs.a.static", True),
        ("constraints.c.path", "x <= 2"),
        ("control.running_cost", "a^4"),
        ("control.horizon", [1, 2]),
        ("control.horizon", np.inf),
        ("control.terminal_weight", [1, np.inf]),
        ("states.initial", ["free", 0]),
    ],
)
def test_apic_refuses_what_breaks_its_theory(key, value):
    problem = bn.load_problem(NOISY, overrides={key: value})
    for attempt in (bn.apic_control, lambda problem: bn.solve(problem, "apic")):
        with pytest.raises(bn.InputError, match=rf"{key}: .*APIC.* bridge"):
            attempt(problem)


@pytest.mark.deep
def test_apic_takes_unequal_terminal_weights():
    """Without a drift u(0) = δ/(1 + δT), and guided paths give it to round-off."""
    problem = bn.load_problem(NOISY, overrides={"control.terminal_weight": [1, 9]})
    assert bn.apic_control(problem, paths=128).control == pytest.approx([0.5, 0.9], rel=1e-6)


def test_what_needs_a_standard_problem_says_so(run, tmp_path, capsys):
    with pytest.raises(bn.InputError, match="Riccati feedback cannot take the constraint"):
        bn.simulate(run.problem, run, feedback=True)
    with pytest.raises(bn.InputError, match="geometry of paths cannot take"):
        bn.plot_geometry(run.problem)
    case = CASES / "speed-limit.toml"
    assert main(["derive", str(case), "--code", "numpy", "--out", str(tmp_path / "a.py")]) == 2
    assert "the constraint 'limit'" in capsys.readouterr().err
    assert "the constraint 'limit'" in derive(case).to_dict()["left_out"]["least_cost"]
