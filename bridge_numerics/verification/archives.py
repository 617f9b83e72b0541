"""Named arrays from NumPy, MATLAB, HDF5 and NetCDF files. Nothing is ever unpickled."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bridge_theory.errors import InputError

# Arrays are loaded on demand, so that a file may hold anything else beside the trajectory.
Loaders = dict[str, Callable[[], Any]]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MOST_VALUES = 2**29
_DEEPEST_STRUCT = 4
_FORMATS = "Save t and state as .npz, .mat, HDF5, NetCDF or CSV."


def open_archive(path: Path, use: Callable[[Loaders], Any]) -> Any:
    """`use` applied to the file's arrays, or None if it is not binary. Content decides the type."""
    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith((b"\x80", b"\x93NUMPY", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"is a pickle, a lone array, a spreadsheet or a gzip file. {_FORMATS}")
    readers = (
        (head.startswith(b"PK\x03\x04"), _npz),
        (_HDF5 in (head[:8], head[512:520]), partial(_hdf5, matlab=head.startswith(b"MATLAB"))),
        (head.startswith(b"CDF") and head[3:4] < b"\x09", _netcdf),
        (head[126:128] in (b"IM", b"MI") and head.startswith(b"MATLAB"), _matlab),
        (path.suffix.lower() == ".mat" and b"\0" in head[:4], _matlab),
    )
    for matches, reader in readers:
        if matches:
            try:
                return reader(path, use)
            except InputError:
                raise
            except Exception as error:  # Each library has its own errors for a damaged file.
                raise InputError(f"is damaged or cut short ({error}). Save it again.") from None
    return None


def _npz(path: Path, use: Callable[[Loaders], Any]) -> Any:
    with np.load(path, allow_pickle=False) as file:
        if "[Content_Types].xml" in file.files or "mimetype" in file.files:
            raise InputError(f"is a spreadsheet. {_FORMATS}")

        def load(name: str) -> Any:
            try:
                return file[name]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                raise InputError(
                    f"'{name}' holds pickled objects, which are never loaded. Save plain numbers."
                ) from None

        return use({name: partial(load, name) for name in file.files})


def _matlab(path: Path, use: Callable[[Loaders], Any]) -> Any:
    from scipy.io import loadmat

    def members(struct: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for name, value in struct.items():
            if not isinstance(value, Mapping):
                yield prefix + name, value
            elif prefix.count("/") < _DEEPEST_STRUCT:
                yield from members(value, f"{prefix}{name}/")

    found = members(loadmat(path, simplify_cells=True, appendmat=False), "")
    return use({name: partial(np.asarray, x) for name, x in found if not name.startswith("__")})


def _hdf5(path: Path, use: Callable[[Loaders], Any], matlab: bool) -> Any:
    import h5py

    def load(dataset: Any) -> Any:
        if dataset.external or dataset.is_virtual or (dataset.size or 0) > _MOST_VALUES:
            raise InputError(
                f"'{dataset.name}' lies in other files, or has over {_MOST_VALUES:,} values. "
                "Save it in this file, at fewer times."
            )
        if dataset.attrs.get("MATLAB_empty"):
            return []
        values = _unpacked(np.asarray(dataset[()]), dataset.attrs.get)
        return values.T if matlab else values  # MATLAB stores its axes in reverse.

    loaders: Loaders = {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and not name.startswith("#"):
            loaders[name] = partial(load, node)

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        return use(loaders)


def _netcdf(path: Path, use: Callable[[Loaders], Any]) -> Any:
    from scipy.io import netcdf_file

    def load(variable: Any) -> Any:
        return _unpacked(np.array(variable.data), lambda name: getattr(variable, name, None))

    with netcdf_file(path, "r", mmap=False) as file:
        return use({name: partial(load, each) for name, each in file.variables.items()})


def _unpacked(values: np.ndarray, attribute: Callable[[str], Any]) -> np.ndarray:
    """NetCDF's conventions: fill values become NaN, and packed integers are scaled."""
    if values.dtype.kind not in "iuf":
        return values
    for name in ("_FillValue", "missing_value"):
        if attribute(name) is not None:
            values = np.where(np.isin(values, attribute(name)), np.nan, values)
    scale, offset = attribute("scale_factor"), attribute("add_offset")
    values = values if scale is None else values * np.float64(np.ravel(scale)[0])
    return values if offset is None else values + np.float64(np.ravel(offset)[0])


def stored_seed(path: object) -> int:
    """The seed with which a run file's problem was drawn, or 0 for any other file."""

    def seed(loaders: Loaders) -> int:
        return int(loaders["seed"]()) if {"seed", "format_version"} <= loaders.keys() else 0

    try:
        return (isinstance(path, str | PathLike) and open_archive(Path(path), seed)) or 0
    except (InputError, OSError):  # Reading the trajectory itself will say what is wrong.
        return 0
