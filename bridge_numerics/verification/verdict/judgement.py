"""The verdict on one trajectory, and the one rule by which evidence decides it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.checks import Check
from bridge_numerics.verification.evidence.findings import Evidence, auxiliary_check
from bridge_numerics.verification.reference.gauge import Gauge
from bridge_numerics.verification.reference.reference import RESIDUALS, SOLVING, Nearest

PASS, INCONCLUSIVE, FAIL = VERDICTS = ("pass", "inconclusive", "fail")
FORWARD, ENSEMBLE, NO_METHOD = "forward", "ensemble", "none"
_METHODS = {
    RESIDUALS: "Judged by the residuals of the optimality conditions, without solving the problem.",
    SOLVING: "Judged by solving the problem again.",
    FORWARD: "Only the dynamics were judged, and not whether the path is optimal.",
    ENSEMBLE: "Judged as an ensemble, by the laws of the optimally controlled process.",
}
_EXPLAINING = "These only explain a failure. Their tolerances are raised so that a pass meets them."


class Paths(NamedTuple):
    """The states that were judged, at `t`, and the optimum on its own `nodes` and at `t`.

    A field lies at `points`, unless it lies at the problem's cell centres.
    """

    t: np.ndarray
    state: np.ndarray
    nearest: np.ndarray
    nodes: np.ndarray
    optimum: np.ndarray
    gauge: Gauge
    points: tuple[np.ndarray, ...] = ()


@dataclass(frozen=True, eq=False)
class Judgement:
    """The verdict on one trajectory. Distances are fractions of each variable's unit.

    `diagnosis` maps the known mistake that fits to its evidence. It holds several only if the data
    cannot tell them apart. `uncertainty` is what the reference and the rounding leave unknown.
    If the reference is a formula, `closed_form` names the method that derived it. `method` says
    how the verdict was reached. An ensemble that is too small has `paths_needed`, in all. The
    checks that are named in `explaining` play no part in the verdict.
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
    method: str = NO_METHOD
    paths_needed: int | None = None
    explaining: tuple[str, ...] = ()
    paths: Paths | None = field(default=None, repr=False)

    def as_dict(self) -> dict[str, Any]:
        """Everything but the arrays."""
        return {
            "file": self.name,
            "verdict": self.verdict,
            "reason": self.reason,
            "method": self.method,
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
            "paths_needed": self.paths_needed,
        }

    def __str__(self) -> str:
        lines = [f"{self.name}: {self.verdict.upper()}", f"  {self.reason}"]
        for index, (name, evidence) in enumerate(self.diagnosis.items()):
            lines.append(f"  {'Or' if index else 'Diagnosis:'} {name}: {evidence}.")
        if self.method in _METHODS:
            lines.append(f"  {_METHODS[self.method]}")
        if self.closed_form:
            lines.append(f"  The optimum is known in closed form, by {self.closed_form}.")
        lines += [f"  {note}" for note in self.notes]
        if self.unused:
            more = f" and {len(self.unused) - 20} more" if len(self.unused) > 20 else ""
            lines.append(f"  Not used: {', '.join(self.unused[:20])}{more}.")
        return "\n".join(lines + self._table())

    def _table(self) -> list[str]:
        names = [*(check.name for check in self.checks), *self.not_applicable]
        if not names:
            return []
        width = 2 + max(map(len, names))

        def row(check: Check) -> str:
            outcome = "ok" if check.passed else "FAILED"
            return f"  {check.name:<{width}}{check.value:>9.2g}{check.tolerance:>11.2g}  {outcome}"

        lines = ["", f"  {'check':<{width}}{'value':>9}{'tolerance':>11}"]
        lines += [row(check) for check in self.checks if check.name not in self.explaining]
        lines += [f"  {k:<{width}}{'n/a':>9}  {why}" for k, why in self.not_applicable.items()]
        if self.explaining:
            lines += ["", f"  {_EXPLAINING}"]
            lines += [row(check) for check in self.checks if check.name in self.explaining]
        return lines


def verdict_of(evidence: Evidence) -> tuple[str, str]:
    """The verdict and its reason. Only what is shown to be right passes, or to be wrong fails."""
    if evidence.faults and not evidence.misgivings:
        return FAIL, " ".join([*evidence.support, *evidence.faults])
    objections = [*evidence.faults, *evidence.misgivings, *evidence.doubts]
    verdict = PASS if evidence.support and not objections else INCONCLUSIVE
    return verdict, " ".join([*evidence.support, *objections])


def judgement_of(source: Any, evidence: Evidence, method: str) -> Judgement:
    """The judgement on a `source` as it was read, which has a name, notes and unused arrays."""
    return Judgement(
        source.name,
        *verdict_of(evidence),
        tuple(evidence.checks.values()),
        evidence.skipped,
        notes=(*source.notes, *evidence.notes),
        unused=tuple(x for x in source.unused if auxiliary_check(x) not in evidence.checks),
        method=method,
    )


def with_reference(judgement: Judgement, nearest: Nearest, uncertainty: float) -> Judgement:
    """`judgement`, with what is known of the optimum that it rests on."""
    reference = nearest.reference
    assert reference is not None
    subject, t = reference.subject, reference.subject.trajectory.t
    points = subject.trajectory.points if subject.resampled else ()
    seen = (reference.at(t), reference.best.t, reference.seen)
    return replace(
        judgement,
        distance=reference.distance,
        uncertainty=uncertainty,
        optimal_cost=reference.best.cost,
        cheaper_cost=nearest.cheaper,
        closed_form=reference.closed_form or None,
        paths=Paths(t, subject.state, *seen, reference.gauge, points),
    )
