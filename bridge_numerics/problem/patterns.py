"""One scalar pattern, from an expression, an array, an image, a text or a random law."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.lambdify import lambdify
from bridge_numerics.problem import rasters
from bridge_numerics.problem.domain import Domain
from bridge_numerics.problem.tabulated import Samples, Wanted, read_samples
from bridge_theory.calculus.derivatives import substitute
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, Model
from bridge_theory.models.field_types import FieldType
from bridge_theory.models.symbols import TIME, name_of, real
from bridge_theory.reading.document import Document
from bridge_theory.reading.fields import formula_components
from bridge_theory.reading.table import Table

MAX_LETTERS = 200
_ANY = Wanted()
# The keys that go with a file, and the files that take each.
_FILE_KEYS = {
    "array": (".npz", *rasters.TABLE_SUFFIXES),
    "page": rasters.IMAGE_SUFFIXES,
    "header": rasters.TABLE_SUFFIXES,
}
_SOURCES = {"file": tuple(_FILE_KEYS), "text": ("fill",), "random": ()}


@dataclass(frozen=True)
class PatternReader:
    """Evaluates the patterns found in one end state, which is reached at `time`.

    `data` gives each datum's values at a time and at places. The `model` gives formulas their
    types.
    """

    coordinates: tuple[sp.Symbol, ...]
    parameters: Mapping[str, float]
    time: Any
    document: Document
    generator: np.random.Generator
    data: Mapping[str, Callable[[Any, np.ndarray], np.ndarray]]
    model: Model

    def on_grid(self, table: Table, key: str, value: Any, domain: Domain) -> np.ndarray:
        """The pattern `value`, found under `key`, at the cell centres of `domain`."""
        if isinstance(value, list):
            return self._matching(table, key, number_array(table, key, value), domain.shape)
        if not isinstance(value, Mapping):
            return self.evaluate(table, key, value, domain.mesh())
        entry = _entry(table, key, value)
        if "random" in entry:
            values = self._random(entry, domain.shape)
        elif is_array_file(entry):
            values = self.file(entry, wanted=Wanted(domain.shape))
            values = self._matching(entry, "file", values, domain.shape)
        else:
            values = rasters.resample(self._raster(entry, domain), domain.shape)
        return rescaled(entry, values, domain)

    def at_points(
        self, table: Table, key: str, value: Any, domain: Domain, points: np.ndarray
    ) -> np.ndarray:
        """The pattern at `points`, which has one row for each."""
        if not isinstance(value, Mapping):
            return self.evaluate(table, key, value, points.T)
        entry = _entry(table, key, value)
        if "random" in entry:
            return rescaled(entry, self._random(entry, (len(points),)))
        raster = self._raster(entry, domain)
        return rescaled(entry, raster[replace(domain, shape=raster.shape).cells_at(points.T)])

    def evaluate(self, table: Table, key: str, value: Any, places: np.ndarray) -> np.ndarray:
        """An expression at `places`, whose first axis runs over the coordinates."""
        return self.components(table, key, value, places, FieldType.SCALAR)[0]

    def components(
        self, table: Table, key: str, value: Any, places: np.ndarray, kind: FieldType
    ) -> list[np.ndarray]:
        """Each real component of an expression of this type, at `places`."""
        data = {name_of(datum): datum for datum in self.model.data if name_of(datum) in self.data}
        symbols = (TIME, *map(real, self.parameters), *self.coordinates)
        scope = table.scope({symbol.name: symbol for symbol in symbols} | data)
        if isinstance(self.model, FieldModel) and self.coordinates:
            exprs = formula_components(table, key, value, scope, kind, self.model)
        else:
            exprs = (table.as_expression(key, value, scope),)
        numbers = {datum: real(name) for name, datum in data.items()}
        return [self._values(table, key, value, substitute(x, numbers), places) for x in exprs]

    def _values(
        self, table: Table, key: str, value: Any, expr: sp.Expr, places: np.ndarray
    ) -> np.ndarray:
        symbols = tuple(map(real, [*self.parameters, *self.data]))
        data = [
            at(self.time, places) if expr.has(real(name)) else 0.0 for name, at in self.data.items()
        ]
        formula = lambdify([expr], TIME, self.coordinates, symbols, backend="numpy")
        with np.errstate(all="ignore"):
            (values,) = formula(self.time, places, [*self.parameters.values(), *data])
        if not np.isfinite(values).all():
            index = tuple(np.argwhere(~np.isfinite(values))[0])
            varying = [(TIME, self.time)] * (np.ndim(self.time) > 0)
            place = ", ".join(
                f"{x} = {np.broadcast_to(axis, values.shape)[index]:g}"
                for x, axis in [*varying, *zip(self.coordinates, places, strict=True)]
            )
            raise table.error(
                key,
                f"{value!r} is {values[index]} at {place or 'these parameters'}. "
                "Make it finite there.",
            )
        return values

    def file(self, entry: Table, or_complex: bool = False, wanted: Wanted = _ANY) -> np.ndarray:
        """The array or image that `entry` names, relative to the problem file."""
        return self.samples(entry, or_complex, wanted).values

    def samples(self, entry: Table, or_complex: bool, wanted: Wanted) -> Samples:
        """As `file`, with any column of times that a table has."""
        name = entry.values["file"]
        if not isinstance(name, str) or "\0" in name:
            raise entry.error("file", 'must be a path in quotes, as in "target.png".')
        path, array = self.document.folder / name, entry.values.get("array")
        for key, suffixes in _FILE_KEYS.items():
            if key in entry and not name.lower().endswith(suffixes):
                raise entry.error(key, f"{name} has no {key}s to choose from. Remove the key.")
        page = entry.as_count("page", entry.values["page"], 1, 10**6) if "page" in entry else None
        header = entry.flag("header", False) if "header" in entry else None
        try:
            if name in self.document.arrays:
                found = Samples(self.document.arrays[name])
            elif name.lower().endswith(rasters.TABLE_SUFFIXES):
                found = read_samples(path, wanted, array, header)
            elif is_array_file(entry):
                found = Samples(rasters.read_array(path, array))
            else:
                found = Samples(rasters.read_image(path, page))
            return found._replace(values=rasters.real_values(found.values, or_complex))
        except InputError as error:
            shown = "the array" if name in self.document.arrays else name
            raise entry.error("file", f"{shown} {error}") from None
        except OSError as error:
            raise entry.error(
                "file",
                f"cannot read {name}: {error.strerror or error}. "
                "Check the path, which starts from the problem file's folder.",
            ) from None

    def _raster(self, entry: Table, domain: Domain) -> np.ndarray:
        source = "file" if "file" in entry else "text"
        raster = self.file(entry) if source == "file" else _lettering(entry, domain)
        if raster.ndim != len(domain.shape):
            raise entry.error(
                source,
                f"has {raster.ndim} axes, but the domain has {len(domain.shape)}. "
                "Give an expression, or an array with one axis for each coordinate.",
            )
        return raster

    def _random(self, entry: Table, shape: tuple[int, ...]) -> np.ndarray:
        law = entry.choice("random", ("uniform", "binary", "normal"))
        if law == "normal":
            return self.generator.standard_normal(shape)
        values = self.generator.random(shape)
        return values.round() if law == "binary" else values

    @staticmethod
    def _matching(table: Table, key: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if values.squeeze().shape != shape:
            remedy = "Transpose it" if values.shape == shape[::-1] else "Change one of them"
            raise table.error(
                key,
                f"has shape {list(values.shape)}, but domain.shape is {list(shape)}. "
                f"{remedy}; axes follow domain.coordinates.",
            )
        return values.reshape(shape)


def number_array(table: Table, key: str, value: Any) -> np.ndarray:
    """Nested lists of numbers as an array. A constant such as "pi" is a number."""

    def numbers(entry: Any) -> Any:
        if isinstance(entry, list):
            return list(map(numbers, entry))
        return table.as_number(key, entry) if isinstance(entry, str) else entry

    value = numbers(value)
    try:
        values = np.array(value)
    except ValueError:
        raise table.error(key, "has rows of unequal length. Make them equal.") from None
    if values.dtype.kind not in "iuf":
        raise table.error(key, "must hold numbers only. Remove anything else.")
    try:
        return rasters.require_finite(values.astype(float))
    except InputError as error:
        raise table.error(key, str(error)) from None


def _entry(table: Table, key: str, value: Mapping[str, Any]) -> Table:
    entry = replace(table, values=value, path=(*table.path, key))
    sources = [source for source in _SOURCES if source in entry]
    if len(sources) != 1:
        entry.only(*_SOURCES, *_FILE_KEYS, "fill", "range", "mean")
        raise table.error(key, "needs exactly one of file, text and random. Give one.")
    entry.only(*sources, *_SOURCES[sources[0]], "range", "mean")
    return entry


def is_array_file(entry: Table) -> bool:
    """Whether `entry` names a file that is no image."""
    return "file" in entry and not str(entry.values["file"]).lower().endswith(
        rasters.IMAGE_SUFFIXES
    )


def _lettering(entry: Table, domain: Domain) -> np.ndarray:
    text, fill = entry.values["text"], entry.values.get("fill", 0.7)
    if not isinstance(text, str) or len(text) > MAX_LETTERS:
        raise entry.error("text", f'must be up to {MAX_LETTERS} letters in quotes, as in "H".')
    listed = entry.as_list("fill", fill, 2, "side") if isinstance(fill, list) else [fill]
    shares = tuple(entry.as_number("fill", share) for share in listed)
    if not all(0 < share <= 1 for share in shares):
        raise entry.error("fill", "is a share of the box. Keep it above 0 and at most 1.")
    try:
        return rasters.render_text(text, shares, domain.lengths[0] / domain.lengths[-1])
    except InputError as error:
        raise entry.error("text", str(error)) from None


def rescaled(entry: Table, values: np.ndarray, grid: Domain | None = None) -> np.ndarray:
    """Map 0 and 1 to the ends of `range`, then shift to the stated `mean` over any `grid`."""
    ends = entry.as_list("range", entry.values.get("range", [0, 1]), 2, "end")
    low, high = (entry.as_number("range", end) for end in ends)
    values = low + (high - low) * values
    if "mean" not in entry:
        return values
    return values - np.mean(values if grid is None else grid.mean(values)) + entry.number("mean")
