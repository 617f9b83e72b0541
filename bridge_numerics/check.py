"""The result of one comparison."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """A measured defect, and the most that it may be. `noise` is the D at which a study ran it."""

    name: str
    value: float
    tolerance: float
    noise: float = 0.0

    @property
    def passed(self) -> bool:
        """Whether the defect is within tolerance. NaN never is."""
        return bool(math.isfinite(self.value) and self.value <= self.tolerance)

    @property
    def verdict(self) -> str:
        """The outcome, in a few words."""
        outcome = "passed" if self.passed else "FAILED"
        return f"{outcome}: {self.value:.2g}, where {self.tolerance:.2g} is allowed"

    def as_dict(self) -> dict[str, str | float | bool]:
        """The form in which reports hold a check."""
        return {
            "name": self.name,
            "value": float(self.value),
            "tolerance": float(self.tolerance),
            "passed": self.passed,
        }
