"""The grid bridge beside CasADi with IPOPT, and at its largest sizes.

    python benchmarks/grid.py

Every job runs in a fresh process with no compilation cache. Python's own bytecode is compiled
beforehand, as pip would leave it.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

CASE = Path(__file__).parents[1] / "tests" / "cases" / "allen-cahn-grid.toml"
SMALL = 32
# Costs must agree this closely for the comparison to count.
AGREEMENT = 1e-8
CAHN_HILLIARD = {
    "model.controls": ["flux"],
    "model.reaction_energy": None,
    "model.transport_energy": "(1 - phi**2)**2 + eps/2*grad(phi)**2",
    "parameters.eps": 4e-3,
    "control.horizon": 0.005,
    "states.initial": "0.1*cos(2*pi*x)*cos(4*pi*y)",
    "states.target": "0.8*cos(2*pi*x)",
}
# Sharp interfaces must move and reconnect, past many saddles.
RECONNECTION = CAHN_HILLIARD | {
    "parameters.eps": 2e-3,
    "control.horizon": 0.01,
    "states.initial": "tanh(3*sin(2*pi*x)*sin(2*pi*y))",
    "states.target": "tanh(3*cos(2*pi*x))",
}
SWIFT_HOHENBERG = {
    "model.reaction_energy": "-phi**2/10 + phi**4/4 + (phi + laplacian(phi))**2/2",
    "domain.bounds": [[0, "8*pi"]] * 2,
    "control.horizon": 5.0,
    "states.initial": "0.4*cos(x)",
    "states.target": "0.4*cos(y)",
}

Solver = Callable[[], float]


def ours(size: int, overrides: dict[str, Any]) -> Callable[[], Solver]:
    """Import, and return a function that poses the problem."""
    import bridge_numerics.grid
    import bridge_numerics.solving

    def pose() -> Solver:
        sizes = {"domain.shape": [size, size], "control.steps": size}
        problem = bridge_numerics.load_problem(CASE, overrides=sizes | overrides)

        def solve() -> float:
            run = bridge_numerics.solve(problem)
            return run.cost if run.converged else float("nan")

        return solve

    warnings.simplefilter("ignore", bridge_numerics.SolveWarning)
    return pose


def theirs(size: int) -> Callable[[], Solver]:
    """The same midpoint rule, stencil and first path, with exact sparse Hessians."""
    import casadi
    import numpy as np

    def pose() -> Solver:
        x, y = np.meshgrid(*[(np.arange(size) + 0.5) / size] * 2, indexing="ij")
        first = np.tanh(3 * np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y)).ravel()
        last = np.tanh(8 * (0.3 - np.hypot(x - 0.5, y - 0.5))).ravel()
        one, dt = np.eye(size), 0.5 / size
        line = size**2 * (np.roll(one, 1, 0) + np.roll(one, -1, 0) - 2 * one)
        laplacian = casadi.sparsify(casadi.DM(np.kron(line, one) + np.kron(one, line)))
        inner = casadi.MX.sym("phi", size**2, size - 1)
        path = casadi.horzcat(first, inner, last)
        middle = (path[:, 1:] + path[:, :-1]) / 2
        drift = 4 * middle * (1 - middle**2) + 1e-3 * laplacian @ middle
        cost = dt / size**2 / 2 * casadi.sumsqr((path[:, 1:] - path[:, :-1]) / dt - drift)
        quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
        ipopt = casadi.nlpsol("bridge", "ipopt", {"x": casadi.vec(inner), "f": cost}, quiet)
        guess = np.linspace(first, last, size + 1)[1:-1].ravel()
        return lambda: float(ipopt(x0=guess)["f"])

    return pose


# For each job: what loads it, and how many warm solves follow the first.
JOBS: dict[str, tuple[Callable[[], Callable[[], Solver]], int]] = {
    "ours": (partial(ours, SMALL, {}), 7),
    "theirs": (partial(theirs, SMALL), 1),
    "Cahn-Hilliard": (partial(ours, 64, CAHN_HILLIARD), 0),
    "reconnection": (partial(ours, 64, RECONNECTION), 0),
    "Swift-Hohenberg": (partial(ours, 64, SWIFT_HOHENBERG), 0),
    "large": (partial(ours, 128, {}), 0),
}


def timed(name: str) -> dict[str, float]:
    """Run one job in this process."""
    load, repeats = JOBS[name]
    start = time.perf_counter()
    pose = load()
    loaded = time.perf_counter()
    solve = pose()
    cost, warm = solve(), []
    solved, cpu = time.perf_counter(), time.process_time()
    for _ in range(repeats):
        before = time.perf_counter()
        solve()
        warm.append(time.perf_counter() - before)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "cost": cost,
        "whole": solved - start,
        "first": solved - loaded,
        "warm": sorted(warm)[len(warm) // 2] if warm else float("nan"),
        "cpu": cpu,
        "megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10),
    }


def measured(names: list[str]) -> dict[str, dict[str, float]]:
    """Run each job in a process of its own."""
    ignored = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    with tempfile.TemporaryDirectory() as bytecode:
        environment = {key: value for key, value in os.environ.items() if key not in ignored}
        environment["PYTHONPYCACHEPREFIX"] = bytecode

        def child(name: str) -> str:
            command = [sys.executable, __file__, name]
            return subprocess.check_output(command, env=environment, text=True)

        child("bytecode")
        return {name: json.loads(child(name)) for name in names}


def rows() -> list[dict[str, Any]]:
    """The table's rows."""
    found = measured(list(JOBS))
    we, they = found["ours"], found["theirs"]
    gap = abs(we["cost"] / they["cost"] - 1)
    table = [
        {
            "work": f"allen-cahn-grid at 32² × 32, {label}",
            "beside": "CasADi with IPOPT",
            "target": f"{target}×",
            "ours": f"{we[key]:.3g} s, {we['megabytes']:.0f} MB",
            "theirs": f"{they[key]:.3g} s, {they['megabytes']:.0f} MB",
            "result": f"{they[key] / we[key]:.1f}×; the costs differ by {gap:.0e}",
            "met": bool(they[key] >= target * we[key] and gap < AGREEMENT),
        }
        for key, label, target in [
            ("whole", "cold, with imports", 10),
            ("first", "cold, after imports", 10),
            ("warm", "warm", 100),
        ]
    ]
    for name, work, key, limit, unit in [
        ("Cahn-Hilliard", "Cahn-Hilliard at 64² × 64, a stripe forms", "cpu", 60, "s of CPU"),
        ("reconnection", "Cahn-Hilliard at 64² × 64, domains reconnect", "cpu", 60, "s of CPU"),
        ("Swift-Hohenberg", "Swift-Hohenberg at 64² × 64", "cpu", 60, "s of CPU"),
        ("large", "allen-cahn-grid at 128² × 128", "megabytes", 2048, "MB"),
    ]:
        job = found[name]
        table.append(
            {
                "work": f"{work}, cold",
                "beside": "",
                "target": f"under {limit} {unit}",
                "ours": f"{job['whole']:.3g} s, {job['megabytes']:.0f} MB",
                "theirs": "",
                "result": f"{job[key]:.0f} {unit}; cost {job['cost']:.6g}",
                "met": bool(job[key] < limit and job["cost"] > 0),
            }
        )
    return table


if __name__ == "__main__":
    if sys.argv[1:] == ["bytecode"]:
        ours(4, {})()(), theirs(4)()()
    elif sys.argv[1:]:
        print(json.dumps(timed(sys.argv[1])))
    else:
        for row in rows():
            print(" | ".join(map(str, row.values())))
