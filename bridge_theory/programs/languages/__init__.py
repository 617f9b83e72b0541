"""The syntax of each language, and its templates of helpers and of the solver."""

from bridge_theory.programs.languages.base import Language
from bridge_theory.programs.languages.matlab import Matlab
from bridge_theory.programs.languages.python import Python

__all__ = ["Language", "Matlab", "Python"]
