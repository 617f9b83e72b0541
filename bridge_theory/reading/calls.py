"""What a built-in call or a power means, once the parser has read its operands."""

import sympy as sp

from bridge_theory.calculus.typed import nodes
from bridge_theory.calculus.typed.building import (
    KEYWORDS,
    applied,
    matrix_power,
    norm,
    squared,
)
from bridge_theory.errors import InputError
from bridge_theory.reading.functions import EXTREMA, PARTS, UNARY, checked, power

MAX_DERIVATIVE_ORDER = 8


def built_in_call(
    name: str, args: list[sp.Expr], coordinates: tuple[sp.Symbol, ...], condition: sp.Basic | None
) -> sp.Expr:
    """The operator or function of this name on `args`. Only where() has a `condition`."""
    if name in KEYWORDS:
        return _operator(name, args, coordinates)
    if name in EXTREMA:
        if any(map(nodes.is_complex, args)):
            raise InputError(f"{name}() does not take a complex value. Give it the Abs or re.")
        return EXTREMA[name](*map(scalar, args), evaluate=len(args) < 8)
    _count(name, args, 1 if name in UNARY or name in PARTS else 2)
    if condition is not None:
        return of_rank(sp.Piecewise((args[0], condition), (args[1], True)), None)
    if name in PARTS:
        return of_rank(PARTS[name](args[0]), None)
    if name in ("Abs", "abs") and nodes.rank(args[0]):
        return norm(args[0], coordinates)
    if name in ("Heaviside", "heaviside") and args[0].is_real is False:
        raise InputError(f"{name}() does not take a complex value. Give it the Abs or re.")
    return checked(UNARY.get(name, sp.atan2)(*map(scalar, args)), *args)


def raised(
    base: sp.Expr, exponent: sp.Expr, coordinates: tuple[sp.Symbol, ...], is_traced: bool
) -> sp.Expr:
    """A power. That of a tensor is one of a matrix if it is all that stands in trace()."""
    if not (found := nodes.rank(base)):
        return power(base, exponent)
    if is_traced and found == 2:
        return matrix_power(base, exponent)
    if not exponent.is_even:
        raise InputError(
            f"{nodes.noun(found)} takes even powers only, as in grad(f)**2, which is the sum "
            "of its entries' squares."
        )
    return power(squared(base, coordinates), exponent / 2)


def _operator(name: str, args: list[sp.Expr], coordinates: tuple[sp.Symbol, ...]) -> sp.Expr:
    if not coordinates:
        what = "derivative" if KEYWORDS[name].differential_order else "components"
        what = "integral" if name in ("integral", "convolve") else what
        raise InputError(f"{name}() belongs in a field model's physics. Write the {what} out.")
    return _along_each(args, coordinates) if name == "diff" else applied(name, args, coordinates)


def _along_each(args: list[sp.Expr], coordinates: tuple[sp.Symbol, ...]) -> sp.Expr:
    """A derivative along each coordinate that follows its operand, as in diff(f, x, 2, y)."""
    axes: list[sp.Expr] = []
    for arg in args[1:]:
        if arg in coordinates:
            axes.append(arg)
        elif axes and arg.is_Integer and 1 <= arg <= MAX_DERIVATIVE_ORDER:
            axes += axes[-1:] * (int(arg) - 1)
        else:
            axes.clear()
            break
    if not 0 < len(axes) <= MAX_DERIVATIVE_ORDER:
        x = coordinates[0]
        raise InputError(
            f"diff() takes spatial coordinates, up to order {MAX_DERIVATIVE_ORDER}. "
            f"Write diff(f, {x}) or diff(f, {x}, 2)."
        )
    result = args[0]
    for axis in axes:
        result = applied("diff", [result, axis], coordinates)
    return result


def _count(name: str, args: list[sp.Expr], count: int) -> None:
    if len(args) != count:
        raise InputError(f"{name}() takes {count} value(s), not {len(args)}. Check the commas.")


def scalar(expr: sp.Expr) -> sp.Expr:
    """`expr`, which is refused if it has a direction."""
    return of_rank(expr, 0)


def of_rank(expr: sp.Expr, wanted: int | None) -> sp.Expr:
    """`expr`, which is refused if its parts do not fit, or it is not of the `wanted` rank."""
    if wanted not in (None, found := nodes.rank(expr)) and expr != 0:
        raise nodes.misplaced(found, wanted or 0)
    return expr
