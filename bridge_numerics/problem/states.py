"""The [states] table: where a system starts and where it should end."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.problem import layouts
from bridge_numerics.problem.domain import Domain
from bridge_numerics.problem.field_patterns import field_patterns
from bridge_numerics.problem.patterns import PatternReader, number_array
from bridge_numerics.problem.tabulated import Wanted
from bridge_theory.models import FieldModel, LandscapeModel, Model, ParticleModel
from bridge_theory.models.field_types import for_each_component
from bridge_theory.models.symbols import name_of
from bridge_theory.reading.stated import FREE, end_entry, is_free
from bridge_theory.reading.table import Table


class EndState(NamedTuple):
    """An initial or target state. Its `form` gives the meaning and shape of `values`.

    point   a landscape's coordinates, (d,)
    field   values at cell centres, (fields, *grid)
    rows    each body's position and then its states or amplitudes, (N, c), in a stated order
    layout  the same, but any body may take any row
    sites   the rows of which each body should reach the nearest, (sites, c)
    """

    form: str
    values: np.ndarray


def read_ends(
    model: Model,
    domain: Domain | None,
    count: int | None,
    at_start: PatternReader,
    at_end: PatternReader,
) -> tuple[EndState, EndState | None]:
    """The initial state, and the target unless there is none or all of it is free.

    A steady state is still its guess, and a free entry is still zero.
    """
    root, parameters = at_end.document.root, at_end.parameters
    states = root.table("states")
    start = read_state(*end_entry(states, "initial"), model, domain, count, at_start)
    value = states.values.get("target")
    if value is None or (is_free(value) and FREE not in parameters):
        return start, None
    end = read_state(*end_entry(states, "target"), model, domain, count, at_end)
    flags = given_entries(root, "target", end, model, parameters)
    if flags.any() and not flags.all() and isinstance(model, FieldModel) and count is not None:
        raise states.error(
            "target",
            'smoothed particles cannot leave a part "free". Remove [particles] to solve on the '
            "grid, or state the goal as a terminal_cost.",
        )
    return start, end if flags.any() else None


def given_entries(
    root: Table, key: str, state: EndState, model: Model, parameters: Mapping[str, float]
) -> np.ndarray:
    """False where the end state `key`, read as `state`, says "free". Shaped as its values."""
    table, key = end_entry(root.table("states"), key)
    if FREE in parameters or key not in table:
        return np.ones(state.values.shape, bool)
    value = table.values[key]
    if isinstance(model, FieldModel) and model.types and isinstance(value, list):
        value = for_each_component(model.declared(model.fields), value)
    return _not_free(value, state, len(model.coordinates))


def read_state(
    table: Table,
    key: str,
    model: Model,
    domain: Domain | None,
    count: int | None,
    patterns: PatternReader,
) -> EndState:
    """Read `initial` or `target`. `count` is the number of bodies, if there are any."""
    if key in table and FREE not in patterns.parameters:
        value = table.values[key]
        if is_free(value) and not isinstance(model, ParticleModel):
            value = [0] * len(model.fields if isinstance(model, FieldModel) else model.coordinates)
        table = replace(table, values={key: _without_free(value)})
    if isinstance(model, LandscapeModel):
        size = len(model.coordinates)
        entries = table.as_list(key, table.get(key, str([0.0] * size)), size, "coordinate")
        return EndState("point", np.array([_constant(table, key, e, patterns) for e in entries]))
    value = table.get(key, '"sin(x)"' if isinstance(model, FieldModel) else '{ layout = "random" }')
    extras = len(model.fields if isinstance(model, FieldModel) else model.states)
    if isinstance(value, Mapping) and value.keys() & {"layout", "states", "bodies"}:
        if count is None:
            raise table.error(key, "places bodies. Add a [particles] table with their count.")
        return _bodies(table.table(key), domain, count, extras, patterns)
    if isinstance(model, ParticleModel):
        return _rows_or_sites(table, key, value, count, len(model.variables), patterns)
    assert domain is not None
    return EndState("field", field_patterns(table, key, value, domain, model, patterns))


def _not_free(value: Any, end: EndState, dimensions: int) -> np.ndarray:
    shape = end.values.shape
    if end.form == "layout":
        states = value.get("states", [])
        entries = [value["layout"]] * dimensions + (
            states if isinstance(states, list) else [states]
        )
        return np.broadcast_to([not is_free(entry) for entry in entries], shape)
    if isinstance(value, Mapping):
        value = value.get("bodies")
    if not isinstance(value, list) or (end.form == "field" and len(value) != shape[0]):
        return np.full(shape, not is_free(value))
    if end.form == "field":
        return np.stack([np.full(shape[1:], not is_free(entry)) for entry in value])
    return ~np.vectorize(is_free)(np.array(value, dtype=object)).reshape(shape)


def _without_free(value: Any, key: str = "") -> Any:
    """`value` with a stand-in for each "free"."""
    if isinstance(value, Mapping):
        return {name: _without_free(entry, name) for name, entry in value.items()}
    if isinstance(value, list):
        return [_without_free(entry, key) for entry in value]
    stand_ins = {"": 0, "states": 0, "bodies": 0, "layout": "lattice"}
    return stand_ins.get(key, value) if is_free(value) else value


def _constant(table: Table, key: str, value: Any, patterns: PatternReader) -> float:
    if not isinstance(value, str):
        return table.as_number(key, value)
    return float(replace(patterns, coordinates=()).evaluate(table, key, value, np.zeros(0)))


def _rows_or_sites(
    table: Table, key: str, value: Any, count: int | None, width: int, patterns: PatternReader
) -> EndState:
    if not isinstance(value, Mapping):
        return EndState("rows", _rows(table, key, number_array(table, key, value), count, width))
    entry = table.table(key)
    if key == "target" and "nearest" in entry:
        entry.only("nearest")
        sites = number_array(entry, "nearest", entry.values["nearest"])
        return EndState("sites", _rows(entry, "nearest", sites, None, width))
    others = ["layout", "states", *(["nearest"] if key == "target" else [])]
    entry.only("file", "array", "header", *others)
    entry.get("file", '"bodies.npy"')
    wanted = Wanted((count, width) if count else None, names=row_names(patterns.model))
    return EndState("rows", _rows(entry, "file", patterns.file(entry, wanted=wanted), count, width))


def row_names(model: Model) -> list[str]:
    """The names of a landscape's coordinates, or of the variables of one body."""
    if isinstance(model, FieldModel):
        return [*(x.name for x in model.coordinates), *map(name_of, model.fields)]
    return [
        x.name for x in (model.variables if isinstance(model, ParticleModel) else model.coordinates)
    ]


def _rows(table: Table, key: str, rows: np.ndarray, count: int | None, width: int) -> np.ndarray:
    if rows.ndim == 1 and width == 1:
        rows = rows[:, None]
    if rows.ndim != 2 or rows.shape[1] != width or len(rows) != (count or len(rows) or 1):
        raise table.error(
            key,
            f"has shape {list(rows.shape)}, not [{count or 'rows'}, {width}]. "
            "Give rows that each hold a position and then the states.",
        )
    return rows


def _bodies(
    entry: Table, domain: Domain | None, count: int, extras: int, patterns: PatternReader
) -> EndState:
    if "bodies" in entry:
        entry.only("bodies")
        width = len(patterns.coordinates) + extras
        return _rows_or_sites(entry, "bodies", entry.values["bodies"], count, width, patterns)
    entry.only("layout", "states")
    if domain is None:
        raise entry.error("layout", "needs a box. Add bounds under [domain].")
    points = _positions(entry, domain, count, patterns)
    states = entry.get("states", str([1.0] * extras), None if extras else [])
    columns = [
        patterns.at_points(entry, "states", state, domain, points)
        for state in entry.as_list("states", states, extras, "field or internal state")
    ]
    return EndState("layout", np.column_stack([points, *columns]))


def _positions(entry: Table, domain: Domain, count: int, patterns: PatternReader) -> np.ndarray:
    layout = entry.get("layout", '"random" or "lattice"')
    dimensions = len(domain.shape)
    if layout == "random":
        return domain.lower + domain.lengths * patterns.generator.random((count, dimensions))
    if layout == "lattice":
        return layouts.lattice(domain, count)
    if not (isinstance(layout, Mapping) and "file" in layout):
        side = min(max(2**14, 64 * count), 2**20) ** (1 / dimensions)
        domain = replace(domain, shape=(round(side),) * dimensions)
    density = patterns.on_grid(entry, "layout", layout, domain)
    if density.min() < 0 or density.max() == 0:
        raise entry.error("layout", "is a density. Make it non-negative, and positive somewhere.")
    return layouts.filling(domain, density, count)
