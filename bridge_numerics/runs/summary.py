"""A run in a few lines, as Jupyter shows it."""

from typing import TYPE_CHECKING

import numpy as np

from bridge_numerics.problem.summary import html_table

if TYPE_CHECKING:
    from bridge_numerics.runs.run import Run


def run_html(run: "Run") -> str:
    """Whether it converged, its numbers, and the shapes of its arrays."""
    numbers = {"cost": run.cost, "error_ratio": run.error_ratio}
    arrays = {name: getattr(run, name) for name in ("t", "state", "control", "costate")}
    rows = {"message": run.message}
    for name, value in {**numbers, **arrays, **run.details}.items():
        values = np.asarray(value)
        if values.ndim:
            rows[name] = f"array {values.shape}"
        else:
            rows[name] = f"{values:.7g}" if values.dtype.kind == "f" else str(values)
    rows |= {"status": str(run.status)} | {check.name: check.verdict for check in run.checks}
    return html_table(
        f"Run: {run.method}, {'converged' if run.converged else 'NOT converged'}", rows
    )
