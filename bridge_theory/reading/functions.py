"""The functions that an expression may call, and the guards on what they produce."""

import cmath
import math
from collections.abc import Callable

import sympy as sp

from bridge_theory.calculus.typed.nodes import is_complex, is_typed
from bridge_theory.errors import InputError

MAX_EXPONENT = 200
MAX_DIGITS = 1000

_SAME_NAME = (
    *("sin", "cos", "tan", "cot", "sec", "csc", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "coth", "asinh", "acosh", "atanh"),
    *("exp", "log", "erf", "erfc", "Heaviside"),
)

UNARY: dict[str, Callable[[sp.Expr], sp.Expr]] = {name: getattr(sp, name) for name in _SAME_NAME}
UNARY |= {f"arc{name[1:]}": call for name, call in UNARY.items() if name.startswith("a")}
UNARY |= {
    "Abs": lambda x: _absolute(x),
    "abs": lambda x: _absolute(x),
    "sign": lambda x: _sign(x),
    "ln": sp.log,
    "heaviside": sp.Heaviside,
    "log10": lambda x: sp.log(x) / sp.log(10),
    "sech": lambda x: 1 / sp.cosh(x),
    "sqrt": lambda x: power(x, sp.S.Half),
}
# Those of a model with a complex field. SymPy's own evaluation would multiply a product out.
PARTS: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    "conjugate": lambda z: sp.conjugate(z) if is_complex(z) else z,
    "conj": lambda z: PARTS["conjugate"](z),
    "re": lambda z: sp.re(z, evaluate=False) if is_complex(z) else z,
    "im": lambda z: sp.im(z, evaluate=False) if is_complex(z) else sp.S.Zero,
    "arg": lambda z: sp.arg(z, evaluate=False),
}
EXTREMA = {"Max": sp.Max, "max": sp.Max, "Min": sp.Min, "min": sp.Min}


def checked(expr: sp.Expr, *operands: sp.Expr) -> sp.Expr:
    """`expr`, unless it holds a constant that is not a finite float64, or a huge power.

    It may hold the imaginary unit only if one of the `operands`, from which it was made, does.
    """
    is_real = not any(operand.has(sp.I) for operand in operands)
    if expr.has(sp.zoo, sp.nan, sp.oo, -sp.oo):
        raise InputError("this divides by zero or is infinite. Check the denominators.")
    if is_real and expr.has(sp.I):
        raise InputError("this is not a real number. Check the signs under roots and logarithms.")
    for factor in sp.Mul.make_args(expr):
        if factor.is_Pow and factor.exp.is_number and abs(factor.exp) > MAX_EXPONENT:
            raise _exponent_error()
        if factor.is_Rational and _digits(factor) > MAX_DIGITS:
            raise InputError(f"a number has over {MAX_DIGITS} digits. Rescale the model.")
        if factor.is_number:
            value = complex(factor.evalf())
            if is_real and value.imag:
                raise InputError("this is not a real number. Check the function's range.")
            if not cmath.isfinite(value):
                raise InputError("a number is too large for float64. Rescale the model.")
    return expr


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """base**exponent, refused before SymPy would build an enormous integer."""
    if exponent.is_number and abs(exponent) > MAX_EXPONENT:
        raise _exponent_error()
    if exponent.is_Rational and exponent.q > 1000 and base.as_coeff_Mul()[0] != 1:
        exponent = sp.Float(exponent, 17)  # An exact root of high order means factorising.
    elif base.is_Rational and not exponent.is_Integer and _digits(base) > 30:
        base = sp.Float(base, 17)
    return checked(base**exponent, base, exponent)


def _absolute(x: sp.Expr) -> sp.Expr:
    """|x|. Where SymPy cannot prove x real (log y, 1/y), its Abs has a complex derivative."""
    if is_typed(x) and not x.is_number:
        return sp.Abs(x, evaluate=False)
    return sp.Abs(x) if x.is_real or x.has(sp.I) else sp.Piecewise((x, x >= 0), (-x, True))


def _sign(x: sp.Expr) -> sp.Expr:
    if x.is_real or is_complex(x):
        return sp.sign(x, evaluate=bool(x.is_real))
    return sp.Piecewise((1, x > 0), (-1, x < 0), (0, True))


def _digits(number: sp.Rational) -> float:
    return max(abs(number.p), number.q).bit_length() * math.log10(2)


def _exponent_error() -> InputError:
    return InputError(
        f"an exponent is beyond the limit of ±{MAX_EXPONENT}. Rescale the model, or use exp()."
    )
