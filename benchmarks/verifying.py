"""`hbridge verify` as a whole process, on right and wrong paths from solvers that are not ours."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from benchmarks.commands import HBRIDGE
from benchmarks.harness import CASES, Row, seconds

CELLS, MODES, STEPS, WEIGHT = 256, 32, 100, 0.2
SEMILINEAR = f"""
[model]
kind = "field"
fields = ["c"]
reaction = ["0.01*laplacian(c) + c - c**3 + f"]

[inputs.f]
weight = {WEIGHT}

[domain]
coordinates = ["x", "y"]
bounds = [[0, 1], [0, 1]]
shape = [{CELLS}, {CELLS}]
boundary = "periodic"

[control]
horizon = 1.0
terminal_cost = 0
running_cost = "(c - 2*sin(pi*t/2)*(cos(2*pi*x)*sin(2*pi*y) + 0.3))**2/2"

[states]
initial = "0.5*sin(2*pi*x)"
"""


def landscape(folder: Path, right: bool) -> list[Path]:
    """The problem and SciPy's path. The wrong one lacks a term of the costate equation."""
    from scipy.integrate import solve_bvp

    def rates(_: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        x, y, p, q = z
        cross = 2 * x * q if right else 0
        return [-2 * x * y - p, -(x**2) - q, 2 * y * p + cross, 2 * x * p]

    t = np.linspace(0, 1, STEPS + 1)
    start = np.array([1 + 0 * t, t, 0 * t, 0 * t])
    found = solve_bvp(rates, lambda a, b: [a[0] - 1, a[1], b[0] - 1, b[1] - 1], t, start)
    np.savez(folder / "path.npz", t=t, state=found.sol(t)[:2].T)
    return [CASES / "bent-path.toml", folder / "path.npz"]


def semilinear(folder: Path, right: bool) -> list[Path]:
    """The problem and a spectral solver's answer. The wrong adjoint lacks the reaction's slope."""
    t, k = np.linspace(0, 1, STEPS + 1), np.fft.fftfreq(MODES, 1 / MODES)
    x, y = np.meshgrid(*[2 * np.pi * np.arange(MODES) / MODES] * 2, indexing="ij")
    wanted = np.multiply.outer(2 * np.sin(np.pi * t / 2), np.cos(x) * np.sin(y) + 0.3)
    decay = np.exp(-0.01 * t[1] * 4 * np.pi**2 * np.add.outer(k**2, k**2))

    def march(first: np.ndarray, rate: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
        """Heun's method, with the diffusion as an integrating factor."""
        found = [first]
        for step in range(STEPS):
            push = t[1] * rate(step, found[-1])
            half, whole = np.fft.ifft2(decay * np.fft.fft2(found[-1] + [push / 2, push])).real
            found.append(half + t[1] / 2 * rate(step + 1, whole))
        return np.array(found)

    def sweep(control: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state = march(np.sin(x) / 2, lambda step, c: c - c * c * c + control[step])
        slopes = 1 - 3 * state[::-1] ** 2 if right else 0 * state
        misses = (state - wanted)[::-1]
        return state, march(0 * x, lambda step, p: misses[step] + slopes[step] * p)[::-1]

    control, change = 0 * wanted, np.inf
    while np.abs(change).max() > 1e-5:
        state, costate = sweep(control)
        change = -costate / WEIGHT - control
        control = control + change / 4
    centres = (np.arange(CELLS) + 0.5) / CELLS
    spread = (np.exp(2j * np.pi * np.outer(centres, k)) @ np.fft.fft(np.eye(MODES))).real / MODES
    c, f, p = (spread @ each @ spread.T for each in (state, control, costate))
    np.savez(folder / "path.npz", t=t, x=centres, y=centres, c=c, f=f, Lambda=p)
    (folder / "problem.toml").write_text(SEMILINEAR)
    return [folder / "problem.toml", folder / "path.npz"]


def verified(files: list[Path], cache: Path) -> tuple[float, float, str]:
    """Seconds, peak megabytes and the verdict, with the compilation cache kept in `cache`."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    command, start = [*HBRIDGE, "verify", *map(str, files), "--json"], time.perf_counter()
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as job:
        assert job.stdout is not None
        printed = job.stdout.read()
        peak = os.wait4(job.pid, 0)[2].ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return time.perf_counter() - start, megabytes, json.loads(printed).get("verdict", "error")


def rows() -> Iterable[Row]:
    """The table's rows."""
    cases = [("a landscape", landscape), (f"{CELLS}² cells, {STEPS + 1} times", semilinear)]
    for name, write in cases:
        for expected in ("pass", "fail"):
            with tempfile.TemporaryDirectory() as folder:
                files, cache = write(Path(folder), expected == "pass"), Path(folder) / "cache"
                (cold, megabytes, verdict), (warm, *_) = (verified(files, cache) for _ in range(2))
            work = f"`hbridge verify`, {name}, to {expected}"
            ours = f"{seconds(cold)}, {seconds(warm)}, {megabytes:.0f} MB"
            yield Row(work, "", ours, "", verdict)
