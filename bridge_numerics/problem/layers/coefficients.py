"""The parts of a flux F = a ∂φ + b that depend on the place, and which of them is a."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import Operator, derivative
from bridge_theory.calculus.operators import Differential, Dot, Grad, Partial
from bridge_theory.hamilton import depth, leaves_of
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import TIME


class Coefficients(NamedTuple):
    """`conductance` holds the factors of a that depend on the place. It may hold fields too.

    `given` is its part that holds none, and `others` are the remaining formulas of the place in F.
    `switches` are 1 where a condition on the place holds, and 0 elsewhere.
    """

    conductance: sp.Expr
    given: sp.Expr
    others: tuple[sp.Expr, ...]
    switches: tuple[sp.Expr, ...]


@lru_cache(maxsize=1024)
def coefficients_of(
    model: FieldModel,
    flux: sp.Expr,
    axis: int,
    field: sp.Expr | None = None,
    mobility: sp.Expr | None = None,
) -> Coefficients | None:
    """Those of the `flux` of `field` along `axis`, or None if there is nothing to average.

    A flux with no gradient along the axis has its `mobility` as a, if it has one.
    """
    if not is_placed(model, flux):
        return None
    x = model.coordinates[axis]
    gradients = [g for g in leaves_of(flux) if isinstance(g, Partial) and g.args[1] == x]
    gradients = [g for g in gradients if _holds_unknowns(model, g.args[0])]

    def precedence(gradient: sp.Expr) -> tuple[bool, bool, int]:
        is_own = field is not None and gradient.has(field)
        return is_own, is_placed(model, derivative(flux, gradient)), depth(gradient)

    if gradients:
        whole = derivative(flux, max(sp.ordered(gradients), key=precedence))
    elif mobility is not None and is_placed(model, mobility):
        whole = mobility
    else:
        return None
    slots = {leaf: sp.Dummy() for leaf in leaves_of(whole) if not leaf.is_Symbol}
    factored = sp.factor_terms(whole.xreplace(slots)).xreplace({v: k for k, v in slots.items()})
    factors = [each for each in sp.Mul.make_args(factored) if is_placed(model, each)]
    given = sp.Mul(*(each for each in factors if not _holds_unknowns(model, each)))
    others = tuple(dict.fromkeys(formulas_of_place(model, flux)))
    return Coefficients(sp.Mul(*factors), given, others, switches_of(model, flux))


@lru_cache(maxsize=1024)
def products_of(model: FieldModel, expr: sp.Basic) -> dict[sp.Expr, sp.Expr]:
    """Each term k ∇a·∇b or k ∂a ∂b in `expr` with a placed k, and its form (k∇a)·∇b.

    Heat that is dissipated in a layer is then found from the flux through it.
    """
    found = {}
    for term in sp.ordered(expr.atoms(sp.Mul)):
        operators, rest = sp.sift(term.args, lambda x: x.has(Differential), binary=True)
        factor, product = sp.Mul(*rest), sp.Mul(*operators)
        pair: Sequence[sp.Expr] = product.args if isinstance(product, Dot | sp.Mul) else ()
        if product.is_Pow and product.exp == 2:
            pair = (product.base,) * 2
        if len(pair) != 2 or not is_placed(model, factor):
            continue
        if all(isinstance(x, Partial) for x in pair) and pair[0].args[1] == pair[1].args[1]:
            found[term] = Dot(
                *(model.space.directed(x, pair[0].args[1]) for x in (factor * pair[0], pair[1]))
            )
        elif all(isinstance(x, Grad) for x in pair):
            found[term] = Dot(factor * pair[0], pair[1])
    return found


def is_placed(model: FieldModel, expr: sp.Basic) -> bool:
    """Whether `expr` holds a coordinate or a datum outside its operators."""
    return any(leaf in model.coordinates or leaf in model.data for leaf in leaves_of(expr))


def formulas_of_place(model: FieldModel, expr: sp.Basic) -> Iterator[sp.Expr]:
    """The largest parts of `expr`, outside its operators, that hold the place and no unknown."""
    if not is_placed(model, expr):
        return
    if isinstance(expr, sp.Expr) and not _holds_unknowns(model, expr):
        yield expr
    elif isinstance(expr, sp.Add | sp.Mul):
        unknown, known = sp.sift(expr.args, lambda x: _holds_unknowns(model, x), binary=True)
        for part in (expr.func(*known), *unknown):
            yield from formulas_of_place(model, part)
    else:
        for argument in expr.args:
            yield from formulas_of_place(model, argument)


def switches_of(model: FieldModel, expr: sp.Basic) -> tuple[sp.Expr, ...]:
    """The indicator of each condition on the place in `expr`."""
    found = []
    for node in _outside_operators(expr):
        if is_placed(model, node) and not _holds_unknowns(model, node):
            if isinstance(node, sp.Rel):
                found.append(sp.Piecewise((1, node), (0, True)))
            elif isinstance(node, sp.Heaviside | sp.sign):
                found.append(node)
    return tuple(dict.fromkeys(found))


def landmarks_of(model: FieldModel, formulas: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    """The functions at whose zeros `formulas` may have a narrow feature, the innermost first.

    A jump, a kink, a steep tanh and a narrow peak each lie where some sum in them changes sign.
    """
    found = []
    for node in _outside_operators(sp.Tuple(*formulas)):
        if isinstance(node, sp.Rel):
            found.append(node.lhs - node.rhs)
        elif node.is_Add or node in model.coordinates:
            found.append(node)
        elif isinstance(node, sp.Heaviside | sp.sign | sp.Abs | sp.tanh):
            found.append(node.args[0])
        elif isinstance(node, sp.sin | sp.cos):
            found.append(node)
    return tuple(x for x in dict.fromkeys(found) if leaves_of(x).keys() & set(model.coordinates))


def moves(model: FieldModel, formulas: tuple[sp.Expr, ...]) -> bool:
    """Whether a feature of `formulas` may change its place with time."""
    for node in _outside_operators(sp.Tuple(*formulas)):
        is_call = isinstance(node, sp.Rel | sp.Function) and not isinstance(node, sp.Piecewise)
        if is_call or node.is_Pow:
            leaves = leaves_of(node).keys()
            if TIME in leaves and leaves & set(model.coordinates):
                return True
    return False


def _holds_unknowns(model: FieldModel, expr: sp.Basic) -> bool:
    """Whether `expr` holds a field, an input or an operator."""
    return any(not leaf.is_Symbol and leaf not in model.data for leaf in leaves_of(expr))


def _outside_operators(expr: sp.Basic) -> Iterator[sp.Basic]:
    """The nodes of `expr`, each after its arguments."""
    if not isinstance(expr, Operator | AppliedUndef):
        for argument in expr.args:
            yield from _outside_operators(argument)
        yield expr
