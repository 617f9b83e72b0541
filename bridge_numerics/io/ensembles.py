"""Many sample paths of one noisy problem, with the paths first: (paths, K + 1, ...).

The first path is read as any trajectory is, with its values made distinct. Where each of them ends
up then shows how to rearrange all the other paths.
"""

import math
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.io.meshes import kind_of_file
from bridge_numerics.io.names import Optional, Reading
from bridge_numerics.io.path_axes import Split, split_paths
from bridge_numerics.io.shapes import Contents, Stored
from bridge_numerics.io.sources import contents_of
from bridge_numerics.io.trajectory import Trajectory, read_trajectory
from bridge_numerics.problem import Problem
from bridge_theory.errors import InputError

# The first path's values are moved by up to this fraction of their size, to tell them apart.
_MARK = 1e-7
# Arrays with more values than this are not read to see whether a file is an ensemble.
_LARGE = 10**5


class _Columns(NamedTuple):
    """Every value of each path, (paths, values), and the `marks` that the first was read with."""

    marks: np.ndarray
    values: np.ndarray

    def gathered(self, read: np.ndarray) -> np.ndarray | None:
        """What `read` would be for each path, if it is a rearrangement of the marks."""
        order = np.argsort(self.marks)
        places = order[np.searchsorted(self.marks, read, sorter=order).clip(max=len(order) - 1)]
        return self.values.take(places, axis=1) if (self.marks[places] == read).all() else None


@dataclass(frozen=True, eq=False)
class Ensemble:
    """`state` is (paths, times, *shape), and a field lies at the cell centres.

    `weights` are those of an importance sampler, if any. `first` is the first path, which has the
    times, the names of any controls and costates, and what was assumed in reading them.
    """

    first: Trajectory
    state: np.ndarray
    weights: np.ndarray | None
    _columns: _Columns

    @property
    def problem(self) -> Problem:
        """The problem, on the ensemble's own grid if that has other cells."""
        return self.first.problem

    @property
    def name(self) -> str:
        """The file's name, or "ensemble"."""
        return self.first.name

    @property
    def t(self) -> np.ndarray:
        """The times, which all paths share."""
        return self.first.t

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, and what was not used."""
        unused = self.first.unused
        return (
            (*self.first.notes, f"Not used: {', '.join(unused)}.") if unused else self.first.notes
        )

    def values(self, given: Optional, shapes: Sequence[tuple[int, ...]]) -> np.ndarray | None:
        """A control or a costate as (paths, times, *shape), for the first shape that fits.

        One that is given on the steps is held from the start of each. One that has no axis for the
        paths is the same on all of them.
        """
        shared = not np.isin(given.array.values, self._columns.marks).any()
        for shape in shapes:
            for read in self.first.readings(given, shape)[:1]:
                if self.first.points or np.isnan(read).any():
                    return None
                if len(read) < len(self.t):
                    read = np.concatenate([read, read[-1:]])
                if shared:
                    return np.broadcast_to(read, (len(self.state), *read.shape))
                found = self._columns.gathered(read)
                return found if found is None else _finite(self.name, given.name, found)
        return None


def read_ensemble(problem: Problem, sources: Sequence[Any], reading: Reading) -> Ensemble | None:
    """The ensemble that `sources` hold, or None if they hold trajectories."""
    source = sources[0]
    name = str(source) if isinstance(source, str | PathLike) else "ensemble"
    try:
        outline = _outline(source)
        if outline is not None and split_paths(problem, outline, reading) is None:
            return None
    except (InputError, OSError, ValueError, zipfile.BadZipFile):
        pass  # Reading the whole file will show what is wrong.
    try:
        contents = contents_of(source)
    except InputError:
        return None
    try:
        split = split_paths(problem, contents, reading)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    try:
        ensemble = None if split is None else _ensemble(problem, name, split)
    except InputError:
        if _is_trajectory(problem, source, reading):  # Its "samples" are times, or bodies.
            return None
        raise
    if ensemble is None:
        return None
    if len(sources) > 1:
        raise InputError(
            f"{name}: is an ensemble. Verify it alone, with all its paths in one file."
        )
    if not (problem.noise > 0 or problem.reaction_noise > 0):
        raise InputError(
            f"{name}: is an ensemble of {len(ensemble.state):,} paths, but the problem has no "
            "noise. Set control.noise, or give a single trajectory."
        )
    return ensemble


def _is_trajectory(problem: Problem, source: Any, reading: Reading) -> bool:
    try:
        read_trajectory(problem, source, reading)
    except InputError:
        return False
    return True


class _Labelled(np.ndarray):
    """An array that names its axes."""

    dims: tuple[str, ...] = ()


def _ensemble(problem: Problem, name: str, split: Split) -> Ensemble | None:
    generator, marked, marks = np.random.default_rng(0), {}, []
    for key, array in split.each.items():
        first = _reals(array.values[:1])[0].copy()
        size = np.abs(first[np.isfinite(first)]).max(initial=0) or 1.0
        first += _MARK * size * generator.uniform(-1, 1, first.shape)
        marks.append(first)
        given = first.view(complex) if array.values.dtype.kind == "c" else first
        marked[key] = Stored(given.reshape(array.values.shape[1:]), array.dims[1:])
    arrays = {}
    for key, array in (split.shared | marked).items():
        arrays[key] = array.values.view(_Labelled)
        arrays[key].dims = array.dims
    first = read_trajectory(problem, arrays, split.reading, name)
    cells = [len(x) for x in first.points]
    if cells and problem.domain and tuple(cells) != problem.domain.shape:
        # White noise depends on the cells, so it is judged on the user's own.
        first = read_trajectory(
            problem.replace({"domain.shape": cells}), arrays, split.reading, name
        )
    values = np.hstack([_reals(x.values) for x in split.each.values()])
    columns = _Columns(np.concatenate(marks), values)
    state = columns.gathered(first.state)
    if state is None:  # The state is a single path, beside some other stack of arrays.
        return None
    return Ensemble(first, first.on_centres(_finite(name, "state", state)), split.weights, columns)


def _reals(values: np.ndarray) -> np.ndarray:
    """A row of real numbers for each path. A complex value is two of them."""
    kind = complex if values.dtype.kind == "c" else float
    return np.ascontiguousarray(values.reshape(len(values), -1), kind).view(float)


def _finite(name: str, key: str, values: np.ndarray) -> np.ndarray:
    try:
        return Stored(values).numbers(key).values
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _outline(source: Any) -> Contents | None:
    """What a source holds, with zeros for its large arrays, if that is quicker than reading it."""
    if not isinstance(source, str | PathLike):
        return None
    # A folder, a pattern or a mesh holds the frames of one trajectory.
    if not Path(source).is_file() or kind_of_file(Path(source)):
        return {}
    if Path(source).suffix != ".npz":
        return None
    found = {}
    with zipfile.ZipFile(source) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                if np.lib.format.read_magic(file) != (1, 0):
                    return None
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                if dtype.names or (len(shape) == 1 and math.prod(shape) > _LARGE):
                    return None
                file.seek(0)
                small = math.prod(shape) <= _LARGE
                zeros = np.broadcast_to(0j if dtype.kind == "c" else 0.0, shape)
                values = np.lib.format.read_array(file) if small else zeros
            found[member.removesuffix(".npy")] = Stored(values)
    return found
