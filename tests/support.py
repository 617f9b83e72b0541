"""What the tests of several stages share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import bridge_numerics as bn

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "cases"


def case(name, **control):
    overrides = {f"control.{key}": value for key, value in control.items()}
    return bn.load_problem(CASES / f"{name}.toml", overrides=overrides)


def landscape(initial, target, parameters=None, apic=None, **keys):
    """A problem in x, or in x and y. `keys` go to [model] or to [control]."""
    model = {key: keys.pop(key) for key in ("potential", "drift") if key in keys}
    tables = {
        "model": {"kind": "landscape", "coordinates": ["x", "y"][: len(initial)], **model},
        "parameters": parameters or {},
        "control": {"horizon": 1.0, **keys},
        "states": {"initial": initial} | ({} if target is None else {"target": target}),
        "apic": apic or {},
    }
    return bn.load_problem(tables)


def fitted_order(sizes, errors):
    """The p of error ∝ size^(−p)."""
    return -np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]


def python(code, **environment):
    """What `code` prints in a new interpreter."""
    done = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        cwd=ROOT,
        env=os.environ | environment,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
