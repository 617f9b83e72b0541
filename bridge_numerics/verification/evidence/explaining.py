"""The checks that explain a verdict: those of `solve`, and the laws of an optimal path.

The tolerance of a law is the largest defect that is left by a few departures of size rtol, among
them the path's own, so it never contradicts the distance.
"""

import numpy as np

from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.evidence import laws, replayed
from bridge_numerics.verification.evidence.findings import Evidence
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.subject.subject import Subject

NAMES = (*replayed.NAMES, *laws.NAMES)
# A law that magnifies a departure more than this, as in a vacuum, would pass almost anything.
_MOST_SENSITIVE = 100.0
# The laws are evaluated several times each, so a path of more values than this goes without them.
_MOST_VALUES = 2**21
# With fewer samples, no cubic passes through a departure.
_FEWEST_SAMPLES = 4


def explaining_evidence(
    subject: Subject, departure: Departure | None, rtol: float, monitor: Monitor
) -> Evidence:
    """The laws need the `departure` from a reference. Without one, the other checks may refute."""
    reference = None if departure is None else departure.reference
    evidence = replayed.residual_evidence(subject, reference, rtol, monitor)
    if departure is None:
        why = "there is no reference"
    elif not subject.whole or len(subject.t) < _FEWEST_SAMPLES:
        why = "it needs four or more samples, from time 0 to the horizon"
    elif not departure.has_path:
        why = subject.space.why_no_costate or "it needs the particles, not only their field"
    elif subject.path.size > _MOST_VALUES:
        why = "the path is too large for it to be worth the time"
    else:
        return evidence | _law_evidence(departure, rtol)
    return evidence | Evidence(skipped=dict.fromkeys(laws.NAMES, why))


def _law_evidence(departure: Departure, rtol: float) -> Evidence:
    evidence, distance = Evidence(), departure.reference.distance
    probes = [rtol * each for each in laws.unit_departures(departure)]
    probes.append(departure.smooth * rtol / max(distance, rtol / 2))
    for name, law in laws.laws_of(departure).items():
        if isinstance(law, str):
            evidence.skipped[name] = law
            continue
        value, *others = (law(departure.base + each) for each in (departure.smooth, *probes))
        tolerance = max(rtol, *filter(np.isfinite, others), value if distance <= rtol else 0.0)
        if not np.isfinite(value):
            evidence.skipped[name] = "the model is not finite along the smoothed path"
        elif tolerance > _MOST_SENSITIVE * rtol:
            evidence.skipped[name] = (
                "it is too sensitive here: a departure within rtol would swamp it"
            )
        else:
            evidence.add(name, value, tolerance)
    return evidence
