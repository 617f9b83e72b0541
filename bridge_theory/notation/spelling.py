"""A result for a program: one entry for each declared field, in plain SymPy and in LaTeX.

The SymPy form is the checked components themselves. Those of a complex field ψ are joined, with
(ψ + ψ̄)/2 for its real part and (ψ − ψ̄)/2i for its imaginary part.
"""

from collections.abc import Sequence
from functools import cache, partial
from itertools import groupby
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.analysis.common import Study
from bridge_theory.calculus.derivatives import as_call, operands, rebuild, size, substitute
from bridge_theory.calculus.operators import Vector
from bridge_theory.calculus.tidy import collected, expanded
from bridge_theory.calculus.typed.nodes import FieldType
from bridge_theory.derivation.results import Statement
from bridge_theory.latex.typed import IMAGINARY_UNIT, ComplexSum
from bridge_theory.notation.gathering import Gathering
from bridge_theory.notation.results import TypedResults, Written

_ON_THE_WALLS = ("boundary", "adjoint_boundary", "state_boundary", "terminal_boundary")
# These have no meaning for a complex argument, so they are given re(ψ) and im(ψ).
_OF_REAL_VALUES = (sp.Max, sp.Min, sp.Abs, sp.sign, sp.Heaviside, sp.DiracDelta, sp.atan2, sp.Rel)
_MOST_TERMS = 2000  # In one product. A longer one is not multiplied out.


class Spelled(NamedTuple):
    """One entry: as it is displayed with no labels, and its `parts` in the engine's form."""

    shown: Statement
    type: FieldType
    parts: Sequence[sp.Expr]


def is_respelled(typed: TypedResults, name: str) -> bool:
    """Whether the result `name` differs from its components. Most analyses do not."""
    is_analysis = isinstance(typed.vetting.sources[name], Study)
    return not is_analysis or any(x.value or x.entry.parts[1:] for x in typed.written(name))


def spelled(typed: TypedResults, name: str) -> list[Spelled]:
    """The entries of the result `name`."""
    if name not in _ON_THE_WALLS:
        return [_entry(typed, each) for each in typed.written(name)]
    found, gathering, written_out = (
        [],
        Gathering(typed.quantities),
        typed.system.measure.written_out,
    )
    for wall, statements in groupby(typed.system.statements(name), lambda x: x.unknown):
        rows = [(written_out(each.right), "0") for each in statements]
        for (shown, _), kind, parts in gathering(rows):
            found.append(Spelled(Statement(wall, "", shown), kind, parts or [shown]))
    return found


def in_sympy(typed: TypedResults, entry: Spelled) -> sp.Basic:
    """A vector or a nematic is a `Tuple` of its components, and a flux one of its directions."""
    parts = [typed.system.space.explicit(x) for x in entry.parts]
    if entry.type.rank:
        return sp.Tuple(*(_in_wholes(typed, x) for x in parts))
    if entry.type is FieldType.SCALAR:
        return _in_wholes(typed, parts[0])
    if not any(isinstance(x, sp.Tuple) for x in parts):
        return _in_wholes(typed, parts[0] + sp.I * parts[1])
    return sp.Tuple(*(_in_wholes(typed, a + sp.I * b) for a, b in zip(*parts, strict=True)))


def _entry(typed: TypedResults, written: Written) -> Spelled:
    (unknown, left, kind, statements), value, density = written
    parts, written_out = [each.right for each in statements], typed.system.measure.written_out
    if value is None:
        shown, *others = map(written_out, parts)
        if others:
            shown = (
                Vector(shown, *others)
                if kind.rank
                else ComplexSum(shown, IMAGINARY_UNIT * others[0])
            )
    else:
        shown = typed.typeset(typed.opened(value))
    if value is not None and density is not None:
        hole = sp.Dummy(real=True)
        around = substitute(parts[0], {density: hole})
        around = around if around.has(hole) else parts[0] - density + hole
        shown = substitute(written_out(around), {hole: shown})
    return Spelled(Statement(unknown, left, shown), kind, parts)


def _in_wholes(typed: TypedResults, expr: sp.Basic) -> sp.Basic:
    """`expr` with each complex quantity and its conjugate in place of their components."""
    shares = {}
    for each in typed.quantities.known.values():
        if each.type is FieldType.COMPLEX and all(isinstance(x, AppliedUndef) for x in each.parts):
            whole = sp.Function(each.name)
            shares[each.parts[0].func] = whole, sp.S.Half, partial(sp.re, evaluate=False)
            shares[each.parts[1].func] = whole, -sp.I / 2, partial(sp.im, evaluate=False)
    if not expr.has(*shares):
        return expr
    wholes: dict[sp.Expr, tuple[sp.Dummy, sp.Dummy]] = {}

    def whole_of(part: sp.Expr) -> sp.Expr:
        return part.replace(_function(part), shares[_function(part)][0])

    @cache
    def visit(node: sp.Basic) -> sp.Basic:
        if isinstance(node, _OF_REAL_VALUES):
            parts = (x for x in node.atoms(sp.Derivative, AppliedUndef) if _function(x) in shares)
            return substitute(node, {x: shares[_function(x)][2](whole_of(x)) for x in parts})
        if _function(node) in shares:
            share, value = shares[_function(node)][1], whole_of(node)
            z, bar = wholes.setdefault(value, (sp.Dummy(), sp.Dummy()))
            return share * z + share.conjugate() * bar
        if not node.has(*shares):
            return node
        node = rebuild(node, list(map(visit, operands(node))))
        flat = expanded(node, _MOST_TERMS) if node.is_Add else None
        if flat is None:
            return node
        return min(collected(flat, lambda x: x.has(sp.Dummy)), node, key=size)

    found = visit(expr)
    names = {z: value for value, (z, _) in wholes.items()}
    names |= {bar: sp.conjugate(value, evaluate=False) for value, (_, bar) in wholes.items()}
    return substitute(found, names)


def _function(node: sp.Basic) -> sp.FunctionClass | None:
    """The function of which `node` is a value or a derivative."""
    return call.function if (call := as_call(node)) else None
