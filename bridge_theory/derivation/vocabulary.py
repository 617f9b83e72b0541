"""The names of one derivation: the user's own, and the quantities that it adds to them."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from functools import cached_property

import sympy as sp

from bridge_theory.calculus.derivatives import as_call, operands
from bridge_theory.calculus.operators import named
from bridge_theory.latex.notation import Notation, starred, subscripted
from bridge_theory.latex.printer import Printer
from bridge_theory.models import (
    Auxiliary,
    Constraint,
    FieldModel,
    Input,
    Model,
    StatedProblem,
    Wall,
)
from bridge_theory.models.field_types import FieldType, TypedField
from bridge_theory.models.symbols import HORIZON, TIME, name_of


class Vocabulary:
    """`declared` holds the user's symbols and functions by name, and `tex` typesets anything."""

    def __init__(self, model: Model, stated: StatedProblem | None = None) -> None:
        ends = () if stated is None else (stated.initial, stated.target)
        self.declared = names_in(list(expressions_in((model, ends))))
        self._names_horizon = bool(stated and stated.names_horizon)
        types = model.types if isinstance(model, FieldModel) else ()
        names = [*self.declared, *(each.name for each in types)]
        self.notation = Notation(x for x in names if x != "T" or not self._names_horizon)
        self.marks: dict[sp.Expr, tuple[str, str]] = {}  # A component's field, and its index.
        for each in types:
            self._mark_components(each, model.coordinates)
        if self._names_horizon:
            self.notation.glyphs["T"] = self.notation.own("T")
        self.notation.bare.update(map(name_of, (*model.coordinates, *model.data)))
        self.notation.bare.update(each.name for each in model.inputs)
        self.tex, self.own = Printer(self.notation), self.notation.own
        self._quantities: dict[tuple[str, str], sp.Expr] = {}

    @cached_property
    def horizon(self) -> sp.Symbol:
        """T."""
        return HORIZON if self._names_horizon else self.notation.symbol("T", self.own("T"))

    def initial_of(self, unknown: sp.Expr) -> sp.Expr:
        """The initial value of one unknown."""
        name = name_of(unknown)
        return self.like(unknown, f"{name}_initial", starred(self._glyph(unknown), r"\circ"))

    def target_of(self, unknown: sp.Expr) -> sp.Expr:
        """The target of one unknown."""
        return self.like(unknown, f"{name_of(unknown)}_target", starred(self._glyph(unknown)))

    def multiplier_of(self, unknown: sp.Expr) -> sp.Expr:
        """ν, the multiplier that holds one unknown to its exact target."""
        glyph = self.own(r"\nu", self._glyph(unknown))
        return self.like(unknown, f"nu_{name_of(unknown)}", glyph)

    def _mark_components(self, field: TypedField, axes: Sequence[sp.Symbol]) -> None:
        """Re ψ is ψ_re, and a tensor's indices are the coordinates' own letters."""
        glyph, along = self.notation.glyph(field.name), [self.notation.glyph(x.name) for x in axes]
        indices = {
            FieldType.COMPLEX: [r"\mathrm{re}", r"\mathrm{im}"],
            FieldType.VECTOR: along,
            FieldType.NEMATIC: [f"{along[0]} {x}" for x in along],
        }
        for part, index in zip(field.components, indices.get(field.type, ()), strict=False):
            self.marks[part] = glyph, index
            self.notation.glyphs[name_of(part)] = subscripted(glyph, index)

    def _glyph(self, unknown: sp.Expr) -> str:
        return self.notation.glyph(name_of(unknown))

    def like(
        self, unknown: sp.Expr, name: str, glyph: str, *, timed: bool = False, local: bool = True
    ) -> sp.Expr:
        """A quantity that varies as `unknown` does: in time if `timed`, and in place if `local`."""
        if (name, glyph) not in self._quantities:
            if along := [x for x in unknown.args if (timed if x == TIME else local)]:
                self._quantities[name, glyph] = self.notation.function(name, glyph)(*along)
            else:
                self._quantities[name, glyph] = self.notation.symbol(name, glyph)
        return self._quantities[name, glyph]


def placeholder(label: str) -> sp.Expr:
    """A quantity that a displayed formula names, and that nothing computes with."""
    return named(label, sp.Symbol(label, real=True))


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
    elif isinstance(value, Model | Input | Wall | Constraint | Auxiliary):
        yield from expressions_in(tuple(getattr(value, entry.name) for entry in fields(value)))
