"""Test your own solver, gradient, adjoint or controller, from your own test suite."""

from bridge_numerics.testing.adjoint.check import check_adjoint
from bridge_numerics.testing.cases import Case, exact_case
from bridge_numerics.testing.common import InconclusiveWarning
from bridge_numerics.testing.controller.check import check_controller
from bridge_numerics.testing.gradient.check import check_gradient
from bridge_numerics.testing.solvers import check_solver

__all__ = [
    "Case",
    "InconclusiveWarning",
    "check_adjoint",
    "check_controller",
    "check_gradient",
    "check_solver",
    "exact_case",
]
