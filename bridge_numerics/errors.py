"""Numerical failures. Bad input is `bridge_theory.InputError`."""


class SolveError(RuntimeError):
    """A computation broke down. The message says where, and what to change."""


class SolveWarning(UserWarning):
    """A result was computed, but should not be trusted as it stands."""


class UnusedKeyWarning(UserWarning):
    """A key of the problem file had no effect on the result."""
