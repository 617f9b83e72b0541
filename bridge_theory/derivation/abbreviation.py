"""Names for the parts that the equations of a derivation would otherwise repeat."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cache

import sympy as sp

from bridge_theory.calculus.derivatives import operands, rebuild, size
from bridge_theory.calculus.operators import Differential, Named, Total, Variation, is_vector, named
from bridge_theory.latex.layout import LINE, width
from bridge_theory.latex.printer import Printer

_LONG_DRIFT = 30  # Nodes.
_MOST_NODES = 30_000
_MOST_NAMES = 16
_LONG_EQUATION = 1.6 * LINE
_LETTER = 14.0  # Points, like the two below.
_NARROWEST = 45.0
_LEAST_SAVED = 130.0


def labelled_if_long(labels: Iterable[str], drift: Sequence[sp.Expr]) -> list[sp.Expr]:
    """The components of a drift, each under its label if one of them is long."""
    if max(map(size, drift)) <= _LONG_DRIFT:
        return list(drift)
    return list(map(named, labels, drift))


def replaced(expr: sp.Expr, label: Named, partly: bool = False) -> sp.Expr:
    """`expr` with `label` for its value. With `partly`, also inside a longer sum or product."""

    @cache
    def visit(node: sp.Basic) -> sp.Basic:
        if node == label.value:
            return label
        if node.is_Atom or isinstance(node, Named):
            return node
        if partly and (found := _part(node, label)) is not None:
            return visit(found)
        args = [visit(arg) for arg in operands(node)]
        if isinstance(node, Differential) and args[0] != node.args[0] and _is_negated(args[0]):
            return -rebuild(node, [-args[0], *args[1:]])
        return rebuild(node, args)

    return visit(expr)


def _is_negated(expr: sp.Basic) -> bool:
    return expr.is_Mul and expr.as_coeff_Mul()[0].is_negative


def gathered(expr: sp.Expr, parts: Sequence[sp.Expr], whole: sp.Expr) -> sp.Expr:
    """`expr` with `whole` in each sum that holds the same multiple of all its `parts`."""
    if isinstance(expr, Named) or not expr.has(parts[0]):
        return expr
    expr = rebuild(expr, [gathered(arg, parts, whole) for arg in operands(expr)])
    terms = set(expr.args) if expr.is_Add else set()
    for term in sp.ordered(terms):
        if parts[0] in sp.Mul.make_args(term):
            multiples = [term / parts[0] * part for part in parts]
            if terms.issuperset(multiples):
                expr = sp.Add(
                    *(x for x in expr.args if x not in multiples), term / parts[0] * whole
                )
    return expr


def repeated_parts(
    exprs: Sequence[sp.Expr], tex: Printer, allowed: Callable[[sp.Expr], bool]
) -> list[Named]:
    """The parts whose naming shortens the long `exprs` most, under provisional labels.

    Each part is written in the labels of the earlier ones.
    """
    exprs, found = list(exprs), list[Named]()
    while len(found) < _MOST_NAMES and sum(map(size, exprs)) < _MOST_NODES:
        counts: Counter[sp.Expr] = Counter()
        for expr in exprs:
            _count(expr, counts)
        long = sp.Tuple(*(expr for expr in exprs if width(tex(expr)) > _LONG_EQUATION))
        saved = {
            node: (count - 1) * width(tex(node)) - (count + 1) * _LETTER
            for node, count in counts.items()
            if count > 1 and width(tex(node)) > _NARROWEST and allowed(node) and long.has(node)
        }
        best = max(sp.ordered(saved), key=saved.__getitem__, default=None)
        if best is None or saved[best] < _LEAST_SAVED:
            break
        found.append(named(f"g_{{{len(found) + 1}}}", best))
        exprs = [*(replaced(expr, found[-1]) for expr in exprs), best]
    return found


def _count(node: sp.Basic, counts: Counter[sp.Expr]) -> None:
    if node.is_Atom or isinstance(node, Named):
        return
    plain = isinstance(node, sp.Expr) and not node.has(Total, Variation) and not is_vector(node)
    if plain and not (node.is_Mul and node.could_extract_minus_sign()):
        counts[node] += 1
    for arg in operands(node):
        _count(arg, counts)


def _part(node: sp.Basic, label: Named) -> sp.Expr | None:
    """`node` in terms of `label`, if the label's value is some of its terms or of its factors."""
    value = label.value
    if value.is_Pow and node.is_Pow and node.base == value.base:
        power = node.exp / value.exp
        return label**power if power.is_Integer else None
    if value.is_Add and node.is_Add:
        number, rest = value.args[-1].as_coeff_Mul()
        scale = node.as_coefficients_dict().get(rest, 0) / number
        if scale != 0 and all(scale * term in node.args for term in value.args):
            return node - scale * value + scale * label
    if value.is_Mul and node.is_Mul:
        number, factors = value.as_coeff_mul()
        if len(factors) > 1 and set(factors) <= set(node.args):
            return sp.Mul(label / number, *(x for x in node.args if x not in factors))
    return None
