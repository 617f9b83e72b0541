"""Closed forms, growth rates, limits, invariants and sensitivities of a stated problem.

Each result comes with conditions that are sufficient for it, or else with the reason why it is
left out. Every search is bounded by a count.
"""

from bridge_theory.analysis.characteristics import Acceleration, Interpolant
from bridge_theory.analysis.common import Study
from bridge_theory.analysis.cost_bound import BodyBound, FieldBound, PointBound
from bridge_theory.analysis.evaluation import ClosedForm, closed_form
from bridge_theory.analysis.field_series import FieldSeries
from bridge_theory.analysis.left_out import LeftOut
from bridge_theory.analysis.long_horizon import FieldLongHorizon, LongHorizon
from bridge_theory.analysis.optimum import BodyClosedForms, FieldOptimum
from bridge_theory.analysis.quadrature import LineOptimum
from bridge_theory.analysis.riccati import Riccati
from bridge_theory.analysis.second_variation import FieldSecondVariation, SecondVariation
from bridge_theory.analysis.sensitivity import BodySensitivity, FieldSensitivity, Sensitivity
from bridge_theory.analysis.short_horizon import PointSeries
from bridge_theory.analysis.steering import Steering
from bridge_theory.analysis.symmetries import BodySymmetries, FieldSymmetries, PointSymmetries
from bridge_theory.derivation.measures import Bodies, Domain, Point
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.models.generality import general_features

__all__ = ["ClosedForm", "analyses", "closed_form"]

# The studies that apply under each measure, in the order of the document.
_STUDIES: dict[type, tuple[type[Study], ...]] = {
    Point: (
        *(Acceleration, LineOptimum, PointSeries, PointBound, LongHorizon),
        *(PointSymmetries, Riccati, Sensitivity),
    ),
    Bodies: (BodyClosedForms, BodyBound, BodySymmetries, SecondVariation, BodySensitivity),
    Domain: (
        *(Interpolant, FieldOptimum, Steering, FieldSeries, FieldBound, FieldLongHorizon),
        *(FieldSymmetries, FieldSecondVariation, FieldSensitivity),
    ),
}
# These take a limit in the horizon, with all else held fixed.
_LIMITS = (PointSeries, LongHorizon, FieldSeries, FieldLongHorizon)
# Any other would take an auxiliary field for given data.
_WITH_AUXILIARY_FIELDS = (FieldOptimum, Steering, FieldSymmetries, FieldSensitivity)


def analyses(system: OptimalitySystem, smoothed: bool = False) -> list[Study]:
    """What is worked out from an optimality system. A `smoothed` field is solved on particles."""
    studies = _STUDIES[type(system.measure)]
    if features := general_features(system.model, system.stated):
        reason = f"their theory does not cover {features[0].what}"
        return [LeftOut(system, studies, reason)]
    if system.given_physics:  # Its costate equation is not that of the problem.
        return [Interpolant(system, smoothed)]
    if system.laws.are_implicit:  # Every study puts the laws in for the controls.
        return []
    uncovered = [x for x in studies if system.form.auxiliary and x not in _WITH_AUXILIARY_FIELDS]
    studies = tuple(study for study in studies if study not in uncovered)
    limits = [study for study in studies if study in _LIMITS and _holds_horizon(system)]
    waves = [Steering] if system.space.geometry.is_round else []
    found = [study(system, smoothed) for study in studies if study not in (*limits, *waves)]
    if waves:
        reason = f"plane waves are not the modes of a {system.space.geometry} domain"
        found.append(LeftOut(system, waves, reason))
    if uncovered:
        found.append(LeftOut(system, uncovered, "their theory does not cover auxiliary fields"))
    if limits:
        found.append(LeftOut(system, limits, "the problem itself changes with the horizon T"))
    return found


def _holds_horizon(system: OptimalitySystem) -> bool:
    in_numbers = any("T" in names for names in system.ends.in_numbers.values())
    return system.ends.names_horizon and (in_numbers or "T" in system.words.declared)
