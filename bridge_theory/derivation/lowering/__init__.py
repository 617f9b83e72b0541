"""Lower each kind of model to the one `Form`."""

from bridge_theory.derivation.lowering.bodies import BodyPhysics
from bridge_theory.derivation.lowering.field import FieldPhysics
from bridge_theory.derivation.lowering.landscape import LandscapePhysics
from bridge_theory.derivation.lowering.physics import Physics
from bridge_theory.models import FieldModel, LandscapeModel, Model, ParticleModel, StatedProblem

__all__ = ["BodyPhysics", "FieldPhysics", "LandscapePhysics", "Physics", "physics_of"]

_PHYSICS: dict[type, type[Physics]] = {
    LandscapeModel: LandscapePhysics,
    ParticleModel: BodyPhysics,
    FieldModel: FieldPhysics,
}


def physics_of(model: Model, stated: StatedProblem | None = None) -> Physics:
    """The parts of any model."""
    kind = next(each for each in _PHYSICS if isinstance(model, each))
    return _PHYSICS[kind](model, stated)
