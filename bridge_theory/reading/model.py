"""Build a symbolic model from a problem file's tables."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from bridge_theory.calculus.operators import Vector
from bridge_theory.errors import suggestion
from bridge_theory.models import FieldModel, LandscapeModel, Model, ParticleModel
from bridge_theory.models.particles import indexed
from bridge_theory.models.symbols import BODY_COUNT, CHANNELS, TIME, real
from bridge_theory.reading.expressions import Scope
from bridge_theory.reading.parameters import read_parameters
from bridge_theory.reading.table import Table

_KEYS = {
    "landscape": ("coordinates", "potential", "drift"),
    "field": (
        *("fields", "controls", "mobility", "transport_energy", "velocity", "reaction_energy"),
        *("reaction", "reaction_weight", "shared_flux", "advected"),
    ),
    "particles": (
        *("coordinates", "states", "controls", "energy", "pair_energy", "velocity", "reaction"),
    ),
}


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
    """The model that [model], [parameters], [domain] and the costs in [control] state."""
    table = root.table("model")
    if "kind" not in table:
        table.only("kind", "functions", *(key for keys in _KEYS.values() for key in keys))
    kind = table.choice("kind", tuple(_KEYS))
    table.only("kind", "functions", *_KEYS[kind])
    parameters, functions = read_parameters(root.table("parameters")), table.names("functions", ())
    declared = _Names()
    declared.declare(root, "parameters", parameters, "a parameter")
    declared.declare(table, "functions", functions, "a function")
    scope = Scope(
        {"t": TIME} | {name: real(name) for name in parameters},
        functions={name: sp.Function(name, real=True) for name in functions},
    )
    reader = {"landscape": _landscape, "field": _field, "particles": _particles}[kind]
    model, scope = reader(root, scope, declared)
    control = root.table("control")
    return replace(
        model,
        running_cost=_or_zero(control.expression("running_cost", scope)),
        terminal_cost=control.expression("terminal_cost", scope),
    )


def _landscape(root: Table, scope: Scope, declared: _Names) -> tuple[Model, Scope]:
    table = root.table("model")
    coordinates = _variables(table, "coordinates", table.names("coordinates"), declared)
    scope = _extended(scope, {x.name: x for x in coordinates})
    _either(table, "potential", "drift")
    if "potential" not in table and "drift" not in table:
        raise table.error("potential", 'missing. Give it or drift; potential = "0" is no physics.')
    drift = table.expressions("drift", scope, len(coordinates), "coordinate")
    return LandscapeModel(coordinates, table.expression("potential", scope), drift), scope


def _field(root: Table, scope: Scope, declared: _Names) -> tuple[Model, Scope]:
    table, domain = root.table("model"), root.table("domain")
    axes, names = domain.names("coordinates"), table.names("fields")
    if len(axes) > 3:
        raise domain.error("coordinates", f"lists {len(axes)} names. Use one to three.")
    declared.declare(domain, "coordinates", axes, "a coordinate")
    declared.declare(table, "fields", names, "a field")
    declared.declare(table, "fields", (f"Lambda_{name}" for name in names), "a field's costate")
    coordinates = tuple(map(real, axes))
    fields = {name: sp.Function(name, real=True)(TIME, *coordinates) for name in names}
    scope = _extended(scope, fields | {x.name: x for x in coordinates})
    scope = replace(scope, coordinates=coordinates)
    _either(table, "transport_energy", "velocity")
    _either(table, "reaction_energy", "reaction")
    advected = table.names("advected", ())
    for name in advected:
        if name not in names[1:]:
            hint = suggestion(name, names[1:])
            raise table.error("advected", f"'{name}' is not a field after the first. {hint}")
    shared = table.flag("shared_flux", bool(advected))
    if advected and not shared:
        raise table.error("shared_flux", "an advected field shares its carrier's flux. Remove it.")
    model = FieldModel(
        fields=tuple(fields.values()),
        coordinates=coordinates,
        controls=_controls(table, CHANNELS),
        mobility=_per_field(table, "mobility", scope, len(names)),
        transport_energy=table.expression("transport_energy", scope),
        velocity=_velocities(table, scope, len(names)),
        reaction_energy=table.expression("reaction_energy", scope),
        reaction=table.expressions("reaction", scope, len(names), "field"),
        reaction_weight=_per_field(table, "reaction_weight", scope, len(names)),
        shared_flux=shared,
        advected=tuple(fields[name] for name in advected),
    )
    return model, scope


def _particles(root: Table, scope: Scope, declared: _Names) -> tuple[Model, Scope]:
    table = root.table("model")
    coordinates = _variables(table, "coordinates", table.names("coordinates"), declared)
    states = _variables(table, "states", table.names("states", ()), declared)
    paired = [indexed(variable, body) for variable in coordinates + states for body in "ij"]
    declared.declare(table, "coordinates", (x.name for x in paired), "a variable of a pair")
    if "N" not in declared.taken:
        scope = _extended(scope, {"N": BODY_COUNT})
    pair_scope = _extended(scope, {x.name: x for x in paired})
    scope = _extended(scope, {x.name: x for x in coordinates + states})
    model = ParticleModel(
        coordinates=coordinates,
        states=states,
        controls=_controls(table, CHANNELS if states else ("flux",)),
        energy=_or_zero(table.expression("energy", scope)),
        pair_energy=_or_zero(table.expression("pair_energy", pair_scope)),
        velocity=table.expressions("velocity", scope, len(coordinates), "coordinate"),
        reaction=table.expressions("reaction", scope, len(states), "state"),
    )
    return model, scope


def _variables(
    table: Table, key: str, names: tuple[str, ...], declared: _Names
) -> tuple[sp.Symbol, ...]:
    declared.declare(table, key, names, f"one of the {key}")
    declared.declare(table, key, (f"p_{name}" for name in names), "a costate")
    return tuple(map(real, names))


def _controls(table: Table, available: tuple[str, ...]) -> tuple[str, ...]:
    value = table.values.get("controls", available)
    entries = value if isinstance(value, list | tuple) else [value]
    chosen = {table.as_choice("controls", entry, available) for entry in entries}
    if not chosen:
        raise table.error("controls", 'is empty. List "flux", "reaction" or both.')
    return tuple(channel for channel in CHANNELS if channel in chosen)


def _per_field(table: Table, key: str, scope: Scope, count: int) -> tuple[sp.Expr, ...]:
    """One expression for all fields, or one for each."""
    if isinstance(table.values.get(key), list):
        return table.expressions(key, scope, count, "field") or ()
    return (table.as_expression(key, table.values.get(key, 1), scope),) * count


def _velocities(table: Table, scope: Scope, count: int) -> tuple[sp.Expr, ...] | None:
    """A vector is a list of components or an expression in grad(). Give one, or one per field."""
    if "velocity" not in table:
        return None

    def directed(value: Any) -> bool:
        if isinstance(value, list):
            return True
        try:
            return table.as_expression("velocity", value, scope, vector=True) != 0
        except ValueError:
            return False

    def vector(value: Any) -> sp.Expr:
        if not isinstance(value, list) and (directed(value) or value in (0, "0")):
            return table.as_expression("velocity", value, scope, vector=True)
        if not isinstance(value, list):
            table.as_expression("velocity", value, scope)  # A typing slip outranks a wrong count.
        parts = table.as_list("velocity", value, len(scope.coordinates), "coordinate")
        return Vector(*(table.as_expression("velocity", part, scope) for part in parts))

    value = table.values["velocity"]
    if isinstance(value, list) and any(map(directed, value)):
        return tuple(map(vector, table.as_list("velocity", value, count, "field")))
    return (vector(value),) * count


def _either(table: Table, first: str, second: str) -> None:
    if first in table and second in table:
        raise table.error(second, f"conflicts with {first}. Keep one of them.")


def _extended(scope: Scope, names: Mapping[str, sp.Expr]) -> Scope:
    return replace(scope, names={**scope.names, **names})


def _or_zero(expr: sp.Expr | None) -> sp.Expr:
    return sp.S.Zero if expr is None else expr
