"""Closed forms, growth rates, limits, invariants and sensitivities of a stated problem.

Each result is given only where its conditions hold, and every search is bounded by a count.
"""

from bridge_theory.analysis.characteristics import Acceleration, Interpolant
from bridge_theory.analysis.common import Study
from bridge_theory.analysis.growth import Growth
from bridge_theory.analysis.horizons import Horizons
from bridge_theory.analysis.optimum import ClosedForm, Optimum, closed_form
from bridge_theory.analysis.second_variation import Riccati, SecondVariation
from bridge_theory.analysis.sensitivity import Sensitivity
from bridge_theory.analysis.symmetries import BodySymmetries, FieldSymmetries, PointSymmetries
from bridge_theory.derivation.measures import Bodies, Domain, Point
from bridge_theory.derivation.system import OptimalitySystem

__all__ = ["ClosedForm", "analyses", "closed_form"]

# The studies that apply under each measure, in the order of the document.
_STUDIES: dict[type, tuple[type[Study], ...]] = {
    Point: (Acceleration, Optimum, Horizons, PointSymmetries, Riccati, Sensitivity),
    Bodies: (Horizons, BodySymmetries, SecondVariation, Sensitivity),
    Domain: (Interpolant, Optimum, Growth, Horizons, FieldSymmetries, SecondVariation, Sensitivity),
}


def analyses(system: OptimalitySystem, smoothed: bool = False) -> list[Study]:
    """What is worked out from an optimality system. A `smoothed` field is solved on particles."""
    if system.given_physics:  # Its costate equation is not that of the problem.
        return [Interpolant(system, smoothed)]
    return [study(system, smoothed) for study in _STUDIES[type(system.measure)]]
