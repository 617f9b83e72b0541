"""Letters for the long parts that every equation of a derivation would otherwise repeat."""

from collections.abc import Iterable, Sequence

import sympy as sp

from bridge_theory.calculus.derivatives import size, substitute
from bridge_theory.calculus.operators import named
from bridge_theory.derivation.system import Statement, rows
from bridge_theory.latex.text import Text

_LONG_EXPONENTIAL, _LONG_DRIFT = 12, 30  # Nodes.


def labelled_if_long(labels: Iterable[str], drift: Sequence[sp.Expr]) -> list[sp.Expr]:
    """The components of a drift, each under its label if one of them is long."""
    if max(map(size, drift)) <= _LONG_DRIFT:
        return list(drift)
    return list(map(named, labels, drift))


class Abbreviations:
    """Displays equations with g₁, g₂, ... for the long exponentials of `sources`."""

    def __init__(self, text: Text, sources: Iterable[sp.Expr | None], index: str = "") -> None:
        every = sp.Tuple(*(source for source in sources if source is not None)).atoms(sp.exp)
        found = sorted((x for x in every if size(x) > _LONG_EXPONENTIAL), key=text.tex)
        marks = [f"{k},{index}".rstrip(",") for k in range(1, len(found) + 1)]
        self.text = text
        self.labels = {
            value: named(text.notation.own("g", mark if len(found) > 1 else index), value)
            for mark, value in zip(marks, found, strict=True)
        }

    def show(self, statements: Sequence[Statement], end: str = ".") -> None:
        """Display `statements`, abbreviated."""
        short = [x._replace(right=substitute(x.right, self.labels)) for x in statements]
        self.text.show(*rows(short), end=end)

    def introduce(self, statements: Sequence[Statement]) -> None:
        """Display the first `statements` that use the letters, and define those."""
        self.show(statements, end="," if self.labels else ".")
        if self.labels:
            self.text.say("where")
            self.text.show(*((label, value) for value, label in self.labels.items()))
