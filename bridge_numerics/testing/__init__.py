"""Test your own solver, adjoint or controller against exact answers, from your own test suite."""

from bridge_numerics.testing.adjoints import check_adjoint
from bridge_numerics.testing.cases import Case, exact_case
from bridge_numerics.testing.controllers import check_controller
from bridge_numerics.testing.solvers import check_solver

__all__ = ["Case", "check_adjoint", "check_controller", "check_solver", "exact_case"]
