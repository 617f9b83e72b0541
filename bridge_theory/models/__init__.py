"""The three kinds of model, as immutable SymPy data."""

from bridge_theory.models.auxiliary import Auxiliary
from bridge_theory.models.constraints import Constraint
from bridge_theory.models.field import FieldModel
from bridge_theory.models.inputs import Input
from bridge_theory.models.landscape import LandscapeModel
from bridge_theory.models.particles import ParticleModel
from bridge_theory.models.stated import StatedProblem
from bridge_theory.models.walls import Wall

Model = LandscapeModel | FieldModel | ParticleModel

__all__ = [
    "Auxiliary",
    "Constraint",
    "FieldModel",
    "Input",
    "LandscapeModel",
    "Model",
    "ParticleModel",
    "StatedProblem",
    "Wall",
]
