"""The symbol of a block of auxiliary equations: their matrix, with a letter for each derivative.

Coefficients are frozen at generic values. A determinant that vanishes there vanishes identically
(the Schwartz-Zippel lemma), so no coefficient has to be simplified.
"""

import itertools
import math
import random
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.jets import to_jets
from bridge_theory.calculus.operators import Nonlocal
from bridge_theory.models.auxiliary import Auxiliary
from bridge_theory.models.auxiliary_structure import walls_of

if TYPE_CHECKING:
    from bridge_theory.models.field import FieldModel

# Generic values are whole numbers below this, so a false zero has a chance of about its inverse.
_GENERIC_RANGE = 10**9
# Modes along each axis that are searched for a resonance, by the dimension. No grid resolves more.
_MODES = {1: 2048, 2: 256, 3: 48}
# A mode is resonant if its determinant is below this fraction of its terms. That is round-off in a
# parameter or a length that was typed with ten digits.
_RESONANT = 1e-9


class BlockSymbol:
    """`matrix` is polynomial in `letters`, which stand for the derivatives along the axes.

    The `values` of parameters are put in. Integrals and convolutions are left out.
    """

    def __init__(
        self, model: "FieldModel", block: Sequence[Auxiliary], values: Mapping[sp.Expr, sp.Expr]
    ) -> None:
        self.model, self.fields = model, [each.field for each in block]
        self.letters = [sp.Dummy(f"d_{x.name}") for x in model.coordinates]
        self.is_local = True
        self.matrix = sp.Matrix([self._row(substitute(x.equation, values)) for x in block])

    @cached_property
    def determinant(self) -> sp.Expr:
        """That of `matrix`, at generic coefficients."""
        return sp.expand(generic(self.matrix, self.model, self.letters).det("berkowitz"))

    def order(self, row: int, column: int, axis: int) -> float:
        """The most derivatives along an axis that one equation takes of one field, or −∞."""
        entry = generic(self.matrix[row, column], self.model, self.letters)
        return float(sp.degree(entry, self.letters[axis]))

    @property
    def is_numeric(self) -> bool:
        """Whether the equations are local, and every coefficient is a number."""
        return self.is_local and self.matrix.free_symbols <= set(self.letters)

    @cached_property
    def is_hyperbolic(self) -> bool:
        """Whether the second derivatives of one numeric equation make an indefinite form."""
        polynomial = sp.Poly(self.matrix[0, 0], *self.letters)
        if len(self.fields) > 1 or polynomial.total_degree() != 2:
            return False
        form = np.array(sp.hessian(polynomial.as_expr(), self.letters), dtype=float)
        curvatures = np.linalg.eigvalsh(form)
        return bool(curvatures[0] * curvatures[-1] < -_RESONANT * abs(curvatures).max() ** 2)

    def resonance(self, lengths: Sequence[float]) -> tuple[float, ...] | None:
        """The wave numbers of a mode of the box that solves the numeric equations with no source.

        The uniform mode is left aside. None is also the answer if the modes are not sines.
        """
        numbers = [self._wave_numbers(axis, length) for axis, length in enumerate(lengths)]
        if self.model.geometry.is_round or any(each is None for each in numbers):
            return None
        waves = np.meshgrid(*(x for x in numbers if x is not None), indexing="ij")
        total, scale = np.zeros(waves[0].shape, complex), np.zeros(waves[0].shape)
        for powers, factor in sp.Poly(self.matrix.det("berkowitz"), *self.letters).terms():
            term = float(factor) * math.prod(
                (1j * k) ** n for k, n in zip(waves, powers, strict=True)
            )
            total, scale = total + term, scale + abs(term)
        squares = np.sum(np.square(waves), axis=0)
        is_resonant = (abs(total) <= _RESONANT * scale) & (squares > 0)
        if not is_resonant.any():
            return None
        longest = np.argmin(np.where(is_resonant, squares, np.inf))
        return tuple(float(k.flat[longest]) for k in waves)

    def _wave_numbers(self, axis: int, length: float) -> np.ndarray | None:
        counts, letter = np.arange(_MODES[len(self.letters)]), self.letters[axis]
        if self.model.is_periodic(axis):
            return 2 * np.pi / length * np.concatenate([counts, -counts[1:]])
        walls = [[x for x in walls_of(self.model, f) if x.axis == axis] for f in self.fields]
        is_robin = any(x.expr.has(*self.fields) for x in itertools.chain(*walls))
        held = {frozenset(x.side for x in own if x.kind == "value") for own in walls}
        if is_robin or len(held) > 1 or self.matrix != self.matrix.xreplace({letter: -letter}):
            return None
        return np.pi / length * (counts + len(held.pop()) / 2)

    def _row(self, equation: sp.Expr) -> list[sp.Expr]:
        model, remote = self.model, equation.atoms(Nonlocal)
        self.is_local &= not sp.Tuple(*remote).has(*self.fields)
        given = {
            node: sp.Function(f"given {k}")(*model.coordinates) for k, node in enumerate(remote)
        }
        plain = model.space.explicit(substitute(equation, given))
        (plain,), jets = to_jets([plain], self.fields, model.coordinates)
        row = [sp.S.Zero] * len(self.fields)
        for jet, symbol in jets.items():
            row[jet.field] += derivative(plain, symbol) * sp.Mul(
                *map(sp.Pow, self.letters, jet.orders)
            )
        return row


def generic(
    expr: sp.Basic, model: "FieldModel", kept: Sequence[sp.Expr] = (), place: int = 0
) -> sp.Basic:
    """`expr` with a number for each factor but the `kept` ones. Some differ with the `place`."""

    def factors(node: sp.Basic) -> Iterator[sp.Basic]:
        is_power = node.is_Pow and node.args[1].is_Integer
        if node.is_Add or node.is_Mul or is_power:
            yield from itertools.chain(*map(factors, node.args))
        elif not node.is_Number and node not in kept:
            yield node

    def value(factor: sp.Basic) -> sp.Integer:
        seed = f"{factor} {place if factor.has(*model.coordinates) else 0}"
        return sp.Integer(random.Random(seed).randrange(1, _GENERIC_RANGE))

    entries = list(expr) if isinstance(expr, sp.MatrixBase) else [expr]
    return expr.xreplace({x: value(x) for entry in entries for x in factors(entry)})
