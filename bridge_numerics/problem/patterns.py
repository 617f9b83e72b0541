"""One scalar pattern, from an expression, an array, an image, a text or a random law."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.lambdify import lambdify
from bridge_numerics.problem import rasters
from bridge_numerics.problem.domain import Domain
from bridge_theory.errors import InputError
from bridge_theory.models.symbols import TIME, real
from bridge_theory.reading.expressions import Scope
from bridge_theory.reading.table import Table

MAX_LETTERS = 200
_SOURCES = {"file": ("array",), "text": ("fill",), "random": ()}


@dataclass(frozen=True)
class PatternReader:
    """Evaluates the patterns found in one end state, which is reached at `time`."""

    coordinates: tuple[sp.Symbol, ...]
    parameters: Mapping[str, float]
    time: float
    folder: Path
    generator: np.random.Generator

    def on_grid(self, table: Table, key: str, value: Any, domain: Domain) -> np.ndarray:
        """The pattern `value`, found under `key`, at the cell centres of `domain`."""
        if isinstance(value, list):
            return self._matching(table, key, number_array(table, key, value), domain.shape)
        if not isinstance(value, Mapping):
            return self.evaluate(table, key, value, domain.mesh())
        entry = _entry(table, key, value)
        if "random" in entry:
            values = self._random(entry, domain.shape)
        elif _is_array_file(entry):
            values = self._matching(entry, "file", self.file(entry), domain.shape)
        else:
            values = rasters.resample(self._raster(entry, domain), domain.shape)
        return _rescaled(entry, values)

    def at_points(
        self, table: Table, key: str, value: Any, domain: Domain, points: np.ndarray
    ) -> np.ndarray:
        """The pattern at `points`, which has one row for each."""
        if not isinstance(value, Mapping):
            return self.evaluate(table, key, value, points.T)
        entry = _entry(table, key, value)
        if "random" in entry:
            return _rescaled(entry, self._random(entry, (len(points),)))
        raster = self._raster(entry, domain)
        cells = ((points - domain.lower) / domain.lengths * raster.shape).astype(int)
        return _rescaled(entry, raster[tuple(np.clip(cells, 0, np.array(raster.shape) - 1).T)])

    def evaluate(self, table: Table, key: str, value: Any, places: np.ndarray) -> np.ndarray:
        """An expression at `places`, whose first axis runs over the coordinates."""
        symbols = tuple(map(real, self.parameters))
        scope = Scope({symbol.name: symbol for symbol in (TIME, *symbols, *self.coordinates)})
        expr = table.as_expression(key, value, scope)
        formula = lambdify([expr], TIME, self.coordinates, symbols, backend="numpy")
        with np.errstate(all="ignore"):
            (values,) = formula(self.time, places, list(self.parameters.values()))
        if not np.isfinite(values).all():
            index = tuple(np.argwhere(~np.isfinite(values))[0])
            place = ", ".join(
                f"{x} = {axis[index]:g}" for x, axis in zip(self.coordinates, places, strict=True)
            )
            raise table.error(
                key,
                f"{value!r} is {values[index]} at {place or 'these parameters'}. "
                "Make it finite there.",
            )
        return values

    def file(self, entry: Table) -> np.ndarray:
        """The array or image that `entry` names, relative to the problem file."""
        name = entry.values["file"]
        if not isinstance(name, str) or "\0" in name:
            raise entry.error("file", 'must be a path in quotes, as in "target.png".')
        path = self.folder / name
        try:
            if _is_array_file(entry):
                return rasters.read_array(path, entry.values.get("array"))
            return rasters.read_image(path)
        except InputError as error:
            raise entry.error("file", f"{name} {error}") from None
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
    """Nested lists of numbers as an array."""
    try:
        values = np.array(value)
    except ValueError:
        raise table.error(key, "has rows of unequal length. Make them equal.") from None
    if values.dtype.kind not in "iuf":
        raise table.error(key, "must hold numbers only. Remove the quotes or tables.")
    try:
        return rasters.require_finite(values.astype(float))
    except InputError as error:
        raise table.error(key, str(error)) from None


def _entry(table: Table, key: str, value: Mapping[str, Any]) -> Table:
    entry = Table(value, table.source, (*table.path, key), table.text)
    sources = [source for source in _SOURCES if source in entry]
    if len(sources) != 1:
        entry.only(*_SOURCES, "array", "fill", "range", "mean")
        raise table.error(key, "needs exactly one of file, text and random. Give one.")
    entry.only(*sources, *_SOURCES[sources[0]], "range", "mean")
    return entry


def _is_array_file(entry: Table) -> bool:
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


def _rescaled(entry: Table, values: np.ndarray) -> np.ndarray:
    """Map 0 and 1 to the ends of `range`, then shift to the stated `mean`."""
    ends = entry.as_list("range", entry.values.get("range", [0, 1]), 2, "end")
    low, high = (entry.as_number("range", end) for end in ends)
    values = low + (high - low) * values
    return values - values.mean() + entry.number("mean") if "mean" in entry else values
