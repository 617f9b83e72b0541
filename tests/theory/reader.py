"""Reads typeset LaTeX back into SymPy, with none of the package's own calculus."""

import re
from functools import reduce

import sympy as sp

_SKIPPED = r"\\bigg?[lr]|\\,|\\quad|\\notag|\\\\|&|\s"
_TOKEN = r"\\mathrm\{e\}|\\operatorname\{\w+\}|\\[A-Za-z]+|\d+\.?\d*|."
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_ENDS = ("", "+", "-", ")", "]", "}", ",", r"\rVert")


def read(latex, names, axes):
    """`names` maps glyphs to values. A vector is a column matrix."""
    glyphs = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    tokens = re.findall(rf"{_SKIPPED}|(?:{glyphs})(?![a-z])|{_TOKEN}", latex)
    reader = _Reader([x for x in tokens if not re.fullmatch(_SKIPPED, x)], names, axes)
    value = reader.sum()
    assert reader.tokens == [""], reader.tokens
    return value


class _Reader:
    def __init__(self, tokens, names, axes):
        self.tokens, self.names, self.axes = [*tokens, ""], names, axes

    def take(self, *wanted):
        return self.tokens.pop(0) if self.tokens[0] in wanted else None

    def sum(self):
        value = -self.product() if self.take("-") else self.product()
        while sign := self.take("+", "-"):
            value += self.product() if sign == "+" else -self.product()
        return value

    def product(self):
        value = self.power()
        while self.tokens[0] not in _ENDS:
            self.take(r"\cdot", r"\times")
            if self.take("/"):
                value /= self.power()
                continue
            factor = self.power()
            value = value.dot(factor) if value.is_Matrix and factor.is_Matrix else value * factor
        return value

    def power(self):
        value = self.atom()
        return value ** self.atom() if self.take("^") else value

    def atom(self):
        token = self.tokens.pop(0)
        if token in self.names:
            return self.names[token]
        if token in _CLOSING:
            value = self.sum()
            assert self.take(_CLOSING[token])
            return value
        if token == r"\lVert":
            value = self.sum()
            assert self.take(r"\rVert")
            return sp.sqrt(value.dot(value))
        if token == r"\frac":
            return self.atom() / self.atom()
        if token in (r"\nabla", r"\Delta", r"\partial"):
            return self.operator(token)
        if token[0].isdigit():
            return sp.Rational(token)
        if token == r"\mathrm{e}":
            return sp.E
        exponent = self.atom() if self.take("^") else 1
        return getattr(sp, re.findall(r"\w+", token)[-1])(self.atom()) ** exponent

    def operator(self, token):
        """An operator acts on the one factor that follows it."""
        if token == r"\nabla" and self.take(r"\cdot"):
            return sum(part.diff(x) for part, x in zip(self.power(), self.axes, strict=True))
        axis = self.atom() if self.take("_") else None
        count = self.atom() if self.take("^") else 1
        rules = {
            r"\nabla": lambda f: sp.Matrix([f.diff(x) for x in self.axes]),
            r"\Delta": lambda f: sum(f.diff(x, 2) for x in self.axes),
            r"\partial": lambda f: f.diff(axis),
        }
        return reduce(lambda f, _: rules[token](f), range(count), self.power())
