"""The document of a derivation: one narrator, and a presentation for each measure."""

from bridge_theory.derivation.lowering import BodyPhysics, FieldPhysics, LandscapePhysics
from bridge_theory.derivation.narration.bodies import BodyPresentation
from bridge_theory.derivation.narration.display import Display
from bridge_theory.derivation.narration.domain import FieldPresentation
from bridge_theory.derivation.narration.narrator import narrate
from bridge_theory.derivation.narration.point import PointPresentation
from bridge_theory.derivation.narration.presentation import Presentation
from bridge_theory.derivation.system import OptimalitySystem

__all__ = ["Display", "Presentation", "narrate", "presentation_of"]

_PRESENTATIONS: dict[type, type[Presentation]] = {
    LandscapePhysics: PointPresentation,
    BodyPhysics: BodyPresentation,
    FieldPhysics: FieldPresentation,
}


def presentation_of(system: OptimalitySystem) -> Presentation:
    """How the equations of `system` are laid out."""
    return _PRESENTATIONS[type(system.physics)](system)
