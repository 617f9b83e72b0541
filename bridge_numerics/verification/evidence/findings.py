"""What measurements show of a trajectory. Evidence adds up in any order."""

from dataclasses import dataclass, field, replace

from bridge_numerics.check import Check


@dataclass
class Evidence:
    """The `checks` that were made, and for those that were `skipped`, the reason why.

    Each of the `faults` shows that the trajectory is wrong, beyond all that is uncertain. Each of
    the `doubts` bars a pass, and gives a remedy. Each of the `misgivings` says that the file or the
    reference may have been misunderstood, so that not even a fault is shown. All three are full
    sentences. So are the `notes`, which decide nothing, and the `support`, which says what a pass
    rests on.
    """

    checks: dict[str, Check] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    misgivings: list[str] = field(default_factory=list)
    support: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, name: str, value: float, tolerance: float) -> Check:
        """Record a check."""
        self.checks[name] = Check(name, float(value), float(tolerance))
        return self.checks[name]

    def unproven(self, reason: str) -> "Evidence":
        """The same evidence with its faults as mere doubts, for this `reason`."""
        return replace(self, faults=[], doubts=[*self.faults, reason, *self.doubts])

    def __or__(self, other: "Evidence") -> "Evidence":
        checks = self.checks | other.checks
        skipped = {k: why for k, why in (self.skipped | other.skipped).items() if k not in checks}
        return Evidence(
            checks,
            skipped,
            self.faults + other.faults,
            self.doubts + other.doubts,
            self.misgivings + other.misgivings,
            self.support + other.support,
            self.notes + other.notes,
        )


def auxiliary_check(name: str) -> str:
    """What the check of the auxiliary field `name` is called."""
    return f"auxiliary {name}"


def percent(fraction: float) -> str:
    """A fraction in the words of a report."""
    return f"{100 * fraction:.0f}%" if 0.995 <= fraction < 1e4 else f"{100 * fraction:.2g}%"
