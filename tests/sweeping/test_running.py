"""Failures, resumption, executors and the command."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import psutil
import pytest
import sympy as sp
import xarray as xr

import bridge_numerics as bn
from bridge_numerics.cli import main
from bridge_numerics.cli.sweep import _over
from bridge_numerics.status import Status
from bridge_numerics.sweeping import jobs
from bridge_numerics.sweeping.keys import checked_keys
from bridge_numerics.sweeping.processes import Processes
from tests.support import CASES, ROOT, case, landscape

RELAXATION = str(CASES / "relaxation.toml")


def exact(horizons):
    return 1 / (1 - np.exp(-2 * np.array(horizons, float)))


@pytest.fixture
def solved(monkeypatch):
    """The horizon of each plain solve that is made in this process."""
    horizons = []

    def solve(problem, *args, **options):
        if problem.guess is None:
            horizons.append(problem.horizon)
        return bn.solve(problem, *args, **options)

    monkeypatch.setattr(jobs, "solve", solve)
    return horizons


def test_failed_points_are_marked_and_lose_no_other(monkeypatch):
    def solve(problem, *args, **options):
        if problem.horizon == 2 and problem.guess is None:
            raise ZeroDivisionError("a fault")
        return bn.solve(problem, *args, time_limit=1e-9 if problem.horizon == 3 else None)

    monkeypatch.setattr(jobs, "solve", solve)
    with pytest.warns(bn.SolveWarning, match="control.horizon = "):
        found = bn.sweep(case("relaxation"), {"horizon": np.array([1, -1, 2, 3, 4])})
    table = found.to_dataframe()
    assert table["status"].tolist() == [
        "converged",
        "bad_input",
        "error",
        "time_limit",
        "converged",
    ]
    np.testing.assert_allclose(table["cost"], exact([1, np.nan, np.nan, np.nan, 4]), rtol=1e-5)
    assert "a fault" in table["message"][2] and not found.converged
    assert [run is None for run in found.runs] == [False, True, True, False, False]
    assert "failed" in found.plot().axes[0].get_legend_handles_labels()[1]


def test_a_neighbour_mends_a_stalled_search_but_not_an_unbounded_cost(monkeypatch):
    def solve(problem, *args, **options):
        run = bn.solve(problem, *args, **options)
        status = {2: Status.STALLED, 3: Status.UNBOUNDED}.get(problem.horizon)
        return run.failed(status, "as arranged.") if status and problem.guess is None else run

    monkeypatch.setattr(jobs, "solve", solve)
    with pytest.warns(bn.SolveWarning, match="horizon = 3: unbounded"):
        table = bn.sweep(case("relaxation"), {"horizon": [1, 2, 3]}).to_dataframe()
    np.testing.assert_allclose(table["cost"], exact([1, 2, np.nan]), rtol=1e-5)
    assert table["continued"].tolist() == [False, True, False]


def test_a_point_that_failed_at_a_lower_cost_than_its_neighbour_leads_to_says_so(monkeypatch):
    def solve(problem, *args, **options):
        run = bn.solve(problem, *args, **options)
        if problem.horizon == 2 and problem.guess is None:
            return replace(run, cost=0.25).failed(Status.UNRESOLVED, "as arranged.")
        return run

    monkeypatch.setattr(jobs, "solve", solve)
    with pytest.warns(bn.SolveWarning, match="horizon = 2: .* unresolved at the lower cost 0.25"):
        bn.sweep(case("relaxation"), {"horizon": [1, 2]})


def test_a_formula_counts_as_its_number_unless_it_holds_a_parameter(tmp_path):
    document = landscape([0], [1], {"a": 1, "E": 2}, potential="a*E*x^2").document
    over = {"a": ["pi/4", sp.pi, sp.Rational(1, 2), 10**10], "horizon": ["1/4", "2*E", "1/"]}
    assert checked_keys(over, document) == {
        "parameters.a": [np.pi / 4, np.pi, 0.5, 1e10],
        "control.horizon": [0.25, "2*E", "1/"],
    }
    found = bn.sweep(case("relaxation"), {"gamma_u": [10**10]})
    found.to_xarray().to_netcdf(tmp_path / "cost.nc", engine="scipy")
    assert xr.load_dataset(tmp_path / "cost.nc")["control.gamma_u"] == 1e10


@pytest.mark.deep
def test_smoothed_particles_are_solved_alone_and_say_so():
    problem = bn.load_problem(
        "allen-cahn", overrides={"control.steps": 10, "control.noise": None, "apic": None}
    )
    with pytest.warns(bn.SolveWarning, match="smoothed particles take no guess"):
        assert bn.sweep(problem, {"horizon": [0.3, 0.4]}).converged


def test_finished_points_are_reused_with_their_warnings_unless_they_are_stale(solved, tmp_path):
    problem = case("relaxation", noise=0.1)

    def sweep(problem, horizons):
        solved.clear()
        with pytest.warns(bn.SolveWarning, match="at every point: .* not used: control.noise"):
            return bn.sweep(problem, {"horizon": horizons}, checkpoint=tmp_path).to_dataframe()

    first = sweep(problem, [1, 2])
    pd.testing.assert_frame_equal(sweep(problem, [1, 2]), first)
    assert solved == [] and first["warnings"].str.contains("control.noise").all()
    sweep(problem, [1, 1.5, 2])
    assert solved == [1.5]
    changed = sweep(problem.replace({"states.target": [2]}), [1, 2])
    np.testing.assert_allclose(changed["cost"], 4 * exact([1, 2]), rtol=1e-5)
    for file in tmp_path.iterdir():
        file.write_bytes(b"damaged")
    pd.testing.assert_frame_equal(sweep(problem, [1, 2]), first)


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ({"control.horizn": [1, 2]}, {}, "Did you mean 'horizon'"),
        ({"parameters.nois": [1, 2]}, {}, "nothing uses it"),
        ({"noise": [1, 2]}, {}, "parameters.noise or control.noise"),
        ({"horizon": [1], "control.horizon": [2]}, {}, "swept twice"),
        ({"horizon": [1, 1.0]}, {}, "the value 1 twice"),
        ({"horizon": []}, {}, "no values"),
        ({"horizon": 1}, {}, "a list of values"),
        ({}, {}, "one or two keys"),
        ({"horizon": [1]}, {"workers": 0}, "1 or more"),
        ({"horizon": [1]}, {"executor": "dask"}, "get_executor"),
    ],
)
def test_bad_input_is_refused_before_any_solve(over, options, message, solved):
    problem = landscape([0], [1], {"noise": 1}, potential="noise*x^2")
    with pytest.raises(bn.InputError, match=message):
        bn.sweep(problem, over, **options)
    assert solved == []


def test_values_on_the_command_line():
    assert _over(["a=[16,16], [32,32]", "b=0:0.3:4,inf,max(x, y),'p,q'"]) == {
        "a": [[16, 16], [32, 32]],
        "b": [0, 0.1, 0.2, 0.3, np.inf, "max(x, y)", "p,q"],
    }


@pytest.mark.parametrize(
    "words",
    [
        "--over horizon=1,2 --out cost.xls",
        "--over horizon=1,,2 --out cost.csv",
        "--over control.horizn=1,2 --out cost.csv",
        "--over horizon=1,2 --set control.horizon=3 --out cost.csv",
    ],
)
def test_the_command_refuses_bad_input_and_leaves_nothing(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["sweep", RELAXATION, *words.split()]) == 2
    assert not list(tmp_path.iterdir())


def test_the_command_writes_each_format_and_the_json_of_solve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = ["cost", *(f"cost.{x}" for x in ("nc", "npz", "json", "png", "pdf"))]
    words = ["--over", "control.horizon=2,-inf,1", "--workers", "1", "--json"]
    assert main(["sweep", RELAXATION, *words, *(f"--out={x}" for x in names)]) == 1
    report = json.loads(capsys.readouterr().out)
    assert [each["value"] for each in report["runs"]] == [2, "-inf", 1]
    assert main(["solve", RELAXATION, "--json"]) == 0
    assert json.loads(capsys.readouterr().out).items() <= report["runs"][2].items()
    assert bn.load_run(report["runs"][0]["saved"]).horizon == 2
    assert json.loads((tmp_path / "cost.json").read_text()) == report
    for table in (pd.read_csv("cost"), xr.load_dataset("cost.nc"), np.load("cost.npz")):
        np.testing.assert_allclose(table["cost"], exact([2, np.nan, 1]), rtol=1e-5)
    assert (tmp_path / "cost.pdf").read_bytes().startswith(b"%PDF")


def test_threads_keep_each_warning_with_its_point():
    with ThreadPoolExecutor(3) as pool, pytest.warns(bn.SolveWarning):
        found = bn.sweep(case("relaxation"), {"control.noise": [0.1, 0, 0.2]}, executor=pool)
    assert [bool(x) for x in found.to_dataframe()["warnings"]] == [True, False, True]


@pytest.mark.deep
def test_a_worker_that_dies_loses_only_its_own_job():
    before = set(multiprocessing.active_children())
    with Processes(2) as pool:
        slow, fatal, later = (
            pool.submit(time.sleep, 1),
            pool.submit(os._exit, 1),
            pool.submit(abs, -1),
        )
        with pytest.raises(bn.SolveError, match="died"):
            fatal.result()
        assert (slow.result(), later.result()) == (None, 1)
    assert set(multiprocessing.active_children()) <= before


@pytest.mark.deep
def test_a_dask_cluster_needs_none_of_the_files(tmp_path):
    from distributed import Client, LocalCluster

    np.save(tmp_path / "guess.npy", np.linspace(0, 1, 5)[:, None])
    overrides = {"states.guess": {"file": str(tmp_path / "guess.npy")}}
    problem = bn.load_problem(RELAXATION, overrides=overrides)
    (tmp_path / "guess.npy").unlink()
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=2, **loopback)
    with cluster, Client(cluster) as client:
        found = bn.sweep(problem, {"horizon": [2, 0.5, 1]}, executor=client.get_executor())
    np.testing.assert_allclose(found.to_dataframe()["cost"], exact([2, 0.5, 1]), rtol=1e-5)


@pytest.mark.deep
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_command_leaves_no_worker_and_resumes(sent, tmp_path):
    command = [sys.executable, "-m", "bridge_numerics.cli", "sweep", RELAXATION, "--workers=1"]
    command += ["--over=horizon=1:2:9", f"--out={tmp_path / 'cost.csv'}"]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True) as process:
        assert "1/9" in process.stderr.readline()
        workers = psutil.Process(process.pid).children()
        process.send_signal(sent)
        assert "Traceback" not in process.stderr.read()  # It ends when the workers have ended.
    assert workers and process.returncode in (130, -signal.SIGKILL)
    kept = {file: file.stat().st_mtime_ns for file in (tmp_path / "cost.runs").glob("[!.]*")}
    assert main(command[3:]) == 0
    assert kept and kept == {file: file.stat().st_mtime_ns for file in kept}
    costs = pd.read_csv(tmp_path / "cost.csv")["cost"]
    np.testing.assert_allclose(costs, exact(np.linspace(1, 2, 9)), rtol=1e-5)


@pytest.mark.deep
def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    sweep = f"bn.sweep(bn.load_problem({RELAXATION!r}), dict(horizon=[1, 2]), workers=1)"
    (tmp_path / "study.py").write_text(f"import bridge_numerics as bn\n{sweep}\n")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, tmp_path / "study.py"], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 1 and '__name__ == "__main__"' in done.stderr.splitlines()[-1]
