"""A constant in the cost changes no optimum, so the solvers never see it.

Left in, it would set the scale of their tolerances, and its round-off would hide small gains.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from bridge_numerics.problem import Problem, variants
from bridge_numerics.problem.difference_step import difference_step
from bridge_numerics.runs import RunData
from bridge_theory.calculus.derivatives import Operator
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import HORIZON, real


@dataclass(frozen=True)
class ConstantCost:
    """What the constants of `problem` add to its `running` and its `terminal` cost, in all."""

    problem: Problem
    running: sp.Expr
    terminal: sp.Expr

    def restored(self, run: RunData) -> RunData:
        """The run of the problem without the constants, as one of the problem as it was stated."""
        if self.running == self.terminal == 0:
            return run
        added = {"running": self._value(self.running), "terminal": self._value(self.terminal)}
        parts = {name: value + added.get(name, 0.0) for name, value in run.cost_parts.items()}
        details, total = dict(run.details), sum(added.values())
        if "rival_costs" in details:
            details["rival_costs"] = details["rival_costs"] + total
        if "sensitivity" in details:
            slopes = list(map(self._slope, self.problem.parameters))
            details["sensitivity"] = details["sensitivity"] + slopes
        cost, problem = run.cost + total, self.problem.at_horizon(run.problem.horizon)
        return replace(run, problem=problem, cost=cost, cost_parts=parts, details=details)

    def _slope(self, name: str) -> float:
        """A parameter in the horizon or the box also changes how much of a constant is paid."""
        if not variants.in_numbers(self.problem, name):
            return self._value(sp.diff(self.running + self.terminal, real(name)))

        def total(value: float) -> np.ndarray:
            with suppress(InputError):  # The value is out of the model's range.
                if other := variants.with_parameter(self.problem, name, value):
                    constant = split_constant(other)[1]
                    return np.array(constant._value(constant.running + constant.terminal))
            return np.array(np.nan)

        value = self.problem.parameters[name]
        if np.isnan(step := difference_step(total, value)):
            return np.nan
        return float(total(value + step) - total(value - step)) / (2 * step)

    def _value(self, expr: sp.Expr) -> float:
        numbers = zip(self.problem.parameter_symbols, self.problem.parameters.values(), strict=True)
        return float(expr.xreplace({symbol: sp.Float(value) for symbol, value in numbers}))


def split_constant(problem: Problem) -> tuple[Problem, ConstantCost]:
    """`problem` without the terms of its costs that hold only parameters, and those terms."""
    model, parameters = problem.model, set(problem.parameter_symbols)
    running, running_rest = _split(model.running_cost, parameters)
    if problem.horizon_limits is not None:  # A constant rate is then the price of time.
        running, running_rest = sp.S.Zero, model.running_cost
        parameters -= {HORIZON} if problem.names_horizon else set()
    terminal, terminal_rest = _split(model.terminal_cost or sp.S.Zero, parameters)
    measure = float(problem.count or 1)
    if isinstance(model, FieldModel) and problem.domain is not None:
        measure = float(np.prod(problem.domain.lengths))
    constant = ConstantCost(problem, measure * problem.horizon * running, measure * terminal)
    if running == terminal == 0:
        return problem, constant
    rest = None if model.terminal_cost is None else terminal_rest
    return replace(
        problem, model=replace(model, running_cost=running_rest, terminal_cost=rest)
    ), constant


def _split(expr: sp.Expr, parameters: set[sp.Symbol]) -> tuple[sp.Expr, sp.Expr]:
    """The constant term of `expr` and the rest. A constant factor is carried into a sum."""
    if _is_constant(expr, parameters):
        return expr, sp.S.Zero
    if expr.is_Add:
        constants, rests = zip(*(_split(term, parameters) for term in expr.args), strict=True)
        return sp.Add(*constants), sp.Add(*rests)
    varying = [factor for factor in sp.Mul.make_args(expr) if not _is_constant(factor, parameters)]
    if expr.is_Mul and len(varying) == 1:
        factor = sp.Mul(*(each for each in expr.args if each is not varying[0]))
        constant, rest = _split(varying[0], parameters)
        return factor * constant, factor * rest
    return sp.S.Zero, expr


def _is_constant(expr: sp.Expr, parameters: set[sp.Symbol]) -> bool:
    """An operator is not, since the integral of 1 is no number until there is a domain."""
    return expr.free_symbols <= parameters and not expr.has(Operator)
