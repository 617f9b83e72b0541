"""The shape of an expression, and its expansion into components and partial derivatives."""

from collections.abc import Sequence

import sympy as sp

from bridge_theory.calculus.derivatives import bounded, operands, rebuild
from bridge_theory.calculus.interface import Axis, Operator, Shape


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


def components(
    expr: sp.Expr, coordinates: Sequence[sp.Symbol], box: Sequence[Axis] = ()
) -> tuple[sp.Expr, ...]:
    """The Cartesian components of a vector (or of zero), as plain SymPy expressions."""
    if isinstance(expr, Operator):
        return expr.components(coordinates, box)
    if isinstance(expr, sp.Add):
        terms = [components(arg, coordinates, box) for arg in expr.args]
        return tuple(sp.Add(*column) for column in zip(*terms, strict=True))
    if expr == 0:
        return (sp.S.Zero,) * len(coordinates)
    (vector,) = (arg for arg in expr.args if is_vector(arg))
    factor = explicit(sp.Mul(*(arg for arg in expr.args if arg is not vector)), coordinates, box)
    return tuple(factor * part for part in components(vector, coordinates, box))


def explicit(expr: sp.Expr, coordinates: Sequence[sp.Symbol], box: Sequence[Axis] = ()) -> sp.Expr:
    """A scalar with every operator written out as SymPy partial derivatives."""
    if not expr.has(Operator):
        return expr
    if isinstance(expr, Operator) and (plain := expr.written_out(coordinates, box)) is not None:
        return plain
    return bounded(rebuild(expr, [explicit(arg, coordinates, box) for arg in operands(expr)]))
