"""Numerical checks of a derivation, made on the user's own problem before anything is printed.

They start from the model's expressions, and use none of the calculus that derived the results.
They share the reader, the model's classes and the operators' classes with the derivation.
"""

from functools import cache

from threadpoolctl import ThreadpoolController

from bridge_theory.checking import optimality
from bridge_theory.checking.claims import Claim, Finding, Outcome, Subject

__all__ = ["Claim", "Finding", "Outcome", "Subject", "check"]


def check(subject: Subject, name: str) -> Finding:
    """Test the result `name`."""
    checks = optimality.CHECKS
    if name not in checks:  # Every solve tests its dynamics, and need not wait for this import.
        from bridge_theory.checking import analyses

        checks = analyses.CHECKS
    if name not in checks:
        return Finding.not_checked(name, "there is no independent test of it")
    # The matrices are small, and threads that wait for a busy core make them many times slower.
    with _thread_pools().limit(limits=1, user_api="blas"):
        return checks[name](subject)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
