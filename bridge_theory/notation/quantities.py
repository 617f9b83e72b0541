"""The typed quantities of a derivation, such as Λ and S, each with its real components."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.derivatives import as_call
from bridge_theory.calculus.operators import Named, is_vector
from bridge_theory.calculus.typed.building import assembled
from bridge_theory.calculus.typed.derived import labelled
from bridge_theory.calculus.typed.nodes import FieldType, FieldValue, Stack
from bridge_theory.derivation.lowering import FieldPhysics
from bridge_theory.derivation.results import Statement
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.latex.notation import barred, bold
from bridge_theory.latex.typed import Typeset
from bridge_theory.models import FieldModel
from bridge_theory.models.field_types import TypedField
from bridge_theory.models.symbols import name_of


class Quantity(NamedTuple):
    """A typed `value` and its real `parts`, of which there is one for each component of `field`.

    The parts of a flux are vectors. `names` has what a result calls each part.
    """

    name: str
    field: TypedField
    value: sp.Expr
    parts: tuple[sp.Expr, ...]
    names: tuple[str, ...]

    @property
    def type(self) -> FieldType:
        """That of its field."""
        return self.field.type


class Entry(NamedTuple):
    """One equation, of which the statements in `parts` are the components."""

    unknown: str
    left: str
    type: FieldType
    parts: Sequence[Statement]


class Quantities:
    """Makes the whole of any components that the engine has. `known` lists all that were made."""

    def __init__(self, system: OptimalitySystem) -> None:
        assert isinstance(system.physics, FieldPhysics)
        assert isinstance(system.typed_model, FieldModel)
        self.system, self.physics, self.model = system, system.physics, system.typed_model
        self.space, self.typeset = system.space, Typeset(system.tex)
        self.known: dict[tuple[sp.Expr, ...], Quantity] = {}
        auxiliary, state = system.form.auxiliary, system.unknowns
        self.duals = dict(zip(state, system.costates, strict=True))
        self.duals |= {each.field: each.multiplier for each in auxiliary}
        self.final_duals = {each.field: each.final_multiplier for each in auxiliary}
        self.fluxes = dict(zip(state, self.physics.fluxes, strict=True))
        self.sources = dict(zip(state, self.physics.sources, strict=True))
        for field in self.model.declared(self.model.all_fields):
            self.of(field, field.components)
            for table in (self.duals, self.final_duals, self.fluxes, self.sources):
                self.beside(field, table)

    def of(self, field: TypedField, parts: Sequence[sp.Expr]) -> Quantity:
        """The quantity that has one of `parts` for each component of `field`.

        Its name and its glyph are those of the first part, without the component's index.
        """
        if (parts := tuple(parts)) not in self.known:
            controls = {each.variable: each.name for each in self.system.form.controls}
            names = tuple(controls.get(x) or (name_of(x) if as_call(x) else "") for x in parts)
            name = field.name.join(names[0].rsplit(name_of(field.components[0]), 1))
            value = self._value(field, parts, name)
            name = value.name if isinstance(value, FieldValue) else name
            self.known[parts] = Quantity(name, field, value, parts, names)
        return self.known[parts]

    def beside(self, field: TypedField, table: dict[sp.Expr, sp.Expr]) -> Quantity | None:
        """The whole of what a `table` has for a field, if each component has its own."""
        parts = [table.get(x) for x in field.components]
        return self.of(field, parts) if all(parts) and len(set(parts)) == len(parts) else None

    def entries(self, name: str, statements: Sequence[Statement]) -> list[Entry]:
        """The statements of the result `name`, with the components of each whole together."""
        by_name, found = {x.unknown: x for x in statements}, dict[int | Quantity, Entry]()
        wholes = {
            part: each
            for each in self.known.values()
            if each.type is not FieldType.SCALAR and by_name.keys() >= set(each.names)
            for part in each.names
        }
        for position, statement in enumerate(statements):
            if (whole := wholes.get(statement.unknown)) is None:
                found[position] = Entry(*statement[:2], FieldType.SCALAR, [statement])
                continue
            parts = [by_name[x] for x in whole.names]
            left = self._left(whole, [each.left for each in parts])
            if name == "gradient":
                left = self.variation(self.system.own(r"\mathcal{C}"), whole)
            found[whole] = Entry(whole.name, left, whole.type, parts)
        return list(found.values())

    def letter(self, quantity: Quantity) -> str:
        """Its LaTeX."""
        return self.typeset.glyph(quantity.value)

    def glyph(self, field: TypedField, first: str, is_scalar: bool = False) -> str:
        """The LaTeX of a whole, from that of its `first` component."""
        if field.type is FieldType.SCALAR:
            return first
        index = re.escape(self.system.words.marks[field.components[0]][1])
        whole = re.sub(rf"(,{index}(?=\}})|_\{{{index}\}})(?=\}}*$)", "", first)
        return bold(whole) if field.type.rank and not is_scalar else whole

    def variation(self, functional: str, quantity: Quantity) -> str:
        """The LaTeX of the value whose components are the derivatives by those of `quantity`."""
        factor, fraction = self.fraction(functional, quantity)
        return fraction if factor == 1 else rf"{factor}\, {fraction}"

    def fraction(self, functional: str, quantity: Quantity) -> tuple[int, str]:
        """The same as a factor, and Wirtinger's derivative or that by a tensor."""
        glyph = self.letter(quantity)
        glyph = barred(glyph) if quantity.type is FieldType.COMPLEX else glyph
        factor = 2 if quantity.type in (FieldType.COMPLEX, FieldType.NEMATIC) else 1
        return factor, rf"\frac{{\delta {functional}}}{{\delta {glyph}}}"

    def _left(self, whole: Quantity, lefts: Sequence[str]) -> str:
        """The left side of the whole equation, from those of its components."""
        glyphs = (
            self.system.notation.glyph(name_of(x)) if as_call(x) else self.system.tex(x)
            for x in whole.parts
        )
        found = {x.replace(y, self.letter(whole)) for x, y in zip(lefts, glyphs, strict=True)}
        if len(found) == 1:
            return found.pop()
        if whole.type is FieldType.COMPLEX:
            return rf"{lefts[0]} + \mathrm{{i}}\, ({lefts[1]})"
        return rf"({', '.join(lefts)})^{{\mathsf{{T}}}}"

    def _value(self, field: TypedField, parts: tuple[sp.Expr, ...], name: str) -> sp.Expr:
        kind, first = field.type, parts[0]
        if parts == field.components:
            return field.value
        if kind is FieldType.SCALAR and not is_vector(first):
            return first
        glyph = self.glyph(field, self.system.tex(first))
        if is_vector(first):
            axes = range(len(self.space.coordinates))
            rows = (assembled(kind, [self.space.along(x, k) for x in parts]) for k in axes)
            return labelled(glyph, Stack(*rows))
        if isinstance(first, Named):
            return labelled(glyph, assembled(kind, [x.value for x in parts]))
        return FieldValue(self.system.notation.function(name, glyph).__name__, kind, *parts)
