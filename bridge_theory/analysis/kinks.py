"""Where an expression has a kink or a jump, so that it cannot be linearised."""

import itertools
from collections.abc import Sequence

import sympy as sp
from sympy.core.relational import Relational

from bridge_theory.analysis.conditions import Values


def switches(expr: sp.Basic) -> list[sp.Expr]:
    """Every kink or jump of `expr` lies where one of these vanishes."""
    found = {x.args[0] for x in expr.atoms(sp.Abs, sp.sign, sp.Heaviside)}
    found |= {x.lhs - x.rhs for x in expr.atoms(Relational)}
    for extremum in expr.atoms(sp.Max, sp.Min):
        found |= {a - b for a, b in itertools.combinations(extremum.args, 2)}
    return list(sp.ordered(found))


def is_forced_to_zero(switch: sp.Expr, rates: Sequence[sp.Expr], numbers: Values) -> bool:
    """Whether SymPy proves that the `rates` all vanish only where `switch` does, at the `numbers`.

    It is tried for a switch that is linear in some symbol.
    """
    switch = switch.xreplace(numbers)
    for x in sp.ordered(switch.free_symbols):
        slope = switch.diff(x)
        if not (slope.is_number and slope.is_nonzero):
            continue
        root, step = sp.expand(x - switch / slope), sp.Dummy(positive=True)
        sides = ({**numbers, x: root + sign * step} for sign in (1, -1))
        if all(any(y.xreplace(side).is_zero is False for y in rates) for side in sides):
            return True
    return switch == 0
