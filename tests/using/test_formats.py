"""Run files and problem files, including those that format version 1 stored."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_theory.files import atomic
from tests.support import ROOT, case

FIXTURES = ROOT / "tests" / "fixtures"


def same(first, second):
    for name in ("t", "state", "control", "costate", "error", "cost", "converged", "method"):
        assert np.array_equal(getattr(first, name), getattr(second, name))
    assert first.details.keys() == second.details.keys() and first.versions == second.versions
    for name in ("model", "parameters", "seed", "horizon"):
        assert getattr(first.problem, name) == getattr(second.problem, name)
    return np.array_equal(first.problem.target, second.problem.target)


def test_a_run_reloads_whole(tmp_path):
    run = bn.solve(case("relaxation"), seed=11)
    run.save(tmp_path / "run.npz")
    assert same(run, bn.load_run(tmp_path / "run.npz"))
    assert "jax" in run.versions and run.problem.seed == 11


def test_version_1_files_open_and_mean_the_same():
    stored = bn.load_run(FIXTURES / "version-1.npz")
    problem = bn.load_problem(FIXTURES / "version-1.toml", seed=stored.problem.seed)
    assert (problem.model, problem.parameters) == (stored.problem.model, stored.problem.parameters)
    again = bn.solve(problem)
    assert again.cost == pytest.approx(stored.cost, rel=1e-9)
    for name in ("t", "state", "control", "costate", "error"):
        assert getattr(again, name) == pytest.approx(getattr(stored, name), rel=1e-6, abs=1e-8)


def test_a_newer_or_cut_file_is_refused(tmp_path):
    arrays = dict(np.load(FIXTURES / "version-1.npz"))
    np.savez(tmp_path / "newer.npz", **arrays | {"format_version": 2})
    (tmp_path / "cut.npz").write_bytes((FIXTURES / "version-1.npz").read_bytes()[:2000])
    for name, words in (("newer.npz", "Upgrade"), ("cut.npz", "not a whole run file")):
        with pytest.raises(bn.InputError, match=words):
            bn.load_run(tmp_path / name)


KILLED = """
import signal, sys
from bridge_theory.files import atomic
with atomic(sys.argv[1]) as temporary:
    temporary.write_text("half")
    signal.raise_signal(int(sys.argv[2]))
"""


@pytest.mark.deep
@pytest.mark.parametrize(("number", "left"), [(signal.SIGTERM, 0), (signal.SIGKILL, 1)])
def test_a_killed_write_leaves_nothing_that_lasts(tmp_path, number, left):
    with atomic(tmp_path / "slow.nc") as slow:
        slow.write_text("whole")
        command = [sys.executable, "-c", KILLED, tmp_path / "run.nc", str(number.value)]
        assert subprocess.run(command, check=False).returncode == -number
        assert len(list(tmp_path.iterdir())) == 1 + left
        with atomic(tmp_path / "next.nc") as temporary:
            temporary.write_text("whole")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["next.nc", "slow.nc"]
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_only_a_dead_writers_file_is_removed(tmp_path):
    with atomic(tmp_path / "first.nc") as temporary:
        temporary.write_text("whole")
    dead = temporary.name.replace(f"-{os.getpid()}-", "-999999999-")
    kept = {f"{dead}.copy", temporary.name, dead.replace(".hbridge-", ".hbridge-0"), "first.nc"}
    for name in (dead, *kept):
        (tmp_path / name).touch()
    with atomic(tmp_path / "first.nc") as temporary:
        temporary.write_text("whole")
    assert {file.name for file in tmp_path.iterdir()} == kept


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "run.npz"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
