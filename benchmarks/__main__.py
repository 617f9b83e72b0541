"""Print the tables of docs/performance.md: `python -m benchmarks [PART ...]`."""

import os
import platform
import sys
from importlib import import_module, metadata

from benchmarks.harness import Row

PARTS = (
    "small",
    "grid",
    "adjoint",
    "pdes",
    "landscapes",
    "kernels",
    "sampling",
    "commands",
    "verifying",
    "growth",
)

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"unknown part {min(unknown)!r}. Choose from {', '.join(PARTS)}.")
versions = (f"{name} {metadata.version(name)}" for name in ("jax", "diffrax", "scipy", "casadi"))
print(
    f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}",
    *versions,
    sep=", ",
)
print(
    "\n| " + " | ".join(map(str.capitalize, Row._fields)) + " |\n" + "|---" * len(Row._fields) + "|"
)
for part in sys.argv[1:] or PARTS:
    for row in import_module(f"benchmarks.{part}").rows():
        print(row.line(), flush=True)
