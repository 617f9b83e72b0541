"""What the optimality systems of all kinds of model have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.derivatives import as_call, operands
from bridge_theory.calculus.operators import total
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.latex.notation import Notation
from bridge_theory.latex.printer import Printer
from bridge_theory.latex.text import Text
from bridge_theory.models import Input, Model, StatedProblem, Wall
from bridge_theory.models.symbols import name_of as name_of

NECESSARY = "These conditions are necessary. A solution may still be a saddle of the cost."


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

    def assumption(self, name: str) -> str:
        """What the equation `name` needs beyond the stated problem, in words."""
        return ""


class Analysis(Results, ABC):
    """Results that follow from an optimality system, and end its document."""

    @abstractmethod
    def narrate(self, text: Text) -> None:
        """Add a section to `text`, if there is anything to say."""


class OptimalitySystem(Results, ABC):
    """The necessary conditions for a model's optimal control."""

    SINGLE = ("hamiltonian", "hjb", "effective_potential")
    costates: tuple[sp.Expr, ...]
    velocities: tuple[sp.Symbol, ...] = ()

    def __init__(
        self,
        model: Model,
        coordinates: Sequence[sp.Symbol] = (),
        stated: StatedProblem | None = None,
    ) -> None:
        self.stated = stated
        self.space = VectorCalculus(tuple(coordinates))
        self.declared = names_in(list(_expressions(model)))
        self.notation = Notation(self.declared)
        self.notation.bare.update(x.name for x in model.coordinates)
        self.tex = Printer(self.notation)

    def assumption(self, name: str) -> str:
        """What the equation `name` needs beyond the model itself, in words."""
        return "terminal_cost is the whole penalty at the end" if name == "terminal" else ""

    def written_out(self, expr: sp.Expr) -> sp.Expr:
        """`expr`, still compact, with every label that a reader must look up replaced."""
        return self.space.compact(expr)

    def show_cost(self, text: Text, running: sp.Expr, terminal: sp.Expr | None) -> None:
        """Display the objective, given the cost per unit time and the cost at the end."""
        cost, end, final = (self.notation.own(x) for x in (r"\mathcal{C}", "T", r"\Psi"))
        spent = self.tex(total(rf"\int_0^{{{end}}}", running, r"\, \mathrm{d}t"))
        if terminal is None:
            text.show((cost, spent), end=",")
            text.say(
                f"""with the state given at $t = 0$ and at $t = {end}$. A penalty ${final}$ on
                missing the target may replace the second condition; the final costate is then the
                gradient of ${final}$."""
            )
        else:
            text.show((cost, rf"{spent} + {final}\rvert_{{t={end}}}"), (final, terminal))

    def show_terminal(self, text: Text) -> None:
        """Display the final costate, if the model has a terminal cost."""
        if self.terminal:
            final = self.notation.own(r"\Psi")
            text.say(
                f"""The initial state is given. If ${final}$ is the only cost at the end, it fixes
                the final costate:"""
            )
            text.show(*rows(self.terminal))

    @property
    @abstractmethod
    def terminal(self) -> list[Statement]:
        """The final costate."""


def rows(statements: Sequence[Statement]) -> list[tuple[str | sp.Expr, ...]]:
    """Statements as `Text.show` takes them."""
    return [statement.row for statement in statements]


def dotted(glyph: str, accent: str = "dot") -> str:
    """A time derivative, with the dot over the letter and not over its subscript."""
    letter, mark, index = glyph.partition("_{")
    return rf"\{accent}{{{letter}}}{mark}{index}"


def names_in(exprs: Sequence[sp.Basic]) -> dict[str, sp.Symbol | sp.FunctionClass]:
    """Every symbol and undefined function, by name and in alphabetical order."""
    found, seen, stack = {}, set(), list(exprs)
    while stack:
        node = stack.pop()
        if node in seen:
            continue
        seen.add(node)
        stack += operands(node)
        if call := as_call(node):
            found[call.function.__name__] = call.function
        elif isinstance(node, sp.Symbol):
            found[node.name] = node
    return dict(sorted(found.items()))


def _expressions(value: object) -> Iterator[sp.Basic]:
    if isinstance(value, sp.Basic):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _expressions(part)
    elif isinstance(value, Model | Input | Wall):
        yield from _expressions(tuple(getattr(value, entry.name) for entry in fields(value)))
