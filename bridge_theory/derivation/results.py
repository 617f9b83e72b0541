"""Equations with their names, as every part of a derivation gives them."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import sympy as sp


class Statement(NamedTuple):
    """One equation in compact form: the unknown's name, the left side's LaTeX, the right side."""

    unknown: str
    left: str
    right: sp.Expr

    @property
    def row(self) -> tuple[str | sp.Expr, ...]:
        """The sides as they are displayed. With no left side, the right side vanishes."""
        return (self.left, self.right) if self.left else (self.right, "0")


class Results:
    """Named equations. Each name in `NAMES` is an attribute that holds a list of statements.

    The list is empty where the model has no such equation. A name in `SINGLE` has one statement,
    which is given to the user as an expression and not as a list.
    """

    NAMES: tuple[str, ...] = ()
    SINGLE: tuple[str, ...] = ()

    @cached_property
    def withdrawn(self) -> dict[str, str]:
        """The results that failed their checks, each with the reason. None may be printed."""
        return {}

    def statements(self, name: str) -> list[Statement]:
        """The equation `name`, in the form that is given to the user."""
        return getattr(self, name)

    def assumption(self, name: str) -> str:
        """What the equation `name` needs beyond the stated problem, in words."""
        return ""

    def conditions(self, name: str) -> list[sp.Basic]:
        """The same, as far as it is equations and inequalities."""
        return []

    def omission(self, name: str) -> str:
        """Why the model has no equation `name`, as a clause in plain text."""
        return ""


def rows(statements: Sequence[Statement]) -> list[tuple[str | sp.Expr, ...]]:
    """Statements as `Text.show` takes them."""
    return [statement.row for statement in statements]
