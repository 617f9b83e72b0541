"""The laws that explain a verdict, each with its tolerance.

The tolerance of one is the largest defect that is left by a few departures of size rtol, among them
the path's own, so it never contradicts the distance.
"""

import numpy as np

from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.arrays import accumulated, column, largest, middles
from bridge_numerics.verification.evidence.findings import Evidence
from bridge_numerics.verification.evidence.laws import Defect, laws_of
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.subject.subject import Subject

NAMES = ("dynamics", "costate equation", "constant H", "mass", "interpolant", "curvature")
# A law that magnifies a departure more than this, as in a vacuum, would pass almost anything.
_MOST_SENSITIVE = 100.0
# The laws are evaluated several times each, so a path of more values than this goes without them.
_MOST_VALUES = 2**21


def explaining_evidence(
    subject: Subject, departure: Departure | None, rtol: float, monitor: Monitor
) -> Evidence:
    """The checks that explain a verdict. They need the `departure` from a reference."""
    evidence = Evidence()
    if departure is None:
        why = "there is no reference"
    elif not subject.whole or len(subject.t) < 4:
        why = "it needs four or more samples, from time 0 to the horizon"
    elif not departure.has_path:
        why = subject.space.why_no_costate or "it needs the particles, not only their field"
    elif subject.path.size > _MOST_VALUES:
        why = "the path is too large for it to be worth the time"
    else:
        _check_laws(evidence, departure, rtol)
        return evidence
    return Evidence(skipped=dict.fromkeys(NAMES, why))


def _check_laws(evidence: Evidence, departure: Departure, rtol: float) -> None:
    probes = _probes(departure, rtol)
    for name, law in laws_of(departure).items():
        if isinstance(law, str):
            evidence.skipped[name] = law
        else:
            _measure(evidence, departure, name, law, probes, rtol)
    space = departure.space
    if not (idle := space.uncontrolled(departure.base)).any():
        evidence.skipped["dynamics"] = "it needs a variable that has no control"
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
    near = departure.reference.distance <= rtol
    own = departure.smooth * rtol / max(departure.size, rtol / 2)
    value, *others = (law(departure.base + each) for each in (departure.smooth, own, *probes))
    if not np.isfinite(value):
        evidence.skipped[name] = "the model is not finite along the smoothed path"
        return
    shown = [*filter(np.isfinite, others), value if near else 0.0]
    tolerance = max(rtol, *shown)
    if tolerance > _MOST_SENSITIVE * rtol:
        evidence.skipped[name] = "it is too sensitive here: a departure within rtol would swamp it"
    else:
        evidence.add(name, value, tolerance)
