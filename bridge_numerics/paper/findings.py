"""What a study hands back. It holds plain data, so that it can cross between processes."""

from dataclasses import dataclass, field
from typing import Any

from bridge_numerics.checks import Check


@dataclass
class Findings:
    """The `checks` of a `system`, figures for the report, and curves for the shared figures."""

    system: str
    checks: list[Check] = field(default_factory=list)
    measured: dict[str, Any] = field(default_factory=dict)
    resolution: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
