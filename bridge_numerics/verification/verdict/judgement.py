"""The verdict on one trajectory."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.checks import Check

PASS, INCONCLUSIVE, FAIL = VERDICTS = ("pass", "inconclusive", "fail")


class Paths(NamedTuple):
    """The states that were judged, at `t`, and the optimum on its own `nodes` and at `t`.

    A field lies at `points`, unless it lies at the problem's cell centres.
    """

    t: np.ndarray
    state: np.ndarray
    nearest: np.ndarray
    nodes: np.ndarray
    optimum: np.ndarray
    span: float
    points: tuple[np.ndarray, ...] = ()


@dataclass(frozen=True, eq=False)
class Judgement:
    """The verdict on one trajectory. Distances and errors are shares of the optimum's span.

    `diagnosis` maps the known mistake that fits to its evidence. It holds several only if the data
    cannot tell them apart. `uncertainty` is what the reference and the rounding leave unknown.
    If the reference is a formula, `closed_form` names the method that derived it.
    """

    name: str
    verdict: str
    reason: str
    checks: tuple[Check, ...]
    not_applicable: Mapping[str, str]
    diagnosis: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    distance: float = np.nan
    uncertainty: float = np.nan
    optimal_cost: float = np.nan
    cheaper_cost: float | None = None
    unused: tuple[str, ...] = ()
    closed_form: str | None = None
    paths: Paths | None = field(default=None, repr=False)

    def as_dict(self) -> dict[str, Any]:
        """Everything but the arrays."""
        return {
            "file": self.name,
            "verdict": self.verdict,
            "reason": self.reason,
            "checks": [check.as_dict() for check in self.checks],
            "not_applicable": [{"name": k, "reason": v} for k, v in self.not_applicable.items()],
            "diagnosis": [{"mistake": k, "evidence": v} for k, v in self.diagnosis.items()],
            "notes": list(self.notes),
            "unused": list(self.unused),
            "closed_form": self.closed_form,
            "distance": self.distance,
            "uncertainty": self.uncertainty,
            "optimal_cost": self.optimal_cost,
            "cheaper_cost": self.cheaper_cost,
        }

    def __str__(self) -> str:
        lines = [f"{self.name}: {self.verdict.upper()}", f"  {self.reason}"]
        for index, (name, evidence) in enumerate(self.diagnosis.items()):
            lines.append(f"  {'Or' if index else 'Diagnosis:'} {name}: {evidence}.")
        if self.closed_form:
            lines.append(f"  The optimum is known in closed form, by {self.closed_form}.")
        lines += [f"  {note}" for note in self.notes]
        if self.unused:
            more = f" and {len(self.unused) - 20} more" * (len(self.unused) > 20)
            lines.append(f"  Not used: {', '.join(self.unused[:20])}{more}.")
        lines += ["", f"  {'check':<18}{'value':>9}{'tolerance':>11}"]
        for check in self.checks:
            outcome = "ok" if check.passed else "FAILED"
            lines.append(
                f"  {check.name:<18}{check.value:>9.2g}{check.tolerance:>11.2g}  {outcome}"
            )
        lines += [f"  {name:<18}{'n/a':>9}  {why}" for name, why in self.not_applicable.items()]
        return "\n".join(lines)
