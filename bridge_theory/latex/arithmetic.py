"""Sums, products, powers and numbers as LaTeX, ordered as a person would write them.

Nothing wide is put inside braces, where a line cannot break: a long denominator becomes a
negative power, and a long exponent or root goes into brackets.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from decimal import Context, Decimal
from enum import IntEnum

import sympy as sp
from sympy.functions.elementary.hyperbolic import HyperbolicFunction
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from bridge_theory.calculus.derivatives import Operator, as_call
from bridge_theory.calculus.operators import Dot, Named, Total, is_vector
from bridge_theory.latex.layout import bracketed, delimited, width
from bridge_theory.latex.notation import Notation

_DIFFERENTIAL = re.compile(r"\\(nabla|Delta|partial|mathbf|delta\{\}|frac\{\\delta )")
_TALL = re.compile(r"\\(frac|exp|nabla|Delta|partial|sum|int|begin|mathbf)")
_COSTATE = re.compile(r"(\\tilde\{)?(\\Lambda|\\dot|p\}?_)")
# A power of one of these stands on its name, as in sinh²(x).
_TRIGONOMETRIC = (TrigonometricFunction, HyperbolicFunction)


class _Rank(IntEnum):
    """The order of a product's factors. Whatever an operator could seem to act on precedes it."""

    NUMBER, CONSTANT, VARIABLE, BRACKET, FUNCTION, COSTATE = range(6)
    OPERATOR_BRACKET, OPERATOR, VECTOR, LAST = range(6, 10)


class Arithmetic(ABC):
    """The algebraic half of `Printer`."""

    def __init__(self, notation: Notation, unbroken: float) -> None:
        self.notation, self.unbroken = notation, unbroken
        self._ranks: dict[sp.Expr, _Rank] = {}

    @property
    def on_a_line(self) -> bool:
        """Whether the fields have one coordinate."""
        return len(self.notation.axes) == 1

    @abstractmethod
    def __call__(self, expr: sp.Basic) -> str:
        """The LaTeX of any expression."""

    def sum(self, expr: sp.Expr) -> str:
        """A sum, which starts with a positive term if one of its leading kind is."""
        ordered = sorted(expr.args, key=self._term_order)
        terms, kind = [self(term) for term in ordered], self._term_order(ordered[0])[0]
        for index, term in enumerate(ordered):
            if terms[index][0] != "-" and self._term_order(term)[0] == kind:
                terms.insert(0, terms.pop(index))
                break
        return _added(terms)

    def series(self, coefficients: Mapping[sp.Expr, sp.Expr], symbol: sp.Expr) -> str:
        """A sum of powers of `symbol`, each after its coefficient or, if negative, under it."""
        terms = [self._series_term(x, symbol, exponent) for exponent, x in coefficients.items()]
        return _added(terms) if terms else "0"

    def product(self, expr: sp.Expr) -> str:
        """A product, a quotient or a number."""
        number, rest = expr.as_coeff_Mul()
        top, bottom = _fraction(abs(number))
        factors, in_order = rest.args_cnc()
        number, factors = _fewest_signs(number, [x for x in factors if x != 1])
        factors.sort(key=self._factor_order)
        below = [1 / x for x in factors if is_reciprocal(x)]
        above = [x for x in factors if not is_reciprocal(x)] + in_order
        sign, lower = "-" if number < 0 else "", self._level(bottom, below)
        if not lower:
            return sign + (self._joined(top, above) or "1")
        if width(lower) > self.unbroken:
            return sign + self._joined("" if abs(number) == 1 else self(abs(number)), factors)
        count = self._numerator_count(above, bool(below))
        upper = self._level(top, above[:count]) or "1"
        return sign + self._joined(rf"\frac{{{upper}}}{{{lower}}}", above[count:])

    def power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        """A power. That of a·a is one of the norm."""
        if _is_square(base):
            text, exponent = delimited(r"\lVert ", self(base.args[0]), r"\rVert"), 2 * exponent
            if exponent == 1:
                return text
        elif isinstance(base, _TRIGONOMETRIC) and exponent.is_Integer and exponent > 0:
            head = self(base).removesuffix(self.applied("", base.args))
            return self.applied(f"{head}^{{{exponent}}}", base.args)
        elif exponent == sp.S.Half and width(self(base)) < self.unbroken:
            return rf"\sqrt{{{self(base)}}}"
        else:
            text = self(base)
            letter = base.is_Symbol or base is sp.pi or isinstance(base, Named) or as_call(base)
            plain = letter and not re.search(r"\^|\\(partial|frac|nabla)", text)
            enclosed = isinstance(base, sp.Abs) or (isinstance(base, Operator) and base.is_enclosed)
            if not (plain or text.isdigit() or enclosed):
                text = bracketed(text)
        raised = str(exponent) if exponent.is_Rational and exponent.q < 64 else self(exponent)
        if width(raised) > self.unbroken / 2:
            return self.applied(r"\operatorname{pow}", [base, exponent / (1 + _is_square(base))])
        return f"{text}^{{{raised}}}"

    def applied(self, head: str, arguments: Sequence[sp.Basic]) -> str:
        """A function's name and its arguments."""
        return head + delimited("(", ", ".join(map(self, arguments)), ")")

    def _series_term(self, coefficient: sp.Expr, symbol: sp.Expr, exponent: sp.Expr) -> str:
        if exponent == 0:
            return self(coefficient)
        if exponent < 0 or coefficient in (1, -1):
            return self(sp.Mul(*sp.Mul.make_args(coefficient), symbol**exponent))
        sign, text = "", self(coefficient)
        if text[0] == "-" and not is_sum(coefficient):
            sign, text = "-", text[1:]
        elif coefficient.is_Add and all(self(term)[0] == "-" for term in coefficient.args):
            sign, text = "-", self(-coefficient)
        last = max(self._factor_order(x)[0] for x in sp.Mul.make_args(coefficient))
        if is_sum(coefficient) or last >= _Rank.OPERATOR:
            text = bracketed(text)
        return rf"{sign}{text}\, {self(symbol**exponent)}"

    def _term_order(self, term: sp.Expr) -> tuple[object, ...]:
        """Time derivatives, physics, control, sums; and within each kind, by falling degree."""
        text = self(term).lstrip("-")
        powers = [factor.as_base_exp() for factor in sp.Mul.make_args(term)]
        degree = sum(n for base, n in powers if n.is_Integer and not base.is_number)
        late = [
            sign in text
            for sign in (r"\oint", r"\sqrt{2", r"\sum", r"\int", r"\gamma_{v}", r"\gamma_{u}")
        ]
        kind = not text.startswith(r"\partial_{t}"), *late
        letters = re.sub(r"\\frac|[^A-Za-z_\d]|(?<![\d,])(?<!_\{)\d+", "", text)
        letters = re.sub(r"\d+", lambda index: index[0].zfill(6), letters)  # x₂ before x₁₀.
        return kind, len(_DIFFERENTIAL.findall(text)), -degree, letters, text

    def _factor_order(self, factor: sp.Expr) -> tuple[_Rank, bool, bool, str]:
        base = factor.base if factor.is_Pow else factor
        text = self(base)
        if base not in self._ranks:
            self._ranks[base] = self._rank(base, text)
        rank = self._ranks[base]
        if rank <= _Rank.VARIABLE and _COSTATE.match(text):
            rank = _Rank.COSTATE
        return (
            rank,
            base is factor and self._is_open(text),
            not text.startswith("\\"),
            text.swapcase(),
        )

    def _is_open(self, text: str) -> bool:
        """Whether a factor is a derivative on a line, which could seem to act on what follows."""
        return self.on_a_line and text.startswith(r"\partial")

    def _rank(self, base: sp.Expr, text: str) -> _Rank:
        acting = any(node.stands_last for node in base.atoms(Operator))
        if (acting and not isinstance(base, Named)) or not base.is_commutative:
            return _Rank.LAST
        if is_vector(base) and not self.on_a_line:
            return _Rank.VECTOR
        if _DIFFERENTIAL.search(text):
            return _Rank.OPERATOR_BRACKET if is_sum(base) else _Rank.OPERATOR
        value = base.value if isinstance(base, Named) else base
        if value is sp.I or (base.is_Atom and not base.is_Symbol):
            return _Rank.NUMBER
        call = as_call(base)
        name = call.function.__name__ if call else base.name if base.is_Symbol else ""
        if isinstance(base, Named) or name in self.notation.bare:
            return _Rank.VARIABLE
        if base.is_Symbol:
            return _Rank.CONSTANT
        return _Rank.BRACKET if is_sum(base) else _Rank.FUNCTION

    def _numerator_count(self, factors: list[sp.Expr], symbolic: bool) -> int:
        """How many leading factors stand over the bar: plain ones, or a short formula whole."""
        texts = [self(factor) for factor in factors]
        whole = " ".join(texts)
        if symbolic and not _TALL.search(whole) and width(whole) < 0.7 * self.unbroken:
            return len(factors)
        count = sum(self._factor_order(x)[0] <= _Rank.VARIABLE for x in factors)
        return count if width(" ".join(texts[:count])) < 0.7 * self.unbroken else 0

    def _level(self, number: str, factors: list[sp.Expr]) -> str:
        """A numerator or a denominator, where a lone sum needs no brackets."""
        lone = len(factors) == 1 and not number
        return self(factors[0]) if lone else self._joined(number, factors)

    def _joined(self, front: str, factors: list[sp.Expr]) -> str:
        """Thin spaces part the larger factors, and are where a product may break."""
        text, run = front, 0.0
        for index, factor in enumerate(factors, 1):
            part = self.power(*factor.args) if is_reciprocal(factor) else self(factor)
            dotted = isinstance(factor, Operator) and factor.has_dot and not _is_square(factor)
            dotted = dotted or isinstance(factor, Total)  # A sum would seem to take in the rest.
            if is_sum(factor) or ((dotted or self._is_open(part)) and index < len(factors)):
                part = bracketed(part)
            run += width(part)
            rank = self._factor_order(factor)[0]
            large = rank > _Rank.BRACKET and rank != _Rank.COSTATE
            if text and part[0].isdigit():
                text += r" \cdot "
            elif text and (run > 50 or large or re.search(r"\\(mathit|texttt)", part + text[-30:])):
                text, run = text + r"\, ", 0.0
            elif text:
                text += " "
            text += part
        return text


def is_reciprocal(expr: sp.Basic) -> bool:
    """Whether a factor belongs under the bar."""
    return bool(expr.is_Pow and expr.is_commutative and expr.exp.is_Number and expr.exp < 0)


def is_sum(expr: sp.Basic) -> bool:
    """Whether `expr` is printed as several terms."""
    return expr.is_Add or (isinstance(expr, Operator) and expr.has_terms)


def _added(terms: Sequence[str]) -> str:
    return terms[0] + "".join(f" - {x[1:]}" if x[0] == "-" else f" + {x}" for x in terms[1:])


def _is_square(expr: sp.Expr) -> bool:
    return isinstance(expr, Dot) and expr.is_square


def _fewest_signs(number: sp.Number, factors: list[sp.Expr]) -> tuple[sp.Number, list[sp.Expr]]:
    """Turn brackets round where that saves a minus sign: −(1 − φ²) becomes φ² − 1."""
    for index, factor in enumerate(factors):
        if factor.is_Add:
            excess = sum(1 if term.as_coeff_Mul()[0] < 0 else -1 for term in factor.args)
            worthwhile = excess > 0 or (excess == 0 and number < 0)
            if excess == len(factor.args) or (worthwhile and not factor.has(Operator)):
                number, factors[index] = -number, -factor
    return number, factors


def _fraction(number: sp.Number) -> tuple[str, str]:
    """A magnitude's numerator and denominator, with "" for 1. Long ones become decimals."""
    if number.is_Rational:
        decimal = number.q > 64 and 10**30 % number.q == 0
        if not decimal and max(number.p, number.q) < 10**9:
            return "" if number.p == 1 else str(number.p), "" if number.q == 1 else str(number.q)
    value = Context(prec=15).normalize(Decimal(str(sp.Float(number, 20))))
    if -4 <= value.adjusted() < 9:
        return f"{value:f}", ""
    digits, _, exponent = f"{value:e}".partition("e")
    return ("" if digits == "1" else rf"{digits} \times ") + f"10^{{{int(exponent)}}}", ""
