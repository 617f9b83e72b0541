"""Phase symmetry: the rotation of a field's components into each other, the same everywhere.

For a complex field it is ψ → exp(iθ) ψ, whose conserved quantity is ∫ Im(Λ̄ψ). Several fields may
have to turn together, each at its own rate, and auxiliary fields and pairs of inputs may turn too.
"""

import itertools
from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.derivatives import Operator, operands, rebuild
from bridge_theory.calculus.operators import Shape
from bridge_theory.calculus.tidy import expanded
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.system import OptimalitySystem

_MOST_TERMS = 2000  # In one product. A longer one is left as it is, so nothing is claimed of it.


class Rotation(NamedTuple):
    """The density of a `charge`, and the `changes` that must vanish if it is to be conserved."""

    charge: sp.Expr
    changes: list[sp.Expr]


def rotations(system: OptimalitySystem) -> list[Rotation]:
    """One for each pair of a field's components. The changes add up as the rotations do."""
    model, space = system.model, system.space
    pairs = [x for each in model.types for x in itertools.combinations(each.components, 2)]
    if not pairs or system.wall_costate or system.edge.failure:
        return []
    unbounded = [each for each in model.inputs if not each.bounded]
    pairs += [
        (a.variable, b.variable)
        for a, b in itertools.combinations(unbounded, 2)
        if a.uniform == b.uniform
    ]
    costs = system.laws.steered(system.edge.density), system.control_cost.outside
    parts = [space.compact(x) for x in costs]
    costates = dict(
        zip(model.all_fields, (*system.costates, *system.measure.multipliers), strict=True)
    )
    found = []
    for a, b in pairs:
        turn = {a: -b, b: a}
        if a in costates:
            turn |= {costates[a]: -costates[b], costates[b]: costates[a]}
        changes = [_distributed(space.change(x, turn), space) for x in parts]
        charge = costates[a] * b - costates[b] * a if a in model.fields else sp.S.Zero
        found.append(Rotation(charge, changes + _on_the_walls(system, turn, a, b)))
    return found


def _on_the_walls(
    system: OptimalitySystem, turn: dict[sp.Expr, sp.Expr], a: sp.Expr, b: sp.Expr
) -> list[sp.Expr]:
    """How far each stated condition is broken, if a and b are turned into each other."""
    model, found = system.model, []
    walls = {(model.all_fields[x.field], x.axis, x.side): x for x in model.all_walls}
    for (field, *place), wall in walls.items():
        miss = system.space.change(wall.expr, turn)
        if field in (a, b):
            sign, partner = turn[field].as_coeff_Mul()
            other = walls.get((partner, *place))
            is_alike = other is not None and other.kind == wall.kind
            miss -= sign * other.expr if other and is_alike else sp.Dummy()
        found.append(miss)
    return found


def _distributed(expr: sp.Expr, space: VectorCalculus) -> sp.Expr:
    """`expr` with its products multiplied out, and its linear operators taken term by term."""
    if not isinstance(expr, Operator):
        if expr.is_Add or expr.is_Mul:
            expr = rebuild(expr, [_distributed(x, space) for x in operands(expr)])
        flat = expanded(expr, _MOST_TERMS)
        return expr if flat is None else flat
    choices = [
        sp.Add.make_args(_distributed(x, space))
        if slot in expr.linear_slots and expr.shape_of(slot) is not Shape.KERNEL
        else [x]
        for slot, x in enumerate(expr.args)
    ]
    return sp.Add(*(expr.normal_form(space, *args) for args in itertools.product(*choices)))
