"""Write Python's objects as the tables of a problem file.

A SymPy model becomes text that the parser reads back, so a problem from a notebook is validated,
saved and reopened exactly as one from a file is. Large arrays stay in memory under a file's name.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import fields
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, LandscapeModel, Model
from bridge_theory.models.field_types import FieldType, TypedField
from bridge_theory.models.symbols import name_of
from bridge_theory.reading.formulas import components_or_whole, formula

_LONGEST_LIST = 64  # A field's state with more values than this is kept as an array.
_OF_TYPES = ("types", "shaped", "originals")
_Path = tuple[str, ...]


class _Relation(NamedTuple):
    """The sides of a constraint, which SymPy's own relations might decide or rearrange."""

    left: sp.Expr
    sign: str
    right: sp.Expr


def written(tables: Mapping[Any, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """`tables` with only what TOML holds. `arrays` gains those that a `file` key then names."""
    model = tables.get("model")
    axes = model.coordinates if isinstance(model, FieldModel) else ()
    on_grid = bool(axes) or (isinstance(model, Mapping) and "fields" in model)

    def as_written(expr: sp.Basic) -> sp.Basic:
        originals = model.originals if isinstance(model, FieldModel) else {}
        return originals.get((FieldType.SCALAR, (expr,)), expr)

    def is_kept(values: np.ndarray, path: _Path) -> bool:
        if values.dtype.kind == "O" or values.ndim == 0:
            return False
        if path[-1] == "file" or path == ("states", "guess"):
            return True
        is_long = values.size > _LONGEST_LIST or values.dtype.kind == "c"
        pattern = on_grid and path[0] == "states" and is_long
        return len(path) == 2 and (pattern or path[0] == "parameters")

    def plain(value: Any, path: _Path) -> Any:
        if isinstance(value, Mapping):
            named = {name_of(key): entry for key, entry in value.items() if entry is not None}
            return {key: plain(entry, (*path, key)) for key, entry in named.items()}
        if isinstance(value, sp.Eq | sp.Le | sp.Ge):
            value = _Relation(value.lhs, value.rel_op, value.rhs)
        if isinstance(value, _Relation):
            return f"{plain(value.left, path)} {value.sign} {plain(value.right, path)}"
        if isinstance(value, list | tuple):
            return [plain(entry, path) for entry in value]
        if isinstance(value, sp.MatrixBase):
            return plain(list(value) if 1 in value.shape else value.tolist(), path)
        if isinstance(value, complex):
            value = sp.sympify(value)
        if value is sp.oo or value is sp.S.NegativeInfinity:
            return float(value)
        if isinstance(value, sp.Basic):
            try:
                return formula(as_written(value))
            except InputError as error:
                raise InputError(f"problem: {'.'.join(path)}: {error}") from None
        if isinstance(value, PathLike):
            return str(value)
        if isinstance(value, np.generic) or not hasattr(value, "__array__"):
            return value.tolist() if hasattr(value, "tolist") else value
        if np.ma.is_masked(value):
            raise InputError(f"problem: {'.'.join(path)}: has masked values. Fill them in.")
        if not is_kept(values := np.array(value), path):
            return plain(values.tolist(), path)
        digest = hashlib.sha256(repr((values.shape, values.dtype)).encode() + values.tobytes())
        arrays[name := f"array-{digest.hexdigest()[:16]}"] = values
        return name if path[-1] == "file" else {"file": name}

    if not isinstance(model, Model):
        return plain(tables, ())
    given = plain({key: table for key, table in tables.items() if key != "model"}, ())
    return _merged(plain(_tables_of(model), ()), given, ())


def _tables_of(model: Model) -> dict[str, Any]:
    """The tables that state `model`, still in SymPy's terms. None stands for an absent key."""
    parts = {part.name: getattr(model, part.name) for part in fields(model)}
    del parts["data"]  # Their values, under [parameters], declare them.
    costs = {key: parts.pop(key) for key in ("running_cost", "terminal_cost")}
    costs["running_cost"] = None if costs["running_cost"] == 0 else costs["running_cost"]
    inputs = {
        each.name: {
            "weight": each.weight,
            "bounds": each.bounds if each.bounded else None,
            "uniform": each.uniform or None,
            "sparsity": each.sparsity or None,
            "gradient_weight": each.gradient_weight or None,
            "static": each.static or None,
        }
        for each in parts.pop("inputs")
    }
    tables: dict[str, Any] = {"control": costs, "inputs": inputs or None}
    tables["definitions"] = dict(parts.pop("definitions")) or None
    tables["constraints"] = {
        each.name: {each.kind: _Relation(each.left, each.relation, each.right)}
        for each in parts.pop("constraints")
    } or None
    kind = "landscape" if isinstance(model, LandscapeModel) else "particles"
    if isinstance(model, LandscapeModel) and model.drift is None:
        parts["potential"] = model.potential or 0
    if isinstance(model, FieldModel):
        kind, periodic = "field", parts.pop("periodic")
        kinds = periodic and ["periodic" if flag else "no-flux" for flag in periodic]
        tables["domain"] = {
            "coordinates": parts.pop("coordinates"),
            "boundary": kinds and (kinds if len(set(kinds)) > 1 else kinds[0]),
            "geometry": model.geometry.value if model.geometry.is_round else None,
        }
        tables["auxiliary"] = _auxiliary_tables(model) or None
        tables["definitions"] = {**dict(model.definitions), **dict(model.shaped)} or None
        for key in ("geometry", "auxiliary", "walls", "auxiliary_walls", *_OF_TYPES):
            del parts[key]
        for wall in model.all_walls:
            _, field, side = model.wall_key(wall).split(".")
            tables.setdefault("walls", {}).setdefault(field, {})[side] = {wall.kind: wall.expr}
        if len(set(channels := parts.pop("channels"))) > 1:
            parts["controls"] = dict(zip(model.fields, channels, strict=True))
        if model.velocity is not None:
            parts["velocity"] = [_velocity(model, each) for each in model.velocity]
    # A default is left out, since stating one would draw a warning where it has no effect.
    for key in ("mobility", "reaction_weight"):
        if set(parts.get(key, ())) == {1}:
            del parts[key]
    for key in ("shared_flux", "advected", "states", "energy", "pair_energy"):
        if parts.get(key) in ((), 0):
            del parts[key]
    if isinstance(model, FieldModel) and model.types:
        parts |= _by_declared_field(model, parts)
    return {"model": {"kind": kind} | parts} | tables


def _by_declared_field(model: FieldModel, parts: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of [model] that name the fields or list their rates, in the fields' types."""
    declared = model.declared(model.fields)
    found: dict[str, Any] = {"fields": {each.name: each.type.value for each in declared}}
    if model.reaction is not None:
        rates = dict(zip(model.fields, model.reaction, strict=True))
        found["reaction"] = [_typed_value(model, each, rates) for each in declared]
    if "advected" in parts:
        found["advected"] = [each.name for each in model.declared(model.advected)]
    return found


def _auxiliary_tables(model: FieldModel) -> dict[str, Any]:
    equations = {each.field: each.equation for each in model.auxiliary}
    return {
        each.name: {
            "type": None if each.type is FieldType.SCALAR else each.type.value,
            "equation": _typed_value(model, each, equations),
        }
        for each in model.declared(model.auxiliary_fields)
    }


def _typed_value(model: FieldModel, field: TypedField, values: Mapping[sp.Expr, sp.Expr]) -> Any:
    """The `values` of one field's components: as they were written, or else as a list."""
    parts = tuple(values[part] for part in field.components)
    return model.originals.get((field.type, parts), parts if len(parts) > 1 else parts[0])


def _velocity(model: FieldModel, vector: sp.Expr) -> Any:
    if (FieldType.SCALAR, (vector,)) in model.originals:
        return vector
    return components_or_whole(vector, model.coordinates)


def _merged(stated: Any, given: Any, path: _Path) -> Any:
    """What a model states, with what is `given` beside it. They may not disagree."""
    if isinstance(stated, dict) and isinstance(given, dict):
        both = {
            key: _merged(stated[key], given[key], (*path, key)) for key in stated.keys() & given
        }
        return stated | given | both
    if stated != given:
        raise InputError(
            f"problem: {'.'.join(path)}: is {given!r} here, but {stated!r} in the model. "
            "State it once."
        )
    return stated
