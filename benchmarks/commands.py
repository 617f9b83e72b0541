"""Whole commands, timed from outside. Memory is the peak of the sum over their processes."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress

import psutil

from benchmarks.harness import CASES, Row, seconds, timed

HBRIDGE = [sys.executable, "-m", "bridge_numerics.cli"]


def reproduce(folder: str) -> tuple[float, float, bool]:
    """Seconds, megabytes and success, with the compilation cache kept in `folder`."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
    start, peak = time.perf_counter(), 0
    job = psutil.Popen(
        [*HBRIDGE, "reproduce", "--out", folder], env=environment, stdout=subprocess.DEVNULL
    )
    while job.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(p.memory_info().rss for p in [job, *job.children(recursive=True)]))
        time.sleep(0.25)
    return time.perf_counter() - start, peak / 2**20, job.returncode == 0


def solve_again(folder: str) -> tuple[float, float]:
    """Seconds for a first `hbridge solve`, and the median for the same model with new numbers."""
    environment = os.environ | {"XDG_CACHE_HOME": folder, "PYTHONDONTWRITEBYTECODE": ""}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [*HBRIDGE, "solve", str(CASES / "allen-cahn-grid.toml"), "--json"]
    command += ["--set", "domain.shape=[32,32]", "--set", "control.steps=32"]
    values = itertools.count(10)

    def solve() -> None:
        changed = ["--set", f"parameters.eps={next(values)}e-4"]
        subprocess.check_output([*command, *changed], env=environment, stderr=subprocess.DEVNULL)

    found = timed(solve)
    return found.cold, found.warm


def rows() -> Iterable[Row]:
    """The table's rows."""
    with tempfile.TemporaryDirectory() as folder:
        ours = ", ".join(map(seconds, solve_again(folder)))
    yield Row("`hbridge solve`, allen-cahn-grid, 32² × 32", "", ours, "", "new numbers each time")
    with tempfile.TemporaryDirectory() as folder:
        (cold, megabytes, passed), (warm, _, _) = reproduce(folder), reproduce(folder)
    ours = f"{seconds(cold)}, {seconds(warm)}, {megabytes:.0f} MB"
    yield Row("`hbridge reproduce`", "", ours, "", f"its checks {'pass' if passed else 'FAIL'}")
    found = timed(lambda: subprocess.check_output([*HBRIDGE, "--help"]), 9)
    yield Row("`hbridge --help`", "", f"{seconds(found.cold)}, {seconds(found.warm)}", "", "")
