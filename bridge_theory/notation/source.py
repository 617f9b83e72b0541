"""The model's expressions as the user typed them, with a label for each of their definitions."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.operators import Named
from bridge_theory.calculus.tidy import tidy
from bridge_theory.calculus.typed.derived import (
    ImaginaryPart,
    Labelled,
    NoTypedFormError,
    RealPart,
    is_leaf,
    labelled,
    rewritten,
)
from bridge_theory.calculus.typed.nodes import FieldType, FieldValue, rank
from bridge_theory.calculus.typed.variation import TypedCalculus
from bridge_theory.derivation.abbreviation import replaced
from bridge_theory.latex.notation import bold
from bridge_theory.models.field_types import TypedField
from bridge_theory.notation.quantities import Quantities

_PARTS = {sp.re: RealPart, sp.im: ImaginaryPart}


class _Definition(Named):
    """One of the user's definitions while it is looked for. Its value may be complex."""

    is_real = None  # type: ignore[assignment]


class Source:
    """Call it on the components of any part of the model, to get that part in normal form."""

    def __init__(self, quantities: Quantities) -> None:
        self.quantities, self.model = quantities, quantities.model
        self.calculus = TypedCalculus(quantities.space)

    def __call__(self, parts: Sequence[sp.Expr], kind: FieldType = FieldType.SCALAR) -> sp.Expr:
        return self.put(self._as_typed(parts, kind), self.formulas)

    def equation(self, field: TypedField) -> sp.Expr:
        """That of an auxiliary field."""
        return self(self._equation(field), field.type)

    def put(self, expr: sp.Expr, values: Mapping[sp.Expr, sp.Expr]) -> sp.Expr:
        """`expr` with `values` for some quantities and for their components, in normal form."""
        every = dict(values)
        for whole, value in values.items():
            if isinstance(whole, FieldValue):
                every.update(zip(whole.components, self._entries(whole, value), strict=True))
        return rewritten(expr, lambda x: every[x] if x in every else self.calculus.applied(x))

    @cached_property
    def definitions(self) -> list[sp.Expr]:
        """The user's, each as a label."""
        return [self.put(self._labelled(x), self.formulas) for x in self._definitions]

    @cached_property
    def formulas(self) -> dict[sp.Expr, sp.Expr]:
        """The auxiliary fields that the engine has solved for, each as a label."""
        found = {
            field.value: self._solved(field)
            for field in self.model.declared(self.model.auxiliary_fields)
            if self.quantities.beside(field, self.quantities.duals) is None
        }
        for _ in found:  # One formula may hold another.
            found = {x: self.put(formula, found) for x, formula in found.items()}
        return found

    def _equation(self, field: TypedField) -> list[sp.Expr]:
        stated = {each.field: each.equation for each in self.model.auxiliary}
        return [stated[x] for x in field.components]

    def _solved(self, field: TypedField) -> sp.Expr:
        """The formula for a field whose equation is a multiple of it, plus a source."""
        equation = self._as_typed(self._equation(field), field.type)
        source = self.put(equation, {field.value: sp.S.Zero})
        own = self.calculus.tidied(equation - source)
        factor = tidy(sp.Add(*(term / field.value for term in sp.Add.make_args(own))))
        if factor.has(*field.components):
            raise NoTypedFormError(f"{field.name} was solved for component by component")
        glyph = self.quantities.typeset.glyph(field.value)
        return Labelled(Str(glyph), self.calculus.tidied(-source / factor))

    def _entries(self, whole: FieldValue, value: sp.Expr) -> list[sp.Expr]:
        if whole.type is FieldType.COMPLEX:
            return [self.calculus.applied(part(value)) for part in _PARTS.values()]
        row = (0,) * (whole.type.rank - 1)
        return [self.calculus.component(value, *row, k) for k in range(len(whole.components))]

    def _as_typed(self, parts: Sequence[sp.Expr], kind: FieldType) -> sp.Expr:
        if not any(parts):  # What was typed for another zero is not this one's form.
            return sp.S.Zero
        return self._labelled(_named(self.model.typed_form(parts, kind), self._definitions))

    def _labelled(self, expr: sp.Expr) -> sp.Expr:
        def rule(node: sp.Expr) -> sp.Expr:
            if isinstance(node, _Definition):
                return labelled(node.label, self._labelled(node.value))
            return self.calculus.applied(node)

        return rewritten(expr, rule)

    @cached_property
    def _definitions(self) -> list[_Definition]:
        found: list[_Definition] = []
        for symbol, value in self.model.typed_definitions:
            glyph = self.quantities.system.notation.glyph(symbol.name)
            short = _named(value, found)
            if not is_leaf(short):
                found.append(_Definition(Str(bold(glyph) if rank(value) else glyph), short))
        return found


def _named(expr: sp.Expr, definitions: Sequence[_Definition]) -> sp.Expr:
    expr = rewritten(expr, lambda x: _PARTS[x.func](*x.args) if x.func in _PARTS else x)
    for definition in definitions:
        expr = replaced(expr, definition, partly=True)
    return expr
