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
from bridge_theory.calculus.operators import Named, Shape, Total
from bridge_theory.models import FieldModel, Model

_PHYSICS = (
    *("potential", "drift", "energy", "pair_energy", "velocity", "reaction", "pair_velocity"),
    *("pair_reaction", "transport_energy", "reaction_energy"),
)
_MOST_TERMS = 24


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
    linear = _distributing_slots(expr)
    parts = [additive_terms(x, whole) if n in linear else [x] for n, x in enumerate(expr.args)]
    if not 1 < math.prod(map(len, parts)) <= _MOST_TERMS:
        return [expr] * (expr != 0)
    return [expr.func(*choice) for choice in product(*parts)]


def _distributing_slots(expr: sp.Expr) -> Sequence[int]:
    """The arguments over whose sums `expr` is split. A kernel stays whole."""
    if isinstance(expr, Operator):
        return [slot for slot in expr.linear_slots if expr.shape_of(slot) is not Shape.KERNEL]
    return range(len(expr.args)) if isinstance(expr, sp.Mul) else ()


def factor_symbol(group: str, number: int) -> sp.Symbol:
    """A parameter whose name no problem file can declare."""
    return sp.Symbol(f"{group}__factor__{number}", real=True)


def with_factors(model: Model) -> tuple[Model, list[ModelTerm]]:
    """`model` with a factor on each term of its physics and its running cost."""
    terms: list[ModelTerm] = []
    space = model.space if isinstance(model, FieldModel) else None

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
            kind = f"sum{limits}" if expr.is_sum else "integral"
            return f"{kind}({self._print(expr.args[1])})"
        if isinstance(expr, Operator):
            name = expr.keyword or type(expr).__name__.lower()
            return f"{name}({self.stringify(expr.args, ', ')})"
        return super()._print(expr, **settings)
