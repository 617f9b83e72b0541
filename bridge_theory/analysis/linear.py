"""Linear-quadratic problems in closed form: ẋ = A x − G p + c(t) and ṗ = −Q x − Aᵀ p − q(t).

G is the controls' gain, times their inverse weight, times the gain again. If the state itself
costs nothing, the answer comes from the controllability Gramian. Otherwise it comes from the
exponential of the Hamiltonian matrix, which is how Riccati's equation is solved.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import sympy as sp
from sympy.functions.elementary.hyperbolic import HyperbolicFunction

from bridge_theory.analysis.conditions import Conditions
from bridge_theory.analysis.digits import NoClosedFormError, number
from bridge_theory.analysis.linear_problem import LinearProblem
from bridge_theory.analysis.signals import Radicals, Signal, exponential, with_coth
from bridge_theory.analysis.sizes import LONGEST_RESULT, is_small
from bridge_theory.calculus.derivatives import Operator, size, substitute
from bridge_theory.calculus.operators import Named, named
from bridge_theory.calculus.operators.labels import labelled
from bridge_theory.models.symbols import TIME

# The search is bounded by these counts, and never by a clock.
MOST_BLOCKS = 32  # Each is solved on its own.
MOST_ENTRIES = 9  # That are not zero, in the matrix that is exponentiated.
MOST_LETTERS = {1: 7, 2: 7, 3: 4, 4: 3}  # For each size of the matrix that is exponentiated.
GRAMIAN, RICCATI = "the controllability Gramian", "Riccati's equation"

_MOST_PRINTED = 2  # Coupled unknowns. The formulas for more are seldom short enough to print.
_LONGEST_EXPONENTIAL = 250  # Nodes, for more than those. The Gramian takes the square of it.
_TOO_LONG = "the formula would be too long"

Glyph = Callable[[str, str], str]  # A meaning and an index → the LaTeX of a label, or "" for none.


class LinearOptimum(NamedTuple):
    """The path and the costate as columns in t, the least cost, and how they were found.

    Under the `conditions` an exact target is within reach.
    """

    state: sp.Matrix
    costate: sp.Matrix
    cost: sp.Expr
    method: str
    conditions: Conditions


def solve_linear(
    problem: LinearProblem, horizon: sp.Symbol, numbers: Mapping[sp.Expr, sp.Expr], glyph: Glyph
) -> LinearOptimum:
    """The optimum of one block, which must be convex. Its target must be in reach at `numbers`."""
    n = problem.count
    others = (
        problem.flow[n:, :n],
        problem.forcing[n:, :],
        problem.final_hessian,
        problem.final_slope,
    )
    method = _Solver.riccati if any(x != 0 for part in others for x in part) else _Solver.gramian

    # Letters for the long entries keep the formula short, but hide any relation between them.
    for lettered in (True, False):
        solver = _Solver(problem, horizon, numbers, glyph, lettered)
        try:
            found = method(solver)
            if size(found.cost) > LONGEST_RESULT:
                break
            state, costate, cost = map(solver.restored, found[:3])
            for part in (cost, *state, *costate):
                number(part, {**numbers, TIME: numbers[horizon] / 7})
            return found._replace(state=state, costate=costate, cost=cost)
        except NoClosedFormError:
            if not solver.letters:
                raise
    raise NoClosedFormError(_TOO_LONG)


class _Solver:
    def __init__(
        self,
        problem: LinearProblem,
        horizon: sp.Symbol,
        numbers: Mapping[sp.Expr, sp.Expr],
        glyph: Glyph,
        lettered: bool,
    ) -> None:
        self.problem, self.horizon, self.numbers, self.glyph = problem, horizon, numbers, glyph
        self.n = n = problem.count
        self.letters: dict[sp.Symbol, tuple[str, sp.Expr]] = {}
        a, g, q = problem.flow[:n, :n], -problem.flow[:n, n:], -problem.flow[n:, :n]
        if lettered:
            a, g, q = map(self._lettered, ("drift", "gain", "curvature"), (a, g, q))
        self.flow = sp.Matrix(sp.BlockMatrix([[a, -g], [-q, -a.T]]))
        self.radicals = Radicals(lambda x: int(sp.sign(number(self._plain(x), numbers))))

    def gramian(self) -> LinearOptimum:
        """p(t) = exp(Aᵀ(T − t)) ν, where (W + 1/weight) ν is the miss of the passive path."""
        n, problem, end = self.n, self.problem, self.horizon
        forward = self._exponential(self.flow[:n, :n])
        length = size(sp.Tuple(*sp.flatten(forward.terms.values())))
        if n > _MOST_PRINTED and length > _LONGEST_EXPONENTIAL:
            raise NoClosedFormError(_TOO_LONG)
        backward = forward.map(lambda x: x.T)
        gramian = self._tidy((forward * Signal.constant(-self.flow[:n, n:]) * backward).integral())
        passive = self._driven(
            forward, self.flow[:n, :n], problem.forcing[:n, :]
        ) + forward * Signal.constant(problem.start)
        square, column = sp.zeros(n, n), sp.zeros(n, 1)
        reached, whole = self._at(passive, end, column), self._at(gramian, end, square)
        misses = {k: reached[k] - x for k, x in enumerate(problem.target) if x is not None}
        if problem.weight is None:
            misses = {k: x for k, x in misses.items() if whole[k, k] != 0 or sp.expand(x) != 0}
        rows = list(misses) if any(x != 0 for x in misses.values()) else []
        needs = problem.reach(rows, self.numbers)
        miss = sp.Matrix(len(rows), 1, [self._label("miss", misses[k], k) for k in rows])
        matrix = sp.Matrix(
            [
                [self._label("Gramian", whole[min(i, j), max(i, j)], *sorted((i, j))) for j in rows]
                for i in rows
            ]
        )
        softness = 0 if problem.weight is None else 1 / problem.weight
        solved = _solved(matrix + softness * sp.eye(len(rows)), miss)
        final = sp.zeros(n, 1)
        for k, value in zip(rows, solved, strict=True):
            final[k] = self._label("final costate", value, k)
        costate = self._at(backward, end - TIME, square) * final
        if n == 1:
            response = self._at(gramian * backward.reversed(), TIME, square)
            steered = response * backward.at(end, square) * final
        else:
            steered = gramian.at(TIME, square) * costate
        state = self._at(passive, TIME, column) - steered
        shown = solved if len(rows) == 1 else [final[k] for k in rows]
        cost = sp.Add(*(a * b / 2 for a, b in zip(miss, shown, strict=True)))
        return LinearOptimum(state, costate, cost, GRAMIAN, needs)

    def riccati(self) -> LinearOptimum:
        """(x, p) = Φ(t) (x(0), ν) + the forced response, where the final conditions fix ν."""
        n, problem, end = self.n, self.problem, self.horizon
        flow, column = self._exponential(self.flow), sp.zeros(2 * n, 1)
        square = sp.zeros(2 * n)
        forced = self._driven(flow, self.flow, problem.forcing)
        aimed = [k for k, x in enumerate(problem.target) if x is not None]
        needs = problem.reach(aimed, self.numbers)
        unknowns = sp.Matrix([sp.Dummy(real=True) for _ in range(n)])
        first, whole = problem.start.col_join(unknowns), self._at(flow, end, square)
        if n > 1:
            whole = sp.Matrix(
                2 * n, 2 * n, lambda i, j: self._label("propagator", whole[i, j], i, j)
            )
        last = whole * first + self._at(forced, end, column)
        x, p = last[:n, :], last[n:, :]
        conditions = p - problem.final_hessian * x - problem.final_slope
        cost = x.dot(problem.final_hessian * x / 2 + problem.final_slope)
        for k in aimed:
            if problem.weight is None:
                conditions[k], x[k] = x[k] - problem.target[k], problem.target[k]
            else:
                conditions[k] -= problem.weight * (x[k] - problem.target[k])
                cost += problem.weight * (x[k] - problem.target[k]) ** 2 / 2
        # The running cost is (p·c + q·x − d(p·x)/dt)/2.
        crossed = Signal.of((-problem.forcing[n:, :]).col_join(problem.forcing[:n, :]), TIME)
        row = crossed.map(lambda x: x.T)
        work = row * flow * Signal.constant(first) + row * forced
        cost += (unknowns.dot(problem.start) - p.dot(x)) / 2
        cost += self._at(work.integral(), end, sp.zeros(1, 1))[0] / 2
        rest = conditions.xreplace(dict.fromkeys(unknowns, 0))
        solved = list(_solved(conditions.jacobian(unknowns), -rest))
        if n == 1 and not forced.terms:
            solved = [self.radicals.reduced(solved[0])]
            cost = self.radicals.reduced(cost.xreplace({unknowns[0]: solved[0]}))
            cost, solved[0] = (with_coth(x, self.radicals) for x in (cost, solved[0]))
        values = {x: self._label("initial costate", solved[k], k) for k, x in enumerate(unknowns)}
        path = self._at(flow, TIME, square) * first.xreplace(values) + self._at(
            forced, TIME, column
        )
        return LinearOptimum(path[:n, :], path[n:, :], cost.xreplace(values), RICCATI, needs)

    def restored(self, found: sp.Expr) -> sp.Expr:
        """`found` with labels in the place of the solver's own letters."""
        values = {
            x: named(glyph, value) if glyph else value for x, (glyph, value) in self.letters.items()
        }
        count = len(self.radicals.squares)
        for k, (letter, square) in enumerate(self.radicals.squares.items(), 1):
            glyph = self.glyph("root", str(k) if count > 1 else "")
            value = sp.sqrt(substitute(square, values))
            values[letter] = named(glyph, value) if glyph and not value.is_number else value

        def restore(expr: sp.Expr) -> sp.Expr:
            if size(expr) < 400 and not expr.has(sp.exp, sp.sin, sp.cos, HyperbolicFunction):
                plain = expr.replace(Named, lambda _, value: value)
                expr = sp.factor(plain) if is_small(plain) else expr
            return substitute(expr, values)

        return found.applyfunc(restore) if found.is_Matrix else restore(found)

    def _exponential(self, matrix: sp.Matrix) -> Signal:
        letters = matrix.atoms(sp.Symbol, sp.NumberSymbol, sp.Function)
        radical = any(not x.exp.is_Integer for x in matrix.atoms(sp.Pow))
        if len(letters) > MOST_LETTERS.get(matrix.rows, -1) or radical or matrix.has(Operator):
            raise NoClosedFormError("too many parameters or unknowns are coupled")
        if size(sp.Tuple(*matrix)) > 200 or sum(x != 0 for x in matrix) > MOST_ENTRIES:
            raise NoClosedFormError("too many parameters or unknowns are coupled")
        return exponential(matrix, self.radicals)

    def _driven(self, flow: Signal, matrix: sp.Matrix, forcing: sp.Matrix) -> Signal:
        """The response from rest, by variation of constants, or from the steady state."""
        if self.radicals.are_nested and any(x != 0 for x in forcing):
            if forcing.has(TIME):
                raise NoClosedFormError(_TOO_LONG)
            steady = _solved(matrix, -forcing).applyfunc(self.radicals.reduced)
            return Signal.constant(steady) + flow * Signal.constant(-steady)
        return self._tidy(flow * (flow.reversed() * Signal.of(forcing, TIME)).integral())

    def _tidy(self, signal: Signal) -> Signal:
        return signal.map(lambda matrix: matrix.applyfunc(self.radicals.reduced))

    def _at(self, signal: Signal, time: sp.Expr, zero: sp.Matrix) -> sp.Matrix:
        if self.n > _MOST_PRINTED:
            return signal.at(time, zero)
        return signal.hyperbolic(time, zero, self.radicals.reduced)

    def _lettered(self, name: str, matrix: sp.Matrix) -> sp.Matrix:
        """`matrix` with a letter for each entry that is more than a product of parameters."""

        def entry(i: int, j: int) -> sp.Expr:
            value = matrix[i, j]
            if all(
                x.is_Rational or x.is_Symbol or (1 / x).is_Symbol for x in sp.Mul.make_args(value)
            ):
                return value
            for letter, (_, known) in self.letters.items():
                if value in (known, -known):
                    return letter if value == known else -letter
            letter = sp.Symbol(f"letter {len(self.letters)}", real=True)
            self.letters[letter] = self.glyph(name, self._index(i, j)), value
            return letter

        return sp.Matrix(self.n, self.n, entry)

    def _plain(self, expr: sp.Expr) -> sp.Expr:
        return expr.xreplace({x: value for x, (_, value) in self.letters.items()})

    def _label(self, meaning: str, value: sp.Expr, *indices: int) -> sp.Expr:
        if meaning == "Gramian" and self.n == 1:
            value = sp.factor_terms(value)
        return labelled(self.glyph(meaning, self._index(*indices)), value)

    def _index(self, *indices: int) -> str:
        return "".join(str(k + 1) for k in indices) if self.n > 1 else ""


def _solved(matrix: sp.Matrix, right: sp.Matrix) -> sp.Matrix:
    """Cramer's rule, with nothing multiplied out."""
    n = right.rows
    letters = {x: sp.Dummy() for x in dict.fromkeys([*matrix, *right]) if not x.is_Number}
    back = {letter: x for x, letter in letters.items()}
    matrix, right = matrix.xreplace(letters), right.xreplace(letters)
    above = (matrix.adjugate() * right).expand() if n else right
    return above.xreplace(back) / (matrix.det("berkowitz").expand().xreplace(back) if n else 1)
