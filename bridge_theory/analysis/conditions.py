"""Equations and inequalities in a model's parameters, under which a formula holds.

Each function returns a list of relations that together are sufficient. An empty list says that
nothing is needed, and `false` in it that the demand cannot be met.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import sympy as sp

from bridge_theory.analysis.digits import NoClosedFormError, number
from bridge_theory.analysis.sizes import is_small
from bridge_theory.calculus.derivatives import Operator, operands, substitute
from bridge_theory.calculus.operators import Named, Total

Values = Mapping[sp.Expr, sp.Expr]
Conditions = list[sp.Basic]

# For each relation to zero, SymPy's name for it.
_FACTS = {
    sp.Eq: "zero",
    sp.Ne: "nonzero",
    sp.Gt: "positive",
    sp.Ge: "nonnegative",
    sp.Lt: "negative",
    sp.Le: "nonpositive",
}


def positive(expr: sp.Expr) -> Conditions:
    """`expr` > 0."""
    return _compared(expr, sp.Gt, {})


def nonnegative(expr: sp.Expr) -> Conditions:
    """`expr` ≥ 0."""
    return _compared(expr, sp.Ge, {})


def nonzero(expr: sp.Expr) -> Conditions:
    """`expr` ≠ 0."""
    return _compared(expr, sp.Ne, {})


def vanishing(expr: sp.Expr) -> Conditions:
    """`expr` = 0."""
    return _compared(expr, sp.Eq, {})


def signed(expr: sp.Expr, numbers: Values) -> Conditions:
    """`expr` has the sign that it has at the `numbers`."""
    value = number(expr, numbers)
    return vanishing(expr) if value == 0 else positive(sp.sign(value) * expr)


def pinned(symbols: Iterable[sp.Expr], numbers: Values) -> Conditions:
    """Each of the `symbols` that has a stated value has that value."""
    return [sp.Eq(x, numbers[x], evaluate=False) for x in sp.ordered(symbols) if x in numbers]


def principal_minors(matrix: sp.Matrix) -> list[sp.Expr]:
    """A symmetric matrix is positive semidefinite if none of these is negative."""
    return [
        matrix.extract(list(rows), list(rows)).det("berkowitz")
        for block in matrix.connected_components()
        for count in range(1, len(block) + 1)
        for rows in itertools.combinations(block, count)
    ]


def defined(expr: sp.Basic, variables: Iterable[sp.Expr] = (), real: bool = True) -> Conditions:
    """No denominator vanishes and, if `real`, every root is real.

    Those that hold any of the `variables`, or one of integration, are passed over: the caller
    answers for them.
    """
    found, seen, stack, variables = Conditions(), set(), [expr], tuple(variables)
    variables += tuple(limit[0] for node in expr.atoms(Total) for limit in node.args[3:])
    while stack:
        if (node := stack.pop()) in seen:
            continue
        seen.add(node)
        stack += operands(node)
        if not (node.is_Pow or isinstance(node, sp.log)) or node.args[0].has(*variables):
            continue
        if real and not (node.is_Pow and node.exp.is_integer):
            found += positive(unlabelled(node.args[0]))
        elif node.is_Pow and node.exp.is_negative:
            found += nonzero(unlabelled(node.base))
    return list(sp.ordered(found))


def sufficient(
    test: Callable[[sp.Expr], Any], expr: sp.Expr, numbers: Values, reason: str
) -> Conditions:
    """Conditions under which SymPy proves `test` of `expr`, for all values of its other symbols.

    It must do so at the `numbers`. Each parameter in turn is then set free, or else held to its
    sign, if the proof survives that. Otherwise it stays at its value.
    """
    if test(expr):
        return []
    values = {x: numbers[x] for x in sp.ordered(expr.free_symbols) if x in numbers}
    if not test(substitute(expr, values)):
        raise NoClosedFormError(reason)
    found = Conditions()
    for x, value in list(values.items()):
        kinds = (sp.Le, sp.Lt) if value < 0 else (sp.Ge, sp.Gt) if value > 0 else (sp.Ge,)
        trials = [(x, Conditions())]
        trials += [(_dummy(kind), _compared(x, kind, {})) for kind in kinds]
        for stand_in, needs in trials:
            if test(substitute(expr, values | {x: stand_in})):
                values[x], found = stand_in, found + needs
                break
        else:
            found += pinned([x], numbers)
    return found


def is_never_negative(expr: sp.Expr) -> bool:
    """Whether SymPy proves it of `expr`, of its factors or of its terms."""
    if expr.is_nonnegative or not is_small(expr):
        return bool(expr.is_nonnegative)
    return bool(sp.factor(expr).is_nonnegative or sp.expand(expr).is_nonnegative)


def hold(conditions: Iterable[sp.Basic], numbers: Values) -> bool:
    """Whether all the conditions are met at the `numbers`."""
    try:
        return all(
            x.is_Relational and x.func(number(x.lhs - x.rhs, numbers), 0) for x in conditions
        )
    except NoClosedFormError:
        return False


def pruned(conditions: Iterable[sp.Basic]) -> Conditions:
    """The same, without any that plainly follows from the others. They must not contradict."""
    kept = list(dict.fromkeys(conditions))
    for each in list(kept):
        if each is sp.false:
            break
        others = [x for x in kept if x != each and x.is_Relational]
        gap, known = each.lhs - each.rhs, _known(others)
        if gap.has(Operator):
            continue
        strict = [x.gts - x.lts for x in others if isinstance(x, sp.Gt | sp.Lt)]
        factors = {y for x in strict for y in (x, *sp.Mul.make_args(x))}
        is_implied = isinstance(each, sp.Ne) and (gap in factors or -gap in factors)
        is_implied |= isinstance(each, sp.Ge | sp.Le) and each.gts - each.lts in strict
        shorter = [each]
        if is_implied:
            shorter = []
        elif gap.is_Mul or _decided(gap, each.func, known) is not None:
            shorter = _compared(gap, each.func, known)
        place = kept.index(each)
        kept = list(dict.fromkeys([*kept[:place], *shorter, *kept[place + 1 :]]))
    if sp.false in kept or any(_has_no_zero_factor(x, kept) for x in kept):
        raise NoClosedFormError("the general formula is degenerate wherever it would apply")
    return kept


def unlabelled(expr: sp.Expr) -> sp.Expr:
    """`expr` with the value in the place of each label."""
    while labels := expr.atoms(Named):
        expr = substitute(expr, {x: x.value for x in labels})
    return expr


def _has_no_zero_factor(condition: sp.Basic, others: Conditions) -> bool:
    """Whether a product must vanish although the `others` say that none of its factors does."""
    if not (isinstance(condition, sp.Eq) and condition.rhs == 0 and condition.lhs.is_Mul):
        return False
    return set(nonzero(condition.lhs)) <= set(others)


def _dummy(kind: type) -> sp.Expr:
    return sp.Dummy(real=True, **{_FACTS[kind]: True})


def _known(conditions: Conditions) -> dict[sp.Expr, sp.Expr]:
    """For each symbol that is compared with a number, a stand-in with its tightest bound."""

    def tightness(bound: sp.Basic) -> tuple[int, sp.Expr, bool]:
        rank = {sp.Ne: 0, sp.Le: 1, sp.Lt: 1, sp.Ge: 2, sp.Gt: 2, sp.Eq: 3}[bound.func]
        return rank, -bound.rhs if rank == 1 else bound.rhs, bound.func in (sp.Gt, sp.Lt)

    bounds = sorted((x for x in conditions if x.lhs.is_Symbol and x.rhs.is_Rational), key=tightness)
    return {x.lhs: x.rhs if x.func is sp.Eq else x.rhs + _dummy(x.func) for x in bounds}


def _decided(expr: sp.Expr, kind: type, known: Values) -> bool | None:
    """Whether `expr` stands in the relation `kind` to zero, if SymPy can tell."""
    value = substitute(expr, known)
    if kind is sp.Ne:
        return None if value.is_zero is None else not value.is_zero
    answer = getattr(value, f"is_{_FACTS[kind]}")
    return answer if answer or kind is sp.Eq or value.is_real else None


def _compared(expr: sp.Expr, kind: type, known: Values) -> Conditions:
    """The relation `kind` between `expr` and zero, without the factors whose signs are `known`."""
    if kind in (sp.Lt, sp.Le):
        return _compared(-expr, sp.Gt if kind is sp.Lt else sp.Ge, known)
    expr = sp.S(expr)
    if (answer := _decided(expr, kind, known)) is not None:
        return [] if answer else [sp.false]
    if is_small(expr) and not expr.has(Operator):
        expr = sp.factor(expr)
    found, rest = Conditions(), sp.S.One
    for factor in sp.Mul.make_args(expr):
        base, power = factor.args if factor.is_Pow else (factor, sp.S.One)
        if isinstance(factor, sp.exp) or _decided(factor, sp.Gt, known):
            continue
        if _decided(factor, sp.Lt, known):
            rest = -rest
        elif kind is sp.Eq:
            rest *= 1 if power.is_negative else base
        elif kind is sp.Ne or not power.is_odd or isinstance(base, sp.Abs):
            if kind is not sp.Ge or power.is_negative:
                found.append(_relation(base.args[0] if isinstance(base, sp.Abs) else base, sp.Ne))
        else:
            rest *= base
            if kind is sp.Ge and power.is_negative:
                found.append(_relation(base, sp.Ne))
    if kind is sp.Ne or (answer := _decided(rest, kind, known)):
        return found
    return [*found, sp.false if answer is False else _relation(rest, kind)]


def _relation(expr: sp.Expr, kind: type) -> sp.Basic:
    """`expr` against zero as one writes it: a ≥ 1, and not 2√a − 2 ≥ 0."""
    terms = sp.Add.make_args(expr)
    minus, plus = sp.sift(terms, lambda term: term.could_extract_minus_sign(), binary=True)
    left, right = sp.Add(*plus), -sp.Add(*minus)
    if len(terms) > 2 and len(minus) < len(terms) and not right.is_number:
        return kind(expr, 0, evaluate=False)
    if kind in (sp.Eq, sp.Ne) and (left.is_number, len(minus)) > (right.is_number, len(plus)):
        left, right = right, left
    elif left.is_number:
        left, right, kind = right, left, {sp.Gt: sp.Lt, sp.Ge: sp.Le}.get(kind, kind)
    constant, left = left.as_coeff_Add()
    right -= constant
    if right.is_number:
        scale, left = left.as_coeff_Mul()
        right /= scale
        if left.is_Pow and left.exp == sp.S.Half and right.is_nonnegative:
            left, right = left.base, right**2
    return kind(left, right, evaluate=False)
