"""The shape of an expression, and its expansion into components and partial derivatives."""

from typing import TYPE_CHECKING

import sympy as sp

from bridge_theory.calculus.derivatives import bounded, operands, rebuild
from bridge_theory.calculus.interface import Operator, Shape

if TYPE_CHECKING:
    from bridge_theory.calculus.variation import VectorCalculus


def is_vector(expr: sp.Expr) -> bool:
    """Whether `expr` has a direction."""
    if not isinstance(expr, Operator):
        return isinstance(expr, sp.Add | sp.Mul) and any(is_vector(arg) for arg in expr.args)
    if expr.result_shape is Shape.EITHER:
        return is_vector(expr.args[expr.operand_shapes.index(Shape.EITHER)])
    return expr.result_shape is Shape.VECTOR


def scalar_and_direction(vector: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """A vector as a scalar factor and what it multiplies."""
    directed, scalars = sp.sift(sp.Mul.make_args(vector), is_vector, binary=True)
    return sp.Mul(*scalars), directed[0]


def components(expr: sp.Expr, space: "VectorCalculus") -> tuple[sp.Expr, ...]:
    """The components of a vector (or of zero), as plain SymPy expressions."""
    if isinstance(expr, Operator):
        return expr.components(space)
    if isinstance(expr, sp.Add):
        terms = [components(arg, space) for arg in expr.args]
        return tuple(sp.Add(*column) for column in zip(*terms, strict=True))
    if expr == 0:
        return (sp.S.Zero,) * len(space.coordinates)
    (vector,) = (arg for arg in expr.args if is_vector(arg))
    factor = explicit(sp.Mul(*(arg for arg in expr.args if arg is not vector)), space)
    return tuple(factor * part for part in components(vector, space))


def explicit(expr: sp.Expr, space: "VectorCalculus") -> sp.Expr:
    """A scalar with every operator written out as SymPy partial derivatives."""
    if not expr.has(Operator):
        return expr
    if isinstance(expr, Operator) and (plain := expr.written_out(space)) is not None:
        return plain
    return bounded(rebuild(expr, [explicit(arg, space) for arg in operands(expr)]))
