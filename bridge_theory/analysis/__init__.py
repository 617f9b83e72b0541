"""Closed forms, growth rates, limits, invariants and sensitivities of a stated problem.

Each result is given only where its conditions hold, and every search is bounded by a count.
"""

from bridge_theory.analysis.common import Study
from bridge_theory.analysis.growth import Growth
from bridge_theory.analysis.horizons import Horizons
from bridge_theory.analysis.optimum import ClosedForm, Optimum, closed_form
from bridge_theory.analysis.second_variation import SecondVariation
from bridge_theory.analysis.sensitivity import Sensitivity
from bridge_theory.analysis.symmetries import Symmetries
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.landscape import LandscapeSystem
from bridge_theory.derivation.system import OptimalitySystem

__all__ = ["ClosedForm", "analyses", "closed_form"]


def analyses(system: OptimalitySystem) -> list[Study]:
    """What is worked out from an optimality system, in the order of the document."""
    found: list[Study] = []
    if isinstance(system, FieldSystem):
        if system.given_physics:  # Its costate equation is not that of the problem.
            return []
        found += [Growth(system)] if system.smoothed else [Optimum(system), Growth(system)]
    elif isinstance(system, LandscapeSystem):
        found.append(Optimum(system))
    return [*found, *(x(system) for x in (Horizons, Symmetries, SecondVariation, Sensitivity))]
