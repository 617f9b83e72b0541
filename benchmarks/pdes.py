"""Whole cold solves of PDEs: beside the first release, beside IPOPT, and on a finer grid.

Times are those of whole processes, imports included, so run this on an idle machine.
"""

import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

from benchmarks.grid import RECONNECTION
from benchmarks.harness import CASES, ROOT, Row, seconds

RELEASE = "66b8271"
PROBLEMS = ROOT / "bridge_theory" / "problems"
NAMES = ("allen-cahn", "cahn-hilliard", "droplets", "reaction-diffusion", "cell-fate")
_SOLVE = """
import json, sys, bridge_numerics as bn
run = bn.solve(bn.load_problem(sys.argv[1], overrides=json.loads(sys.argv[2])))
print(run.cost if run.converged else "nan")
"""
_TRACKING = "from tests.bridge.with_casadi import *; print({})"


class Process(NamedTuple):
    """What a process used, and its cost: None if it was stopped, and NaN if it failed."""

    seconds: float
    megabytes: float
    cost: float | None

    def __str__(self) -> str:
        result = "stopped" if self.cost is None else f"cost {self.cost:.5g}"
        result = result.replace("cost nan", "failed")
        return f"{seconds(self.seconds)}, {self.megabytes:.0f} MB, {result}"


def process(code: str, *arguments: Any, folder: Any = ROOT, limit: float = 3600) -> Process:
    """Run `code` on the packages in `folder`, for at most `limit` seconds."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    start = time.perf_counter()
    job = subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", code, *map(str, arguments)],
        cwd=folder,
        env=environment | {"PYTHONPATH": str(folder)},
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.alarm(int(limit) + 1),
    )
    assert job.stdout is not None
    printed, (_, status, used) = job.stdout.read(), os.wait4(job.pid, 0)
    cost = None if os.WIFSIGNALED(status) else float("nan" if status else printed)
    megabytes = used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Process(time.perf_counter() - start, megabytes, cost)


def solve(file: Any, overrides: dict[str, Any], **options: Any) -> Process:
    """One problem file."""
    return process(_SOLVE, file, json.dumps(overrides), **options)


def compared(work: str, beside: str, target: int, ours: Process, theirs: Process) -> Row:
    """A row whose target is a ratio of times."""
    ratio = theirs.seconds / ours.seconds
    result = f"{'over ' * (theirs.cost is None)}{ratio:.1f}×"
    if theirs.cost is not None and math.isnan(theirs.cost):
        result = f"it fails after {result} our time"
    met = ratio >= target and (ours.cost or 0) > 0
    return Row(work, beside, f"{target}×", str(ours), str(theirs), result, met)


def beside_release() -> Iterable[Row]:
    """The release comes from this repository's history."""
    jobs = {f"pde-{name}": (PROBLEMS / f"pde-{name}.toml", {}) for name in NAMES[1:4]}
    jobs["Cahn-Hilliard, domains reconnect, 64² × 64"] = (
        CASES / "allen-cahn-grid.toml",
        RECONNECTION,
    )
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for work, job in jobs.items():
            yield compared(work, RELEASE, 5, solve(*job), solve(*job, folder=folder))


def beside_ipopt() -> Iterable[Row]:
    """IPOPT is stopped once it has taken the target's multiple of our time."""
    for n in (32, 64):
        ours = process(_TRACKING.format(f"bn.solve(tracking({n}, {n})).cost"))
        theirs = process(_TRACKING.format(f"tracking_cost({n}, {n})"), limit=10 * ours.seconds)
        yield compared(f"A bounded source tracks a pattern, {n}² × {n}", "IPOPT", 10, ours, theirs)
    ours = solve(CASES / "allen-cahn-grid.toml", {})
    code = "from benchmarks.grid import theirs; print(theirs(64, 0)['value'])"
    theirs = process(code, limit=100 * ours.seconds)
    yield compared("allen-cahn-grid, 64² × 64", "IPOPT", 100, ours, theirs)


def finer(names: Iterable[str] = NAMES) -> Iterable[Row]:
    """The finer solve is stopped once it has missed its target."""
    for name in names:
        coarse = solve(file := PROBLEMS / f"pde-{name}.toml", {})
        fine = solve(file, {"domain.shape": [96, 96]}, limit=15 * coarse.seconds)
        ratio, target = fine.seconds / coarse.seconds, "at most 15×, 4 GB"
        met = ratio <= 15 and fine.megabytes < 4096 and (fine.cost or 0) > 0
        result = f"{'over ' * (fine.cost is None)}{ratio:.1f}×"
        yield Row(f"pde-{name}, 96²", "32²", target, str(fine), str(coarse), result, met)


def rows() -> Iterable[Row]:
    """The table's rows."""
    for part in (beside_release, beside_ipopt, finer):
        yield from part()
