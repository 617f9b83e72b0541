"""The auxiliary fields and the multipliers that derived expressions hold, found as they are needed.

`DerivedEquations` calls this, so any expression of a model or of its derivation may hold them.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.checks.auxiliary_problems import LinearProblem, level_costates, linear_problems
from bridge_numerics.checks.grid_evaluation import GridEvaluation
from bridge_numerics.checks.linear_solver import Given, LinearSolver
from bridge_numerics.problem import Problem
from bridge_theory.hamilton import HamiltonEquations


class AuxiliaryFields:
    """Those of `problem`. `evaluation` makes the evaluation of given values, with some ghosts."""

    def __init__(
        self,
        problem: Problem,
        symbolic: HamiltonEquations,
        evaluation: Callable[[Given, int], GridEvaluation],
    ) -> None:
        self.problem, self.symbolic, self.evaluation = problem, symbolic, evaluation
        self.problems = linear_problems(symbolic, problem.parameters)
        self.level = level_costates(symbolic)
        self._solver = cache(self._new_solver)

    def completed(self, given: Given, exprs: Any, rows: int, ghosts: int, idle: bool) -> Given:
        """`given`, and each auxiliary field or multiplier in `exprs` with so many `ghosts`.

        The inputs are zero if they are `idle`, else as `given`, or else follow their law.
        """
        inputs = "idle" if idle else "free" if given.keys() & self.symbolic.inputs else "law"
        solved: dict[LinearSolver, np.ndarray] = {}

        def with_those_of(exprs: sp.Tuple, ghosts: int, own: Any = ()) -> Given:
            found = dict(given)
            for unknown, linear in self.problems.items():
                if unknown in found or unknown in own or not exprs.has(unknown):
                    continue
                solver = self._solver(linear, inputs)
                if solver not in solved:
                    solved[solver] = np.full((rows, *solver.shape), np.nan)  # It may need itself.
                    known = with_those_of(solver.linear.exprs, solver.ghosts, linear.unknowns)
                    solved[solver] = solver.solve(known, rows)
                fluxes = sp.Tuple(*solver.sharp_fluxes.values())
                found |= with_those_of(fluxes, ghosts, (*own, *linear.unknowns))
                found |= solver.padded(solved[solver], ghosts)
            return found

        return with_those_of(sp.Tuple(*exprs), ghosts)

    def _new_solver(self, linear: LinearProblem, inputs: str) -> LinearSolver:
        exprs = list(linear.exprs)
        if inputs != "law":
            exprs = self.symbolic.with_inputs(exprs, lambda a: a if inputs == "free" else sp.S.Zero)
        return LinearSolver(self.problem, linear.with_exprs(exprs), self.evaluation)
