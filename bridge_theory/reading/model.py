"""Build a symbolic model from a problem file's tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from bridge_theory.calculus.derivatives import size
from bridge_theory.calculus.geometry import Geometry
from bridge_theory.errors import ModelError, suggestion
from bridge_theory.models import Auxiliary, FieldModel, LandscapeModel, Model, ParticleModel
from bridge_theory.models.auxiliary_refusals import check_uniqueness
from bridge_theory.models.controls import DEFAULT_CHANNELS
from bridge_theory.models.field_types import TypedField
from bridge_theory.models.particles import distance, indexed
from bridge_theory.models.radius import check_radius
from bridge_theory.models.symbols import BODY_COUNT, CHANNELS, HORIZON, TIME, real
from bridge_theory.reading.constraints import read_constraints
from bridge_theory.reading.expressions import Scope
from bridge_theory.reading.fields import (
    auxiliary_tables,
    has_complex,
    read_fields,
    read_per_field,
    read_type,
    read_velocities,
    typed_entry,
)
from bridge_theory.reading.horizon import names_horizon
from bridge_theory.reading.inputs import input_tables, read_input, read_walls
from bridge_theory.reading.parameters import Normal, read_data, read_parameters
from bridge_theory.reading.stated import read_box
from bridge_theory.reading.table import Table
from bridge_theory.reading.text import spelled

_KEYS = {
    "landscape": ("coordinates", "potential", "drift", "controls"),
    "field": (
        *("fields", "controls", "mobility", "transport_energy", "velocity", "reaction_energy"),
        *("reaction", "reaction_weight", "shared_flux", "advected"),
    ),
    "particles": (
        *("coordinates", "states", "controls", "energy", "pair_energy", "velocity", "reaction"),
        *("pair_velocity", "pair_reaction"),
    ),
}
_MODELS = {"landscape": LandscapeModel, "field": FieldModel, "particles": ParticleModel}
_LONGEST_DEFINITION = 5000  # Nodes.
_Parts = dict[str, Any]  # The arguments of a model's class.


class _Names:
    """The names declared so far. Each may be declared once."""

    def __init__(self) -> None:
        self.taken = {
            "t": "time",
            "gamma_u": "the weight set under [control]",
            "gamma_v": "the weight set under [control]",
        }

    def declare(self, table: Table, key: str, names: Iterable[str], role: str) -> None:
        for name in names:
            if name in self.taken:
                clash = f"both {self.taken[name]} and {role}"
                clash = "listed twice" if self.taken[name] == role else clash
                raise table.error(key, f"'{name}' is {clash}. Rename one.")
            self.taken[name] = role


def read_model(root: Table) -> Model:
    """The model that [model], [parameters], [domain] and the other tables of formulas state."""
    table = root.table("model")
    if "kind" not in table:
        table.only("kind", "functions", *(key for keys in _KEYS.values() for key in keys))
    kind = table.choice("kind", tuple(_KEYS))
    table.only("kind", "functions", *_KEYS[kind])
    parameters, functions = read_parameters(root.table("parameters")), table.names("functions", ())
    declared = _Names()
    declared.declare(root, "parameters", parameters, "a parameter")
    declared.declare(table, "functions", functions, "a function")
    horizon = {"T": HORIZON} if names_horizon(root) else {}
    scope = Scope(
        {"t": TIME} | horizon | {name: real(name) for name in parameters},
        functions={name: sp.Function(name, real=True) for name in functions},
    )
    if kind != "field" and "walls" in root:
        raise root.error("walls", "only a field has walls. Remove the table.")
    if kind != "field" and "auxiliary" in root:
        raise root.error("auxiliary", "only a field model has auxiliary fields. Remove the table.")
    if kind != "field" and read_geometry(root.table("domain")).is_round:
        raise root.table("domain").error("geometry", "only a field has one. Remove the key.")
    reader = {"landscape": _landscape, "field": _field, "particles": _particles}[kind]
    parts, scope = reader(root, scope, declared)
    control = root.table("control")
    parts["running_cost"] = _or_zero(control.expression("running_cost", scope))
    parts["terminal_cost"] = control.expression("terminal_cost", scope)
    constraints = read_constraints(root, scope)
    has_target = "target" in root.table("states") or "terminal_weight" in control
    has_goal = any(each.kind == "final" or "states" in root for each in constraints)
    if has_goal and not has_target and parts["terminal_cost"] is None:
        parts["terminal_cost"] = sp.S.Zero  # The constraints alone set the goal.
    try:
        model = _MODELS[kind](**parts, constraints=tuple(constraints))
        if isinstance(model, FieldModel) and model.geometry.is_round:
            _check_round(root, model)
        if isinstance(model, FieldModel) and model.auxiliary:
            numbers = {name: x for name, x in parameters.items() if not isinstance(x, Normal)}
            box = read_box(root.table("domain"), model) or ()
            check_uniqueness(model, numbers, box)
        return model
    except ModelError as error:
        for each, own in constraints.items():
            if each.key == error.key:
                raise own.error(each.kind, error.cause) from None
        *path, key = error.key.split(".")
        home = "domain" if key == "geometry" else "control" if key in control else "model"
        for name in path or [home]:
            root = root.table(next((x for x in root.values if spelled(x) == name), name))
        raise root.error(key, error.cause) from None


def _check_round(root: Table, model: FieldModel) -> None:
    if "particles" in root:
        raise root.error(
            "particles",
            f"smoothed particles cannot have a {model.geometry} domain. Remove the table to use "
            "the grid.",
        )
    if box := read_box(root.table("domain"), model):
        check_radius(model, box[0][0])


def _given(
    root: Table,
    scope: Scope,
    declared: _Names,
    state: Sequence[str],
    pair: Mapping[str, sp.Expr] | None = None,
) -> tuple[_Parts, Scope]:
    """The data, inputs and definitions, and a scope with them. A definition may hold a `pair`."""
    axes, tables = scope.coordinates, input_tables(root, state)
    data = {
        name: sp.Function(name, real=True)(TIME, *axes)
        for name in read_data(root.table("parameters"))
    }
    declared.declare(root, "parameters", data, "a parameter")
    declared.declare(root, "inputs", tables, "an input")
    variables = {
        name: sp.Function(name, real=True)(TIME, *(() if table.flag("uniform", False) else axes))
        if axes
        else real(name)
        for name, table in tables.items()
    }
    scope = _extended(scope, data | variables)
    defined = _defined(root, declared, replace(scope, names={**(pair or {}), **scope.names}))
    own = replace(scope, definitions=root.scope().definitions)  # One that holds a pair is refused.
    inputs = tuple(read_input(root, tables[name], x, own) for name, x in variables.items())
    parts = {"data": tuple(data.values()), "inputs": inputs, "definitions": defined}
    return parts, _extended(scope, defined)


def _defined(root: Table, declared: _Names, scope: Scope) -> dict[str, sp.Expr]:
    """The value of each name under [definitions]. Each may use those above it."""
    table, found = root.table("definitions"), dict[str, sp.Expr]()
    for key, value in table.values.items():
        name = table.as_name(key, key)
        declared.declare(table, key, [name], "a definition")
        found[name] = table.as_expression(key, value, _extended(scope, found), None)
        if size(found[name]) > _LONGEST_DEFINITION:
            raise table.error(key, "is too long when it is written out. Shorten it.")
    return found


def _landscape(root: Table, scope: Scope, declared: _Names) -> tuple[_Parts, Scope]:
    table, names = root.table("model"), root.table("model").names("coordinates")
    coordinates = _variables(table, "coordinates", names, declared)
    parts, scope = _given(root, _extended(scope, {x.name: x for x in coordinates}), declared, names)
    if "potential" not in table and "drift" not in table:
        raise table.error("potential", 'missing. Give it or drift; potential = "0" is no physics.')
    parts.update(
        coordinates=coordinates,
        controls=_controls(table, "controls", ("flux",)),
        potential=table.expression("potential", scope),
        drift=table.expressions("drift", scope, len(coordinates), "coordinate"),
    )
    return parts, scope


def _field(root: Table, scope: Scope, declared: _Names) -> tuple[_Parts, Scope]:
    table, domain = root.table("model"), root.table("domain")
    axes = domain.names("coordinates")
    if len(axes) > 3:
        raise domain.error("coordinates", f"lists {len(axes)} names. Use one to three.")
    declared.declare(domain, "coordinates", axes, "a coordinate")
    coordinates, tables = tuple(map(real, axes)), auxiliary_tables(root)
    fields = read_fields(table, coordinates)
    auxiliary = [TypedField.on(coordinates, name, read_type(x, "type")) for name, x in tables]
    state = _declare_fields(declared, table, "fields", fields, "a field")
    others = _declare_fields(declared, root, "auxiliary", auxiliary, "an auxiliary field")
    scope = _extended(scope, state | others | {x.name: x for x in coordinates})
    scope = replace(scope, coordinates=coordinates, is_complex=has_complex([*fields, *auxiliary]))
    parts, scope = _given(root, scope, declared, list(state))
    names = [field.name for field in fields]
    advected = table.names("advected", ())
    for name in advected:
        if name not in names[1:]:
            hint = suggestion(name, names[1:])
            raise table.error("advected", f"'{name}' is not a field after the first. {hint}")
    shared = table.flag("shared_flux", bool(advected))
    if advected and not shared:
        raise table.error("shared_flux", "an advected field shares its carrier's flux. Remove it.")
    parts.update(
        fields={field.name: field.type for field in fields},
        coordinates=coordinates,
        controls=_field_controls(table),
        mobility=read_per_field(table, "mobility", scope, fields),
        transport_energy=table.expression("transport_energy", scope),
        velocity=read_velocities(table, scope, fields),
        reaction_energy=table.expression("reaction_energy", scope),
        reaction=read_per_field(table, "reaction", scope, fields),
        reaction_weight=read_per_field(table, "reaction_weight", scope, fields),
        shared_flux=shared,
        advected=tuple(scope.names[name] for name in advected),
        walls=read_walls(root, [*fields, *auxiliary], scope),
        auxiliary=tuple(
            Auxiliary(
                field.value, typed_entry(x, "equation", x.get("equation", '"0"'), scope), field.type
            )
            for field, (_, x) in zip(auxiliary, tables, strict=True)
        ),
        geometry=read_geometry(domain),
        periodic=read_periodic(domain, len(axes)),
    )
    return parts, scope


def _declare_fields(
    declared: _Names, table: Table, key: str, fields: Sequence[TypedField], role: str
) -> dict[str, sp.Expr]:
    """Declare the `fields`, their components and their costates. Give what each name means."""
    for field in fields:
        parts = [part.name for part in field.scalars if part != field]
        declared.declare(table, key, [field.name], role)
        declared.declare(table, key, parts, f"a component of '{field.name}'")
        costates = [f"Lambda_{name}" for name in (field.name, *parts)]
        declared.declare(table, key, costates, "a field's costate")
    return {each.name: each.value for field in fields for each in (field, *field.scalars)}


def _particles(root: Table, scope: Scope, declared: _Names) -> tuple[_Parts, Scope]:
    table = root.table("model")
    coordinates = _variables(table, "coordinates", table.names("coordinates"), declared)
    states = _variables(table, "states", table.names("states", ()), declared)
    paired = [indexed(variable, body) for variable in coordinates + states for body in "ij"]
    declared.declare(table, "coordinates", (x.name for x in paired), "a variable of a pair")
    if "N" not in declared.taken:
        scope = _extended(scope, {"N": BODY_COUNT})
    own = {x.name: x for x in coordinates + states}
    pair = {"r_ij": distance(coordinates)} | {x.name: x for x in paired}
    parts, scope = _given(root, _extended(scope, own), declared, list(own), pair)
    shared = {name: value for name, value in scope.names.items() if name not in own}
    pair_scope = replace(scope, names=pair | shared)
    parts.update(
        coordinates=coordinates,
        states=states,
        controls=_controls(table, "controls", CHANNELS if states else ("flux",)),
        energy=_or_zero(table.expression("energy", scope)),
        pair_energy=_or_zero(table.expression("pair_energy", pair_scope)),
        velocity=table.expressions("velocity", scope, len(coordinates), "coordinate"),
        reaction=table.expressions("reaction", scope, len(states), "state"),
        pair_velocity=table.expressions(
            "pair_velocity", pair_scope, len(coordinates), "coordinate"
        ),
        pair_reaction=table.expressions("pair_reaction", pair_scope, len(states), "state"),
    )
    return parts, scope


def _variables(
    table: Table, key: str, names: tuple[str, ...], declared: _Names
) -> tuple[sp.Symbol, ...]:
    declared.declare(table, key, names, f"one of the {key}")
    declared.declare(table, key, (f"p_{name}" for name in names), "a costate")
    return tuple(map(real, names))


def _controls(table: Table, key: str, available: tuple[str, ...]) -> tuple[str, ...]:
    if key not in table:
        return DEFAULT_CHANNELS
    entries = table.values[key] if isinstance(table.values[key], list) else [table.values[key]]
    return tuple(table.as_choice(key, entry, available) for entry in entries)


def _field_controls(table: Table) -> tuple[str, ...] | dict[str, tuple[str, ...]]:
    """The channels of all fields, or of each."""
    if not isinstance(table.values.get("controls"), Mapping):
        return _controls(table, "controls", CHANNELS)
    each = table.table("controls")
    return {spelled(field): _controls(each, field, CHANNELS) for field in each.values}


def read_geometry(domain: Table) -> Geometry:
    """The geometry that [domain] states."""
    value = domain.values.get("geometry", Geometry.CARTESIAN.value)
    return Geometry(domain.as_choice("geometry", value, tuple(x.value for x in Geometry)))


def read_periodic(domain: Table, count: int) -> tuple[bool, ...] | None:
    """Whether each of `count` axes is periodic, or None if [domain] does not say."""
    if "boundary" not in domain:
        return None
    value = domain.values["boundary"]
    entries = value if isinstance(value, list) else [value] * count
    return tuple(
        domain.as_choice("boundary", entry, ("periodic", "no-flux")) == "periodic"
        for entry in domain.as_list("boundary", entries, count, "coordinate")
    )


def _extended(scope: Scope, names: Mapping[str, sp.Expr]) -> Scope:
    return replace(scope, names={**scope.names, **names})


def _or_zero(expr: sp.Expr | None) -> sp.Expr:
    return sp.S.Zero if expr is None else expr
