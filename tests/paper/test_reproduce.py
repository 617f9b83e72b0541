"""The machinery of `hbridge reproduce`. CI runs the job itself, at full size."""

import io
import json
import math
import os

import pytest

import bridge_numerics as bn
from bridge_numerics.checks import Check
from bridge_numerics.cli import main
from bridge_numerics.monitor import Monitor
from bridge_numerics.paper import landscape_studies, reproduction
from bridge_numerics.paper.findings import Findings
from bridge_numerics.paper.workers import Job, run_jobs


def process_of(tick):
    tick()
    return os.getpid()


def gathered(tick, *results):
    return results


def refuse(tick):
    raise bn.InputError("no such folder")


@pytest.mark.deep
def test_jobs_run_in_workers_and_their_errors_come_back():
    jobs = {name: Job(process_of, 1) for name in "ab"} | {"c": Job(gathered, 0, ("b", "a"))}
    found = run_jobs(jobs, os.getcwd, Monitor())
    assert list(found) == list("abc") and os.getpid() not in found.values()
    assert found["c"] == (found["b"], found["a"])
    with pytest.raises(bn.InputError, match="no such folder"):
        run_jobs({"a": Job(refuse, 1)}, os.getcwd, Monitor())


@pytest.mark.parametrize(("value", "status"), [(0.001, 0), (0.5, 1), (math.nan, 1)])
def test_the_exit_status_and_report_follow_the_checks(tmp_path, monkeypatch, capsys, value, status):
    def finished(jobs, *_):
        found = {name: Findings(name, [Check("error ratio", 0.002, 0.01)]) for name in jobs}
        return found | {"droplets": Findings("droplets", [Check("error ratio", value, 0.01)])}

    monkeypatch.setattr(reproduction, "run_jobs", finished)
    assert main(["reproduce", "--out", str(tmp_path)]) == status
    assert ("FAIL  droplets" in capsys.readouterr().out) == bool(status)
    checks = json.loads((tmp_path / "report.json").read_text())["checks"]
    assert [c["system"] for c in checks if not c["passed"]] == ["droplets"] * status
    assert checks[0].keys() == {"system", "noise", "name", "value", "tolerance", "passed"}


def test_a_console_that_is_not_unicode_still_gets_the_table(tmp_path, monkeypatch):
    def finished(jobs, *_):
        return {name: Findings(name, [Check("solved: ẍ diverged", math.nan, 0)]) for name in jobs}

    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(reproduction, "run_jobs", finished)
    monkeypatch.setattr("sys.stdout", console)
    assert main(["reproduce", "--out", str(tmp_path / "φ")]) == 1
    assert (
        b" diverged" in console.buffer.getvalue() and b"0 of 8 checks" in console.buffer.getvalue()
    )


@pytest.mark.deep
def test_a_solve_that_fails_is_a_failed_check(tmp_path, monkeypatch):
    def diverge(seed):
        raise bn.SolveError("diverged")

    monkeypatch.setattr(landscape_studies, "study_well", diverge)
    (check,) = reproduction.study("well", 0, tmp_path, False, lambda: None).checks
    assert "diverged" in check.name and not check.passed


def test_an_unwritable_folder_is_refused_before_any_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["reproduce", "--out", str(tmp_path / "file")]) == 2
    assert "cannot write" in capsys.readouterr().err
