"""The three kinds of model, as immutable SymPy data."""

from bridge_theory.models.field import FieldModel
from bridge_theory.models.landscape import LandscapeModel
from bridge_theory.models.particles import ParticleModel

Model = LandscapeModel | FieldModel | ParticleModel

__all__ = ["FieldModel", "LandscapeModel", "Model", "ParticleModel"]
