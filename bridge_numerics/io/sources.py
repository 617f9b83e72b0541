"""The arrays of any source: a file, a folder of frames, or a solver's result in memory."""

import glob
import zipfile
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from bridge_numerics.io import meshes, py_pde
from bridge_numerics.io.archives import nested, read_file
from bridge_numerics.io.shapes import Contents, unreadable
from bridge_numerics.io.vocabulary import SEED
from bridge_theory.errors import InputError

_ARRAYS = ("t", "state", "control", "costate")
_OF_A_RUN = (*_ARRAYS, "particles", "flux_control", "reaction_control", "direct_control")


def contents_of(source: Any) -> Contents:
    """Every array by name. Those of several files are named as in "frame-3.npz/phi"."""
    if not isinstance(source, str | PathLike):
        return _in_memory(source)
    path = Path(source)
    if path.is_dir():
        return frames([x for x in path.iterdir() if x.is_file() and not x.name.startswith(".")])
    if not path.exists() and (matches := glob.glob(str(source))):
        return frames(matches)
    try:
        found = read_file(path)
    except OSError as error:
        raise InputError(f"cannot read: {error.strerror}. Check the path.") from None
    if {"format_version", "header", "seed"} <= found.keys() and not found["header"].values.ndim:
        # It is one of our own run files.
        return {k: found[k] for k in _OF_A_RUN if k in found} | {SEED: found["seed"]}
    return found


def frames(paths: Sequence[Any]) -> Contents:
    """The arrays of several files together. Any that lists a series says which are its frames."""
    found: Contents = {}
    paths = sorted(map(Path, paths))
    listed = meshes.listed_files(paths)
    if series := [x for x in paths if meshes.is_series(x)]:
        others = [x.name for x in paths if x not in series and x.resolve() not in listed]
        unlisted = {x: unreadable(f"{x} is not named by {series[0].name}.") for x in others}
        return meshes.read_meshes(series) | unlisted
    for path in (x for x in paths if x.resolve() not in listed):
        try:
            found |= {f"{path.name}/{key}": x for key, x in contents_of(path).items()}
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None
    return found


def is_run_file(path: str) -> bool:
    """Whether `Run.save` wrote this file."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return {"format_version.npy", "header.npy"} <= set(archive.namelist())


def stored_seed(source: object) -> int:
    """The seed with which a saved or exported run's problem was drawn, or 0 for any other file."""
    try:
        found = contents_of(source) if _may_hold_a_seed(source) else {}
        seed = found.get(f"{SEED}_", found.get(SEED))
        return 0 if seed is None else int(seed.values.item())
    except (InputError, ValueError, OSError, zipfile.BadZipFile):  # Reading it will say why.
        return 0


def _may_hold_a_seed(source: Any) -> bool:
    """A large archive or a series of meshes is not read a second time for nothing."""
    if not isinstance(source, str | PathLike) or not Path(source).is_file():
        return False
    if not zipfile.is_zipfile(source):
        return not meshes.kind_of_file(Path(source))
    with zipfile.ZipFile(source) as archive:
        return any("seed" in name or not name.endswith(".npy") for name in archive.namelist())


def _in_memory(source: Any) -> Contents:
    if hasattr(source, "to_dataset"):  # xarray's DataArray, and then its Dataset.
        source = source.to_dataset(name=source.name or "state")
    if hasattr(source, "data_vars"):
        return nested(source.variables)
    if hasattr(source, "reset_index"):  # pandas.
        return nested(dict(source.reset_index().items()))
    if hasattr(source, "times") and hasattr(source, "grid"):  # py-pde's storage.
        return py_pde.from_storage(source)
    if isinstance(source, Mapping) and {"x", "y", "yp"} <= source.keys():  # SciPy's solve_bvp.
        return nested({"t": source["x"], "y": source["y"]})
    if isinstance(source, Mapping):
        return nested(source)
    if isinstance(source, Sequence) and 2 <= len(source) <= 4:
        return nested(dict(zip(_ARRAYS, source, strict=False)))
    if hasattr(source, "t") and hasattr(source, "details"):  # A `Run`.
        return nested({k: source.details.get(k, getattr(source, k, None)) for k in _OF_A_RUN})
    if hasattr(source, "t"):
        members = {k: getattr(source, k, None) for k in dir(source) if not k.startswith("_")}
        return nested(
            {k: x for k, x in members.items() if isinstance(x, list) or hasattr(x, "shape")}
        )
    raise InputError("is no trajectory. Give a file, a pair (t, state), or a mapping with both.")
