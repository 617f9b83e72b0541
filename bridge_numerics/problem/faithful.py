"""Refuse to compute with dynamics other than those that the user typed.

Solvers and judges both start from the model's drift, with its energies already varied. A fault in
that step would fool them alike, so it is tested first, by the derivation's independent check.
"""

from bridge_numerics.errors import SolveError
from bridge_numerics.problem.problem import Problem
from bridge_theory.hamilton import misreading


def require_faithful(problem: Problem) -> None:
    """Raise `SolveError` if the dynamics of `problem` are not read as they were typed."""
    if reason := misreading(problem.model):
        raise SolveError(
            f"the dynamics were misread from this model: {reason}. That is a fault of "
            "hamiltonian-bridge, so please report it with the problem file. Writing the drift out "
            "in place of its energy may avoid it."
        )
