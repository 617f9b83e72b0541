"""A parser for ordinary mathematics. Text is matched against allowed forms and never executed."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

import sympy as sp

from bridge_theory.calculus.operators import Operator
from bridge_theory.calculus.typed import nodes
from bridge_theory.calculus.typed.building import (
    KEYWORDS,
    named_components,
)
from bridge_theory.errors import COMPLEX, InputError, suggestion
from bridge_theory.reading.calls import MAX_DERIVATIVE_ORDER, built_in_call, of_rank, raised, scalar
from bridge_theory.reading.functions import EXTREMA, PARTS, UNARY, checked, power
from bridge_theory.reading.text import plain_signs, spelled

MAX_LENGTH = 20_000
MAX_NESTING = 40

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?:j\b)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|<=|>=|[-+*/^(),<>&|])|(?P<other>\S))"
)
_RELATIONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge}
_CALLS = (*UNARY, *EXTREMA, *(KEYWORDS.keys() - {"identity"}), "atan2", "Piecewise", "where")


@dataclass(frozen=True)
class Scope:
    """What an expression may name. Derivatives are allowed only where `coordinates` are given.

    `definitions` are texts, each of which may name those before it. With `is_complex` there are
    the imaginary unit and the functions of complex values.
    """

    names: Mapping[str, sp.Expr]
    coordinates: tuple[sp.Symbol, ...] = ()
    functions: Mapping[str, sp.FunctionClass] = field(default_factory=dict)
    definitions: Mapping[str, str] = field(default_factory=dict)
    is_complex: bool = False


NUMBERS = Scope({})  # That of the parameters themselves.


def parse(text: str, scope: Scope, *, rank: int | None = 0) -> sp.Expr:
    """The expression that `text` states. It must be of this `rank`, if one is given."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is over {MAX_LENGTH:,} characters long. Shorten it.")
    parser = _Parser(plain_signs(text), _with_definitions(text, scope))
    expr = parser.sum()
    parser.expect("")
    if _order(expr) > MAX_DERIVATIVE_ORDER:
        raise InputError(f"derivatives are limited to order {MAX_DERIVATIVE_ORDER}. Use fewer.")
    return of_rank(expr, rank)


def _with_definitions(text: str, scope: Scope) -> Scope:
    """`scope`, with the value of each definition that `text` needs among its names."""
    if not scope.definitions:
        return scope
    known = {*scope.names, *scope.definitions}

    def named(text: str) -> set[str]:
        """A component, such as n_x, needs the whole."""
        return {x if x in known else x.rpartition("_")[0] for x in words_in(text)}

    needed, names = named(text), dict(scope.names)
    for name, definition in reversed(list(scope.definitions.items())):
        if name in needed:
            needed |= named(definition)
    for name, definition in scope.definitions.items():
        if name in needed and name not in names:
            try:
                inner = replace(scope, names=names, definitions={})
                names[name] = parse(definition, inner, rank=None)
            except InputError as error:
                cause = str(error).partition(". ")[0]
                raise InputError(
                    f"the definition '{name}' cannot stand here ({cause}). Use one that holds "
                    "only what this key may hold."
                ) from None
    return replace(scope, names=names)


def words_in(text: str) -> set[str]:
    """Every name in `text`, as it is spelled in a scope."""
    return {spelled(match["name"]) for match in _TOKEN.finditer(text) if match["name"]}


class _Parser:
    """Recursive descent, one method for each level of precedence."""

    def __init__(self, text: str, scope: Scope) -> None:
        self.scope = scope
        self.tokens = [
            (str(match.lastgroup), match[0].strip(), match.end() - len(match[0].strip()) + 1)
            for match in _TOKEN.finditer(text.rstrip())
        ] + [("end", "", len(text) + 1)]
        self.position = 0
        self.depth = 0

    def take(self, *signs: str) -> str:
        """Consume and return the next token if it is one of `signs`."""
        text = self.tokens[self.position][1]
        if text not in signs:
            return ""
        self.position += 1
        return text

    def expect(self, sign: str) -> None:
        kind, text, column = self.tokens[self.position]
        if text == sign:
            self.position += 1
        elif kind in ("name", "number") or text == "(":
            before = self.tokens[self.position - 1][1]
            shown = ("(a)" if before == ")" else before, "(b)" if text == "(" else text)
            raise InputError(
                f"an operator is missing at character {column}. "
                f"Write a product with '*', as in '{'*'.join(shown)}'."
            )
        else:
            raise self.unexpected(f"'{sign}'" if sign else "an operator")

    def unexpected(self, wanted: str) -> InputError:
        _, text, column = self.tokens[self.position]
        found = f"{text!r} at character {column}" if text else "the end"
        return InputError(f"found {found} where {wanted} belongs. Check the brackets and signs.")

    def sum(self) -> sp.Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return of_rank(checked(sp.Add(*terms), *terms), None)

    def product(self) -> sp.Expr:
        factors = [self.factor()]
        while sign := self.take("*", "/"):
            factor = self.factor()
            factors.append(factor if sign == "*" else power(scalar(factor), sp.S.NegativeOne))
        nodes.require_one_direction(factors)
        return checked(sp.Mul(*factors), *factors)

    def factor(self) -> sp.Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"the expression nests over {MAX_NESTING} deep. Flatten it.")
        if sign := self.take("+", "-"):
            value = self.factor() if sign == "+" else -self.factor()
        else:
            before = [text for _, text, _ in self.tokens[max(self.position - 2, 0) : self.position]]
            value = self.atom()
            if self.take("**", "^"):
                exponent = scalar(self.factor())
                is_traced = [*before, self.tokens[self.position][1]] == ["trace", "(", ")"]
                value = raised(value, exponent, self.scope.coordinates, is_traced)
        self.depth -= 1
        return value

    def atom(self) -> sp.Expr:
        kind, text, _ = self.tokens[self.position]
        if self.take("("):
            value = self.sum()
            self.expect(")")
            return value
        if kind not in ("number", "name"):
            raise self.unexpected("a number or a name")
        self.position += 1
        if kind == "number" and text.endswith("j"):
            if not self.scope.is_complex:
                raise InputError(f"{text} is imaginary. Write a product with '*'. Or: {COMPLEX}")
            return sp.I * _number(text[:-1])
        if kind == "number":
            return _number(text)
        name = spelled(text)
        if name in self.scope.names:
            return self.scope.names[name]
        if name not in self.scope.functions and (value := self.built_in(name)) is not None:
            return value
        if name in (*_CALLS, *self.scope.functions) or (name in PARTS and self.scope.is_complex):
            if not self.take("("):
                raise InputError(
                    f"'{text}' is a function. Write {text}(...), or declare it under [parameters]."
                )
            return self.piecewise() if name == "Piecewise" else self.call(name)
        called = self.tokens[self.position][1] == "("
        known = (
            [*_CALLS, *self.scope.functions]
            if called
            else [*self.scope.names, *self.scope.definitions, "pi"]
        )
        remedy = "" if called else " A constant is declared under [parameters]."
        if name == "I" and self.scope.coordinates and not called:
            remedy += " It is the imaginary unit only in a model with a complex field."
        if called and name in PARTS:
            raise InputError(f"{name}() is for complex values. {COMPLEX}")
        if name == "e":
            raise InputError(
                "unknown name 'e'. Write exp(x) for e^x, or declare e under [parameters]."
            )
        if name == "I" and self.scope is NUMBERS:
            raise InputError("a parameter is real. Put a complex constant under [definitions].")
        if not called and self.scope is NUMBERS:
            raise InputError(
                f"'{text}' cannot be used here. Write a number, or a formula in numbers. A formula "
                "in other parameters goes under [definitions]."
            )
        raise InputError(f"unknown name '{text}'. {suggestion(name, known)}{remedy}")

    def built_in(self, name: str) -> sp.Expr | None:
        """A constant, or a component such as v_x."""
        if name == "pi":
            return sp.pi
        if name == "I" and self.scope.is_complex:
            return sp.I
        coordinates, stem = self.scope.coordinates, name.rpartition("_")[0]
        if name == "identity" and coordinates:
            return nodes.IdentityTensor()
        if stem in self.scope.names:
            return named_components(stem, self.scope.names[stem], coordinates).get(name)
        return None

    def call(self, name: str) -> sp.Expr:
        condition = None
        if name == "where" and name not in self.scope.functions:
            condition = self.condition()
            self.expect(",")
        args = [self.sum()]
        while self.take(","):
            args.append(self.sum())
        self.expect(")")
        if name in self.scope.functions:
            return self.scope.functions[name](*map(scalar, args))
        return built_in_call(name, args, self.scope.coordinates, condition)

    def piecewise(self) -> sp.Expr:
        pieces: list[tuple[sp.Expr, sp.Basic]] = []
        while not pieces or self.take(","):
            self.expect("(")
            value = self.sum()
            self.expect(",")
            pieces.append((value, sp.true if self.take("True", "true") else self.condition()))
            self.expect(")")
        self.expect(")")
        if pieces[-1][1] is not sp.true:
            raise InputError("Piecewise leaves a gap. End it with (value, True).")
        return of_rank(sp.Piecewise(*pieces), None)

    def condition(self) -> sp.Basic:
        alternatives = [[self.comparison()]]
        while sign := self.take("&", "and", "|", "or"):
            if sign in ("|", "or"):
                alternatives.append([])
            alternatives[-1].append(self.comparison())
        return sp.Or(*(sp.And(*group) for group in alternatives))

    def comparison(self) -> sp.Basic:
        if self.bracket_holds_condition():
            self.expect("(")
            inner = self.condition()
            self.expect(")")
            return inner
        left, links = scalar(self.sum()), []
        while sign := self.take(*_RELATIONS):
            right = scalar(self.sum())
            try:
                links.append(_RELATIONS[sign](left, right))
            except TypeError:
                raise InputError("this compares a value that is not real. Check it.") from None
            left = right
        if not links:
            raise self.unexpected("a comparison such as x < 0")
        return sp.And(*links)

    def bracket_holds_condition(self) -> bool:
        """Whether the next token opens a bracket that no arithmetic or comparison follows."""
        if self.tokens[self.position][1] != "(":
            return False
        level = 0
        for index in range(self.position, len(self.tokens) - 1):
            level += {"(": 1, ")": -1}.get(self.tokens[index][1], 0)
            if level > MAX_NESTING:
                raise InputError(f"the expression nests over {MAX_NESTING} deep. Flatten it.")
            if level == 0:
                return self.tokens[index + 1][1] in ("&", "and", "|", "or", ",", ")")
        return False


def _number(text: str) -> sp.Rational:
    exponent = text.lower().partition("e")[2]
    if len(text) > 300 or abs(int(exponent or 0)) > 308:
        raise InputError(f"the number {text[:20]} is out of float64's range. Rescale the model.")
    return checked(sp.Rational(*Fraction(text).as_integer_ratio()))


def _order(expr: sp.Basic) -> int:
    own = expr.differential_order if isinstance(expr, Operator | nodes.Typed) else 0
    return own + max(map(_order, expr.args), default=0)
