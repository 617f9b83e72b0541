"""Refuse auxiliary equations that are not linear, have no unique solution, or have no effect."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import sympy as sp

from bridge_theory.calculus.balance import order_along
from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators import Convolve, Differential
from bridge_theory.calculus.tidy import is_zero
from bridge_theory.errors import ModelError
from bridge_theory.models.auxiliary import Auxiliary
from bridge_theory.models.auxiliary_structure import (
    auxiliary_structure,
    shifted,
    underlying,
    users,
    walls_of,
)
from bridge_theory.models.auxiliary_symbol import BlockSymbol, generic
from bridge_theory.models.inputs import is_affine
from bridge_theory.models.radius import inner_walls
from bridge_theory.models.symbols import name_of, real
from bridge_theory.models.walls import SIDES

if TYPE_CHECKING:
    from bridge_theory.models.field import FieldModel


def check_auxiliary(model: "FieldModel") -> None:
    """Refuse what is wrong for any box and any values of the parameters."""
    if not model.auxiliary:
        return
    _check_uses(model)
    for each in model.auxiliary:
        if not is_affine([each.equation], model.auxiliary_fields):
            raise _error(
                model,
                each.field,
                "is not linear in the auxiliary fields. Linearise it, or make "
                f"'{_name(model, each.field)}' one of the fields, which relaxes quickly.",
            )
    structure = auxiliary_structure(model)
    for wall in model.all_walls:
        key, is_own = model.wall_key(wall), wall.field >= len(model.fields)
        if is_own and not is_affine([wall.expr], model.auxiliary_fields):
            raise ModelError(
                "FieldModel", key, "is not linear in the auxiliary fields. Linearise it."
            )
        if substitute(wall.expr, structure.explicit).has(Differential, Convolve):
            raise ModelError(
                "FieldModel",
                key,
                "holds an auxiliary field that stands for a derivative or a convolution. A wall "
                "takes a formula in values and their integrals.",
            )
    check_uniqueness(model, {})


def check_uniqueness(
    model: "FieldModel", parameters: Mapping[str, float], box: Sequence[Sequence[sp.Expr]] = ()
) -> None:
    """Refuse equations with no unique solution at these `parameters`, and in this `box`."""
    values = {real(name): sp.Rational(repr(float(x))) for name, x in parameters.items()}
    structure = auxiliary_structure(model, parameters)
    has_axis = model.geometry.is_round and (box[0][0] == 0 if box else not inner_walls(model))
    for field, formula in structure.explicit.items():
        if substitute(formula, values).has(sp.zoo, sp.nan):
            raise _not_unique(model, field, "its coefficient is zero. Change the parameters.")
    for fields in structure.blocks:
        block = [Auxiliary(x, substitute(structure.equation(x), values)) for x in fields]
        symbol = BlockSymbol(model, block, values)
        held = sp.Tuple(*map(structure.equation, fields))
        _check_determinant(model, symbol, [x for x in values if values[x] == 0 and held.has(x)])
        for axis in range(len(model.coordinates)):
            for row, each in enumerate(block if not model.is_periodic(axis) else ()):
                if has_axis and axis == 0:
                    _check_axis(model, symbol, row)
                _check_walls(model, symbol, row, axis, each.equation)
                _check_constraint(model, symbol, row, axis, has_axis and axis == 0)
        _check_constants(model, block, [x for x in fields if x in structure.floating])
        if symbol.is_numeric:
            _check_modes(model, symbol, [float(high - low) for low, high in box])


def _check_uses(model: "FieldModel") -> None:
    used = underlying(model, users(model))
    for each in model.declared(model.auxiliary_fields):
        if not used.has(*each.components):
            raise _error(
                model,
                each.components[0],
                f"nothing depends on '{each.name}'. Use it in the dynamics, a cost or a "
                "constraint, or remove it.",
            )


def _check_determinant(model: "FieldModel", symbol: BlockSymbol, zeros: list[sp.Symbol]) -> None:
    field, names = symbol.fields[0], _names(model, symbol.fields)
    if symbol.determinant == 0 and zeros:
        when = " and ".join(f"'{x}' is zero" for x in zeros)
        raise _not_unique(model, field, f"it does not fix {names} when {when}. Change that.")
    if symbol.determinant == 0 and len(symbol.fields) == 1:
        where = "" if symbol.is_local else " outside an integral"
        raise _not_unique(model, field, f"it does not hold {names}{where}. Write its equation.")
    if symbol.determinant == 0:
        raise _not_unique(
            model,
            field,
            f"the equations of {names} are not independent, so they are underdetermined. Give "
            "each field an equation of its own.",
        )
    walls = [wall for each in symbol.fields for wall in walls_of(model, each)]
    pinned = {x.axis for x in walls if x.kind == "value" or x.expr.has(*symbol.fields)}
    for axis, x in enumerate(model.coordinates):
        flat = {d: 0 for k, d in enumerate(symbol.letters) if k != axis and k not in pinned}
        if symbol.determinant.xreplace(flat) == 0:
            raise _not_unique(
                model,
                field,
                f"any function of {x} may be added to {names}. Add a term in its value or in its "
                f"derivative along {x}, or state its value on a wall.",
            )


def _check_walls(
    model: "FieldModel", symbol: BlockSymbol, row: int, axis: int, equation: sp.Expr
) -> None:
    """The conditions across one axis must be as many as the order of one equation takes."""
    field, x, order = symbol.fields[row], model.coordinates[axis], symbol.order(row, row, axis)
    name, stated = _name(model, field), [w for w in walls_of(model, field) if w.axis == axis]
    if order == 1 and [wall.kind for wall in stated] != ["value"]:
        raise _not_unique(
            model,
            field,
            f"it is of the first order in {x}, so it takes one condition. State a value at "
            f"{x}_low or at {x}_high under [walls.{name}], and nothing at the other.",
        )
    if order > 1 and order % 2:
        raise _not_unique(
            model,
            field,
            f"it is of odd order in {x}, for which walls give the wrong number of conditions. "
            "Split it into equations of the first and the second order.",
        )
    if stated and order < 1 and max(order_along(equation, f, x) for f in model.all_fields) < 2:
        raise _error(
            model,
            field,
            f"holds no derivative of '{name}' along {x}, so a wall there leaves it no solution. "
            "Remove that wall. To set a flow through a wall, state the pressure's gradient.",
        )


def _check_axis(model: "FieldModel", symbol: BlockSymbol, row: int) -> None:
    """An equation of the first order in the radius cannot take its condition on the axis."""
    if symbol.order(row, row, 0) != 1:
        return
    field, r = symbol.fields[row], model.coordinates[0]
    slope, value = (sp.expand(symbol.matrix[row, row]).coeff(symbol.letters[0], k) for k in (1, 0))
    is_singular = sp.denom(sp.cancel(value / slope)).xreplace({r: sp.S.Zero}) == 0
    if is_singular or not any(wall.axis == 0 for wall in walls_of(model, field)):
        outer = "" if is_singular else f"State its value at {r}_high, which may be an integral. Or "
        raise _error(
            model,
            field,
            f"is of the first order in {r}, and the axis cannot give it a condition. {outer}"
            f"{'write' if outer else 'Write'} the equation of the second order of its potential.",
        )


def _check_constraint(
    model: "FieldModel", symbol: BlockSymbol, row: int, axis: int, starts_on_the_axis: bool
) -> None:
    """An equation without its own field, such as ∇·v = 0, needs the flow through each wall."""
    if symbol.matrix[row, row] != 0:
        return
    x, sides = model.coordinates[axis], {1} if starts_on_the_axis else {0, 1}
    names = " and at ".join(f"{x}_{SIDES[side]}" for side in sorted(sides))
    for column, other in enumerate(symbol.fields):
        held = {w.side for w in walls_of(model, other) if w.axis == axis and w.kind == "value"}
        if symbol.order(row, column, axis) > 0 and not sides <= held:
            raise _not_unique(
                model,
                symbol.fields[row],
                f"between walls it needs the value of '{name_of(other)}' at {names}. State that, "
                "or make the boundary periodic.",
            )


def _check_constants(
    model: "FieldModel", block: Sequence[Auxiliary], floating: Sequence[sp.Expr]
) -> None:
    """Only a constant in one field may be left open, since a zero mean fixes no more."""
    space, fields = model.space, [each.field for each in block]
    fixed = [field for field in fields if field not in floating]
    if len(fixed) > 1:
        shifts = sp.Matrix([shifted(model, block, field) for field in fixed])
        if sp.Matrix.hstack(
            *(generic(shifts, model, place=k) for k in range(len(fixed)))
        ).rank() < len(fixed):
            raise _not_unique(
                model,
                fixed[0],
                f"constants may be added to {_names(model, fixed)} together. Use their "
                "difference as one of the fields, or state a value on a wall.",
            )
    # The integral of a divergence between closed walls is zero, whatever the fields are.
    conserved = [
        each.field
        for each in block
        if not walls_of(model, each.field)
        and all(is_zero(space.vary(space.compact(each.equation), field)) for field in fields)
    ]
    if len(conserved) > len(floating):
        raise _not_unique(
            model,
            conserved[0],
            "it is a divergence, so it leaves the total of its field open, and what may be added "
            "is no constant. Add a term in the field's value, or state that value on a wall.",
        )


def _check_modes(model: "FieldModel", symbol: BlockSymbol, lengths: Sequence[float]) -> None:
    if symbol.is_hyperbolic:
        raise _not_unique(
            model,
            symbol.fields[0],
            "it is a wave equation in space. Give its second derivatives the same sign.",
        )
    if lengths and (wave := symbol.resonance(lengths)) is not None:
        numbers = ", ".join(f"{k:.4g}" for k in wave)
        raise _not_unique(
            model,
            symbol.fields[0],
            f"it is resonant in this box: the mode with k = ({numbers}) solves it with no source. "
            "Check its signs, or change the box or a coefficient.",
        )


def _not_unique(model: "FieldModel", field: sp.Expr, reason: str) -> ModelError:
    return _error(model, field, f"has no unique solution: {reason}")


def _error(model: "FieldModel", field: sp.Expr, message: str) -> ModelError:
    return ModelError("FieldModel", f"auxiliary.{_name(model, field)}.equation", message)


def _name(model: "FieldModel", field: sp.Expr) -> str:
    return model.declared([field])[0].name


def _names(model: "FieldModel", fields: Sequence[sp.Expr]) -> str:
    return " and ".join(f"'{each.name}'" for each in model.declared(fields))
