"""The integral over a box, under which a derivative is a functional derivative."""

import re
from collections.abc import Callable, Collection, Sequence

import sympy as sp

from bridge_theory.calculus.cancelling import cancelled
from bridge_theory.calculus.operators import DomainIntegral, named, total
from bridge_theory.calculus.tidy import expanded
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.measures.measure import Boundary, Measure, Split
from bridge_theory.derivation.vocabulary import Vocabulary
from bridge_theory.latex.notation import subscripted
from bridge_theory.models.symbols import TIME, name_of


class Domain(Measure):
    """Its unknowns are `fields` on the box of `space`. `walls` makes its edge, given the cost.

    The `auxiliary` fields have `multipliers`, as the fields have costates.
    """

    entry_letter = r"\mathcal{H}"

    def __init__(
        self,
        words: Vocabulary,
        space: VectorCalculus,
        fields: Sequence[sp.Expr],
        walls: Callable[[sp.Expr], Boundary],
        auxiliary: Sequence[sp.Expr] = (),
    ) -> None:
        super().__init__(words)
        self.space, self.unknowns, self._walls = space, tuple(fields), walls
        self._slopes: set[sp.Expr] = set()
        words.notation.bare.update(map(name_of, (*fields, *auxiliary)))
        words.notation.axes = tuple(x.name for x in space.coordinates)
        words.notation.geometry = space.geometry
        every = (*fields, *auxiliary)
        duals = [
            self.field(f"Lambda_{name_of(x)}", self.letter(r"\Lambda", x, every)) for x in every
        ]
        self.costates, self.multipliers = tuple(duals[: len(fields)]), tuple(duals[len(fields) :])

    def field(self, name: str, glyph: str) -> sp.Expr:
        """A new function of time and place."""
        return self.words.notation.function(name, glyph)(TIME, *self.space.coordinates)

    def letter(self, letter: str, field: sp.Expr, among: Sequence[sp.Expr] = ()) -> str:
        """One of our letters, marked with its field if there are several, and its component."""
        marks = {
            x: self.words.marks.get(x, (self.tex(x), "")) for x in (*self.unknowns, *among, field)
        }
        glyph, index = marks[field]
        is_alone = all(other == glyph for other, _ in marks.values())
        return subscripted(self.words.own(letter, "" if is_alone else glyph), index)

    def vector_letter(self, letter: str) -> str:
        """A letter for a vector, which on a line is a scalar."""
        return letter if len(self.space.coordinates) == 1 else rf"\mathbf{{{letter}}}"

    def variation_label(self, functional: str, field: sp.Expr) -> str:
        """The LaTeX of δ functional/δ field."""
        return rf"\frac{{\delta {functional}}}{{\delta {self.tex(field)}}}"

    def total(self, density: sp.Expr) -> sp.Expr:
        """∫ density over the domain."""
        axes, domain = self.space.coordinates, self.words.own(r"\Omega")
        element = self.tex.element()
        return total(rf"\int_{{{domain}}}", density, element, *((x,) for x in axes))

    def vary(
        self, density: sp.Expr, along: Sequence[sp.Expr], fixed: Collection[sp.Expr] = ()
    ) -> list[sp.Expr]:
        """The part of each variation that lies in the interior."""
        return [self.space.vary(density, each, fixed) for each in along]

    def vary_uniform(self, density: sp.Expr, control: sp.Expr) -> sp.Expr:
        """The integral of the variation, over the stated box."""
        return self.space.integral(self.space.vary(density, control))

    def boundary(self, cost: sp.Expr, pairing: sp.Expr) -> Boundary:
        """The walls."""
        return self._walls(cost)

    def split(self, single: sp.Expr) -> Split:
        """A multiple of one integral is a total. Any other term with one is spread evenly."""
        terms = sp.Add.make_args(expanded(single) or single)
        inside, outside = sp.sift(terms, lambda term: term.has(DomainIntegral), binary=True)
        densities = []
        for term in inside:
            factor, rest = term.as_independent(DomainIntegral, as_Add=False)
            is_total = isinstance(rest, DomainIntegral)
            densities.append(factor * rest.integrand if is_total else term / DomainIntegral(1))
        return Split(sp.Add(*densities), sp.Add(*outside))

    def as_entry(self, parts: Split) -> sp.Expr:
        """A density, over which the rest is spread evenly."""
        return parts.density + parts.outside / DomainIntegral(1)

    def function(self, name: str, glyph: str) -> sp.Expr:
        """A functional, in script. SymPy sees only its dependence on time."""
        script = re.sub("[A-Z]", lambda letter: rf"\mathcal{{{letter[0]}}}", glyph)
        return self.words.notation.function(name, script)(TIME)

    def slope(self, function: sp.Expr, index: int) -> sp.Expr:
        """The costate, labelled as the functional derivative that it stands for."""
        label = self.variation_label(self.tex(function), self.unknowns[index])
        self._slopes.add(slope := named(label, self.costates[index]))
        return slope

    def curvature(
        self, function: sp.Expr, rates: Sequence[sp.Expr], control: sp.Expr, uniform: bool
    ) -> None:
        """White noise in space makes this a trace that is finite only on a grid."""
        return None

    def rate_label(self, glyph: str) -> str:
        """∂ₜφ."""
        return rf"\partial_{{t}} {glyph}"

    def normal_form(self, expr: sp.Expr) -> sp.Expr:
        """Labels are kept."""
        return self.space.compact(expr, keep=lambda _: True)

    def shortest(self, rate: sp.Expr) -> sp.Expr:
        """Let terms such as those of ρ ∇log ρ cancel, where they do."""
        short = cancelled(rate, self.space, self.unknowns)
        return rate if short is None else short

    def written_out(self, expr: sp.Expr) -> sp.Expr:
        """Keep δF/δφ, which needs no definition."""
        return self.space.compact(expr, keep=self._slopes.__contains__)
