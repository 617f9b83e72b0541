"""What `verify` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.checks import Check
from bridge_numerics.problem import Problem
from bridge_numerics.verification.verdict.judgement import PASS, VERDICTS, Judgement


class Order(NamedTuple):
    """The observed order, in the `resolution` "time step" or "cell size", or the reason for none.

    It is measured `against` "the optimum", or else "each other". `sizes` and `errors` run from the
    coarsest run to the finest, and `pairwise` holds the order between neighbours.
    """

    order: float | None
    resolution: str
    against: str
    sizes: list[float]
    errors: list[float]
    pairwise: list[float]
    reason: str = ""

    def __str__(self) -> str:
        if self.order is None:
            return f"No order of convergence: {self.reason}"
        lines = [
            f"Observed order {self.order:.2f} in the {self.resolution}, against {self.against}"
        ]
        lines.append(f"  {self.resolution:>10}{'distance':>11}{'order':>8}")
        orders = ["" if np.isnan(x) else f"{x:.2f}" for x in (np.nan, *self.pairwise)]
        rows = zip(self.sizes, self.errors, orders, strict=True)
        lines += [
            f"  {size:>10.3g}{error:>11.2e}{order:>8}".rstrip() for size, error, order in rows
        ]
        return "\n".join(lines + [f"  {self.reason}"] * bool(self.reason))


@dataclass(frozen=True, eq=False)
class Verification:
    """One judgement for each trajectory. The verdict is the worst of theirs."""

    problem: Problem = field(repr=False)
    rtol: float
    trajectories: tuple[Judgement, ...]
    convergence: Order | None = None

    @property
    def worst(self) -> Judgement:
        """The first judgement with the worst verdict."""
        return max(self.trajectories, key=lambda each: VERDICTS.index(each.verdict))

    @property
    def verdict(self) -> str:
        """pass, fail or inconclusive."""
        return self.worst.verdict

    @property
    def checks(self) -> tuple[Check, ...]:
        """The checks of every trajectory in turn."""
        return tuple(check for each in self.trajectories for check in each.checks)

    @property
    def diagnosis(self) -> Mapping[str, str]:
        """The mistake that fits the worst trajectory, with its evidence. It may be empty."""
        return self.worst.diagnosis

    @property
    def order(self) -> float | None:
        """The observed order of convergence, if there is one."""
        return None if self.convergence is None else self.convergence.order

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw where each path departs from its optimum, as PNG, PDF or SVG."""
        from bridge_numerics.verification.verdict.figure import draw

        draw(self.problem, self.trajectories, self.worst, self.rtol, path)

    def as_dict(self) -> dict[str, Any]:
        """What `hbridge verify --json` prints: the worst judgement, with every file's checks."""
        each = [judgement.as_dict() for judgement in self.trajectories]
        checks = [check | {"file": one["file"]} for one in each for check in one["checks"]]
        result = self.worst.as_dict() | {"checks": checks, "rtol": self.rtol}
        if self.convergence is not None:
            result |= {"order": self.order, "convergence": self.convergence._asdict()}
        return result | ({"trajectories": each} if len(each) > 1 else {})

    def _repr_html_(self) -> str:
        """The verdicts in a few lines, for Jupyter, with the whole report folded away."""
        lines = [
            f"<p><b>{escape(x.name)}: {x.verdict}</b><br>{escape(x.reason)}"
            + "".join(f"<br><i>{escape(k)}</i>: {escape(v)}." for k, v in x.diagnosis.items())
            + "</p>"
            for x in self.trajectories
        ]
        report = f"<details><summary>All checks</summary><pre>{escape(str(self))}</pre></details>"
        return "".join(lines) + report

    def __bool__(self) -> bool:
        return self.verdict == PASS

    def __str__(self) -> str:
        parts = list(map(str, self.trajectories))
        if self.convergence is not None:
            parts += [
                str(self.convergence),
                f"Verdict: {self.verdict.upper()}, the worst of the above",
            ]
        return "\n\n".join(parts)
