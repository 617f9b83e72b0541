"""What the analyses share: the stated numbers, new letters, and results with their conditions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, wraps
from typing import Any, NamedTuple

import sympy as sp

from bridge_theory.analysis.conditions import Conditions, positive, pruned, unlabelled
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.analysis.sizes import printed_size
from bridge_theory.calculus.derivatives import operands, substitute
from bridge_theory.calculus.operators import Named, total
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Results, Statement
from bridge_theory.derivation.vocabulary import expressions_in
from bridge_theory.latex.layout import width
from bridge_theory.latex.notation import escaped, subscripted
from bridge_theory.latex.prose import listing, number
from bridge_theory.latex.typed import IMAGINARY_UNIT as IMAGINARY_UNIT
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME

_LONGEST_DISPLAY = 420  # Nodes. Longer results are left to the JSON output.
_LONGEST_SHORTENED = 3 * _LONGEST_DISPLAY  # Names and vectors would not save enough.
_ROW = 0.85  # Of a line. Conditions share a row up to this width.
_AS_NUMBERS = ("domain.bounds", "control.terminal_weight")

BOUNDED = "an input is bounded"
SMOOTHED = "the field is solved on smoothed particles"
TIMED = "the model depends on the time itself, or on data"
TOO_LONG = "the model's equations are too long"


class Result(NamedTuple):
    """Equations and the conditions that are sufficient for them, or else why there are none."""

    statements: list[Statement]
    conditions: Sequence[sp.Basic] = ()
    omission: str = ""


def result(method: Callable[[Any], Result]) -> cached_property[list[Statement]]:
    """Make a method one of a study's `NAMES`. It raises `NoClosedFormError` to say why not."""

    @wraps(method)
    def statements(study: "Study") -> list[Statement]:
        try:
            found = method(study)
            needs = [*found.conditions, *study.as_stated(found.statements)]
            found = found._replace(conditions=pruned(needs))
        except NoClosedFormError as error:
            found = Result([], omission=str(error))
        study.results[method.__name__] = found
        return found.statements

    return cached_property(statements)


class Study(Results, ABC):
    """An analysis of one optimality system. Nothing is computed until it is read.

    The absence of a name in `SECONDARY` needs no reason of its own.
    """

    SECONDARY: tuple[str, ...] = ()

    def __init__(self, system: Any, smoothed: bool = False) -> None:
        self.smoothed = smoothed  # Whether the problem is solved on particles, and not as a field.
        self.system, self.model, self.stated = system, system.model, system.ends
        self.own, self.tex = system.notation.own, system.tex
        self.results: dict[str, Result] = {}
        self._symbols: dict[str, sp.Symbol] = {}

    @abstractmethod
    def narrate(self, out: Display) -> None:
        """Add a section to the document, if there is anything to say."""

    def conditions(self, name: str) -> Conditions:
        """In plain SymPy."""
        explicit = self.system.space.explicit
        return [
            x.func(explicit(x.lhs), explicit(x.rhs), evaluate=False)
            for x in self._result(name).conditions
        ]

    def omission(self, name: str) -> str:
        """The reason that ended the search."""
        return "" if name in self.SECONDARY else self._result(name).omission

    def standing(self, name: str) -> list[Statement]:
        """A result, unless it failed its check."""
        return [] if name in self.withdrawn else self.statements(name)

    def without_noise(self, *needs: str) -> str:
        """The words of an assumption, which for a noisy problem begin by leaving the noise out."""
        return "; ".join(("there is no noise", *needs) if self.is_noisy else needs)

    # The stated problem.

    @cached_property
    def horizon(self) -> sp.Symbol:
        """T. It is not declared unless the user has that name, so all results share it."""
        if self.stated.names_horizon or "T" not in self.system.words.declared:
            return sp.Symbol("T", real=True)
        glyphs = self.system.notation.glyphs
        for name, glyph in glyphs.items():
            if name.rstrip("_") == "T" and glyph == self.own("T"):
                return sp.Symbol(name, real=True)
        return self.system.notation.symbol("T", self.own("T"))

    @cached_property
    def numbers(self) -> dict[sp.Expr, sp.Expr]:
        """The stated horizon, weights and parameters, as exact fractions."""
        given = self.system.stated_values | {self.horizon: self.stated.horizon}
        return {x: exact(value) for x, value in given.items() if value is not None}

    @cached_property
    def stated_parameters(self) -> frozenset[sp.Expr]:
        """The user's own parameters that have values."""
        return frozenset(self.numbers.keys() - {self.horizon, GAMMA_U, GAMMA_V})

    def as_stated(self, statements: Sequence[Statement]) -> Conditions:
        """The box and a terminal weight stand in results as numbers, which fixes what they hold."""
        names = {x for key in _AS_NUMBERS for x in self.stated.in_numbers.get(key, ())}
        held = sp.Tuple(*(x.right for x in statements if names))
        return [sp.Eq(x, y) for x, y in self.numbers.items() if x.name in names and held.has(x)]

    @cached_property
    def weights(self) -> list[sp.Expr]:
        """The weight of each control, in plain SymPy."""
        return [self.system.space.explicit(x.weight) for x in self.system.form.controls]

    @cached_property
    def positive_weights(self) -> Conditions:
        """Each constant weight is positive. Of any other, the model itself must see to that."""
        variables = (TIME, *self.model.coordinates, *self.system.unknowns)
        return [
            x for weight in self.weights if not weight.has(*variables) for x in positive(weight)
        ]

    @property
    def is_noisy(self) -> bool:
        """Whether the problem states a noise."""
        return any(self.stated.noise_on(channel) > 0 for channel in ("flux", "reaction"))

    @property
    def is_bounded(self) -> bool:
        """Whether any input has a bound."""
        return any(each.bounded for each in self.model.inputs)

    @cached_property
    def is_timed(self) -> bool:
        """Whether the dynamics, the walls or the running cost hold the time itself, or data."""
        model, inputs = self.model, [each.variable for each in self.model.inputs]
        stated = [x for key, x in vars(model).items() if key != "terminal_cost"]
        hidden = dict.fromkeys([*getattr(model, "all_fields", ()), *inputs], sp.Dummy())
        return any(x.xreplace(hidden).has(TIME) for x in expressions_in(tuple(stated)))

    # Notation.

    def letter(self, meaning: str, *choices: str, index: str = "") -> str:
        """The LaTeX of the letter that has this `meaning` throughout the document."""
        return subscripted(self.system.notation.letter(meaning, *choices), index)

    def symbol(self, name: str, glyph: str) -> sp.Symbol:
        """A new symbol, which is the same each time that it is asked for."""
        if name not in self._symbols:
            self._symbols[name] = self.system.notation.symbol(name, glyph)
        return self._symbols[name]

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

    # The document.

    def say_what_is_left_out(self, out: Display) -> None:
        """Open a section that treats neither the noise nor the smoothing."""
        if self.smoothed:
            out.text.say("This is for the field equation.")
        if self.is_noisy:
            out.text.say("The noise is left out.")

    def fits(self, out: Display, statements: Sequence[Statement]) -> bool:
        """Whether some results, with the labels that they need, are short enough to print."""
        exprs = [*(x.right for x in statements), *(x.value for x in self._new_labels(statements))]
        if sum(map(printed_size, exprs)) > _LONGEST_SHORTENED:
            return False
        return sum(printed_size(out.short(out.folded(x))) for x in exprs) <= _LONGEST_DISPLAY

    def show(
        self,
        out: Display,
        lead: str,
        name: str,
        statements: Sequence[Statement] | None = None,
        remainder: str = "",
        given: Sequence[sp.Basic] = (),
    ) -> bool:
        """Say `lead` and end it with the result `name`, or else say where that is. True if shown.

        `statements` are shown in its place, and the LaTeX `remainder` is added to the last. The
        conditions follow, but for those that were `given` earlier in the section.
        """
        statements = self.standing(name) if statements is None else statements
        if not statements or name in self.withdrawn:
            return False
        if not self.fits(out, statements):
            self.refer(out, name)
            return False
        labels = self._new_labels(statements)
        short = {unlabelled(x): x for x in labels if x.value.is_Pow or x.value.is_Add}
        provided = [
            x.func(*(substitute(side, short) for side in x.args), evaluate=False)
            for x in self._result(name).conditions
            if x not in given
        ]
        is_short = sum(map(printed_size, provided)) <= _LONGEST_DISPLAY
        out.text.say(lead)
        folded = [x._replace(right=out.folded(x.right)) for x in statements]
        out.show(folded, name, remainder + ("," if provided and is_short else "."), labels)
        if provided and is_short:
            self.show_conditions(out, name, provided)
        elif provided:
            out.text.say(f"Its conditions are long, and are under {self._place(name)}.")
        return True

    def refer(self, out: Display, *names: str) -> None:
        """Say, in a sentence of its own, where any long results are."""
        if names:
            out.text.say(f"What is too long to print here is under {self._place(*names)}.")

    def show_conditions(self, out: Display, name: str, provided: Conditions) -> None:
        """End a sentence with some conditions. Short ones share a line."""
        out.text.say("provided that")
        lines: list[str] = []
        for each in map(out.text.tex, provided):
            if lines and width(joined := rf"{lines[-1]}, \quad {each}") <= _ROW * out.text.line:
                lines[-1] = joined
            else:
                lines.append(each)
        out.show([(line,) for line in lines], f"{name}-if")

    def _place(self, *names: str) -> str:
        keys = listing(rf"\texttt{{{escaped(name)}}}" for name in names)
        return f"{keys} in the JSON output"

    def _new_labels(self, statements: Sequence[Statement]) -> list[Named]:
        labels = set(labels_in(x.right for x in statements)) - self.known
        return sorted(sp.ordered(labels), key=lambda x: x.label)

    @cached_property
    def known(self) -> set[Named]:
        """The labels that need no definition, or that the document has already defined."""
        system = self.system
        laws = [x.right for x in system.state + system.costate + system.dynamics]
        inputs = system.laws.labels.values()
        return set(labels_in([IMAGINARY_UNIT, system.terminal_weight, *inputs, *laws]))

    def _result(self, name: str) -> Result:
        statements = self.statements(name)
        return self.results.get(name, Result(statements))


class Absent(Study):
    """Results that are never derived under one measure, for the `REASON` given."""

    REASON: str

    def statements(self, name: str) -> list[Statement]:
        """There are none."""
        return []

    def omission(self, name: str) -> str:
        """The same for all."""
        return "" if name in self.SECONDARY else self.REASON

    def narrate(self, out: Display) -> None:
        """The table of what is left out says it all."""


def exact(value: float) -> sp.Rational:
    """The decimal that was written."""
    return sp.Rational(repr(float(value)))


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
