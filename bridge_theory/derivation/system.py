"""What the optimality systems of all kinds of model have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import fields
from functools import cached_property
from typing import NamedTuple

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.derivatives import as_call, operands
from bridge_theory.calculus.operators import Named, named
from bridge_theory.calculus.tidy import tidy
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.laws import channel_control, projected
from bridge_theory.latex.notation import Notation
from bridge_theory.latex.printer import Printer
from bridge_theory.models import Input, Model, StatedProblem, Wall
from bridge_theory.models.symbols import TIME
from bridge_theory.models.symbols import name_of as name_of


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

    def shown(self, name: str) -> list[sp.Expr]:
        """Its right sides as the document displays them, if it rearranges them."""
        return []

    def assumption(self, name: str) -> str:
        """What the equation `name` needs beyond the stated problem, in words."""
        return ""

    def conditions(self, name: str) -> list[sp.Basic]:
        """The same, as far as it is equations and inequalities."""
        return []

    def omission(self, name: str) -> str:
        """Why the model has no equation `name`, as a clause."""
        return ""


class OptimalitySystem(Results, ABC):
    """The necessary conditions for a model's optimal control."""

    SINGLE = ("hamiltonian", "hjb", "effective_potential")
    model: Model
    unknowns: Sequence[sp.Expr]
    costates: tuple[sp.Expr, ...]
    velocities: tuple[sp.Symbol, ...] = ()
    noises: Sequence[sp.Symbol] = ()

    def __init__(
        self,
        model: Model,
        coordinates: Sequence[sp.Symbol] = (),
        stated: StatedProblem | None = None,
    ) -> None:
        self.stated, self.inputs = stated, model.inputs
        self.definitions, self._channels = model.definitions, model.controls
        self.space = VectorCalculus(tuple(coordinates))
        ends = () if stated is None else (stated.initial, stated.target)
        self.declared = names_in(list(expressions_in((model, ends))))
        self.notation = Notation(self.declared)
        self.notation.bare.update(map(name_of, (*model.coordinates, *model.data)))
        self.notation.bare.update(each.name for each in model.inputs)
        self.tex = Printer(self.notation)
        self._constants: dict[str, sp.Expr] = {}
        self.ends = stated or StatedProblem(has_target=model.terminal_cost is None)
        self.exact = self.ends.holds_target or (
            self.ends.terminal_weight is None and model.terminal_cost is None
        )
        self.has_terminal_cost = model.terminal_cost not in (None, 0)

    def assumption(self, name: str) -> str:
        """What the equation `name` needs beyond the model itself, in words."""
        if name == "transversality" and self.exact:
            return "each nu is the multiplier that makes the path meet its exact target"
        if name == "terminal" and self.exact:
            return "the target leaves that entry free; transversality has the others"
        return "terminal_cost is the whole penalty at the end" if name == "terminal" else ""

    @property
    def noisy(self) -> bool:
        """Whether the stated problem has noise in any of its controls."""
        levels = map(self.ends.noise_on, self._channels)
        return any(levels) or bool(self.inputs and self.ends.noise)

    @property
    def has_final_cost(self) -> bool:
        """Whether anything is paid at the end."""
        return self.terminal_weight != 0 or self.has_terminal_cost

    @cached_property
    def uniform_cost(self) -> sp.Expr:
        """The cost per unit time of the inputs that are one function of time."""
        return sp.Add(*(a.weight * a.variable**2 / 2 for a in self.inputs if a.uniform))

    def placeholder(self, label: str) -> sp.Expr:
        """A quantity that a displayed formula names, and that nothing computes with."""
        return named(label, sp.Symbol(label, real=True))

    def has_noise(self, channel: str = "flux") -> bool:
        """Whether the HJB equation has the noise of a channel. A model alone has them all."""
        return self.stated is None or self.stated.noise_on(channel) > 0

    def best_input(self, each: Input, weight: sp.Expr, force: sp.Expr) -> sp.Expr:
        """The a within the input's bounds at which weight · a²/2 + force · a is least."""
        return projected(tidy(channel_control()(0, 1, weight, force)), *each.bounds)

    def miss(self, index: int, unknown: sp.Expr) -> sp.Expr:
        """How far one unknown ends from its target, or 0 if it is free."""
        if self.ends.is_free(index):
            return sp.S.Zero
        if (targets := self.ends.target) is not None and targets[index] is not None:
            return unknown - Named(Str(starred(self.tex(unknown))), targets[index])
        return unknown - self.target_of(unknown)

    def initial_of(self, unknown: sp.Expr) -> sp.Expr:
        """The initial value of one unknown, as a symbol or a function."""
        name = name_of(unknown)
        return self._beside(unknown, f"{name}_initial", rf"{self.notation.glyph(name)}^{{\circ}}")

    def target_of(self, unknown: sp.Expr) -> sp.Expr:
        """The target of one unknown, as a symbol or a function."""
        name = name_of(unknown)
        return self._beside(unknown, f"{name}_target", starred(self.notation.glyph(name)))

    @cached_property
    def terminal_weight(self) -> sp.Expr:
        """The terminal weight under its label, or 0 if the problem has none."""
        value = sp.Rational(repr(float(self.ends.terminal_weight or 0)))
        return named(self.notation.own(r"\kappa"), value)

    @cached_property
    def transversality(self) -> list[Statement]:
        """The final costate: the slope of the whole cost at the end, or a free multiplier ν."""
        found, end = [], self.notation.own("T")
        for index, (unknown, costate) in enumerate(zip(self.unknowns, self.costates, strict=True)):
            value = self.terminal[index].right if self.terminal else sp.S.Zero
            value += self.terminal_weight * self.miss(index, unknown)
            if self.exact and not self.ends.is_free(index):
                name = name_of(unknown)
                glyph = self.notation.own(r"\nu", self.notation.glyph(name))
                value = self._beside(unknown, f"nu_{name}", glyph)
            found.append(Statement(name_of(costate), f"{self.tex(costate)}({end})", value))
        return found

    def _beside(self, unknown: sp.Expr, name: str, glyph: str) -> sp.Expr:
        """A quantity that is constant in time, with a value wherever `unknown` has one."""
        if name not in self._constants:
            if places := [x for x in unknown.args if x != TIME]:
                self._constants[name] = self.notation.function(name, glyph)(*places)
            else:
                self._constants[name] = self.notation.symbol(name, glyph)
        return self._constants[name]

    def written_out(self, expr: sp.Expr) -> sp.Expr:
        """`expr`, still compact, with every label that a reader must look up replaced."""
        return self.space.compact(expr)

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


def starred(glyph: str) -> str:
    """The target of what `glyph` stands for."""
    letter, mark, index = glyph.partition("_{")
    return f"{letter}^{{*}}{mark}{index}"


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


def expressions_in(value: object) -> Iterator[sp.Basic]:
    """Every expression in a model, or in a tuple of its parts."""
    if isinstance(value, sp.Basic):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from expressions_in(part)
    elif isinstance(value, Model | Input | Wall):
        yield from expressions_in(tuple(getattr(value, entry.name) for entry in fields(value)))
