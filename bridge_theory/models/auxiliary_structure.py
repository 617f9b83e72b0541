"""How a model's auxiliary equations determine their fields.

A field is explicit if its equation holds it with no derivative, and no wall is stated for it, as
with Darcy's velocity. Its formula is put into all else before a wall's default is applied. The
other equations fall into blocks, which can be solved one after another.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import sympy as sp
from sympy.utilities.iterables import strongly_connected_components

from bridge_theory.calculus.balance import conservation_form, order_along
from bridge_theory.calculus.derivatives import Operator, derivative, substitute
from bridge_theory.calculus.tidy import is_zero
from bridge_theory.models.auxiliary import Auxiliary
from bridge_theory.models.stated import StatedProblem
from bridge_theory.models.symbols import name_of, real
from bridge_theory.models.walls import SIDES, Wall

if TYPE_CHECKING:
    from bridge_theory.models.field import FieldModel

# The attributes that hold the dynamics and the costs.
_PHYSICS = (
    *("mobility", "velocity", "reaction", "reaction_weight", "running_cost", "terminal_cost"),
)


@dataclass(frozen=True)
class AuxiliaryStructure:
    """`explicit` has the formula of each explicit field, and `solved` the other equations.

    Neither holds an explicit field. Each of the `blocks` lists fields that must be solved for
    together, after those of the blocks before it. A `floating` field is fixed only up to a
    constant, so it has mean zero and the mean of its equation is removed.
    """

    explicit: Mapping[sp.Expr, sp.Expr]
    solved: tuple[Auxiliary, ...]
    blocks: tuple[tuple[sp.Expr, ...], ...]
    floating: tuple[sp.Expr, ...]

    def equation(self, field: sp.Expr) -> sp.Expr:
        """That of one of the `solved` fields."""
        return next(each.equation for each in self.solved if each.field == field)


def auxiliary_structure(
    model: "FieldModel", parameters: Mapping[str, Any] | None = None
) -> AuxiliaryStructure:
    """The structure of the equations. A term is absent if one of the `parameters` makes it zero."""
    zeros = (name for name, x in (parameters or {}).items() if isinstance(x, int | float) and not x)
    return _structure(model, frozenset(zeros))


def driven_fields(model: Any) -> tuple[sp.Expr, ...]:
    """The auxiliary fields that depend on an input, if only through another auxiliary field."""
    fields = getattr(model, "auxiliary_fields", ())
    inputs = [each.variable for each in model.inputs]
    return tuple(field for field in fields if underlying(model, field).has(*inputs))


def underlying(model: Any, *exprs: sp.Basic) -> sp.Tuple:
    """`exprs`, with the equation and the walls of each auxiliary field on which they depend."""
    found, pending = sp.Tuple(*exprs), list(getattr(model, "auxiliary", ()))
    while held := [each for each in pending if found.has(each.field)]:
        for each in held:
            pending.remove(each)
            found += (each.equation, *(wall.expr for wall in walls_of(model, each.field)))
    return found


def walls_of(model: "FieldModel", field: sp.Expr) -> list[Wall]:
    """The stated walls of one auxiliary field."""
    return [x for x in model.auxiliary_walls if model.auxiliary_fields[x.field] == field]


def users(model: "FieldModel") -> sp.Tuple:
    """Every expression of the dynamics, the costs and the constraints."""
    parts = [getattr(model, key) for key in (*_PHYSICS, "transport_energy", "reaction_energy")]
    parts += [(x.weight, x.sparsity, x.gradient_weight) for x in model.inputs]
    parts += [x.expr for x in model.constraints] + [x.expr for x in model.walls]
    return sp.Tuple(*(x for x in sp.flatten(parts, cls=tuple) if x is not None))


def stops_flux(flux: sp.Basic, field: sp.Expr, x: sp.Symbol, is_stated: bool) -> bool:
    """Whether a wall across `x` stops the `flux` of the equation of an auxiliary `field`.

    That is the default at the second order, and the second condition at the fourth. An equation of
    the first order, or a constraint such as ∇·v = 0, has no room for it.
    """
    return order_along(flux, field, x) >= (3 if is_stated else 1)


def shifted(model: "FieldModel", equations: Iterable[Auxiliary], field: sp.Expr) -> list[sp.Expr]:
    """What adding 1 to `field` adds to each of the `equations`, and to the conditions on walls."""
    space, conditions = model.space, []
    for each in equations:
        conditions.append(each.equation)
        walls = walls_of(model, each.field)
        conditions += [x.expr - each.field if x.kind == "value" else x.expr for x in walls]
        fluxes, _ = conservation_form(each.equation, each.field, space)
        for axis, x in enumerate(model.coordinates):
            flux = sp.Add(*(g * space.along(part, axis) for g, part in fluxes))
            is_stated = sum(wall.axis == axis for wall in walls) == len(SIDES)
            if not model.is_periodic(axis) and stops_flux(flux, each.field, x, is_stated):
                conditions.append(flux)
    return [space.explicit(space.change(space.compact(x), {field: sp.S.One})) for x in conditions]


@lru_cache(maxsize=16)
def without_explicit_fields(model: "FieldModel") -> "FieldModel":
    """The same model, in which each explicit field is a definition and no longer a field."""
    structure = auxiliary_structure(model)
    if not structure.explicit:
        return model

    def written(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(written, value))
        return None if value is None else substitute(value, structure.explicit)

    def rewritten(parts: Sequence[Any], *keys: str) -> tuple[Any, ...]:
        return tuple(replace(x, **{key: written(getattr(x, key)) for key in keys}) for x in parts)

    walls = _walls_among(model, [each.field for each in structure.solved])
    formulas = ((real(name_of(field)), x) for field, x in structure.explicit.items())
    return replace(
        model,
        **{key: written(getattr(model, key)) for key in _PHYSICS},
        inputs=rewritten(model.inputs, "weight", "sparsity", "gradient_weight"),
        constraints=rewritten(model.constraints, "left", "right"),
        walls=rewritten(model.walls, "expr"),
        definitions=(*formulas, *written(model.definitions)),
        auxiliary=structure.solved,
        auxiliary_walls=rewritten(walls, "expr"),
        types=tuple(x for x in model.types if structure.explicit.keys().isdisjoint(x.components)),
    )


def final_fields(model: Any) -> tuple[sp.Expr, ...]:
    """The auxiliary fields on which the terminal cost and the final constraints depend."""
    final = (each.expr for each in model.constraints if each.kind == "final")
    end = underlying(model, model.terminal_cost or sp.S.Zero, *final)
    return tuple(filter(end.has, getattr(model, "auxiliary_fields", ())))


def final_problem(
    model: "FieldModel", stated: StatedProblem | None
) -> tuple["FieldModel", StatedProblem | None]:
    """The `final_fields` at t = T, as a problem whose running cost is the cost at the end.

    The state and the inputs are data there. A model needs a field, so it has one that nothing uses.
    """
    kept = final_fields(model)
    given = [each.variable for each in model.inputs if not each.uniform]
    final = (x for x in model.constraints if x.kind == "final" and x.expr.has(*kept))
    end = type(model)(
        fields=(sp.Symbol("unused__field"),),
        coordinates=model.coordinates,
        controls=("reaction",),
        running_cost=model.terminal_cost or sp.S.Zero,
        periodic=model.periodic,
        data=(*model.data, *model.fields, *given),
        constraints=tuple(replace(each, kind="path") for each in final),
        auxiliary=tuple(each for each in model.auxiliary if each.field in kept),
        auxiliary_walls=tuple(_walls_among(model, kept)),
        geometry=model.geometry,
        types=tuple(each for each in model.types if set(each.components) <= set(kept)),
    )
    return end, stated and StatedProblem(box=stated.box, parameters=stated.parameters)


def _walls_among(model: "FieldModel", fields: Sequence[sp.Expr]) -> list[Wall]:
    """The walls of some auxiliary `fields`, each with its field counted among those."""
    return [replace(x, field=k) for k, field in enumerate(fields) for x in walls_of(model, field)]


@lru_cache(maxsize=64)
def _structure(model: "FieldModel", zeros: frozenset[str]) -> AuxiliaryStructure:
    explicit, solved = _eliminated(model)
    absent = {real(name): sp.S.Zero for name in zeros}
    fields = [each.field for each in solved]
    needs = {
        each.field: sp.Tuple(each.equation, *(x.expr for x in walls_of(model, each.field)))
        for each in solved
    }
    edges = [(field, other) for field in fields for other in fields if needs[field].has(other)]
    blocks = tuple(
        tuple(sorted(block, key=fields.index))
        for block in strongly_connected_components((fields, edges))
    )
    floating = []
    for block in blocks:
        equations = [each for each in solved if each.field in block]
        for field in block:
            if all(is_zero(substitute(x, absent)) for x in shifted(model, equations, field)):
                floating.append(field)
    return AuxiliaryStructure(explicit, solved, blocks, tuple(x for x in fields if x in floating))


def _eliminated(model: "FieldModel") -> tuple[dict[sp.Expr, sp.Expr], tuple[Auxiliary, ...]]:
    """Gaussian elimination, with a pivot wherever an equation is algebraic in its own field."""
    equations = {each.field: each.equation for each in model.auxiliary}
    formulas: dict[sp.Expr, sp.Expr] = {}
    for field in model.auxiliary_fields:
        equation = equations[field]
        inside = sp.Tuple(*equation.atoms(Operator))
        if walls_of(model, field) or inside.has(field):
            continue
        if is_zero(slope := derivative(equation, field)):
            continue
        formula = {field: -substitute(equations.pop(field), {field: sp.S.Zero}) / slope}
        equations = {other: substitute(x, formula) for other, x in equations.items()}
        formulas = {other: substitute(x, formula) for other, x in formulas.items()} | formula
    return formulas, tuple(Auxiliary(*each) for each in equations.items())
