"""Equations as sums of terms, each with a factor of its own, and a term as a user would type it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.str import StrPrinter

from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.operators import (
    Convolve,
    Div,
    DomainIntegral,
    Dot,
    Grad,
    Laplacian,
    Named,
    Partial,
    Total,
)
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.models import FieldModel, Model

# The arguments in which an operator is linear.
_LINEAR = {
    **dict.fromkeys((Grad, Div, Laplacian, Partial, DomainIntegral), (0,)),
    **dict.fromkeys((Named, Total, Convolve), (1,)),
    Dot: (0, 1),
}
_PHYSICS = (
    *("potential", "drift", "energy", "pair_energy", "velocity", "reaction", "pair_velocity"),
    *("pair_reaction", "transport_energy", "reaction_energy"),
)
_MOST_TERMS = 24
_WORDS = {Laplacian: "laplacian", Partial: "diff", DomainIntegral: "integral"}


class ModelTerm(NamedTuple):
    """`factor` multiplies `expr` in the `entry` of the model's `key`. None is its only entry."""

    factor: sp.Symbol
    expr: sp.Expr
    key: str
    entry: int | None

    @property
    def is_physics(self) -> bool:
        """Whether it is part of the passive drift."""
        return self.key in _PHYSICS


def additive_terms(expr: sp.Expr, whole: Sequence[sp.Expr] = ()) -> list[sp.Expr]:
    """Products and linear operators distributed over sums, unless that gives very many terms.

    A labelled expression that holds any of `whole`, as a control holds a costate, is not split.
    """
    if isinstance(expr, sp.Add):
        return [term for part in expr.args for term in additive_terms(part, whole)]
    if isinstance(expr, Named) and expr.has(*whole):
        return [expr]
    if isinstance(expr, sp.Piecewise) and [piece.expr for piece in expr.args[1:]] == [0]:
        (value, where), rest = expr.args
        return [sp.Piecewise((x, where), rest) for x in additive_terms(value, whole)]
    linear = range(len(expr.args)) if isinstance(expr, sp.Mul) else _LINEAR.get(type(expr), ())
    parts = [additive_terms(x, whole) if n in linear else [x] for n, x in enumerate(expr.args)]
    if not 1 < math.prod(map(len, parts)) <= _MOST_TERMS:
        return [expr] * (expr != 0)
    return [expr.func(*choice) for choice in product(*parts)]


def factor_symbol(group: str, number: int) -> sp.Symbol:
    """A parameter whose name no problem file can declare."""
    return sp.Symbol(f"{group}__factor__{number}", real=True)


def with_factors(model: Model) -> tuple[Model, list[ModelTerm]]:
    """`model` with a factor on each term of its physics and its running cost."""
    terms: list[ModelTerm] = []
    space = VectorCalculus(model.coordinates) if isinstance(model, FieldModel) else None

    def factored(expr: Any, key: str, entry: int | None) -> sp.Expr:
        total = sp.S.Zero
        for term in additive_terms(expr if space is None else space.compact(expr)):
            terms.append(ModelTerm(factor_symbol("model", len(terms)), term, key, entry))
            total += terms[-1].factor * term
        return total

    def changes() -> Iterator[tuple[str, Any]]:
        for key in (*_PHYSICS, "running_cost"):
            value = getattr(model, key, None)
            if isinstance(value, tuple):
                several = len(value) > 1
                yield (
                    key,
                    tuple(factored(x, key, n if several else None) for n, x in enumerate(value)),
                )
            elif value is not None:
                yield key, factored(value, key, None)

    return replace(model, **dict(changes())), terms


def typed(expr: sp.Expr) -> str:
    """`expr` in the notation of a problem file."""
    return _Printer().doprint(expr.replace(Named, lambda _, value: value))


class _Printer(StrPrinter):
    def _print(self, expr: Any, **settings: Any) -> str:
        if isinstance(expr, AppliedUndef):  # A field, or a variable of body i or j.
            body = len(expr.args) == 1 and expr.args[0].is_integer
            return expr.func.__name__ + (f"_{expr.args[0]}" if body else "")
        if isinstance(expr, sp.Piecewise) and isinstance(expr.args[0].cond, sp.Ne):  # j ≠ i.
            return self.parenthesize(expr.args[0].expr, 50)
        if isinstance(expr, Total):
            limits = "".join(f"_{limit[0]}" for limit in expr.args[3:4])
            kind = f"sum{limits}" if expr.args[0].name.startswith(r"\sum") else "integral"
            return f"{kind}({self._print(expr.args[1])})"
        if isinstance(expr, Operator):
            name = _WORDS.get(type(expr), type(expr).__name__.lower())
            return f"{name}({self.stringify(expr.args, ', ')})"
        return super()._print(expr, **settings)
