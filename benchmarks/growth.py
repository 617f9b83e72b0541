"""APIC on Allen-Cahn's particles at ten times each size, and with 10,000 particles."""

from collections.abc import Iterable
from typing import Any

from benchmarks.harness import Row, costs, fresh, timed

# For each size: its setting, and the growth in time that the work itself needs.
TENFOLD: dict[str, tuple[dict[str, Any], int]] = {
    "paths": ({"apic.paths": 320}, 10),
    "steps": ({"control.steps": 100}, 10),
    "grid points": ({"domain.shape": [101, 101]}, 10),
    "particles": ({"particles.count": 256}, 10),
}
CROWD = {
    "particles.count": 10_000,
    "particles.width": 0.025,
    "domain.shape": [192, 192],
    "control.terminal_weight": 1e7,
    "control.noise": 1e-5,
    "apic.paths": 4,
}


def control(overrides: dict[str, Any]) -> dict[str, Any]:
    """One estimate of the control, with its bridge and guide."""
    import bridge_numerics as bn

    problem = bn.load_problem("allen-cahn", overrides=overrides)
    return timed(lambda: bn.apic_control(problem).value, 3)._asdict()


def crowd() -> dict[str, Any]:
    """A whole closed-loop run."""
    import bridge_numerics as bn

    found = timed(lambda: bn.solve(bn.load_problem("allen-cahn", overrides=CROWD), "apic"), 0)
    return {
        "cold": found.cold,
        "ratio": found.value.error_ratio,
        "converged": found.value.converged,
    }


def rows() -> Iterable[Row]:
    """The table's rows."""
    usual = fresh(control, {})
    for name, (overrides, needed) in TENFOLD.items():
        large = fresh(control, overrides)
        time, memory = (large[key] / usual[key] for key in ("warm", "megabytes"))
        result = f"time {time:.1f}×, memory {memory:.1f}×"
        met = max(time, memory) <= 1.2 * needed
        yield Row(
            f"ten times the {name}",
            "allen-cahn",
            f"about {needed}×",
            costs(large),
            costs(usual),
            result,
            met,
        )
    found = fresh(crowd)
    ours = f"{found['cold']:.0f} s, {found['megabytes']:.0f} MB"
    result = f"error ratio {found['ratio']:.1g}"
    yield Row("APIC with 10,000 particles, 192²", "", "runs", ours, "", result, found["converged"])
