"""Expressions as text that SymPy parses back to the same expression."""

import keyword
from collections.abc import Collection

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.str import StrPrinter

from bridge_theory.reading.functions import UNARY

# The printed text itself relies on these names, so a user's own is spelled Symbol('name').
_SYNTAX = {
    *(name for name in UNARY if hasattr(sp, name)),
    *("Symbol", "Function", "Derivative", "Integral", "Sum", "Subs", "Piecewise", "DiracDelta"),
    *("Max", "Min", "Mod", "atan2", "pi", "Integer", "Float", "Rational", "Eq", "Ne", "ITE"),
    "conjugate",
}


def is_bare(name: str) -> bool:
    """Whether `name` is printed as it is, to be looked up in the parser's `locals`."""
    plain = name.isascii() and name.isidentifier()
    return plain and not keyword.iskeyword(name) and name not in _SYNTAX


def to_string(expr: sp.Basic, taken: Collection[str] = ()) -> str:
    """`expr` as text. Euler's number is exp(1), and bound variables avoid the `taken` names."""
    return _Printer(taken).doprint(expr)


class _Printer(StrPrinter):
    def __init__(self, taken: Collection[str]) -> None:
        super().__init__({"order": "none"})
        self.taken = taken

    def _print_Symbol(self, expr: sp.Symbol) -> str:
        return expr.name if is_bare(expr.name) else f"Symbol({expr.name!r})"

    def _print_Dummy(self, expr: sp.Dummy) -> str:
        name = f"_{expr.name}"
        while name in self.taken:
            name += "_"
        return name

    def _print_AppliedUndef(self, expr: sp.Expr) -> str:
        name = expr.func.__name__
        head = name if is_bare(name) else f"Function({name!r})"
        return f"{head}({self.stringify(expr.args, ', ')})"

    def _print(self, expr: object, **settings: object) -> str:
        # SymPy dispatches on the name of the class, which for a field is the user's own name.
        if isinstance(expr, AppliedUndef):
            return self._print_AppliedUndef(expr)
        return super()._print(expr, **settings)

    def _print_Exp1(self, expr: sp.Expr) -> str:
        return "exp(1)"

    def _print_ImaginaryUnit(self, expr: sp.Expr) -> str:
        return "sqrt(-1)" if "I" in self.taken else "I"
