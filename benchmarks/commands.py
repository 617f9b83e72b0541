"""Whole commands, timed from outside. Memory is the peak of the sum over their processes."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress

import psutil

from benchmarks.harness import Row, seconds, timed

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


def rows() -> Iterable[Row]:
    """The table's rows."""
    with tempfile.TemporaryDirectory() as folder:
        (cold, megabytes, passed), (warm, _, _) = reproduce(folder), reproduce(folder)
    ours = f"{seconds(cold)}, {seconds(warm)}, {megabytes:.0f} MB"
    result = f"{seconds(cold)}; checks {'pass' if passed else 'FAIL'}"
    met = passed and cold < 60 and megabytes < 2048
    yield Row("`hbridge reproduce`", "", "60 s cold, 2 GB", ours, "", result, met)
    found = timed(lambda: subprocess.check_output([*HBRIDGE, "--help"]), 9)
    ours = f"{seconds(found.cold)}, {seconds(found.warm)}"
    yield Row("`hbridge --help`", "", "0.3 s", ours, "", seconds(found.warm), found.warm < 0.3)
