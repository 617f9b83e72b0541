"""Whole cold solves of PDEs: on two grids, beside IPOPT, and with typed and auxiliary fields.

Times are those of whole processes, imports included, so run this on an idle machine.
"""

import json
import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

from benchmarks.harness import ROOT, Row, ratio, seconds

NAMES = ("allen-cahn", "cahn-hilliard", "droplets", "reaction-diffusion", "cell-fate")
GALLERY = ("active-nematic", "spiral-wave", "keller-segel")
# IPOPT is stopped once it has taken this multiple of our time.
PATIENCE = 10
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


def process(code: str, *arguments: Any, limit: float = 3600) -> Process:
    """Run `code` for at most `limit` seconds."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    start = time.perf_counter()
    job = subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", code, *map(str, arguments)],
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.alarm(int(limit) + 1),
    )
    assert job.stdout is not None
    printed, (_, status, used) = job.stdout.read(), os.wait4(job.pid, 0)
    cost = None if os.WIFSIGNALED(status) else float("nan" if status else printed)
    megabytes = used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Process(time.perf_counter() - start, megabytes, cost)


def solve(file: Any, overrides: dict[str, Any]) -> Process:
    """One problem file."""
    return process(_SOLVE, file, json.dumps(overrides))


def on_two_grids(names: Iterable[str] = NAMES) -> Iterable[Row]:
    """Each of the five PDEs on 64² cells, beside itself on 32². Cell fate takes half an hour."""
    for name in names:
        coarse, fine = (solve(f"pde-{name}", {"domain.shape": [n, n]}) for n in (32, 64))
        result = f"{ratio(fine.seconds / coarse.seconds)} as long"
        yield Row(f"pde-{name}, 64²", "itself on 32²", str(fine), str(coarse), result)


def beside_ipopt() -> Iterable[Row]:
    """A problem with a bounded input."""
    ours = process(_TRACKING.format("bn.solve(tracking(32, 32)).cost"))
    theirs = process(_TRACKING.format("tracking_cost(32, 32)"), limit=PATIENCE * ours.seconds)
    result = ratio(theirs.seconds / ours.seconds)
    if theirs.cost is None:
        result = f"over {result}"
    elif math.isnan(theirs.cost):
        result = f"it fails after {result} our time"
    work = "A bounded source tracks a pattern, 32² × 32"
    yield Row(work, "CasADi with IPOPT", str(ours), str(theirs), result)


def gallery() -> Iterable[Row]:
    """The gallery's studies with typed and auxiliary fields."""
    for name in GALLERY:
        file = ROOT / "bridge_theory" / "problems" / "gallery" / f"{name}.toml"
        yield Row(name, "", str(solve(file, {})), "", "")


def rows() -> Iterable[Row]:
    """The table's rows."""
    for part in (on_two_grids, beside_ipopt, gallery):
        yield from part()
