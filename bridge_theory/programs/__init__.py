"""The optimality system as a program for NumPy, MATLAB or py-pde, which needs nothing of ours."""

from bridge_theory.programs.numbers import Numbers
from bridge_theory.programs.program import TARGETS, Program

__all__ = ["TARGETS", "Numbers", "Program"]
