"""The derivatives of functions of one variable, on arrays.

A function is a number for that power, a name, or a SymPy expression in `ARGUMENT`.
"""

import math
from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import numpy as np
import scipy
import sympy as sp

from bridge_theory.checking.reference.graph import UndecidedError

ARGUMENT = sp.Symbol("z", real=True)
# Beyond this argument a power of an exponential may overflow in just one of two equal formulas.
_LARGEST_EXPONENT = 100.0

_CYCLES: dict[str, list[Callable[[np.ndarray], np.ndarray]]] = {
    "exp": [np.exp],
    "sinh": [np.sinh, np.cosh],
    "cosh": [np.cosh, np.sinh],
    "sin": [np.sin, np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x)],
    "cos": [np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x), np.sin],
}
NAMES = (*_CYCLES, "log")
_ON_ARRAYS: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("tan", "tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh", "exp", "sqrt")
}
_ON_ARRAYS |= {"pi": np.pi}
# SciPy loads these at their first use.
_ON_ARRAYS |= {"erf": lambda x: scipy.special.erf(x), "erfc": lambda x: scipy.special.erfc(x)}


def derivative(function: Hashable, order: int, x: np.ndarray) -> np.ndarray:
    """A derivative of `function` at `x`. It is NaN outside the function's real domain."""
    if isinstance(function, float):
        factor = math.prod(function - k for k in range(order))
        found = factor * x ** (function - order) if factor else np.zeros_like(x)
    elif function == "log":
        found = np.log(x) if order == 0 else derivative(-1.0, order - 1, x)
    elif isinstance(function, str):
        found = _CYCLES[function][order % len(_CYCLES[function])](x)
        if function in ("exp", "sinh", "cosh"):
            size = x.real if function == "exp" else abs(x.real)
            found = np.where(size > _LARGEST_EXPONENT, np.nan, found)
    else:
        found = _compiled(function, order)(x) + np.zeros_like(x)
    return np.where(np.isinf(found), np.nan, found)


@cache
def _differentiated(function: sp.Expr, order: int) -> sp.Expr:
    return _differentiated(function, order - 1).diff(ARGUMENT) if order else function


@cache
def _compiled(function: sp.Expr, order: int) -> Callable[[np.ndarray], np.ndarray]:
    formula = _differentiated(function, order)
    if formula.has(sp.Derivative):
        raise UndecidedError(f"the derivative of {function.func.__name__} is not known")
    if all(call.func.__name__ in _ON_ARRAYS for call in formula.atoms(sp.Function)):
        return sp.lambdify(ARGUMENT, formula, [_ON_ARRAYS], docstring_limit=0)
    exact = sp.lambdify(ARGUMENT, formula, "mpmath", docstring_limit=0)

    def value(x: float) -> float:
        try:
            found = complex(exact(x)) if math.isfinite(x) else math.nan
        except (ArithmeticError, ValueError):
            return math.nan
        except NameError:
            raise UndecidedError(f"{function.func.__name__} cannot be evaluated") from None
        return math.nan if found.imag else found.real

    return np.vectorize(value, otypes=[float])
