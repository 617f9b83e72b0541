"""What the files of general problems hold: any horizon, static inputs given once, multipliers."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics import Run
from bridge_numerics.io import read_trajectory
from bridge_numerics.runs.multipliers import multiplier_details
from tests.support import case

T = np.linspace(0, 1, 11)


def test_a_free_horizon_is_the_last_time():
    found = read_trajectory(case("free-horizon"), (7 * T, T))
    assert found.problem.horizon == found.t[-1] == 7
    with pytest.raises(bn.InputError, match="Save the times"):
        read_trajectory(case("free-horizon"), {"state": T})


def test_the_clock_of_an_infinite_horizon_may_start_anywhere_or_lack():
    problem = case("double-well", horizon=np.inf)
    assert read_trajectory(problem, (80 * T - 40, 2 * T - 1)).t[[0, -1]].tolist() == [0, 80]
    assert not read_trajectory(problem, {"state": 2 * T - 1}).doubt


@pytest.mark.parametrize("name", ["f", "control"])
@pytest.mark.parametrize("times", [11, 128])
def test_a_mask_may_be_given_once(name, times):
    mask, t = np.arange(128.0), np.linspace(0, 1, times)
    found = read_trajectory(case("static-mask"), {"t": t, "c": np.zeros((times, 128)), name: mask})
    (given,) = found.optional
    assert np.array_equal(found.readings(given, (1, 128))[0][:, 0], np.tile(mask, (times, 1)))


def test_a_number_may_be_given_once_beside_an_input_on_the_steps():
    problem = case("saturating-input").replace(
        {"model.drift": ["u - k*x"], "inputs.k": {"static": True}}
    )
    found = read_trajectory(problem, {"t": T, "x": T, "u": T[1:], "k": 3.0})
    assert np.array_equal(found.readings(found.optional[0], (2,))[0], np.c_[T[1:], 3 + 0 * T[1:]])


@pytest.mark.parametrize("suffix", [".nc", ".mat", ".csv"])
def test_multipliers_in_an_export_are_no_controls(tmp_path, suffix):
    from bridge_numerics.io.writing import write_dataset

    limits = {"flux": {"path": "x <= 2"}, "input": {"total": "u <= 3"}}
    problem = case("saturating-input").replace({"constraints": limits})
    details = multiplier_details(problem, T, {"flux": T**2, "input": 0.3})
    details["switching_times"] = np.array([0.2, 0.4, 0.7])
    x = T[:, None]
    run = Run(problem, "bridge", T, x / 2, x**3, -x, T, 1.0, True, details=details)
    write_dataset(run.to_xarray(), path := tmp_path / f"run{suffix}")
    found = read_trajectory(problem, path)
    assert [each.role for each in found.optional] == ["control", "costate"]
    assert np.allclose(found.state, x / 2)
