"""Write programs with the command, and run them in Python and in Octave."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from bridge_numerics.cli import main
from tests.support import CASES


def problem_file(name):
    own = Path(__file__).parent / "cases" / f"{name}.toml"
    return own if own.exists() else CASES / f"{name}.toml"


def write(problem, target, folder, *settings):
    file = folder / ("program.m" if target == "matlab" else "program.py")
    sets = [f"--set={setting}" for setting in settings]
    assert main(["derive", str(problem), "--code", target, "--out", str(file), *sets]) == 0
    return file


def load(file):
    return SimpleNamespace(**runpy.run_path(str(file)))


def octave(folder, *arguments):
    if shutil.which("octave-cli") is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Octave is missing")
    command = ["octave-cli", "--norc", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def run(file):
    """Run it as a user would, and return the process and the file that it should have saved."""
    if file.suffix == ".m":
        return octave(file.parent, file.name), file.with_suffix(".mat")
    command = [sys.executable, "-I", file.name]
    done = subprocess.run(command, cwd=file.parent, capture_output=True, text=True)
    return done, file.with_suffix(".npz")


def evaluate(file, t, x, p, u):
    """Every function of the program at one point."""
    calls = {
        "state_rate": "t, x, u",
        "costate_rate": "t, x, p, u",
        "control": "t, x, p",
        "gradient": "t, x, p, u",
        "optimal_rates": "t, x, p",
        "running_cost": "t, x, u",
        "terminal_cost": "x",
        "final_condition": "x, p",
    }
    given = {"t": t, "x": np.array(x, float), "p": np.array(p, float), "u": np.array(u, float)}
    if file.suffix == ".py":
        program = vars(load(file))
        found = {
            name: program[name](*(given[each] for each in arguments.split(", ")))
            for name, arguments in calls.items()
        }
        return found | {"optimal_rates": found["optimal_rates"][0]}
    savemat(file.parent / "given.mat", given)
    lines = [f"found.{name} = model.{name}({arguments});" for name, arguments in calls.items()]
    script = (
        f"load given.mat; model = program(); {' '.join(lines)} save -v7 found.mat -struct found"
    )
    done = octave(file.parent, "--eval", script)
    assert done.returncode == 0, done.stderr
    found = loadmat(file.parent / "found.mat")
    return {name: found[name].squeeze() for name in calls}
