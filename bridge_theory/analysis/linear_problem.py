"""A linear-quadratic problem as matrices: its independent parts, its convexity and its reach."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from bridge_theory.analysis.conditions import Conditions, nonnegative, nonzero, principal_minors
from bridge_theory.analysis.digits import NoClosedFormError, number

MOST_COUPLED = 4  # Unknowns. Square roots solve no larger characteristic polynomial in general.
NOT_CONVEX = "the cost was not shown to be convex"


@dataclass(frozen=True)
class LinearProblem:
    """`flow` is [[A, −G], [−Q, −Aᵀ]] and `forcing` is (c, −q).

    A `target` entry of None is free, and the others are exact unless there is a `weight`. The
    model's own terminal cost, less its constant, is x·`final_hessian` x/2 + `final_slope`·x.
    """

    flow: sp.Matrix
    forcing: sp.Matrix
    start: sp.Matrix
    target: Sequence[sp.Expr | None]
    weight: sp.Expr | None
    final_hessian: sp.Matrix
    final_slope: sp.Matrix

    @property
    def count(self) -> int:
        """The number of unknowns."""
        return len(self.start)

    def blocks(self) -> list[tuple[list[int], "LinearProblem"]]:
        """The independent parts, each with the positions of its unknowns."""
        n = self.count

        def linked(i: int, j: int) -> int:
            entries = [self.flow[i + a, j + b] for a in (0, n) for b in (0, n)]
            return int(any(x != 0 for x in (*entries, self.final_hessian[i, j])))

        return [
            (sorted(x), self._part(sorted(x)))
            for x in sp.Matrix(n, n, linked).connected_components()
        ]

    def _part(self, rows: list[int]) -> "LinearProblem":
        both = rows + [self.count + k for k in rows]
        return LinearProblem(
            self.flow.extract(both, both),
            self.forcing.extract(both, [0]),
            self.start.extract(rows, [0]),
            [self.target[k] for k in rows],
            self.weight,
            self.final_hessian.extract(rows, rows),
            self.final_slope.extract(rows, [0]),
        )

    def convexity(self) -> Conditions:
        """Q and the terminal cost's Hessian are positive semidefinite."""
        n = self.count
        if n > MOST_COUPLED:
            raise NoClosedFormError(f"more than {MOST_COUPLED} unknowns are coupled")
        minors = principal_minors(-self.flow[n:, :n]) + principal_minors(self.final_hessian)
        return [each for minor in minors for each in nonnegative(minor)]

    def reach(self, rows: list[int], numbers: Mapping[sp.Expr, sp.Expr]) -> Conditions:
        """Kalman's rank condition for some `rows` of an exact target, by one minor of (G, AG, …).

        Columns are taken in turn, if they raise the rank at the `numbers`.
        """
        n, minor = self.count, sp.S.One
        if self.weight is not None:
            return []
        columns = sp.Matrix.hstack(*(self.flow[:n, :n] ** k * self.flow[:n, n:] for k in range(n)))
        chosen: list[int] = []
        for column in range(columns.cols):
            for some in itertools.combinations(rows, len(chosen) + 1):
                trial = _determinant(columns.extract(list(some), [*chosen, column]))
                if trial != 0 and number(trial, numbers) != 0:
                    chosen, minor = [*chosen, column], trial
                    break
        if len(chosen) < len(rows):
            raise NoClosedFormError("the controls cannot reach every exact target")
        return nonzero(minor)

    @property
    def is_idle(self) -> bool:
        """Whether staying at zero costs nothing."""
        return not any(
            x not in (0, None)
            for x in (*self.forcing, *self.start, *self.target, *self.final_slope)
        )


def _determinant(matrix: sp.Matrix) -> sp.Expr:
    """With nothing multiplied out."""
    letters = {x: sp.Dummy() for x in matrix if not x.is_Number}
    found = matrix.xreplace(letters).det("laplace")
    return found.xreplace({letter: x for x, letter in letters.items()})
