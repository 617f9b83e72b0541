"""An array as a file holds it, the orders in which its axes can be read, and its rounding."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.io.vocabulary import REAL_AND_IMAGINARY
from bridge_numerics.problem import Problem
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, LandscapeModel
from bridge_theory.models.field_types import FieldType

# Groups and structs are followed so deep, which ends any loop.
DEEPEST = 6
_MOST_AXES = 6
# So many values are enough to show at little cost that a large array is not rounded.
_SAMPLE = 1000
# An imaginary part under this fraction of the values is round-off, as a Fourier transform leaves.
_ROUND_OFF = 1e-12


class Declared(NamedTuple):
    """A field as the problem declares it, with the names of the real `parts` that a run holds."""

    name: str
    type: FieldType
    parts: tuple[str, ...]


class Origin(NamedTuple):
    """What interpolation from scattered points did to an array, in that array's shape.

    `error` bounds the error of each value. `least` and `greatest` are over the original points.
    """

    error: np.ndarray
    least: np.ndarray
    greatest: np.ndarray


class Stored(NamedTuple):
    """`dims` names the axes, if the file does. `fault` is raised only if the array is needed.

    `origin` is None if the values are the user's own.
    """

    values: np.ndarray
    dims: tuple[str, ...] = ()
    fault: str = ""
    origin: Origin | None = None

    def rearranged(
        self, move: Callable[[np.ndarray], np.ndarray], dims: tuple[str, ...]
    ) -> "Stored":
        """The array after `move`, which selects or reorders its entries."""
        origin = Origin(*map(move, self.origin)) if self.origin else None
        return Stored(move(self.values), dims, self.fault, origin)

    def traced(self) -> Origin:
        """`origin`, also for values that are the user's own."""
        exact = np.broadcast_to(0.0, self.values.shape)
        return self.origin or Origin(exact, self.values, self.values)

    def numbers(self, name: str, padded: bool = False, real: bool = True) -> "Stored":
        """The array as finite floats, which may be complex unless they are to be `real`.

        If `padded`, a first or last row of NaN is dropped.
        """
        array = self.values
        if self.fault:
            raise InputError(self.fault)
        if array.dtype.kind == "c" and real:
            if not is_real(array):
                raise InputError(
                    f"{name} holds complex values, with imaginary parts of up to "
                    f"{np.nanmax(np.abs(array.imag)):.3g}. Save it as real numbers, or declare a "
                    "complex field in model.fields."
                )
            array = array.real
        if array.dtype.kind not in "iufc":
            held = "text" if array.dtype.kind in "SU" else f"{array.dtype} values"
            raise InputError(f"{name} holds {held}. Save it as real numbers.")
        found = self._replace(
            values=array.astype(complex if array.dtype.kind == "c" else float, copy=False)
        )
        if padded and array.ndim:
            rows = slice(int(np.isnan(array[:1]).all()), len(array) - np.isnan(array[-1:]).all())
            found, array = found.rearranged(lambda x: x[rows], self.dims), array[rows]
        if not np.isfinite(array).all():
            index = tuple(map(int, np.argwhere(~np.isfinite(array))[0]))
            raise InputError(
                f"{name} is {array[index]} at index {list(index)}. "
                "The solver broke down, or a value is missing."
            )
        return found


Contents = dict[str, Stored]
# The name of an array that has none: a .npy file, or a table without a header.
UNNAMED = "the array"


def is_real(values: np.ndarray) -> bool:
    """Whether `values` have no imaginary part but round-off."""
    size = np.abs(values[np.isfinite(values)]).max(initial=0)
    return not (np.abs(values.imag) > _ROUND_OFF * size).any()


def real_size(values: np.ndarray) -> int:
    """How many real numbers `values` hold."""
    return values.size * (2 if values.dtype.kind == "c" else 1)


def stored(name: str, value: Any) -> Stored:
    """Any value as an array."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        return unreadable(f"{name} has rows of unequal length. Make them equal.")
    if array.dtype.kind in "mM" and array.size:  # Dates and durations count in seconds.
        passed = array - array.min() if array.dtype.kind == "M" else array
        array = passed / np.timedelta64(1, "s")
    parts = array.dtype.names or ()
    if tuple(part.lower() for part in parts) in REAL_AND_IMAGINARY:  # As MATLAB's HDF5 has them.
        array = array[parts[0]] + 1j * array[parts[1]]
    if array.dtype.kind == "O" and any(isinstance(x, complex | np.complex64) for x in array.flat):
        array = array.astype(complex)
    if array.dtype.kind in "OS":  # As pandas and NetCDF hold text, and JSON its nulls.
        try:
            array = array.astype(float if array.dtype.kind == "O" else str)
        except (ValueError, TypeError):
            array = array.astype(str) if all(isinstance(x, str) for x in array.flat) else array
    return Stored(array, tuple(map(str, getattr(value, "dims", ()))))


def columns_of(name: str, array: Stored) -> Contents:
    """An array of records is a table."""
    fields, group = array.values.dtype.names, name.rpartition("/")[0]
    if not fields:
        return {name: array}
    return {f"{group}/{field}".lstrip("/"): stored(field, array.values[field]) for field in fields}


def unreadable(fault: str) -> Stored:
    """An entry that stops the reading only if it is needed."""
    return Stored(np.zeros(2), fault=fault)


def readings(array: Stored, shape: Sequence[int], labels: Sequence[str]) -> Iterator[np.ndarray]:
    """`array` in each order of its axes that gives `shape`, the stored order first.

    One stored axis may hold several, flattened. One whose name is among `labels` goes to its place.
    """
    values, axes = array.values, [axis for axis, size in enumerate(shape) if size != 1]
    if values.size != math.prod(shape) or len(axes) > _MOST_AXES:
        return
    dims = array.dims or ("",) * values.ndim
    own = list(zip(np.cumprod([1, *values.shape]), values.shape, dims, strict=False))
    for order in permutations(axes):
        sizes = [shape[axis] for axis in order]
        starting = dict(zip(np.cumprod([1, *sizes]), order, strict=False))
        if all(
            start in starting and (not dim or dim not in labels or labels[starting[start]] == dim)
            for start, size, dim in own
            if size != 1
        ):
            yield values.reshape(sizes).transpose(np.argsort(order)).reshape(shape)


def rounding(values: np.ndarray, fewest: int) -> float:
    """Half a unit in the last place, if `values` look rounded to `fewest` to eight decimals."""
    sample = _sample(values)
    for decimals in range(9):
        if not _are_whole(sample * 10.0**decimals):
            continue
        scaled = values * 10.0**decimals
        if _are_whole(scaled, min(1.0, np.abs(scaled).max())):
            return 0.5 * 10.0**-decimals if decimals >= fewest and not _is_line(values) else 0.0
    return 0.0


def rounding_of_each(values: np.ndarray, fewest: int) -> np.ndarray:
    """The same for each value, which may instead be rounded to two to seven significant digits."""
    fixed, sample = np.full(values.shape, rounding(values, fewest)), _sample(values)
    if not _are_whole(1e8 * sample / _decade(sample)) or not np.ptp(values, axis=0).any():
        return fixed
    if _is_line(values):
        return fixed
    decade = _decade(values)
    return np.maximum(fixed, rounding(values / decade, 1) * decade)


def _sample(values: np.ndarray) -> np.ndarray:
    return values.flat[np.linspace(0, values.size - 1, min(values.size, _SAMPLE)).astype(int)]


def _are_whole(values: np.ndarray, size: float = 1.0) -> bool:
    return bool(np.abs(values - values.round()).max() < 1e-5 * size)


def _is_line(values: np.ndarray) -> bool:
    """A straight line has short decimals of its own."""
    return len(values) > 2 and np.abs(np.diff(values, 2, axis=0)).max() <= 1e-13 * np.ptp(values)


def _decade(values: np.ndarray) -> np.ndarray:
    return 10.0 ** np.floor(np.log10(np.abs(values), where=values != 0, out=0 * values - 99))


def unknown_names(problem: Problem) -> list[str]:
    """The names of the coordinates, of one body's variables, or of the fields."""
    model = problem.model
    if isinstance(model, FieldModel):
        return [each.func.__name__ for each in model.fields]
    variables = model.coordinates if isinstance(model, LandscapeModel) else model.variables
    return [each.name for each in variables]


def declared_fields(problem: Problem, auxiliary: bool = False) -> list[Declared]:
    """The fields of the state, or else the `auxiliary` ones. Only a field model has any."""
    model = problem.model
    if not isinstance(model, FieldModel):
        return []
    return [
        Declared(each.name, each.type, tuple(part.func.__name__ for part in each.components))
        for each in model.declared(model.auxiliary_fields if auxiliary else model.fields)
    ]


def axis_names(problem: Problem) -> list[str]:
    """The names of the grid's axes. Only a field has any."""
    model = problem.model
    return [x.name for x in model.coordinates] if isinstance(model, FieldModel) else []


def state_shape(problem: Problem) -> tuple[int, ...]:
    """The shape of one row of `state`."""
    if not isinstance(problem.model, FieldModel):
        return problem.initial.shape
    assert problem.domain is not None
    count = len(problem.model.fields)
    return (*([count] if count > 1 else []), *problem.domain.shape)
