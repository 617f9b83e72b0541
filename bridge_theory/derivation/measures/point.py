"""The measure of one point, under which a density is its own total."""

from collections.abc import Collection, Sequence

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, gradient
from bridge_theory.calculus.tidy import collected, tidy
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.measures.measure import Measure
from bridge_theory.derivation.vocabulary import Vocabulary
from bridge_theory.latex.notation import dotted
from bridge_theory.models.symbols import TIME


class Point(Measure):
    """Its unknowns are `coordinates`. `velocities` are symbols for their rates."""

    def __init__(self, words: Vocabulary, coordinates: Sequence[sp.Symbol]) -> None:
        super().__init__(words)
        self.unknowns, self.space = tuple(coordinates), VectorCalculus(tuple(coordinates))
        symbol, tex = words.notation.symbol, words.tex
        self.costates = tuple(symbol(f"p_{x.name}", words.own("p", tex(x))) for x in coordinates)
        self.velocities = tuple(symbol(f"{x.name}_dot", dotted(tex(x))) for x in coordinates)

    def total(self, density: sp.Expr) -> sp.Expr:
        """The density itself."""
        return density

    def vary(
        self, density: sp.Expr, along: Sequence[sp.Expr], fixed: Collection[sp.Expr] = ()
    ) -> list[sp.Expr]:
        """Partial derivatives, with one coefficient for each product of costates."""
        slopes, momenta = gradient(self.opened(density, *along), along), set(self.costates)
        if momenta.issuperset(along):
            return slopes
        return [collected(slope, momenta.__contains__) for slope in slopes]

    def function(self, name: str, glyph: str) -> sp.Expr:
        """F(t, x)."""
        return self.words.notation.function(name, glyph)(TIME, *self.unknowns)

    def slope(self, function: sp.Expr, index: int) -> sp.Expr:
        """∂F/∂x."""
        return derivative(function, self.unknowns[index])

    def curvature(
        self, function: sp.Expr, rates: Sequence[sp.Expr], control: sp.Expr, uniform: bool
    ) -> sp.Expr:
        """A double sum over the coordinates that the control moves."""
        gains = [
            (x, tidy(derivative(self.opened(rate, control), control)))
            for x, rate in zip(self.unknowns, rates, strict=True)
            if rate.has(control)
        ]
        return sp.Add(*(g * h * derivative(function, x, y) for x, g in gains for y, h in gains))
