"""An energy that holds an auxiliary field ψ, which follows the fields when they are varied.

Adding λ ψ E, for the equation E = 0 of ψ, leaves the energy's value as it is. If E = Lψ + s with a
self-adjoint L, and δ/δψ of the energy is a Lψ + b s, then λ = b − a makes the sum stationary in ψ.
Its variation at fixed ψ is then the whole variation. That covers the energies s ψ/2 and |∇ψ|²/2 of
electrostatics, of gravitation and of Ohta and Kawasaki.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import sympy as sp

from bridge_theory.calculus.balance import order_along
from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators import Differential
from bridge_theory.calculus.tidy import is_zero
from bridge_theory.errors import ModelError
from bridge_theory.models.auxiliary_structure import auxiliary_structure, walls_of
from bridge_theory.models.field_types import FieldType
from bridge_theory.models.symbols import name_of

if TYPE_CHECKING:
    from bridge_theory.models.adoption import Adoption
    from bridge_theory.models.field import FieldModel

# For each energy, the key under which its force can be written instead.
ENERGIES = {"transport_energy": "velocity", "reaction_energy": "reaction"}


def make_stationary(model: "FieldModel", adopt: "Adoption") -> None:
    """Add to each energy the multiples of the auxiliary equations that make it stationary."""

    def typed(expr: sp.Expr) -> sp.Expr:
        return {**model.originals, **adopt.originals}.get((FieldType.SCALAR, (expr,)), expr)

    for key in ENERGIES:
        if (energy := getattr(model, key)) is None or not energy.has(*model.auxiliary_fields):
            continue
        whole = typed(energy)
        for field in filter(energy.has, model.auxiliary_fields):
            factor = _multiplier(model, key, field)
            whole += factor * field * typed(auxiliary_structure(model).equation(field))
        adopt.convert(key, lambda _, whole=whole: adopt.scalar(whole))  # type: ignore[misc]


def _multiplier(model: "FieldModel", key: str, field: sp.Expr) -> sp.Expr:
    """λ, which is constant in space."""

    def refusal(reason: str) -> ModelError:
        return ModelError(
            "FieldModel",
            key,
            f"cannot be varied through the auxiliary field '{name_of(field)}', since {reason}. "
            f"Write the force of that term under {ENERGIES[key]}, which adds to it.",
        )

    space, structure = model.space, auxiliary_structure(model)
    if field in structure.explicit:
        raise refusal("that only stands for a formula, which the energy could hold instead")
    energy, equation = map(space.compact, (getattr(model, key), structure.equation(field)))
    if equation.has(*(x for x in model.auxiliary_fields if x != field)):
        raise refusal("its equation holds another auxiliary field")

    def parts(expr: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """With the field, and without. A uniform source does not act on a field that floats."""
        rest = space.compact(substitute(expr, {field: sp.S.Zero}))
        terms = sp.Add.make_args(sp.expand_mul(rest))
        acting = (x for x in terms if space.varies(x) or field not in structure.floating)
        return space.explicit(expr - rest), space.explicit(sp.Add(*acting))

    operator, source = parts(equation)
    if not is_zero(parts(space.vary(field * equation, field))[0] - 2 * operator):
        raise refusal("its equation is not self-adjoint")
    pairs = zip(parts(space.vary(energy, field)), (operator, source), strict=True)
    a, b = (sp.cancel(slope / part) if slope != 0 else slope for slope, part in pairs)
    if sp.Tuple(a, b).has(*model.coordinates, sp.zoo, sp.nan):
        raise refusal(
            "it is not that field's own energy, such as the field times its source or the square "
            "of its gradient"
        )
    factor = sp.cancel(b - a)
    _check_walls(model, field, energy, equation, factor == 0, refusal)
    return factor


def _check_walls(
    model: "FieldModel",
    field: sp.Expr,
    energy: sp.Expr,
    equation: sp.Expr,
    is_stationary: bool,
    refusal: Callable[[str], ModelError],
) -> None:
    """The variation of the field must leave nothing on the walls."""
    walled = [x for axis, x in enumerate(model.coordinates) if not model.is_periodic(axis)]
    if not walled:
        return
    space = model.space
    mirrored = space.compact(substitute(energy, {field: -field}))
    linear = sp.expand_mul(space.explicit(energy - mirrored))
    source = space.compact(substitute(equation, {field: sp.S.Zero}))
    if source.has(Differential) or linear.has(sp.Derivative):
        raise refusal("its source holds a derivative, which leaves a term on the walls")
    if any(order_along(equation, field, x) > 2 for x in walled):
        raise refusal("its equation is of more than the second order, between walls")
    takes_values = is_stationary and all(order_along(energy, field, x) < 2 for x in walled)
    for wall in walls_of(model, field):
        is_given = wall.kind == "value" and not wall.expr.has(*model.all_fields)
        if wall.expr != 0 and not (is_given and takes_values):
            raise refusal(
                "a wall does work on it. With given values on the walls, use the energy whose "
                "variation is the field's equation, such as c*psi - grad(psi)**2/2"
            )
