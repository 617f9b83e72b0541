"""The symbolic layer: state a model once, and derive its optimality system."""

from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, LandscapeModel, ParticleModel

__all__ = ["FieldModel", "InputError", "LandscapeModel", "ParticleModel"]
