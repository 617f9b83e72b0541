"""Published problems, with no guess: `python -m benchmarks.published [NAME ...]`.

Each is solved by `hbridge solve` and by the plain CasADi script, as whole processes. With no names
this also rewrites the table in docs/published.md.
"""

import json
import os
import re
import resource
import subprocess
import sys
from collections.abc import Iterable
from typing import NamedTuple

from benchmarks.commands import HBRIDGE
from benchmarks.harness import ROOT, seconds

PROBLEMS = ROOT / "benchmarks" / "problems"
PAGE = ROOT / "docs" / "published.md"
TIME_LIMIT = 60


class Published(NamedTuple):
    """The least `cost` that `source` gives, which a solver must meet `within` this fraction.

    A cost that was not found in a source is None, and the script's then stands in for it.
    """

    cost: float | None
    source: str
    within: float = 1e-4


PUBLISHED = {
    # The height includes the planet's radius of 1, so the usual fraction would be too lax.
    "goddard-rocket": Published(-1.01283, "COPS", within=1e-5),
    "robot-arm": Published(9.14138, "COPS"),
    "hanging-chain": Published(5.06891, "COPS"),
    "catalyst-mixing": Published(-0.0480556, "COPS"),
    "hang-glider": Published(-1248.03103, "Betts"),
    "particle-steering": Published(0.554570879, "Betts"),
    "linear-tangent": Published(0.554570879, "Betts"),
    "brachistochrone": Published(0.312480130, "Betts"),
    "alp-rider": Published(2030.85609, "Betts"),
    "rayleigh": Published(44.8044433, "Betts"),
    "van-der-pol-state-limit": Published(2.95369916, "Betts"),
    "free-flying-robot": Published(7.910154646, "SOS"),
    "tumour": Published(7571.6831, "SOS"),
    # SOS has −0.59588, and the source accepts either to this fraction.
    "shuttle-reentry": Published(-0.59628, "GPOPS-II", within=1e-3),
    "hypersensitive": Published(3.36206, "GPOPS-II"),
    "van-der-pol-bounded": Published(2.86725954, "PROPT"),
    "batch-reactor": Published(-0.61079938, "PROPT"),
    "parallel-reactions": Published(-0.57354079, "PROPT"),
    "zermelo": Published(3.68200847, "PROPT"),
    # PROPT's 50 points do not resolve the switches: the closed form is 0.268394.
    "fuller": Published(0.26833606, "PROPT", within=3e-4),
    "two-minima": Published(-8.2326217, "PROPT"),
    "jacobson-lele": Published(None, "not confirmed"),
    "bryson-denham": Published(4.0, "closed form"),
    "bang-bang": Published(30.0, "closed form"),
    "moon-lander": Published(1.420377, "PSOPT"),
    "isoperimetric": Published(-0.3755058, "PSOPT"),
    "orbit-raising": Published(-1.5252777, "YAPSS"),
}


class Outcome(NamedTuple):
    """A process's cost, its `failure` if it reported one, and its CPU time."""

    cost: float | None
    failure: str
    cpu: float

    def meets(self, cost: float | None, within: float) -> bool:
        """Whether it is a success that agrees with `cost`."""
        if self.failure or self.cost is None or cost is None:
            return False
        return abs(self.cost - cost) <= within * abs(cost)

    def __str__(self) -> str:
        cost = "" if self.cost is None else f"{self.cost:.8g}"
        return ", ".join(filter(None, [cost, self.failure, seconds(self.cpu)]))


class Row(NamedTuple):
    """One problem's line. It `agrees` if our cost is within the `allowed` difference."""

    work: str
    published: str
    allowed: str
    ours: str
    theirs: str
    difference: str
    agrees: bool

    def line(self) -> str:
        """It as Markdown."""
        return "| " + " | ".join([*self[:-1], "yes" if self.agrees else "**no**"]) + " |"


def rows(names: Iterable[str] = PUBLISHED) -> Iterable[Row]:
    """The table's rows."""
    for name in names:
        cost, source, within = PUBLISHED[name]
        ours, theirs = _ours(name), _theirs(name)
        reference = theirs.cost if cost is None else cost
        stated = source if cost is None else f"{cost:.10g} ({source})"
        result = "no cost"
        if ours.cost is not None and reference is not None:
            result = f"{(ours.cost - reference) / abs(reference):+.0e}"
        if not theirs.meets(reference, within):
            result += "; the script misses"
        agrees = ours.meets(reference, within)
        yield Row(name, stated, f"within {within:.0e}", str(ours), str(theirs), result, agrees)


def _ours(name: str) -> Outcome:
    options = ["--json", "--time-limit", str(TIME_LIMIT)]
    output, succeeded, cpu = _run([*HBRIDGE, "solve", str(PROBLEMS / f"{name}.toml"), *options])
    report = json.loads(output or "{}")
    failure = "" if succeeded else f"`{report.get('status', 'error')}`"
    return Outcome(report.get("cost"), failure, cpu)


def _theirs(name: str) -> Outcome:
    output, succeeded, cpu = _run([sys.executable, "-m", "benchmarks.plain_published", name])
    return Outcome(float(output), "", cpu) if succeeded else Outcome(None, "fails", cpu)


def _run(command: list[str]) -> tuple[str, bool, float]:
    """The output, whether it exited with 0, and the CPU time."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "OPENBLAS_NUM_THREADS": "1"}
    before = _cpu_time()
    try:
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            cwd=ROOT,
            env=environment,
            timeout=2 * TIME_LIMIT,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return "", False, _cpu_time() - before
    return done.stdout, done.returncode == 0, _cpu_time() - before


def _cpu_time() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main(names: list[str]) -> None:
    """Print the table, and put it in the page if it is whole."""
    if unknown := set(names) - set(PUBLISHED):
        sys.exit(f"unknown problem {min(unknown)!r}. Choose from {', '.join(PUBLISHED)}.")
    lines = [
        "| Problem | Published | Allowed | `hbridge solve` | The script | Difference | Agrees |"
    ]
    lines.append("|---" * len(Row._fields) + "|")
    print(*lines, sep="\n")
    missed = []
    for row in rows(names or PUBLISHED):
        lines.append(row.line())
        print(lines[-1], flush=True)
        if not row.agrees:
            missed.append(f"`{row.work}`")
    count = len(names or PUBLISHED)
    agreeing = count - len(missed)
    summary = f"`hbridge solve` agrees with the published cost on {agreeing} of the {count}."
    if missed:
        summary += f" It differs on {', '.join(missed)}."
    print(f"\n{summary}")
    if not names:
        section = "\n".join(["## Results", "", summary, "", *lines, "", ""])
        page = re.sub(r"(?ms)^## Results$.*?(?=^## )", lambda _: section, PAGE.read_text("utf-8"))
        PAGE.write_text(page, "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
