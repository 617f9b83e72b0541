"""Display equations as a paper would: with indices, and with names for the repeated parts."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache

import sympy as sp

from bridge_theory.calculus.derivatives import as_call, operands, size, substitute
from bridge_theory.calculus.operators import Convolve, Named, WallIntegral, named
from bridge_theory.derivation.abbreviation import repeated_parts, replaced
from bridge_theory.derivation.system import OptimalitySystem, Statement
from bridge_theory.derivation.tensors import Indices
from bridge_theory.latex.notation import subscripted
from bridge_theory.latex.printer import Printer
from bridge_theory.latex.text import Row, Text

_LONG_EXPONENTIAL = 12  # Nodes.


class Display:
    """Shows equations in `text`, and defines each name after the first equation that uses it.

    Names are chosen to shorten the `main` expressions. The user's own come first; `written` brings
    their definitions into the form of the equations. A name takes the indices of the first two
    `bodies` that it depends on, which is both if it holds their `distance`. `folded` writes an
    expression in components with vectors.
    """

    def __init__(
        self,
        system: OptimalitySystem,
        text: Text,
        main: Iterable[sp.Expr],
        written: Callable[[sp.Expr], sp.Expr],
        bodies: Sequence[sp.Symbol] = (),
        distance: sp.Symbol | None = None,
        folded: Callable[[sp.Expr], sp.Expr] = lambda expr: expr,
    ) -> None:
        self.folded, self._has_step = cache(folded), False
        self.text, self.notation, self.bodies = text, system.notation, bodies
        self.of_both = [distance] if distance else []
        symbols = [x for x in system.declared.values() if isinstance(x, sp.Symbol)]
        self.indices = Indices(self.notation, symbols)
        self._summed = cache(self.indices.summed)
        self.labels: list[Named] = []
        self.given: set[Named] = set()
        self.defined: set[Named] = set()
        for symbol, value in system.definitions:
            value = self.short(written(value))
            if not (value.is_Atom or as_call(value) or isinstance(value, Named)):
                self.labels.append(self._label(self.notation.glyph(symbol.name), value))
                self.given.add(self.labels[-1])
        self._name_parts([self.short(expr) for expr in main])

    def short(self, expr: sp.Expr) -> sp.Expr:
        """`expr` as it is displayed."""
        expr = self._summed(expr)
        for label in self.labels:
            expr = replaced(expr, label, label in self.given)
        return expr

    def show(
        self,
        rows: Sequence[Statement | Row],
        name: str = "",
        end: str = ".",
        note: str = "",
        defining: Sequence[Named] = (),
    ) -> None:
        """Display `rows` under the label `name`, with a `note` on where they hold.

        A row with no name is a step on the way, and is left out of the equations alone. The
        caller's own labels, `defining`, are defined after it.
        """
        sides = [
            [x if isinstance(x, str) else self.short(sp.S(x)) for x in _sides(row)] for row in rows
        ]
        new = [(label, self.short(self.folded(label.value))) for label in defining]
        shown = [x for row in (*sides, *new) for x in row if not isinstance(x, str)]
        new += [(label, self._definition(label)) for label in self._undefined(shown)]
        printed = [[x if isinstance(x, str) else self.text.tex(x) for x in row] for row in sides]
        kept = list(self.indices.families(printed))
        for _, row in kept if note else ():
            row[-1] += rf", \quad {note}"
        unknowns = [getattr(rows[k], "unknown", "") if len(kept) > 1 else "" for k, _ in kept]
        names = [f"{name}:{unknown}".rstrip(":") for unknown in unknowns]
        self.text.show(
            *(row for _, row in kept), end="," if new else end, names=names, step=not name
        )
        if new:
            self.text.say("where")
            printed = [list(map(self.text.tex, row)) for row in new]
            self.text.show(*(row for _, row in self.indices.families(printed)), end=end)
        steps = (isinstance(x, sp.Heaviside) for expr in shown for x in _visible(expr))
        if end == "." and not self._has_step and any(steps):
            self._has_step = True
            self.text.say(r"Here $\operatorname{step}$ is Heaviside's function.")

    def _definition(self, label: Named) -> sp.Expr:
        value = label.value
        for later in self.labels[self.labels.index(label) + 1 :]:
            value = replaced(value, later, later in self.given)
        return value

    def _undefined(self, exprs: Iterable[sp.Expr]) -> list[Named]:
        found = []
        for label in (x for expr in exprs for x in _labels(expr)):
            if label in self.labels and label not in self.defined:
                self.defined.add(label)
                found += [label, *self._undefined([self._definition(label)])]
        return sorted(found, key=lambda label: (label not in self.given, label.label))

    def _name_parts(self, main: list[sp.Expr]) -> None:
        """Kernels become K, an angle θ, and long exponentials and other repeated parts g."""
        nodes = [node for expr in main for node in _visible(expr)]
        kernels = {x.args[0] for x in nodes if isinstance(x, Convolve | WallIntegral)}
        angles = {x for x in nodes if isinstance(x, sp.atan2)}
        for letter, kind in (("K", kernels), (r"\theta", angles)):
            long = (x for x in sp.ordered(kind) if size(x) > 3 and not as_call(x))
            self._add(letter, [named(letter, x) for x in long], main)
        main = list(map(self.short, main))
        nodes = [node for expr in main for node in _visible(expr)]
        repeated = {x for x in nodes if isinstance(x, sp.exp) and size(x) > _LONG_EXPONENTIAL}
        parts = [named("g", x) for x in sp.ordered(repeated) if self._nameable(x)][::-1]
        short = main
        for part in parts:
            short = [replaced(expr, part) for expr in short]
        # One width decides for all, so that every page has the same equations.
        self._add("g", parts + repeated_parts(short, Printer(self.notation), self._nameable), main)

    def _add(self, letter: str, parts: Sequence[Named], main: Sequence[sp.Expr]) -> None:
        """Give `parts` their letter, numbered in the order in which `main` first holds them."""
        plain: dict[sp.Basic, sp.Basic] = {}
        for part in parts:
            plain[part] = substitute(part.value, plain)
        order = sorted(parts, key=lambda part: [not expr.has(plain[part]) for expr in main])
        final: dict[sp.Basic, sp.Basic] = {}
        for part in parts:
            glyph = self.notation.own(letter, str(order.index(part) + 1) if len(parts) > 1 else "")
            final[part] = self._label(glyph, self.short(substitute(part.value, final)))
            self.labels.append(final[part])

    def _label(self, glyph: str, value: sp.Expr) -> Named:
        index = "".join(
            self.text.tex(body) for body in self.bodies[:2] if value.has(body, *self.of_both)
        )
        return named(subscripted(glyph, index), value)

    def _nameable(self, node: sp.Expr) -> bool:
        """A name could not carry the index of a sum over coefficients, or of a third body."""
        return "indexed " not in sp.srepr(node) and not node.has(*self.bodies[2:])


def _sides(row: Statement | Row) -> Row:
    return row.row if isinstance(row, Statement) else row


def _visible(expr: sp.Basic) -> Iterator[sp.Basic]:
    """The nodes that are printed: all but those under a label."""
    yield expr
    if not isinstance(expr, Named):
        for arg in operands(expr):
            yield from _visible(arg)


def _labels(expr: sp.Expr) -> Iterator[Named]:
    return (node for node in _visible(expr) if isinstance(node, Named))
