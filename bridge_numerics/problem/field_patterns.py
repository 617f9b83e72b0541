"""The state of all fields on the grid, from an entry for each declared field."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bridge_numerics.problem.domain import Domain
from bridge_numerics.problem.patterns import PatternReader, is_array_file
from bridge_numerics.problem.tabulated import Wanted
from bridge_theory.models import FieldModel, Model
from bridge_theory.models.field_types import FieldType, TypedField
from bridge_theory.reading.fields import field_entries
from bridge_theory.reading.table import Table


def field_patterns(
    table: Table, key: str, value: Any, domain: Domain, model: FieldModel, patterns: PatternReader
) -> np.ndarray:
    """The real components that `value`, found under `key`, states, as (components, *grid)."""
    fields = model.declared(model.fields)
    if len(fields) > 1 and isinstance(value, Mapping) and "file" in value:
        return _all_from_file(table.table(key), domain, model, patterns)
    is_long = isinstance(value, list) and len(value) > 1
    if len(model.fields) == 1 and is_long and not isinstance(value[0], str):
        value = [value] if fields[0].type is FieldType.SCALAR else [[value]]
    found = []
    for field, entry in field_entries(table, key, value, fields):
        if field.type is FieldType.SCALAR:
            found.append(patterns.on_grid(table, key, entry, domain))
        elif not isinstance(entry, Mapping):
            found += patterns.components(table, key, entry, domain.mesh(), field.type)
        elif "random" in entry:
            found += [patterns.on_grid(table, key, entry, domain) for _ in field.components]
        else:
            source = replace(table, values=entry, path=(*table.path, key))
            found += list(_one_from_file(source, field, domain, patterns))
    return np.stack(found)


def real_parts(entry: Table, values: np.ndarray, model: Model, grid: tuple[int, ...]) -> np.ndarray:
    """A complex array, whose last axes are the fields and the `grid`, in real components."""
    fields = model.declared(model.fields) if isinstance(model, FieldModel) else ()
    if {field.type for field in fields} != {FieldType.COMPLEX}:
        raise entry.error(
            "file",
            "is complex, and not every unknown is. Save the real components, or give a file for "
            "each field.",
        )
    lead = values.shape[: values.ndim - len(grid)]
    parts = np.stack([values.real, values.imag], axis=len(lead))
    if lead[-1:] == (len(fields),):
        return parts.reshape(*lead[:-1], 2 * len(fields), *values.shape[len(lead) :])
    return parts


def _all_from_file(
    entry: Table, domain: Domain, model: FieldModel, patterns: PatternReader
) -> np.ndarray:
    entry.only("file", "array", "header")
    shape = (len(model.fields), *domain.shape)
    values = patterns.file(entry, bool(model.types), Wanted(shape))
    if np.iscomplexobj(values):
        values = real_parts(entry, values, model, domain.shape)
    if values.shape != shape:
        raise entry.error(
            "file",
            f"has shape {list(values.shape)}, not {list(shape)}. "
            "Put the fields first, or list one pattern for each field.",
        )
    return values


def _one_from_file(
    entry: Table, field: TypedField, domain: Domain, patterns: PatternReader
) -> np.ndarray:
    """A typed field's array: complex, or with its components on the first or the last axis."""
    names = ", ".join(part.name for part in field.scalars)
    if not is_array_file(entry):
        raise entry.error("", f"gives one real pattern for '{field.name}'. List one for {names}.")
    entry.only("file", "array", "header")
    values = patterns.file(entry, field.type is FieldType.COMPLEX).squeeze()
    count, grid = len(field.components), domain.shape
    if values.shape == grid and field.type is FieldType.COMPLEX:
        return np.stack([values.real, values.imag])
    if values.shape == grid and count == 1:
        return values[None]
    if values.shape == (count, *grid) and not np.iscomplexobj(values):
        return values
    if values.shape == (*grid, count) and not np.iscomplexobj(values):
        return np.moveaxis(values, -1, 0)
    other = f", or complex numbers of shape {list(grid)}" if field.type is FieldType.COMPLEX else ""
    raise entry.error(
        "file",
        f"has shape {list(values.shape)}. Give {names} as shape {[count, *grid]}{other}.",
    )
