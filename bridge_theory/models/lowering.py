"""Adopt what a field model states for each declared field, as an entry for each real component."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from bridge_theory.calculus.operators import Vector
from bridge_theory.calculus.typed.building import named_components
from bridge_theory.calculus.typed.fitting import as_an_energy
from bridge_theory.calculus.typed.nodes import is_complex, rank
from bridge_theory.errors import suggestion
from bridge_theory.models.adoption import Adoption
from bridge_theory.models.auxiliary import Auxiliary
from bridge_theory.models.declarations import NAMED, listed
from bridge_theory.models.field_types import (
    FieldType,
    TypedField,
    for_each_component,
    is_list,
    paired,
)
from bridge_theory.models.symbols import name_of
from bridge_theory.models.walls import SIDES, Wall


def declare_fields(adopt: Adoption, value: Any) -> tuple[sp.Expr, ...]:
    """The components of fields that are listed, or mapped to their types."""
    kinds = value if isinstance(value, Mapping) else {}
    entries = listed(value)
    for entry in entries or [None]:
        if not isinstance(entry, NAMED):
            raise adopt.error("must list functions, as sympy.Function('phi')(t, x, y) gives.")
        field = _declare(adopt, entry, kinds.get(entry, FieldType.SCALAR))
        adopt.fields |= {name_of(x): x for x in field.components}
    for entry in entries:
        adopt.value(adopt.known.get(str(entry), entry))  # Its arguments may be wrong.
    return tuple(adopt.fields.values())


def declare_auxiliary(adopt: Adoption, given: Sequence[Any]) -> list[TypedField]:
    """Declare the auxiliary fields, and the typed fields of a model that was lowered before."""
    found = []
    for each in given:
        adopt.key = "auxiliary"
        if not isinstance(each, Auxiliary):
            raise adopt.error("must list auxiliary fields, such as Auxiliary(psi, equation).")
        if each.type != FieldType.SCALAR:
            adopt.key = f"auxiliary.{name_of(each.field)}.type"
        found.append(_declare(adopt, each.field, each.type))
    for field in adopt.model.types:
        is_whole = set(field.components) <= set(adopt.functions.values())
        if is_whole and field.name not in adopt.typed:
            _declare_value(adopt, field)
    return found


def auxiliary_equations(
    adopt: Adoption, fields: Sequence[TypedField], given: Sequence[Auxiliary]
) -> tuple[Auxiliary, ...]:
    """One equation for each component. Those of scalars come first, since a nematic's uses them."""
    found = {}
    for field, each in sorted(zip(fields, given, strict=True), key=lambda x: x[0].type.rank):
        adopt.key = f"auxiliary.{field.name}.equation"
        found[field] = values(adopt, [field], [each.equation])
        if field.type is FieldType.SCALAR:
            adopt.vanishing.extend(found[field])
    return tuple(
        Auxiliary(*pair) for x in fields for pair in zip(x.components, found[x], strict=True)
    )


def values(adopt: Adoption, fields: Sequence[TypedField], given: Any) -> tuple[sp.Expr, ...]:
    """The components of one value for each field, each of its field's type."""
    with adopt.placing():
        pairs = paired(fields, _entries(fields, given))
    return tuple(part for field, entry in pairs for part in adopt.components(entry, field))


def coefficients(adopt: Adoption, given: Any, *, of_field: bool = False) -> tuple[sp.Expr, ...]:
    """A real factor for each component, from one for all, for each field or for each component.

    With `of_field`, an entry may be a real multiple of its field, as the mobility of a flux is.
    """
    fields, entries = adopt.declared, listed(given) or [1]
    with adopt.placing():
        pairs = paired(fields, entries * len(fields) if len(entries) == 1 else entries)
    found: list[sp.Expr] = []
    for field, entry in pairs:
        value = adopt.value(entry)
        if of_field and field.value in sp.Mul.make_args(value) and field.type != FieldType.SCALAR:
            adopt.scalar(value / field.value)
            found += adopt.components(value, field)
        else:
            found += [adopt.scalar(value)] * len(field.components)
    return tuple(found)


def energy(adopt: Adoption, auxiliary: Sequence[TypedField], given: Any) -> sp.Expr:
    """A density that is real, or is so after an integration by parts."""
    density = adopt.value(given)
    if is_complex(density):
        fields = [part for field in (*adopt.declared, *auxiliary) for part in field.components]
        with adopt.placing():
            density = as_an_energy(density, fields, adopt.space)
    return adopt.scalar(density)


def velocities(adopt: Adoption, given: Any) -> tuple[sp.Expr, ...]:
    """One real vector for each field, or one for all. A vector may be a list of components."""
    fields, entries = adopt.declared, listed(given)
    is_per_field = len(entries) in (len(fields), len(adopt.fields))
    nested = any(is_list(x) or rank(adopt.value(x)) for x in entries)
    if not nested and not (is_per_field and all(adopt.value(x) == 0 for x in entries)):
        entries = [entries]
    elif not is_per_field and len(entries) != 1:
        raise adopt.error(f"has {len(entries)} vectors. Give one, or one for each field.")
    found = [
        Vector(*adopt.scalars(x, len(adopt.axes))) if is_list(x) else adopt.vector(x)
        for x in entries
    ]
    return tuple(for_each_component(fields, found * len(fields) if len(found) == 1 else found))


def advected(adopt: Adoption, given: Any) -> tuple[sp.Expr, ...]:
    """The components of the fields that the first one carries."""
    if listed(given) and len(adopt.declared[0].components) > 1:
        raise adopt.error("needs a scalar density as the first field. List the carrier first.")
    return tuple(
        part
        for entry in listed(given)
        for part in getattr(adopt.typed.get(name_of(entry)), "components", None)
        or [adopt.scalar(entry)]
    )


def by_component(adopt: Adoption, table: Mapping[Any, Any]) -> dict[str, Any]:
    """A table over fields as one over components. A component's own entry overrides its field's."""
    named = {name_of(field): value for field, value in table.items()}
    whole = {
        part.name: named[field.name]
        for field in adopt.declared
        if field.name in named
        for part in field.scalars
    }
    names = [*adopt.fields, *(field.name for field in adopt.declared)]
    for name in named.keys() - names:
        raise adopt.error(f"'{name}' is not a field. {suggestion(name, names)}")
    return whole | {name: value for name, value in named.items() if name in adopt.fields}


def component_walls(adopt: Adoption, wall: Any) -> list[Any]:
    """A wall of a typed field as one for each component. Any other stays as it is."""
    if not isinstance(wall, Wall) or (field := adopt.typed.get(name_of(wall.field))) is None:
        return [wall]
    axis = dict(enumerate(adopt.axes)).get(wall.axis, wall.axis)
    adopt.key = f"walls.{field.name}.{axis}_{dict(enumerate(SIDES)).get(wall.side, wall.side)}"
    parts = zip(field.components, values(adopt, [field], [wall.expr]), strict=True)
    return [replace(wall, field=part, expr=expr) for part, expr in parts]


def definitions(adopt: Adoption, given: Any) -> tuple[tuple[sp.Symbol, sp.Expr], ...]:
    """The definitions that are real scalars, lowered. The others stay typed, under `shaped`."""
    found = adopt.definitions({**dict(adopt.model.shaped), **dict(given)}, adopt.value)
    shaped = {name: x for name, x in found if rank(x) or is_complex(x)}
    adopt.convert("shaped", lambda _: tuple(shaped.items()))
    scalars = []
    for name, value in found:
        adopt.key = f"definitions.{name}"
        if name not in shaped:
            scalars.append((name, adopt.scalar(value)))
    return tuple(scalars)


def _entries(fields: Sequence[TypedField], given: Any) -> list[Any]:
    """A matrix is the entry of a single nematic, and no list over the fields."""
    is_one = isinstance(given, sp.MatrixBase) and len(fields) == 1 and fields[0].type.rank
    return [given] if is_one else listed(given)


def _declare(adopt: Adoption, entry: Any, kind: Any) -> TypedField:
    if kind not in list(FieldType):
        raise adopt.error(f"'{kind}' is no type of field. {suggestion(str(kind), FieldType)}")
    field = TypedField.on(adopt.axes, name_of(entry), FieldType(kind))
    if field.type is FieldType.NEMATIC and (len(adopt.axes) != 2 or adopt.geometry.is_round):
        raise adopt.error(
            f"the nematic '{field.name}' needs a plane. Give two coordinates, in a box."
        )
    for part in field.scalars:
        adopt.function(part.name, adopt.axes)
        adopt.reserve([f"Lambda_{part.name}"])
    if field.type is not FieldType.SCALAR:
        _declare_value(adopt, field)
    return field


def _declare_value(adopt: Adoption, field: TypedField) -> None:
    adopt.typed[field.name] = field
    adopt.declare(field.name, field.value)
    adopt.reserve([f"Lambda_{field.name}"])
    adopt.aliases |= named_components(field.name, field.value, adopt.axes)
    adopt.originals[field.type, field.components] = field.value
