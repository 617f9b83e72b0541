"""APIC on Allen-Cahn's particles at ten times each size, and with 10,000 particles."""

from collections.abc import Iterable
from typing import Any

from benchmarks.harness import Row, costs, fresh, timed

TENFOLD: dict[str, dict[str, Any]] = {
    "paths": {"apic.paths": 320},
    "steps": {"control.steps": 100},
    "grid points": {"domain.shape": [101, 101]},
    "particles": {"particles.count": 256, "particles.width": 0.15},
}
CROWDS = (1024, 10_000)


def control(overrides: dict[str, Any]) -> dict[str, Any]:
    """One estimate of the control, with its bridge and guide."""
    import bridge_numerics as bn

    problem = bn.load_problem("allen-cahn", overrides=overrides)
    return timed(lambda: bn.apic_control(problem).value, 3)._asdict()


def crowd(count: int) -> dict[str, Any]:
    """A whole closed-loop run. Kernels narrow, and δ grows, so that the pattern stays as stiff."""
    import bridge_numerics as bn

    overrides = {
        "particles.count": count,
        "particles.width": 3.8 / count**0.5,
        "domain.shape": [128, 128],
        "control.terminal_weight": 50.0 * count,
        "control.noise": 1e-5,
        "apic.paths": 4,
    }
    problem = bn.load_problem("allen-cahn", overrides=overrides)
    cold, _, run = timed(lambda: bn.solve(problem, "apic"), 0)
    return {"cold": cold, "ratio": run.error_ratio if run.converged else float("nan")}


def rows() -> Iterable[Row]:
    """The table's rows."""
    usual = fresh(control, {})
    for name, overrides in TENFOLD.items():
        large = fresh(control, overrides)
        time, memory = (large[key] / usual[key] for key in ("warm", "megabytes"))
        result = f"time {time:.1f}×, memory {memory:.1f}×"
        yield Row(f"ten times the {name}", "allen-cahn", costs(large), costs(usual), result)
    few, many = (fresh(crowd, count) for count in CROWDS)
    time, memory = (many[key] / few[key] for key in ("cold", "megabytes"))
    yield Row(
        f"a whole run with {CROWDS[1]:,} particles, 128²",
        f"{CROWDS[0]:,} particles",
        *(f"{found['cold']:.0f} s, {found['megabytes']:.0f} MB" for found in (many, few)),
        f"time {time:.1f}×, memory {memory:.1f}×; error ratio {many['ratio']:.2g}",
    )
