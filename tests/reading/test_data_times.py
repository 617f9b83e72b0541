"""Data with its own times: dx/dt = f(t) + u from 0 to 1 costs (1 - ∫f)²/2T, with a constant u."""

import runpy

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.cli import main

TIMES, VALUES = [-1, 0.25, 0.3, 1.5, 3], [-5, 0, 4, -2, 1]
TABLE = "t,f\n" + "".join(f"{t},{f}\n" for t, f in zip(TIMES, VALUES, strict=True))
POINT = """
model = { kind = "landscape", coordinates = ["x"], drift = ["f"] }
states = { initial = [0], target = [1] }
"""
FIELD = """
model = { kind = "field", fields = ["c"], controls = ["reaction"], reaction = ["f"] }
domain = { coordinates = ["x"], bounds = [[0, 1]], shape = [4] }
states = { initial = "0", target = "1" }
"""


def area(horizon):
    t = np.unique(np.clip([0, *TIMES], 0, horizon))
    return np.trapezoid(np.interp(t, TIMES, VALUES), t)


def cost(horizon):
    return (1 - area(horizon)) ** 2 / (2 * horizon)


@pytest.fixture
def stated(tmp_path):
    def write(model=POINT, table=TABLE):
        (tmp_path / "f.csv").write_text(table)
        rest = 'parameters.f.file = "f.csv"\ncontrol = { horizon = 1, steps = 20 }'
        (tmp_path / "problem.toml").write_text(model + rest)
        return tmp_path / "problem.toml"

    return write


@pytest.mark.parametrize("model", [POINT, pytest.param(FIELD, marks=pytest.mark.deep)])
def test_a_solve_its_checks_and_its_file_use_the_times(stated, tmp_path, model):
    run = bn.solve(bn.load_problem(stated(model)))
    assert run.converged and all(check.passed for check in run.checks)
    assert run.cost == pytest.approx(cost(1), rel=1e-8)  # Each step is exact for linear data.
    run.save(tmp_path / "run.npz")
    (tmp_path / "f.csv").unlink()
    again = bn.load_run(tmp_path / "run.npz")
    assert again.details.keys() == run.details.keys()
    assert bn.solve(again.problem.replace({"control.horizon": 2})).cost == pytest.approx(cost(2))
    with pytest.raises(bn.InputError, match="from -1 to 3, and do not cover the horizon, 0 to 4"):
        again.problem.replace({"control.horizon": 4})


@pytest.mark.deep
@pytest.mark.parametrize("model", [POINT, FIELD])
def test_a_simulation_and_a_verdict_use_the_times(stated, model):
    problem, t = bn.load_problem(stated(model)), np.linspace(0, 1, 201)
    assert bn.simulate(problem).state[-1] == pytest.approx(area(1), rel=1e-6)
    exact = np.array([area(s) for s in t]) + (1 - area(1)) * t
    path = {"t": t, "state": np.multiply.outer(exact, np.ones_like(problem.initial))}
    assert bn.verify(problem, path).verdict == "pass"
    even = problem.replace({"parameters.f": np.multiply.outer(VALUES, problem.initial * 0 + 1)})
    assert not even.data_times and bn.verify(even, path).verdict == "fail"


@pytest.mark.deep
def test_a_sweep_of_the_horizon_does_not_stretch_the_data(stated, tmp_path):
    out = tmp_path / "sweep.csv"
    assert main(["sweep", str(stated()), "--over", "control.horizon=1,2", "--out", str(out)]) == 0
    costs = np.genfromtxt(out, delimiter=",", names=True)["cost"]
    assert costs == pytest.approx([cost(1), cost(2)])


def test_a_derived_program_has_the_times(stated, tmp_path):
    out = tmp_path / "program.py"
    assert main(["derive", str(stated()), "--code", "numpy", "--out", str(out)]) == 0
    rate = runpy.run_path(str(out))["state_rate"]
    for t in (0, 0.27, 1):
        assert rate(t, np.zeros(1), np.zeros(1)) == pytest.approx(np.interp(t, TIMES, VALUES))


def test_an_archive_and_two_bare_columns_have_times_too(stated, tmp_path):
    np.savez(tmp_path / "f.npz", t=TIMES, force=VALUES)
    np.savez(tmp_path / "more.npz", t=TIMES, force=VALUES, other=TIMES)
    np.savetxt(tmp_path / "f.txt", np.c_[TIMES, VALUES])
    for entry in ({"file": "f.npz"}, {"file": "more.npz", "array": "force"}, {"file": "f.txt"}):
        problem = bn.load_problem(stated(), overrides={"parameters.f": entry})
        assert problem.data_at(0.275)["f"] == pytest.approx(2)


def test_an_array_that_is_picked_from_beside_dates_is_spread_over_the_horizon(stated, tmp_path):
    np.savez(tmp_path / "f.npz", t=np.arange(5).astype("datetime64[D]"), force=VALUES)
    entry = {"file": "f.npz", "array": "force"}
    assert bn.load_problem(stated(), overrides={"parameters.f": entry}).data_at(0.5)["f"] == 4


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("t,f\n0.1,1\n1,2\n", {}, "from 0.1 to 1, and do not cover"),
        ("t,f\n0,1\n0.6,2\n0.6,3\n1,2\n", {}, "from 0.6 to 0.6 after row 2"),
        (TABLE, {"control.horizon": [1, 2]}, "the horizon is not fixed"),
        (TABLE, {"parameters.f.mean": 0}, "not defined for data with its own times"),
    ],
)
def test_times_that_cannot_be_used_are_refused(stated, table, keys, message):
    with pytest.raises(bn.InputError, match=message):
        bn.load_problem(stated(table=table), overrides=keys)
