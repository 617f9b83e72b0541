"""The document of a model with typed fields: the usual narration, with typed equations in it."""

from collections.abc import Iterable, Sequence
from functools import cache, cached_property

import sympy as sp

from bridge_theory.calculus.derivatives import operands, rebuild
from bridge_theory.calculus.operators import Named
from bridge_theory.calculus.typed.derived import Labelled, rewritten
from bridge_theory.derivation.measures import Split
from bridge_theory.derivation.narration.display import Display, Group
from bridge_theory.derivation.narration.domain import FieldPresentation
from bridge_theory.derivation.results import Statement
from bridge_theory.derivation.vocabulary import placeholder
from bridge_theory.latex.layout import LINE, width
from bridge_theory.latex.text import Row, Text
from bridge_theory.notation.gathering import Gathering
from bridge_theory.notation.results import TypedResults


class TypedPresentation(FieldPresentation):
    """A result that has no typed form, or whose typed form failed, stands in components."""

    product = "the integral over the domain of the sum of the products of real components"

    def __init__(self, typed: TypedResults) -> None:
        super().__init__(typed.system)
        self.typed, self.problem, self.typeset = typed, typed.problem, typed.typeset
        quantities = typed.quantities
        fluxes = {x: self.walls.flux(k) for k, x in enumerate(self.system.unknowns)}
        for field in self.problem.fields:
            quantities.beside(field, fluxes)
        self.system.notation.wholes |= {
            parts: self.typeset(each.value) for parts, each in quantities.known.items() if parts[1:]
        }

    def display(self, text: Text) -> Display:
        """Names shorten the passive physics and the costate equation."""
        main = [self.typeset(x.value) for x in self.problem.reactions.values() if x != 0]
        main += [x.right for name in ("costate", "control") for x in self.rows(name)]
        return _TypedDisplay(self, text, main)

    def rows(self, name: str) -> list[Statement]:
        """One for each declared field. A short state equation has no labels."""
        found: list[Statement] = []
        for entry, value, _ in self.typed.written(name):
            if value is None:
                found += entry.parts
                continue
            if name == "state":
                value = self._opened_if_short(entry.left, value)
            found.append(Statement(entry.unknown, entry.left, self.typeset(value)))
        return found

    def integrand(self) -> sp.Expr:
        """With the dynamics as they were stated."""
        outside = self.system.integrand.outside
        return self.system.measure.whole(Split(self.typed.totals.stated_integrand, outside))

    def show_by_parts(self, out: Display, before_variation: bool) -> None:
        """The steps are those of vector calculus, so only the walls' own names are shown."""
        if before_variation:
            return
        out.text.say(
            f"Vary ${self.own('h')}$, and move each derivative off the variation by parts."
        )
        if rows := self._definitions(self.typed.equations.multipliers.values()):
            out.text.say("What multiplies the variation of each long definition is")
            out.show(rows, "multiplier")
        if self.weak.sides and self._multipliers:
            out.text.say("On the walls this leaves the multipliers")
            out.show([(x, x.value) for x in self._multipliers], "multiplier")

    def show_definitions(self, out: Display) -> None:
        """The user's own."""
        out.defined.update(out.given)
        if rows := self._definitions(self.problem.typed.definitions):
            out.text.say("Write")
            out.show(rows, "definitions")

    def passive_rows(self, name: str) -> list[Row]:
        """The label of each field's mobility, velocity or reaction, and its value."""
        problem = self.problem
        if name == "mobility":
            named = (x for x in problem.mobilities.values() if x not in problem.typed.definitions)
            return self._definitions(named)
        table = problem.velocities if name == "velocity" else problem.reactions
        return self._definitions(table.values())

    def energy_rows(self, name: str, is_transport: bool) -> list[Row]:
        """The derivative by a complex field or a nematic has a factor 2."""
        problem, quantities, rows = self.problem, self.typed.quantities, list[Row]()
        for field, part in (problem.potentials if is_transport else problem.reactions).items():
            factor, label = quantities.fraction(name, quantities.of(field, field.components))
            slope = factor * placeholder(label)
            if not is_transport:
                slope = self.typeset(problem.given_reactions[field]) - slope
            if part != 0:
                rows.append((self.typeset(part), slope, self.typeset(part.value)))
        return rows

    @cached_property
    def phrases(self) -> dict[sp.Expr, sp.Expr]:
        """What is displayed in place of each scalar that has a typed form."""
        found = dict(self.typed.costs)
        for name in self.typed.names:
            for entry, value, density in self.typed.written(name):
                if value is not None and len(entry.parts) == 1 and name not in ("state", "control"):
                    found[entry.parts[0].right if density is None else density] = value
        parts = [x for each in self.typed.quantities.known if each[1:] for x in each]
        return {x: self.typeset(value) for x, value in found.items() if x.has(*parts)}

    def _definitions(self, labels: Iterable[sp.Expr]) -> list[Row]:
        return [(self.typeset(x), self.typeset(x.value)) for x in labels if isinstance(x, Labelled)]

    def _opened_if_short(self, left: str, value: sp.Expr) -> sp.Expr:
        problem = self.problem
        labels = [*problem.reactions.values(), *problem.potentials.values()]
        labels += problem.velocities.values()
        names = {x.label for x in labels if isinstance(x, Labelled)}
        whole = rewritten(value, lambda x: x.value if getattr(x, "label", "") in names else x)
        whole = problem.calculus.tidied(problem.calculus.normal(whole))
        return whole if width(f"{left} = {self.tex(self.typeset(whole))}, ") < LINE else value


class _TypedDisplay(Display):
    """It has the typed form of each scalar, and gathers the components of linear conditions."""

    def __init__(self, view: TypedPresentation, text: Text, main: Sequence[sp.Expr]) -> None:
        self._phrases, self._gathering = view.phrases, Gathering(view.typed.quantities)
        self._rephrased = cache(self._rephrase)
        super().__init__(view.system, text, main, view.space.compact)

    def short(self, expr: sp.Expr) -> sp.Expr:
        return super().short(self._rephrased(expr))

    def show_together(
        self,
        groups: Sequence[Group],
        end: str = ".",
        defining: Sequence[Named] = (),
        provided: Sequence[sp.Basic] = (),
    ) -> None:
        gathered = [
            each
            if any(isinstance(row, Statement) for row in each.rows)
            else each._replace(rows=[x.row for x in self._gathering(each.rows)])
            for each in groups
        ]
        super().show_together(gathered, end, defining, provided)

    def _rephrase(self, expr: sp.Expr) -> sp.Expr:
        if expr in self._phrases or expr.is_Atom or isinstance(expr, Named):
            return self._phrases.get(expr, expr)
        return rebuild(expr, list(map(self._rephrased, operands(expr))))
