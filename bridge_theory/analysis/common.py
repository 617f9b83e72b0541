"""What the analyses share: the stated numbers, new letters, and a derivative through operators."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import sympy as sp

from bridge_theory.calculus.derivatives import operands
from bridge_theory.calculus.operators import (
    Named,
    Total,
    total,
)
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Results, Statement
from bridge_theory.derivation.vocabulary import expressions_in
from bridge_theory.latex.prose import listing, number
from bridge_theory.models.symbols import TIME

LONGEST_DISPLAY = 420  # Nodes. Longer results are left to the JSON output.
_LONGEST_SHORTENED = 3 * LONGEST_DISPLAY  # Names and vectors would not save enough.
LONGEST_RESULT = 12_000
NO_NOISE = "there is no noise"


class Study(Results, ABC):
    """An analysis of one optimality system. Nothing is computed until it is read."""

    def __init__(self, system: Any, smoothed: bool = False) -> None:
        self.smoothed = smoothed  # Whether the problem is solved on particles, and not as a field.
        self.system, self.model, self.stated = system, system.model, system.ends
        self.own, self.tex = system.notation.own, system.tex
        self._letters: dict[str, sp.Symbol] = {}

    @cached_property
    def horizon(self) -> sp.Symbol:
        """T. It is not declared unless the user has that name, so all results share it."""
        if "T" in self.system.words.declared:
            return self.system.notation.symbol("T", self.own("T"))
        return sp.Symbol("T", real=True)

    @cached_property
    def numbers(self) -> dict[sp.Expr, sp.Expr]:
        """The stated horizon, weights and parameters, as exact fractions."""
        given = self.system.stated_values | {self.horizon: self.stated.horizon}
        return {x: exact(value) for x, value in given.items() if value is not None}

    @property
    def is_noisy(self) -> bool:
        """Whether the problem states a noise."""
        return any(self.stated.noise_on(channel) > 0 for channel in ("flux", "reaction"))

    @property
    def is_bounded(self) -> bool:
        """Whether any input has a bound."""
        return any(each.bounded for each in self.model.inputs)

    def letter(self, name: str, glyph: str) -> sp.Symbol:
        """A new symbol, which is the same each time that it is asked for."""
        if name not in self._letters:
            self._letters[name] = self.system.notation.symbol(name, glyph)
        return self._letters[name]

    def figure(self, value: sp.Expr | float) -> str:
        """The LaTeX of a computed number."""
        return self.tex(sp.Float(f"{float(value):.8g}"))

    def values_in(self, statements: list[Statement]) -> str:
        """The stated values of the symbols in some results, for a sentence."""
        held = sp.Tuple(*(x.right for x in statements))
        given = [(x, y) for x, y in self.numbers.items() if x == self.horizon or held.has(x)]
        return listing(f"${self.tex(x)} = {number(float(y))}$" for x, y in given)

    def integral(self, body: sp.Expr, variable: sp.Symbol, low: Any, high: Any) -> sp.Expr:
        """A definite integral that is left to quadrature."""
        before = rf"\int_{{{self.tex(low)}}}^{{{self.tex(high)}}}"
        return total(before, body, rf"\, \mathrm{{d}}{self.tex(variable)}", (variable, low, high))

    @abstractmethod
    def narrate(self, out: Display) -> None:
        """Add a section to the document, if there is anything to say."""

    def show(self, out: Display, statements: list[Statement], name: str) -> None:
        """Display results and define their labels, or say where they are if they are long."""
        self.show_first(out, [statements], name)

    def show_first(self, out: Display, choices: list[list[Statement]], name: str) -> None:
        """The same, for the first of the `choices` that is short enough."""
        key = name.replace("_", "\\_")
        for count, choice in enumerate(choices):
            labels = [x for x in labels_in(y.right for y in choice) if x not in self.known]
            exprs = [*(x.right for x in choice), *(x.value for x in labels)]
            if sum(map(printed_size, exprs)) > _LONGEST_SHORTENED:
                continue
            if sum(printed_size(out.short(out.folded(x))) for x in exprs) <= LONGEST_DISPLAY:
                folded = [x._replace(right=out.folded(x.right)) for x in choice]
                out.show(folded, name, defining=labels)
                if count:
                    out.text.say("The rest is too long to print, and is in the JSON output.")
                return
        out.text.say(rf"[too long to print; see \texttt{{{key}}} in the JSON output].")

    @cached_property
    def known(self) -> set[Named]:
        """The labels that the optimality system has already defined."""
        system = self.system
        laws = system.state + system.costate + system.dynamics
        inputs = system.laws.labels
        return set(labels_in([system.terminal_weight, *inputs.values(), *(x.right for x in laws)]))


def exact(value: float) -> sp.Rational:
    """The decimal that was written."""
    return sp.Rational(repr(float(value)))


def is_timed(system: Any) -> bool:
    """Whether the dynamics, the walls or the running cost hold the time itself, or data."""
    model, inputs = system.model, [each.variable for each in system.model.inputs]
    stated = [x for key, x in vars(model).items() if key != "terminal_cost"]
    hidden = dict.fromkeys([*getattr(model, "fields", ()), *inputs], sp.Dummy())
    return any(x.xreplace(hidden).has(TIME) for x in expressions_in(tuple(stated)))


def labels_in(exprs: Iterable[sp.Expr]) -> list[Named]:
    """The labels that a reader of `exprs` must look up, outermost first."""
    found: dict[Named, None] = {}
    queue = list(exprs)
    for node in queue:
        if isinstance(node, Named) and node not in found:
            found[node] = None
            queue.append(node.value)
        elif not isinstance(node, Named) and node.has(Named):
            queue += sp.ordered(operands(node))
    return list(found)


def printed_size(expr: sp.Basic) -> int:
    """How many nodes are printed, with a label as one."""
    if isinstance(expr, Named) or not expr.has(Named, Total):
        return 1 if isinstance(expr, Named) else _plain_size(expr)
    return 1 + sum(map(printed_size, expr.args[1:2] if isinstance(expr, Total) else operands(expr)))


def _plain_size(expr: sp.Basic) -> int:
    is_field = isinstance(expr, sp.core.function.AppliedUndef)
    return 1 if is_field else 1 + sum(map(_plain_size, operands(expr)))
