"""Quotients and logarithms of exponentials, in a form that does not overflow.

sech x, 1/(1 + eˣ) and log cosh x are moderate where eˣ exceeds float64, but they or their
derivatives then evaluate to ∞/∞. The remedy is the shift of the log-sum-exp method,

    Σ cᵢ exp(aᵢ) = exp(M) Σ cᵢ exp(aᵢ − M),    M = max aᵢ,

after which the large factors cancel in the exponent. The identity holds for any M, so the kink of
the maximum leaves no trace in a derivative that is taken by automatic differentiation.
"""

from functools import lru_cache
from typing import NamedTuple

import sympy as sp

_RECIPROCALS = {sp.coth: sp.tanh, sp.sech: sp.cosh, sp.csch: sp.sinh}
_HUGE = sp.Float(1e300)  # A sum of a few such shifts is still finite.


class _Scaled(NamedTuple):
    """The value mantissa · exp(exponent)."""

    mantissa: sp.Expr
    exponent: sp.Expr = sp.S.Zero


@lru_cache(maxsize=4096)
def without_overflow(expr: sp.Basic) -> sp.Basic:
    """An expression with the same value for real symbols, to evaluate and not to print."""
    if not expr.args:
        return expr
    if type(expr) in _RECIPROCALS:
        return without_overflow(1 / _RECIPROCALS[type(expr)](*expr.args))
    if isinstance(expr, sp.log) and _grows(expr.args[0]):
        mantissa, exponent = _scaled(expr.args[0])
        return sp.log(mantissa) + exponent
    if any(_divides_by_exponential(factor) for factor in _factors(expr)):
        mantissa, exponent = _scaled(expr)
        return mantissa * sp.exp(exponent)
    args = tuple(map(without_overflow, expr.args))
    return expr if args == expr.args else expr.func(*args)


def _factors(expr: sp.Basic) -> tuple[sp.Basic, ...]:
    return expr.args if expr.is_Mul else (expr,)


def _divides_by_exponential(factor: sp.Basic) -> bool:
    return factor.is_Pow and not factor.exp.is_nonnegative and _grows(factor.base)


def _grows(expr: sp.Basic) -> bool:
    """Whether `expr` is a sum, product or power that holds a real exponential of a variable."""
    if isinstance(expr, sp.exp | sp.cosh | sp.sinh) or _is_power_of_number(expr):
        # Logarithms make it a power, as in sech(log r), which SymPy would split off the shift.
        terms = (term.as_coeff_Mul()[1] for term in sp.Add.make_args(expr.args[-1]))
        return not expr.has(sp.I) and not all(x.is_number or isinstance(x, sp.log) for x in terms)
    if expr.is_Pow:
        return _grows(expr.base)
    return (expr.is_Add or expr.is_Mul) and any(map(_grows, expr.args))


def _is_power_of_number(expr: sp.Basic) -> bool:
    return bool(expr.is_Pow and expr.base.is_number and expr.base.is_positive)


def _scaled(expr: sp.Expr) -> _Scaled:
    if not _grows(expr):
        return _Scaled(without_overflow(expr))
    if expr.is_Add:
        return _sum([_scaled(term) for term in expr.args])
    if expr.is_Mul:
        mantissas, exponents = zip(*map(_scaled, expr.args), strict=True)
        return _Scaled(sp.Mul(*mantissas), sp.Add(*exponents))
    argument = without_overflow(expr.args[-1])
    if isinstance(expr, sp.exp):
        return _Scaled(sp.S.One, argument)
    if _is_power_of_number(expr):
        return _Scaled(sp.S.One, argument * sp.log(expr.base))
    if expr.is_Pow:
        base = _scaled(expr.base)
        return _Scaled(base.mantissa**argument, base.exponent * argument)
    cosh = _sum([_Scaled(sp.S.Half, argument), _Scaled(sp.S.Half, -argument)])
    if isinstance(expr, sp.cosh):
        return cosh
    # As a difference of exponentials, sinh would lose its digits near zero.
    return _Scaled(sp.tanh(argument) * cosh.mantissa, cosh.exponent)


def _sum(terms: list[_Scaled]) -> _Scaled:
    exponents = dict.fromkeys(term.exponent for term in terms)
    largest = sp.Max(*exponents, evaluate=False)
    if not all(exponent.is_finite for exponent in exponents):
        # An infinite exponent, as 1/T is at T = 0, must not be shifted by ∞.
        largest = sp.Max(sp.Min(largest, _HUGE, evaluate=False), -_HUGE, evaluate=False)
    return _Scaled(sp.Add(*(x.mantissa * sp.exp(x.exponent - largest) for x in terms)), largest)
