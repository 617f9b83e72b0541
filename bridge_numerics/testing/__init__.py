"""Test your own solver or controller against exact answers, from your own test suite."""

from bridge_numerics.testing.cases import Case, exact_case
from bridge_numerics.testing.controllers import check_controller
from bridge_numerics.testing.solvers import check_solver

__all__ = ["Case", "check_controller", "check_solver", "exact_case"]
