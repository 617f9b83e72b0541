"""What the studies share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import bridge_numerics as bn
from bridge_theory.reading.document import BUILT_IN_FOLDER


class Comparison(NamedTuple):
    """A computed `value`, its `reference`, and the difference that their errors allow."""

    quantity: str
    value: float
    reference: float
    allowed: float

    @property
    def agrees(self) -> bool:
        """Whether they differ by no more than is allowed."""
        return bool(abs(self.value - self.reference) <= self.allowed)


def file_of(name: str) -> Path:
    """The problem file that `hbridge init --from NAME` copies."""
    return BUILT_IN_FOLDER / "gallery" / f"{name}.toml"


def solved(name: str, overrides: Mapping[str, Any] | None = None) -> bn.Run:
    """The converged bridge of a study."""
    run = bn.solve(bn.load_problem(file_of(name), overrides=overrides))
    if not run.converged:
        raise bn.SolveError(run.message)
    return run


def stated_error(run: bn.Run, *estimates: str) -> float:
    """Twice the sum of the run's own estimates of the error in its cost."""
    return 2 * sum(abs(float(run.details[name])) for name in estimates)
