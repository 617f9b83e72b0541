"""Run a job in a fresh process with no compilation cache, and describe the result as a row."""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "cases"


class Row(NamedTuple):
    """One line of the table."""

    work: str
    beside: str
    ours: str
    theirs: str
    result: str

    def line(self) -> str:
        """It as Markdown."""
        return "| " + " | ".join(self) + " |"


class Timing(NamedTuple):
    """Seconds for a first call and for a typical later one, and what the last call returned."""

    cold: float
    warm: float
    value: Any


def timed(work: Callable[[], Any], repeats: int = 5) -> Timing:
    """Call `work` once cold and `repeats` times warm."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        value = work()
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], statistics.median(seconds[1:] or [float("nan")]), value)


def fresh(job: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """What `job` returns in a process of its own, with that process's peak `megabytes`."""
    request = json.dumps([job.__module__, job.__name__, arguments])
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", "benchmarks.harness", request]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=environment, text=True))


def seconds(value: float) -> str:
    """A time, in its natural unit."""
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-3 else (1e6, "µs")
    return f"{float(f'{value * scale:.3g}'):g} {unit}"


def costs(found: dict[str, Any]) -> str:
    """A job's cold and warm times and its memory."""
    return f"{seconds(found['cold'])}, {seconds(found['warm'])}, {found['megabytes']:.0f} MB"


def gains(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    """Their times over ours."""
    return ", ".join(f"{ratio(theirs[key] / ours[key])} {key}" for key in ("cold", "warm"))


def ratio(value: float) -> str:
    """A ratio of times, to the two digits that a shared machine can give."""
    return f"{float(f'{value:.2g}'):g}×"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    module, name, given = json.loads(sys.argv[1])
    result = getattr(import_module(module), name)(*given)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps(result | {"megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10)}))
