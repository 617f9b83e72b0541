"""Riccati's equation of a point, entry by entry, for the symmetric P with δp = P δx.

P = Y X⁻¹, where the columns of (X, Y) solve Jacobi's equations and meet the final conditions. X is
singular at the end if a target is exact, and its Taylor series in T − t then gives the poles of P.
"""

import itertools
from functools import cached_property

import sympy as sp

from bridge_theory.analysis.common import BOUNDED, TOO_LONG, Result, result
from bridge_theory.analysis.conditions import hold, nonzero, unlabelled
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.analysis.fourier import KINKS
from bridge_theory.analysis.second_variation import LONGEST_MODEL, SecondVariation
from bridge_theory.analysis.sizes import is_small
from bridge_theory.calculus.derivatives import derivative, gradient, size, substitute
from bridge_theory.calculus.tidy import collected, expanded, tidy
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.latex.notation import dotted, subscripted
from bridge_theory.models.symbols import TIME

_MOST_COORDINATES = 4  # That makes ten equations.
_HIGHEST_POLE = 9  # Of 1/det X. A chain of three integrators has this order.
_MOST_TERMS = 60  # In all the entries of one Taylor coefficient of (X, Y).


class Riccati(SecondVariation):
    """`riccati` and `riccati_final` too."""

    NAMES = ("jacobi", "riccati", "riccati_final")
    SECONDARY = ("riccati_final",)

    @result
    def riccati(self) -> Result:
        """The rates of P_a_b, the upper triangle of P."""
        flow, matrix, n = self._flow, self._matrix, self._matrix.rows
        letters, found = set(matrix), []
        for i, j in self._upper:
            terms = [flow[n + i, j]]
            for a in range(n):
                terms += [flow[n + i, n + a] * matrix[a, j], -matrix[i, a] * flow[a, j]]
                terms += [-matrix[i, a] * flow[a, n + b] * matrix[b, j] for b in range(n)]
            rate = collected(sp.Add(*terms), lambda y: y.has(*letters))
            found.append(Statement(matrix[i, j].name, dotted(self.tex(matrix[i, j])), rate))
        return Result(found)

    @result
    def riccati_final(self) -> Result:
        """The limit of each entry as t → T, or its leading term if it diverges."""
        _, n = self._flow, self._matrix.rows
        if self._held:
            return self._poles()
        end = self.tex(self.horizon)
        return Result(
            [
                Statement(x.name, f"{self.tex(x)}({end})", self._hessian[i, j])
                for i, j in itertools.combinations_with_replacement(range(n), 2)
                for x in [self._matrix[i, j]]
            ]
        )

    def assumption(self, name: str) -> str:
        """The final values are those of the path's end."""
        if name == "riccati_final":
            return (
                "each entry is the limit as t -> T, or the leading term if that is infinite; "
                "the state and the costate are taken at t = T"
            )
        return super().assumption(name)

    def narrate_riccati(self, out: Display) -> None:
        """Entry by entry, if there are few."""
        if not (self.standing("riccati") and self.fits(out, self.riccati)):
            super().narrate_riccati(out)
            return
        out.text.say(
            f"""Write the change of the costate as a symmetric ${self.matrix_letter}$ times that of
            the state."""
        )
        self.show(out, "Then Riccati's equation follows:", "riccati")

    def narrate_the_end(self, out: Display) -> None:
        """The final values or the poles, if they were found."""
        found = self.standing("riccati_final")
        if not (found and self.fits(out, found)):
            super().narrate_the_end(out)
        elif self._held:
            both = (*self.system.unknowns, *self.system.costates)
            where = (
                ", at the final state and costate" if any(x.right.has(*both) for x in found) else ""
            )
            out.text.say("An exact target makes it diverge at the end.")
            lead = rf"To leading order as $t \to {self.tex(self.horizon)}${where},"
            self.show(out, lead, "riccati_final")
        else:
            self.show(out, "It starts at the end, from", "riccati_final")

    @cached_property
    def _held(self) -> list[int]:
        return [k for k in range(len(self.system.unknowns)) if self.system.is_held(k)]

    @property
    def _upper(self) -> list[tuple[int, ...]]:
        return list(itertools.combinations_with_replacement(range(len(self.system.unknowns)), 2))

    @cached_property
    def _matrix(self) -> sp.Matrix:
        x = self.system.unknowns
        matrix = sp.zeros(len(x))
        for i, j in self._upper:
            index = f"{self.tex(x[i])}{self.tex(x[j])}" if len(x) > 1 else ""
            glyph = subscripted(self.matrix_letter, index)
            matrix[i, j] = matrix[j, i] = self.symbol(f"P_{x[i].name}_{x[j].name}", glyph)
        return matrix

    @cached_property
    def _flow(self) -> sp.Matrix:
        """The matrix of Jacobi's equations."""
        system = self.system
        both = (*system.unknowns, *system.costates)
        rates = [law.right for law in system.state + system.costate]
        if len(system.unknowns) > _MOST_COORDINATES:
            raise NoClosedFormError(f"there are more than {_MOST_COORDINATES} coordinates")
        if size(sp.Tuple(*rates)) > LONGEST_MODEL:
            raise NoClosedFormError(TOO_LONG)
        return sp.Matrix(
            [[tidy(system.laws.change(rate, {y: sp.S.One})) for y in both] for rate in rates]
        )

    @cached_property
    def _hessian(self) -> sp.Matrix:
        """That of the whole cost at the end."""
        system, x = self.system, self.system.unknowns
        final = substitute(self.model.terminal_cost or sp.S.Zero, {TIME: self.horizon})
        own = sp.Matrix([list(map(tidy, gradient(slope, x))) for slope in gradient(final, x)])
        soft = [0 if self.stated.is_free(k) else system.terminal_weight for k in range(len(x))]
        return own + sp.diag(*soft)

    def _poles(self) -> Result:
        """Add Taylor terms of (X, Y) until det X has one that does not vanish."""
        system, n = self.system, self._matrix.rows
        both, flow = (*system.unknowns, *system.costates), self._flow.applyfunc(unlabelled)
        if self.is_bounded or flow.has(*KINKS, sp.DiracDelta):
            raise NoClosedFormError(BOUNDED if self.is_bounded else "the model has a kink")
        rates = [unlabelled(law.right) for law in system.state + system.costate]
        final = sp.eye(n).col_join(self._hessian)
        for k in self._held:
            final[:, k] = sp.eye(2 * n)[:, n + k]
        # The derivatives of a solution are those of the propagator, times its final value.
        propagator, terms = sp.eye(2 * n), [final]
        for order in range(1, _HIGHEST_POLE + 1):
            propagator = _multiplied_out(
                propagator * flow + propagator.applyfunc(lambda x: _rate(x, both, rates))
            )
            terms.append((-1) ** order * propagator * final / sp.factorial(order))
            if order >= len(self._held) and (found := _leading_terms(terms)):
                return self._stated_poles(*found)
        raise NoClosedFormError("the controls cannot reach every exact target")

    def _stated_poles(self, pivot: sp.Expr, leading: dict[tuple[int, int], "_Pole"]) -> Result:
        at_the_end = {TIME: self.horizon}
        needs = self.positive_weights + nonzero(substitute(pivot, at_the_end))
        if not hold([x for x in needs if x.free_symbols <= self.numbers.keys()], self.numbers):
            raise NoClosedFormError("the poles are of a higher order at the stated values")
        found = []
        for (i, j), (order, coefficient) in leading.items():
            value = substitute(coefficient, at_the_end) / (self.horizon - TIME) ** order
            found.append(Statement(self._matrix[i, j].name, self.tex(self._matrix[i, j]), value))
        return Result(found, needs)


_Pole = tuple[int, sp.Expr]  # Its order, which is 0 for a finite limit, and its coefficient.


def _rate(expr: sp.Expr, variables: tuple[sp.Expr, ...], rates: list[sp.Expr]) -> sp.Expr:
    """The derivative along the path."""
    return derivative(expr, TIME) + sp.Add(*map(sp.Mul, gradient(expr, variables), rates))


def _multiplied_out(matrix: sp.Matrix) -> sp.Matrix:
    entries = [expanded(x, _MOST_TERMS) for x in matrix]
    if (
        None in entries
        or sum(len(sp.Add.make_args(x)) for x in entries if x != 0) > 4 * _MOST_TERMS
    ):
        raise NoClosedFormError(TOO_LONG)
    return sp.Matrix(*matrix.shape, entries)


def _leading_terms(terms: list[sp.Matrix]) -> tuple[sp.Expr, dict[tuple[int, int], _Pole]] | None:
    """The coefficient of det X at the order of the last of `terms`, and the poles of Y X⁻¹.

    It is None if that coefficient vanishes. Those of all lower orders must.
    """
    order, n = len(terms) - 1, terms[0].cols

    def product(factors: list[tuple[int, int]]) -> list[sp.Expr]:
        series = [sp.S.One] + [sp.S.Zero] * order
        for place in factors:
            series = [
                sp.Add(*(series[k] * terms[power - k][place] for k in range(power + 1)))
                for power in range(order + 1)
            ]
        return series

    def determinant(rows: list[int]) -> list[sp.Expr]:
        """Its Taylor coefficients, by Leibniz's formula."""
        products = [
            [sp.LeviCivita(*columns) * x for x in product(list(zip(rows, columns, strict=True)))]
            for columns in itertools.permutations(range(n))
        ]
        sums = [sp.Add(*parts) for parts in zip(*products, strict=True)]
        return list(_multiplied_out(sp.Matrix(sums)))

    if (pivot := determinant(list(range(n)))[order]) == 0:
        return None
    poles = {}
    for i, j in itertools.combinations_with_replacement(range(n), 2):
        above = determinant([n + i if row == j else row for row in range(n)])  # Cramer's rule.
        power = next((k for k, x in enumerate(above) if x != 0), order)
        ratio = above[power] / pivot
        poles[i, j] = order - power, sp.factor(ratio) if is_small(ratio) else ratio
    return pivot, poles
