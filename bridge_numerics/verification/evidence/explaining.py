"""The checks on a trajectory, each with its tolerance.

The distance, the end points and the user's own control and costate can each fail a path. The other
laws explain a failure. The tolerance of one is the largest defect that is left by a few departures
of size rtol, among them the path's own, so it never contradicts the distance.
"""

from dataclasses import dataclass, field

import numpy as np

from bridge_numerics.checks import Check
from bridge_numerics.verification.arrays import accumulated, column, largest, middles, span_of
from bridge_numerics.verification.evidence.laws import Defect, laws_of
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.subject.particles import ParticlePaths
from bridge_numerics.verification.subject.subject import Subject

NAMES = (
    *("distance", "end points", "dynamics", "costate equation", "constant H", "excess cost"),
    *("mass", "interpolant", "curvature", "roughness", "control", "costate"),
)
# A law that magnifies a departure more than this, as in a vacuum, would pass almost anything.
_MOST_SENSITIVE = 100.0


@dataclass
class Evidence:
    """The checks that apply, and for the others the reason why not."""

    checks: dict[str, Check] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, value: float, tolerance: float) -> None:
        """Record a check."""
        self.checks[name] = Check(name, float(value), float(tolerance))

    def skip_rest(self, reason: str) -> None:
        """Give `reason` for every check that has not been made."""
        self.skipped |= {x: reason for x in NAMES if x not in self.checks and x not in self.skipped}

    def failed(self, *names: str) -> list[str]:
        """Those of `names` that were checked and failed."""
        return [x for x in names if x in self.checks and not self.checks[x].passed]


def end_misses(subject: Subject) -> dict[str, float]:
    """How far the path is from each end that the problem fixes and that it was sampled at."""
    problem, state = subject.space.problem, subject.state
    first, last = subject.space.observed(np.stack(subject.space.ends()))
    misses = {"start": largest(state[0] - first)} if subject.t[0] == 0 else {}
    if problem.exact_target and subject.t[-1] == problem.horizon:
        misses["end"] = largest((state[-1] - last) * subject.fixed_end)
    return misses


def check_ends(evidence: Evidence, subject: Subject, span: float, rtol: float) -> None:
    """The end points need no reference."""
    if misses := end_misses(subject):
        evidence.add("end points", max(misses.values()) / span, rtol)
    else:
        evidence.skipped["end points"] = "the times include no end that the problem fixes"


def check_field(evidence: Evidence, subject: Subject, rtol: float, rounding: float) -> None:
    """A field that comes with its particles must be the one that they carry."""
    space, given = subject.space, subject.trajectory.on_centres(subject.trajectory.state)
    if (
        isinstance(space, ParticlePaths)
        and given.shape != subject.path.shape
        and not space.field_only
    ):
        carried = space.field(subject.path)
        slack = rounding * len(subject.path[0])  # Each kernel has height 1.
        evidence.add(
            "field", largest(given - carried) / span_of(carried), rtol + slack / span_of(carried)
        )


def check_laws(evidence: Evidence, departure: Departure, rtol: float) -> None:
    """Everything that needs the whole path and its optimum."""
    probes = _probes(departure, rtol)
    for name, law in laws_of(departure).items():
        if isinstance(law, str):
            evidence.skipped[name] = law
        else:
            _measure(evidence, departure, name, law, probes, rtol)
    if "dynamics" in evidence.checks:
        return
    space = departure.space
    if not (idle := space.uncontrolled(departure.base)).any():
        evidence.skipped["dynamics"] = "it needs a control, or a variable that has none"
        return

    def unforced(path: np.ndarray) -> float:
        gained = accumulated(departure.t, middles(space.drift(path)))
        return largest(idle * (path - path[0] - gained)) / departure.span

    _measure(evidence, departure, "dynamics", unforced, probes, rtol)


def _probes(departure: Departure, rtol: float) -> list[np.ndarray]:
    """The two lowest arches in time: for points along the sweep and across it.

    A field is instead made early or late, which puts nothing into a vacuum.
    """
    base, share = departure.base, np.linspace(0, 1, len(departure.t))
    if departure.space.problem.on_grid:
        directions = [np.gradient(base, axis=0)]
    else:
        sweep = base[len(base) // 2] - base[0] + (base[-1] - base[0]) / 2
        directions = [sweep, np.random.default_rng(0).choice([-1.0, 1.0], base[0].shape)]
    arches = [column(np.sin(count * np.pi * share), base) for count in (1, 2)]
    probes = [arch * direction for direction in directions for arch in arches]
    return [rtol * departure.span * probe / (largest(probe) or 1) for probe in probes]


def _measure(
    evidence: Evidence,
    departure: Departure,
    name: str,
    law: Defect,
    probes: list[np.ndarray],
    rtol: float,
) -> None:
    near = evidence.checks["distance"].passed
    own = departure.smooth * rtol / max(departure.size, rtol / 2)
    value, *others = (law(departure.base + each) for each in (departure.smooth, own, *probes))
    if not np.isfinite(value):
        evidence.skipped[name] = "the model is not finite along the smoothed path"
        return
    least = rtol**2 if name == "excess cost" else rtol  # The cost is stationary.
    shown = [*filter(np.isfinite, others), value if near else 0.0]
    tolerance = max(least, *shown)
    if tolerance > _MOST_SENSITIVE * rtol:
        evidence.skipped[name] = "it is too sensitive here: a departure within rtol would swamp it"
    else:
        evidence.add(name, value, tolerance)
