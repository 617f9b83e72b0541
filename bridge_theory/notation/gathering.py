"""Gather linear conditions on components, such as those on a wall, into one on the whole field.

The first condition gives the whole. The others are then computed from it, and each must be found,
by exact algebra, among the conditions that were derived.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.derivatives import Operator, derivative, operands, substitute
from bridge_theory.calculus.operators import Div, Grad, Laplacian, Named, Nonlocal, is_vector
from bridge_theory.calculus.tidy import is_zero, tidy
from bridge_theory.calculus.typed.building import assembled
from bridge_theory.calculus.typed.nodes import FieldType
from bridge_theory.latex.notation import starred
from bridge_theory.latex.text import Row
from bridge_theory.notation.quantities import Quantities, Quantity


class Gathered(NamedTuple):
    """A `row` to display. For a whole of this `type`, its first side has the components `parts`."""

    row: Row
    type: FieldType = FieldType.SCALAR
    parts: tuple[sp.Expr, ...] = ()


class _Term(NamedTuple):
    """`factor` times an `operator` on the whole `quantity`, which is written on its first part."""

    factor: sp.Expr
    operator: sp.Expr
    quantity: Quantity

    def on(self, operand: sp.Expr) -> sp.Expr:
        return substitute(self.operator, {self.quantity.parts[0]: operand})


class Gathering:
    """Call it on rows of equations. Those that are not the components of one are left alone."""

    def __init__(self, quantities: Quantities) -> None:
        self.quantities, self.typeset = quantities, quantities.typeset

    def __call__(self, rows: Sequence[Row]) -> list[Gathered]:
        left, found = dict(enumerate(rows)), []
        while left:
            row = left.pop(min(left))
            wholes = (self._whole(row, kind, left) for kind in FieldType if kind != "scalar")
            found.append(next(filter(None, wholes), Gathered(row)))
        return found

    def _whole(self, row: Row, kind: FieldType, others: dict[int, Row]) -> Gathered | None:
        """The equation of which `row` is the first component. Its others are taken away."""
        if len(row) != 2:
            return None
        for quantities in self._choices(row[0], kind):
            if isinstance(row[0], str):
                found = self._at_an_end(row, quantities[0], others)
            else:
                found = self._linear(row, quantities, others)
            if found is not None:
                return found
        return None

    def _choices(self, left: object, kind: FieldType) -> Iterator[list[Quantity]]:
        """Which quantities may be the unknowns. Any other is a coefficient, as v is in vₓ Λₓ."""
        known = [x for x in self.quantities.known.values() if x.type is kind]
        if not isinstance(left, str):
            if any(sp.S(left).has(*x.parts) for x in known):
                yield known
            known = [x for x in known if sp.S(left).has(*x.parts)]
        yield from ([x] for x in known)

    def _at_an_end(self, row: Row, field: Quantity, others: dict[int, Row]) -> Gathered | None:
        """A value at the start or the end of time, whose left side is already LaTeX."""
        glyphs = [*map(self.typeset.tex, field.parts), self.typeset.glyph(field.value)]
        end = self.quantities.system.own("T")
        *parts, whole = (
            [f"{x}(0)", f"{x}({end})", starred(x), starred(x, r"\circ")] for x in glyphs
        )

        def forms(sides: Row, index: int) -> list[int | None]:
            """Which of a component's names each side is. A formula is none, and other text −1."""
            names = {name: number for number, name in enumerate(parts[index])}
            return [names.get(x, -1) if isinstance(x, str) else None for x in sides]

        wanted = forms(row, 0)
        taken = [
            position
            for index in range(1, len(parts))
            for position, other in others.items()
            if forms(other, index) == wanted
        ]
        if -1 in wanted or len(taken) != len(parts) - 1:
            return None
        values = [row[1], *(others.pop(position)[1] for position in taken)]
        sides = (
            self.typeset(assembled(field.type, values)) if form is None else whole[form]
            for form in wanted
        )
        return Gathered(tuple(sides), field.type)

    def _linear(self, row: Row, fields: list[Quantity], others: dict[int, Row]) -> Gathered | None:
        kind, vanishes = fields[0].type, row[1] == "0"
        if isinstance(row[1], str) and not vanishes:
            return None
        sides = [side for x in row if (side := self._terms(sp.S(x), fields)) is not None]
        if len(sides) < len(row) or not sides[0][0]:
            return None
        rests, taken = [[rest for _, rest in sides]], list[int]()
        for index in range(1, len(fields[0].parts)):
            expected = [_component(terms, index) for terms, _ in sides]
            signs = (1, -1) if vanishes else (1,)
            for position, sign in ((k, sign) for k in others if k not in taken for sign in signs):
                if (rest := _rests(others[position], sign, expected, fields)) is not None:
                    rests.append(rest)
                    taken.append(position)
                    break
            else:
                return None
        columns = list(zip(*rests, strict=True))
        if any(map(is_vector, sp.flatten(columns))):
            return None
        for position in taken:
            del others[position]
        wholes = [(x, assembled(kind, rest)) for (x, _), rest in zip(sides, columns, strict=True)]
        if vanishes and kind is FieldType.COMPLEX:
            wholes[0] = _monic(*wholes[0])
        terms, rest = wholes[0]
        known = _split(rest) if kind is FieldType.COMPLEX else columns[0]
        parts = tuple(_component(terms, k) + x for k, x in enumerate(known))
        shown = [self._shown(*whole) for whole in wholes]
        return Gathered((shown[0], "0" if vanishes else shown[1]), kind, parts)

    def _terms(self, expr: sp.Expr, fields: list[Quantity]) -> tuple[list[_Term], sp.Expr] | None:
        """The terms of the whole whose first component is `expr`, and what holds no field."""
        owners = {part: x for x in fields for part in x.parts}
        operators, terms = list(dict.fromkeys(_linear_parts(expr, owners))), list[_Term]()
        rest = substitute(expr, dict.fromkeys(operators, sp.S.Zero))
        for operator in operators:
            factor, part = derivative(expr, operator), _operand(operator, owners)
            field = owners.get(part)
            if field is None or factor.has(*owners) or (field.type.rank and is_vector(factor)):
                return None
            if field.type.rank and (part != field.parts[0] or not self._is_entrywise(operator)):
                return None
            turn = 1 if part == field.parts[0] else -sp.I  # Im ψ = Re(−iψ).
            terms.append(_Term(turn * factor, substitute(operator, {part: field.parts[0]}), field))
        factors: dict[tuple[sp.Expr, Quantity], sp.Expr] = {}
        for factor, *key in terms:
            factors[key[0], key[1]] = factors.get((key[0], key[1]), 0) + factor
        return [_Term(factor, *key) for key, factor in factors.items()], rest

    def _is_entrywise(self, operator: sp.Expr) -> bool:
        """In a round domain, the Laplacian of a vector is not that of each component."""
        is_round = self.quantities.space.geometry.is_round
        return not is_round or not operator.has(Grad, Div, Laplacian, Nonlocal)

    def _shown(self, terms: list[_Term], rest: sp.Expr) -> sp.Expr:
        names = [sp.Dummy(real=True) for _ in terms]
        shown = self.typeset(
            sp.Add(*(tidy(x.factor) * y for x, y in zip(terms, names, strict=True)))
        )
        operators = (x.on(self.typeset(x.quantity.value)) for x in terms)
        return substitute(shown, dict(zip(names, operators, strict=True))) + self.typeset(rest)


def _linear_parts(expr: sp.Expr, owners: dict[sp.Expr, Quantity]) -> Iterator[sp.Expr]:
    """The components in `expr`, each with all the operators that act on it."""
    if expr in owners or (isinstance(expr, Operator) and expr.has(*owners)):
        yield expr
    else:
        for operand in operands(expr):
            yield from _linear_parts(operand, owners)


def _operand(operator: sp.Expr, owners: dict[sp.Expr, Quantity]) -> sp.Expr | None:
    """The component on which a chain of linear operators acts, if that is what it is."""
    while operator not in owners:
        held = [x for x in operator.args if x.has(*owners)]
        if not isinstance(operator, Operator) or isinstance(operator, Named) or len(held) != 1:
            return None
        (operator,) = held
    return operator


def _component(terms: list[_Term], index: int) -> sp.Expr:
    found = []
    for term in terms:
        parts = [term.on(x) for x in term.quantity.parts]
        if term.quantity.type is FieldType.COMPLEX:
            a, b = _split(term.factor)
            found.append(a * parts[1] + b * parts[0] if index else a * parts[0] - b * parts[1])
        else:
            found.append(term.factor * parts[index])
    return sp.Add(*found)


def _split(factor: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The real and imaginary parts of a + ib."""
    return substitute(factor, {sp.I: sp.S.Zero}), derivative(factor, sp.I)


def _rests(
    row: Row, sign: int, expected: list[sp.Expr], fields: list[Quantity]
) -> list[sp.Expr] | None:
    """What each side of `row` has beyond the `expected` terms, if it has just those."""
    if len(row) != 2 or any(isinstance(x, str) and x != "0" for x in row):
        return None
    owners = {part: x for x in fields for part in x.parts}
    found = []
    for side, terms in zip((sign * sp.S(x) for x in row), expected, strict=True):
        rest = substitute(side, dict.fromkeys(_linear_parts(side, owners), sp.S.Zero))
        if not is_zero(side - rest - terms):
            return None
        found.append(rest)
    return found


def _monic(terms: list[_Term], rest: sp.Expr) -> tuple[list[_Term], sp.Expr]:
    """Divide by the factor of the highest derivative, if it cannot vanish and divides the rest."""
    leading = max(terms, key=lambda term: term.operator.count(Operator)).factor
    factors = [*(term.factor for term in terms), rest]
    if not any(x.is_number and x != 0 for x in _split(leading)) or any(
        x.has(Operator) for x in factors
    ):
        return terms, rest
    *quotients, remainder = (sp.cancel(x / leading, extension=True) for x in factors)
    if not all(x.as_numer_denom()[1].is_number for x in (*quotients, remainder)):
        return terms, rest
    pairs = zip(terms, map(sp.expand, quotients), strict=True)
    return [term._replace(factor=x) for term, x in pairs], sp.expand(remainder)
