"""Coordinate-free operators, each with its shape, adjoint, Fourier symbol and LaTeX.

The operators stay unevaluated, so that equations keep the shape in which people write them.
A vector is a `Grad`, a `Vector`, or a sum of scalar multiples of them.
"""

from bridge_theory.calculus.interface import Axis, Operator, Shape, Wave
from bridge_theory.calculus.operators.convolution import Convolve
from bridge_theory.calculus.operators.differential import (
    Differential,
    Div,
    Grad,
    Laplacian,
    Partial,
)
from bridge_theory.calculus.operators.integrals import (
    DomainIntegral,
    Nonlocal,
    WallIntegral,
    wall_integral,
)
from bridge_theory.calculus.operators.labels import Named, Variation, named
from bridge_theory.calculus.operators.lowering import is_vector
from bridge_theory.calculus.operators.series import Series
from bridge_theory.calculus.operators.totals import Total, excluded, summand, total
from bridge_theory.calculus.operators.vectors import Dot, Vector

# The operators that a problem file may call, by their names there.
KEYWORDS: dict[str, type[Operator]] = {
    kind.keyword: kind for kind in (Grad, Div, Dot, Laplacian, Partial, DomainIntegral, Convolve)
}

__all__ = [
    "KEYWORDS",
    "Axis",
    "Convolve",
    "Differential",
    "Div",
    "DomainIntegral",
    "Dot",
    "Grad",
    "Laplacian",
    "Named",
    "Nonlocal",
    "Operator",
    "Partial",
    "Series",
    "Shape",
    "Total",
    "Variation",
    "Vector",
    "WallIntegral",
    "Wave",
    "excluded",
    "is_vector",
    "named",
    "summand",
    "total",
    "wall_integral",
]
