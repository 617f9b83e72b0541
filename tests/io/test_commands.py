"""`export`, and other programs' files in `verify`, `simulate` and `plot`."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import bridge_numerics as bn
from bridge_numerics.cli import main
from bridge_numerics.io import read_trajectory, stored_seed
from bridge_numerics.io.writing import dataset_of
from tests.support import CASES
from tests.verification.solvers import plant, transcribe

PROBLEM = CASES / "bent-path.toml"


@pytest.fixture
def hbridge(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*args):
        status, out = main(list(map(str, args))), capsys.readouterr().out
        return status, json.loads(out) if "--json" in args else out

    return run


@cache
def solved(name):
    return bn.solve(plant(name).problem.replace({"control.steps": 64}, seed=7))


@pytest.mark.parametrize("suffix", [".nc", ".mat", ".csv"])
@pytest.mark.parametrize("name", ["bent-path", "trio", "two-channels"])
def test_an_exported_run_is_read_back_whole(hbridge, name, suffix):
    run = solved(name)
    run.save("run.npz")
    assert hbridge("export", "run.npz", "--out", f"run{suffix}")[0] == 0
    found = read_trajectory(run.problem, f"run{suffix}")
    assert stored_seed(f"run{suffix}") == 7
    np.testing.assert_allclose(found.state, run.state, atol=1e-14)
    parts = [run.details[k] for k in ("reaction_control", "flux_control") if k in run.details]
    for given, own in zip(found.optional, [*(parts or [run.control]), run.costate], strict=True):
        np.testing.assert_allclose(found.readings(given, own.shape[1:])[0], own, atol=1e-14)
    assert bn.verify(run.problem, f"run{suffix}").verdict == "pass"


def test_a_run_has_names_and_coordinates_in_xarray(hbridge):
    run = solved("two-channels")
    run.save("run.npz")
    hbridge("export", "run.npz", "--out", "run.nc")
    for dataset in (run.to_xarray(), xr.load_dataset("run.nc")):
        assert dataset.phi.sel(t=0.5, x=1.5 / 32) == run.state[32, 1]
        assert set(dataset) == {"phi", "S_phi", "u_x", "Lambda_phi", "squared_error"}
        assert dataset.attrs["cost"] == run.cost
    assert hbridge("export", "run.npz", "--out", "run.doc")[0] == 2


def test_a_velocity_named_like_a_control_survives_the_export():
    model = {"kind": "landscape", "coordinates": ["x", "u_x"], "drift": ["u_x", "-x"]}
    states = {"initial": [0, 0], "target": [1, 0]}
    problem = bn.load_problem({"model": model, "control": {"horizon": 1}, "states": states})
    state, control, costate = np.random.default_rng(0).random((3, 5, 2))
    arrays = {"t": np.linspace(0, 1, 5), "state": state, "control": control, "costate": costate}
    found = read_trajectory(problem, dataset_of(problem, arrays | {"error": np.nan}, {}, {}))
    np.testing.assert_array_equal(found.state, state)
    np.testing.assert_array_equal([x.array.values for x in found.optional], [control, costate])


@pytest.mark.deep
def test_casadi_is_verified_replayed_and_drawn(hbridge):
    answer = transcribe(plant("bent-path"), 100)
    columns = np.c_[answer["t"], answer["state"], np.r_[answer["control"], [[np.nan] * 2]]]
    table = pd.DataFrame(columns, columns=["time", "x", "y", "f1", "f2"])
    table.to_csv("mine.csv")
    assert hbridge("verify", PROBLEM, "mine.csv")[0] == 3
    assert hbridge("verify", PROBLEM, "mine.csv", "--rename", "f=control")[0] == 0
    status, report = hbridge("verify", PROBLEM, "mine.csv", "--ignore", "f", "--json")
    assert (status, report["unused"]) == (0, [])

    np.savez("control.npz", t=answer["t"], u=answer["control"].T)
    status, report = hbridge("simulate", PROBLEM, "--control", "control.npz", "--json")
    # The trapezoid rule errs by about h² in the cost of 2.33523138.
    assert (status, report["cost"]) == (0, pytest.approx(2.33523138, rel=3e-4))
    assert report["error_ratio"] < 1e-7
    assert hbridge("simulate", PROBLEM, "--control", "mine.csv")[0] == 2

    assert hbridge("plot", "mine.csv")[0] == 2
    assert hbridge("plot", "mine.csv", "--problem", PROBLEM, "--rename", "f=control")[0] == 0
    panels = np.array_split(np.asarray(Image.open("mine.png").convert("L")), 4, axis=1)
    assert all((panel < 200).mean() > 0.01 for panel in panels)


def test_a_verification_shows_its_verdict_in_a_notebook_as_text():
    run = solved("bent-path")
    html = bn.verify(run.problem, {"t": run.t, "state": run.state, "<i>": 1})._repr_html_()
    assert "<b>trajectory: pass</b>" in html
    assert "Not used: &lt;i&gt;" in html
