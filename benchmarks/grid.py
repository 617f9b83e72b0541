"""The grid bridge beside CasADi with IPOPT, and at its largest sizes."""

import time
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np

from benchmarks.harness import CASES, Row, costs, fresh, gains, ratio, seconds, timed

SMALL = 32
CAHN_HILLIARD = {
    "model.controls": ["flux"],
    "model.reaction_energy": None,
    "model.transport_energy": "(1 - phi**2)**2 + eps/2*grad(phi)**2",
    "parameters.eps": 4e-3,
    "control.horizon": 0.005,
    "states.initial": "0.1*cos(2*pi*x)*cos(4*pi*y)",
    "states.target": "0.8*cos(2*pi*x)",
}
SWIFT_HOHENBERG = {
    "model.reaction_energy": "-phi**2/10 + phi**4/4 + (phi + laplacian(phi))**2/2",
    "domain.bounds": [[0, "8*pi"]] * 2,
    "control.horizon": 5.0,
    "states.initial": "0.4*cos(x)",
    "states.target": "0.4*cos(y)",
}


def ours(size: int, overrides: dict[str, Any], repeats: int) -> dict[str, Any]:
    """Times to read and solve allen-cahn-grid, changed by `overrides`."""
    start = time.perf_counter()

    import bridge_numerics.bridge.by_newton  # A solve would import it, and JAX, when it needs them.
    import bridge_numerics.solving

    imports = time.perf_counter() - start
    overrides = {"domain.shape": [size, size], "control.steps": size} | overrides

    @cache
    def pose() -> Any:
        return bridge_numerics.load_problem(CASES / "allen-cahn-grid.toml", overrides=overrides)

    def solve() -> float:
        run = bridge_numerics.solve(pose())
        return run.cost if run.converged else float("nan")

    return timed(solve, repeats)._asdict() | {"imports": imports}


def theirs(size: int, repeats: int = 1) -> dict[str, Any]:
    """The same midpoint rule, stencil and first path, with exact sparse Hessians."""
    start = time.perf_counter()
    import casadi

    imports = time.perf_counter() - start

    @cache
    def pose() -> Callable[[], float]:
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

        def solve() -> float:
            cost = float(ipopt(x0=guess)["f"])
            if not ipopt.stats()["success"]:
                raise RuntimeError(f"IPOPT ended with {ipopt.stats()['return_status']}")
            return cost

        return solve

    return timed(lambda: pose()(), repeats)._asdict() | {"imports": imports}


def rows() -> Iterable[Row]:
    """The table's rows."""
    we, they = fresh(ours, SMALL, {}, 7), fresh(theirs, SMALL)
    gap = abs(we["value"] / they["value"] - 1)
    whole = (they["cold"] + they["imports"]) / (we["cold"] + we["imports"])
    result = f"{gains(we, they)}; {ratio(whole)} with imports; the costs differ by {gap:.0e}"
    yield Row("allen-cahn-grid, 32² × 32", "CasADi with IPOPT", costs(we), costs(they), result)
    for work, size, overrides in [
        ("Cahn-Hilliard, a stripe forms", 64, CAHN_HILLIARD),
        ("Swift-Hohenberg", 64, SWIFT_HOHENBERG),
        ("allen-cahn-grid", 128, {}),
    ]:
        job = fresh(ours, size, overrides, 0)
        spent = f"{seconds(job['cold'])}, {job['megabytes']:.0f} MB"
        yield Row(f"{work}, {size}² × {size}", "", spent, "", f"cost {job['value']:.6g}")
