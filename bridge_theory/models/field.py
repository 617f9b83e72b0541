"""Fields that are transported and that react."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import sympy as sp

from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.geometry import Geometry
from bridge_theory.calculus.operators import DomainIntegral
from bridge_theory.calculus.typed.building import assembled, lifted
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.errors import suggestion
from bridge_theory.models import lowering
from bridge_theory.models.adoption import Adoption
from bridge_theory.models.auxiliary import Auxiliary
from bridge_theory.models.auxiliary_energy import make_stationary
from bridge_theory.models.auxiliary_refusals import check_auxiliary
from bridge_theory.models.auxiliary_structure import driven_fields
from bridge_theory.models.constraints import Constraint, adopt_constraints
from bridge_theory.models.controls import (
    DEFAULT_CHANNELS,
    adopt_controls,
    adopt_inputs,
    check_inputs,
)
from bridge_theory.models.declarations import listed
from bridge_theory.models.field_types import FieldType, TypedField, declared
from bridge_theory.models.inputs import Input
from bridge_theory.models.radius import check_radius
from bridge_theory.models.symbols import CHANNELS, name_of
from bridge_theory.models.walls import KINDS, SIDES, Wall


@dataclass(frozen=True)
class FieldModel:
    """φ_t + ∇·(m (v + u)) = R + S for each field, at the cost ∫∫ (γ_u m |u|² + γ_v w S²)/2.

    `fields` are functions of (t, *coordinates). The tuples `mobility` (m), `velocity` (v, a
    vector), `reaction` (R) and `reaction_weight` (w) hold one entry for each field; m and w
    default to 1.
    `transport_energy` adds −∇ δE₁/δφ to v, and `reaction_energy` adds −δE₂/δφ to R.
    Energies and costs are densities.

    With `shared_flux`, one u moves every field, at the cost γ_u (Σ m)|u|²/2, as in the paper's
    (11). A field in `advected` is carried by the first field, φ_t + (v₁ + u)·∇φ = R + S, as in its
    (12). It adds nothing to Σ m, and it needs `shared_flux`.

    `controls` lists the built-in channels, or maps each field to its own. Afterwards `channels`
    holds those of each field, and `controls` their union. They are off by default if there are
    `inputs`. `data` lists given functions of time and place. `periodic` has a flag for each axis;
    every other side has no flux, unless it is among the `walls`.
    `definitions` maps names to parts of the model, which a derivation prints under those names.
    `constraints` limit the state and the inputs. An undeclared symbol T is the horizon.

    `auxiliary` lists fields that solve a linear equation at each instant. They take `walls` too.
    An energy that holds one gains the multiple of its equation that makes it stationary in it.
    In a cylindrical or spherical `geometry` the first coordinate is the radius.

    `fields` may map each field to its type: "scalar", "complex", "vector" or "nematic". The model
    lowers them, so that afterwards its fields and all its expressions are real components. `types`
    tells which belong together, `shaped` has the definitions that are no real scalars, and
    `typed_form` gives any expression back from `originals`.
    """

    fields: tuple[sp.Expr, ...]
    coordinates: tuple[sp.Symbol, ...]
    controls: tuple[str, ...] = DEFAULT_CHANNELS
    mobility: tuple[sp.Expr, ...] = ()
    transport_energy: sp.Expr | None = None
    velocity: tuple[sp.Expr, ...] | None = None
    reaction_energy: sp.Expr | None = None
    reaction: tuple[sp.Expr, ...] | None = None
    reaction_weight: tuple[sp.Expr, ...] = ()
    shared_flux: bool = False
    advected: tuple[sp.Expr, ...] = ()
    running_cost: sp.Expr = sp.S.Zero
    terminal_cost: sp.Expr | None = None
    inputs: tuple[Input, ...] = ()
    walls: tuple[Wall, ...] = ()
    periodic: tuple[bool, ...] | None = None
    data: tuple[sp.Expr, ...] = ()
    channels: tuple[tuple[str, ...], ...] = ()
    definitions: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()
    constraints: tuple[Constraint, ...] = ()
    auxiliary: tuple[Auxiliary, ...] = ()
    auxiliary_walls: tuple[Wall, ...] = ()
    geometry: Geometry = Geometry.CARTESIAN
    types: tuple[TypedField, ...] = ()
    shaped: tuple[tuple[sp.Symbol, sp.Expr], ...] = field(default=(), compare=False)
    originals: Mapping[Any, sp.Expr] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        adopt = Adoption(self)
        adopt.axes = adopt.convert("coordinates", adopt.symbols)
        if len(adopt.axes) > 3:
            raise adopt.error(f"lists {len(adopt.axes)} symbols. Use one to three.")
        adopt.geometry = adopt.convert("geometry", lambda value: _geometry(adopt, value))
        count = len(adopt.convert("fields", lambda value: lowering.declare_fields(adopt, value)))
        auxiliary = lowering.declare_auxiliary(adopt, listed(self.auxiliary))
        adopt.convert("types", lambda old: tuple(dict.fromkeys([*old, *adopt.typed.values()])))
        adopt.convert("data", adopt.data)
        adopt_inputs(adopt, self.fields)
        adopt.convert("definitions", lambda value: lowering.definitions(adopt, value))
        adopt.convert(
            "auxiliary", lambda value: lowering.auxiliary_equations(adopt, auxiliary, listed(value))
        )
        adopt.convert("mobility", lambda value: lowering.coefficients(adopt, value, of_field=True))
        adopt.convert("reaction_weight", lambda value: lowering.coefficients(adopt, value))
        for key in ("transport_energy", "reaction_energy"):
            adopt.convert(key, lambda x: lowering.energy(adopt, auxiliary, x), optional=True)
        adopt.convert("terminal_cost", adopt.scalar, optional=True)
        adopt.convert("running_cost", adopt.scalar)
        adopt.convert("velocity", lambda value: lowering.velocities(adopt, value), optional=True)
        adopt.convert(
            "reaction", lambda value: lowering.values(adopt, adopt.declared, value), optional=True
        )
        advected = adopt.convert("advected", lambda value: lowering.advected(adopt, value))
        if advected and not (self.shared_flux and set(advected) <= set(self.fields[1:])):
            raise adopt.error("must list fields after the first, and needs shared_flux=True.")
        self._adopt_channels(adopt)
        adopt.convert("periodic", lambda value: _flags(adopt, value), optional=True)
        # A wall that was adopted before counts its field among the auxiliary ones alone.
        own = [replace(x, field=count + x.field) for x in self.auxiliary_walls]
        stated = [x for wall in listed(self.walls) for x in lowering.component_walls(adopt, wall)]
        walls = self._adopt_walls(adopt, [*stated, *own])
        adopt.convert("walls", lambda _: tuple(x for x in walls if x.field < count))
        own = [replace(x, field=x.field - count) for x in walls if x.field >= count]
        adopt.convert("auxiliary_walls", lambda _: tuple(own))
        check_radius(self, None)
        adopt_constraints(adopt, self.all_fields)
        check_auxiliary(self)
        make_stationary(self, adopt)
        adopt.convert("originals", lambda old: {**old, **adopt.originals})
        check_inputs(adopt, self.reaction_weight)

    @property
    def space(self) -> VectorCalculus:
        """The operators on the model's coordinates, in its geometry."""
        return VectorCalculus(self.coordinates, geometry=self.geometry)

    @property
    def auxiliary_fields(self) -> tuple[sp.Expr, ...]:
        """The unknown of each auxiliary equation."""
        return tuple(each.field for each in self.auxiliary)

    @property
    def all_fields(self) -> tuple[sp.Expr, ...]:
        """The fields, and then the auxiliary fields."""
        return (*self.fields, *self.auxiliary_fields)

    @property
    def all_walls(self) -> tuple[Wall, ...]:
        """The walls of both, each with its field counted among `all_fields`."""
        count = len(self.fields)
        return (*self.walls, *(replace(x, field=count + x.field) for x in self.auxiliary_walls))

    def declared(self, components: Sequence[sp.Expr]) -> tuple[TypedField, ...]:
        """The fields that the user declared, of which these are the real `components`."""
        return declared(self.types, components)

    def typed_form(
        self, components: Sequence[sp.Expr], kind: FieldType = FieldType.SCALAR
    ) -> sp.Expr:
        """The value of this type that has these `components`, as it was written if it ever was.

        It is found by its components, so it is never that of a part that has since been replaced.
        """
        original = self.originals.get((kind, tuple(components)))
        return lifted(assembled(kind, components) if original is None else original)

    @property
    def typed_definitions(self) -> tuple[tuple[sp.Symbol, sp.Expr], ...]:
        """Every definition, of any type, as it was written."""
        scalars = ((name, self.typed_form([value])) for name, value in self.definitions)
        return (*scalars, *((name, lifted(value)) for name, value in self.shaped))

    def is_periodic(self, axis: int) -> bool:
        """Whether the domain wraps round along one coordinate."""
        return self.periodic is not None and self.periodic[axis]

    def wall_key(self, wall: Wall) -> str:
        """The dotted key that states one of `all_walls` in a problem file."""
        field, x = self.all_fields[wall.field], self.coordinates[wall.axis]
        return f"walls.{name_of(field)}.{x.name}_{SIDES[wall.side]}"

    def _adopt_channels(self, adopt: Adoption) -> None:
        adopt.key, names = "controls", list(adopt.fields)
        found = [adopt.channels(each) for each in self.channels]
        if isinstance(self.controls, Mapping):
            table = lowering.by_component(adopt, self.controls)
            found = [adopt.channels(table.get(name, ())) for name in names]
        elif len(found) != len(names) or self.controls not in (DEFAULT_CHANNELS, _union(found)):
            found = [adopt_controls(adopt, CHANNELS)] * len(names)
        for index in map(self.fields.index, self.advected):
            if "flux" in found[index] and "flux" not in found[0]:
                raise adopt.error(f"'{names[index]}' moves with '{names[0]}'. Give that the flux.")
            found[index] = _union([found[index], set(found[0]) - {"reaction"}])
        adopt.convert("channels", lambda _: tuple(found))
        adopt.convert("controls", lambda _: _union(found))
        adopt_controls(adopt, CHANNELS)

    def _adopt_walls(self, adopt: Adoption, walls: Sequence[Any]) -> tuple[Wall, ...]:
        def position(value: Any, names: Sequence[str]) -> int:
            if isinstance(value, int) and 0 <= value < len(names):
                return value
            if (name := name_of(value)) not in names:
                raise adopt.error(f"has no place for '{name}'. {suggestion(name, names)}", "walls")
            return names.index(name)

        found: dict[tuple[int, int, int], Wall] = {}
        for wall in walls:
            if not isinstance(wall, Wall):
                raise adopt.error('must list walls, such as Wall(phi, x, "low", "value", 0).')
            place = (
                position(wall.field, list(map(name_of, self.all_fields))),
                position(wall.axis, [x.name for x in self.coordinates]),
                position(wall.side, SIDES),
            )
            kind = KINDS[position(wall.kind, KINDS)]
            adopt.key, expr = self.wall_key(Wall(*place, kind)), wall.expr
            if place in found:
                raise adopt.error("is stated twice. Keep one condition.")
            if self.is_periodic(place[1]):
                raise adopt.error('a periodic axis has no walls. Make its boundary "no-flux".')
            expr = adopt.scalar(expr)
            if not all(isinstance(node, DomainIntegral) for node in expr.atoms(Operator)):
                raise adopt.error(
                    "holds an operator other than integral. A wall takes a formula in values and "
                    "their integrals, with no derivatives."
                )
            is_auxiliary = place[0] >= len(self.fields)
            barred = self.auxiliary_fields if is_auxiliary else self.all_fields
            if kind == "value" and expr.has(*barred) and not expr.has(DomainIntegral):
                raise adopt.error(
                    f"a value cannot hold the {'auxiliary ' * is_auxiliary}fields, unless it holds "
                    "an integral. State it as a gradient."
                )
            for each in self.inputs:
                if expr.has(each.variable) and not each.uniform:
                    raise adopt.error(f"an input at a wall is uniform. Say so for '{each.name}'.")
            found[place] = Wall(*place, kind, expr)
        return tuple(found[place] for place in sorted(found))

    def input_rates(self) -> dict[str, Sequence[sp.Expr]]:
        """What each attribute adds to the dynamics, as far as it bears on the inputs' degree."""
        space, zero = self.space, sp.S.Zero

        def varied(energy: sp.Expr | None) -> list[sp.Expr]:
            return [space.vary(space.compact(energy or zero), field) for field in self.fields]

        potentials, velocities = varied(self.transport_energy), self.velocity or ()
        rates: dict[str, Sequence[sp.Expr]] = {
            "reaction": self.reaction or (),
            "reaction_energy": varied(self.reaction_energy),
            "velocity": velocities,
            "transport_energy": [space.grad(potential) for potential in potentials],
        }
        fluxes = []
        for k, mobility in enumerate(self.mobility):
            if mobility.has(*(each.variable for each in self.inputs), *driven_fields(self)):
                # A flux control is one more factor, and counts as an input would.
                steered = [self.inputs[0].variable] * ("flux" in self.channels[k])
                motions = [*steered, *velocities[k : k + 1], rates["transport_energy"][k]]
                fluxes += [mobility * motion for motion in motions]
        rates["mobility"] = fluxes
        for each in self.auxiliary:
            key = f"auxiliary.{self.declared([each.field])[0].name}.equation"
            rates[key] = [*rates.get(key, ()), each.equation]
        return rates | {self.wall_key(wall): [wall.expr] for wall in self.all_walls}


def _geometry(adopt: Adoption, value: Any) -> Geometry:
    if value not in list(Geometry):
        raise adopt.error(f"'{value}' is no geometry. {suggestion(str(value), Geometry)}")
    if len(adopt.axes) > Geometry(value).most_coordinates:
        raise adopt.error(
            f"a {value} domain does not have {len(adopt.axes)} coordinates. Give the radius "
            "first, and for a cylinder the height after it. Nothing may depend on an angle."
        )
    return Geometry(value)


def _union(channels: Sequence[Any]) -> tuple[str, ...]:
    return tuple(channel for channel in CHANNELS if any(channel in each for each in channels))


def _flags(adopt: Adoption, value: Any) -> tuple[bool, ...]:
    flags = listed(value) * (len(adopt.axes) if isinstance(value, bool) else 1)
    if len(flags) != len(adopt.axes) or any(flag not in (True, False) for flag in flags):
        raise adopt.error("must be True or False, or list one of them for each coordinate.")
    return tuple(map(bool, flags))
