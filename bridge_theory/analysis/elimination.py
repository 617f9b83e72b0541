"""Eliminate the auxiliary fields from a Fourier symbol, by its Schur complement.

If the rates are R a + S y and the auxiliary equations are E a + F y = 0, the amplitudes a change by
R − S F⁻¹ E. For Poisson's equation that brings in 1/k², and for Stokes' the transverse projector.
"""

import functools
import operator
from collections.abc import Mapping, Sequence

import sympy as sp
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMNonInvertibleMatrixError

from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.calculus.derivatives import regular_value, size, substitute
from bridge_theory.calculus.tidy import is_zero

Parity = tuple[int, ...]  # For each axis, 1 if an odd number of derivatives is taken along it.
# The symbol is the sum of these real matrices, each times i to the power of its odd axes.
Symbol = dict[Parity, sp.Matrix]

_LONGEST_SYMBOL = 1500  # Nodes. The exact inverse of a longer one takes seconds.
_MOST_TERMS = 100  # In a determinant. Cancelling the fractions over a longer one takes seconds.
_TOO_LONG = "the auxiliary equations are too long to solve"


def complement(
    symbol: Symbol, count: int, values: Mapping[sp.Expr, sp.Expr], zero: Sequence[int] = ()
) -> Symbol:
    """Eliminate the last `count` columns of `symbol` by its last rows, at some `values`.

    Those of them that are listed in `zero` vanish, and their rows are not used.
    """
    # Each axis has an imaginary unit of its own, which keeps track of the parities.
    units = [sp.Dummy() for _ in next(iter(symbol))]
    parts = (part * sp.Mul(*map(sp.Pow, units, parity)) for parity, part in symbol.items())
    matrix = functools.reduce(operator.add, parts)
    matrix = matrix.applyfunc(lambda x: substitute(x, values))
    if size(sp.Tuple(*matrix)) > _LONGEST_SYMBOL:
        raise NoClosedFormError(_TOO_LONG)
    rows, columns = (list(range(length - count)) for length in matrix.shape)
    kept = [k for k in range(count) if k not in zero]
    equations, solved = ([len(first) + k for k in kept] for first in (rows, columns))
    found, denominator = matrix.extract(rows, columns), sp.S.One
    if kept:
        response, denominator = solve(*(matrix.extract(equations, x) for x in (solved, columns)))
        found = found * denominator - matrix.extract(rows, solved) * response
    for unit in units:
        if (denominator := _reduced(denominator, units)).has(unit):
            conjugate = denominator.xreplace({unit: -unit})
            found, denominator = found * conjugate, denominator * conjugate
    if (denominator := _reduced(denominator, units)) == 0:
        raise NoClosedFormError("the auxiliary equations do not determine every wave")
    result = {(0,) * len(units): sp.zeros(*found.shape)}
    for place, entry in found.todok().items():
        for parity, part in sp.Poly(_reduced(entry, units), *units).terms():
            result.setdefault(parity, sp.zeros(*found.shape))[place] = shortest(part / denominator)
    return result


def joined(waves: Symbol, mean: Symbol, k: Sequence[sp.Expr], is_mean: sp.Basic) -> Symbol:
    """The symbol of the `waves`, with a case for the `mean` where k = 0 does not give that."""
    found = {}
    for parity, part in waves.items():
        found[parity], own = part.copy(), mean.get(parity, 0 * part)
        for index, (entry, wanted) in enumerate(zip(part, own, strict=True)):
            value = regular_value(entry, dict.fromkeys(k, sp.S.Zero))
            if value is None or not is_zero(value - wanted):
                found[parity][index] = sp.Piecewise((wanted, is_mean), (entry, True))
    return found


def solve(left: sp.Matrix, right: sp.Matrix) -> tuple[sp.Matrix, sp.Expr]:
    """X and d with `left` X = d `right`, by elimination that is free of fractions."""
    first, second = DomainMatrix.from_Matrix(left).unify(DomainMatrix.from_Matrix(right))
    try:
        numerators, denominator = first.solve_den(second)
    except DMNonInvertibleMatrixError:
        raise NoClosedFormError("the auxiliary equations do not determine every wave") from None
    scale = first.domain.to_sympy(denominator)
    if len(sp.Add.make_args(sp.numer(scale))) > _MOST_TERMS:
        raise NoClosedFormError(_TOO_LONG)
    return numerators.to_Matrix(), scale


def _reduced(expr: sp.Expr, units: Sequence[sp.Expr]) -> sp.Expr:
    """A polynomial in the `units`, each of whose squares is −1."""
    terms = []
    for powers, coefficient in sp.Poly(expr, *units).terms():
        odd = (unit for unit, power in zip(units, powers, strict=True) if power % 2)
        terms.append((-1) ** sum(power // 2 for power in powers) * coefficient * sp.Mul(*odd))
    return sp.expand(sp.Add(*terms))


def shortest(fraction: sp.Expr) -> sp.Expr:
    """In lowest terms, with its polynomial part apart if that is shorter."""
    above, below = sp.fraction(sp.cancel(fraction))
    if below.is_number:
        return above / below
    quotient, remainder = sp.div(above, below)
    return min(quotient + sp.factor(remainder / below), sp.factor(above / below), key=size)
