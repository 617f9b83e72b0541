"""Small problems as whole processes: `hbridge solve` beside a plain CasADi script."""

import json
import os
import subprocess
import sys
from collections.abc import Iterable
from functools import partial

from benchmarks.commands import HBRIDGE
from benchmarks.harness import CASES, ROOT, Row, ratio, seconds, timed

PROBLEMS = {
    "bent-path": [CASES / "bent-path.toml"],
    "chattering": [CASES / "faults" / "chattering.toml"],
    "singular-arc": [CASES / "faults" / "singular-arc.toml"],
    "rocket": [CASES / "faults" / "rocket.toml", "--set", "control.terminal_weight=inf"],
}


def rows() -> Iterable[Row]:
    """The table's rows. Each time is the median of seven processes."""
    script = ROOT / "benchmarks" / "plain_casadi.py"
    # An installed package has its bytecode, so the first process must be free to write it.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    for name, arguments in PROBLEMS.items():
        commands = ([*HBRIDGE, "solve", "--json", *arguments], [sys.executable, script, name])
        ours, theirs = (
            timed(partial(subprocess.check_output, x, env=environment), 7) for x in commands
        )
        yield Row(
            name,
            "a CasADi script",
            f"{seconds(ours.warm)}, cost {json.loads(ours.value)['cost']:.7g}",
            f"{seconds(theirs.warm)}, cost {float(theirs.value):.7g}",
            ratio(theirs.warm / ours.warm),
        )
