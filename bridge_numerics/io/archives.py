"""The arrays in NumPy, MATLAB, HDF5, NetCDF and Excel files. Nothing is ever unpickled."""

import bz2
import gzip
import json
import lzma
import zipfile
from collections.abc import Callable, Iterator, Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from bridge_numerics.io.shapes import UNNAMED, Contents, Stored, stored, unreadable
from bridge_numerics.io.tables import read_text
from bridge_theory.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MOST_VALUES, _MOST_BYTES, _DEEPEST = 2**29, 2**31, 6
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_NOT_READ = {
    b"\x80": "a pickle, which is never loaded",
    b"\xd0\xcf\x11\xe0": "an Excel 97 workbook",
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"# vtk": "a VTK file",
    b"\x89PNG": "an image",
    b"%PDF": "a PDF",
}
_FORMATS = "Save t and state as .npz, .mat, HDF5, NetCDF, CSV, JSON or .xlsx."
_SCALARS = ("t", "time", "hbridge_seed")


def read_file(path: Path) -> Contents:
    """Every array in a file, by name. The content decides the type, not the file's name."""
    with path.open("rb") as file:
        try:
            return _read(file, path, packed=False)
        except InputError:
            raise
        except Exception as error:  # Each library has its own errors for a damaged file.
            raise InputError(f"is damaged or cut short ({error}). Save it again.") from None


def _read(file: Any, path: Path, packed: bool) -> Contents:
    head = file.read(1024)
    file.seek(0)
    for mark, kind in _NOT_READ.items():
        if head.startswith(mark):
            raise InputError(f"is {kind}. {_FORMATS}")
    for mark, module in _COMPRESSED.items():
        if head.startswith(mark) and not packed:
            return _unpacked(module.open(file), path.with_suffix(""))
    if head.startswith(b"PK\x03\x04"):
        return _zip(file)
    if head.startswith(b"\x93NUMPY"):
        return _npy(UNNAMED, file)
    if _HDF5 in (head[:8], head[512:520]):  # Links are followed from the file's own folder.
        return _hdf5(file if packed else path, matlab=head.startswith(b"MATLAB"))
    if head.startswith(b"CDF") and head[3:4] < b"\x09":
        return _netcdf(file)
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return _matlab(file)
    if path.suffix.lower() == ".mat" and b"\0" in head[:4]:
        return _matlab(file)
    return read_text(file.read())


def _unpacked(stream: Any, path: Path) -> Contents:
    data = stream.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise InputError("unpacks to over 2 GB. Save fewer times.")
    return _read(BytesIO(data), path, packed=True)


def _columns(name: str, array: Stored) -> Contents:
    """An array of records is a table."""
    fields, group = array.values.dtype.names, name.rpartition("/")[0]
    if not fields:
        return {name: array}
    return {f"{group}/{field}".lstrip("/"): stored(field, array.values[field]) for field in fields}


def _npy(name: str, file: Any) -> Contents:
    try:
        return _columns(name, stored(name, np.lib.format.read_array(file, allow_pickle=False)))
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        fault = f"'{name}' holds pickled objects, which are never loaded. Save plain numbers."
        if name == UNNAMED:
            raise InputError(fault) from None
        return {name: unreadable(fault)}


def _zip(file: Any) -> Contents:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            return _workbook(file)
        if all(name.endswith(".npy") for name in names):
            return {k: x for name in names for k, x in _npy(name[:-4], archive.open(name)).items()}
        if len(names) == 1:
            return _unpacked(archive.open(names[0]), Path(names[0]))
    kind = "an OpenDocument file" if "mimetype" in names else "a zip archive of several files"
    raise InputError(f"is {kind}. {_FORMATS}")


def _workbook(file: Any) -> Contents:
    """Each sheet is read as a CSV file would be, so it may have titles and units."""
    import pandas as pd

    sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, engine="openpyxl")
    found: Contents = {}
    for title, sheet in sheets.items():
        text = sheet.dropna(axis=1, how="all").to_csv(sep="\t", index=False, header=False)
        try:
            columns = read_text(text.encode())
        except InputError as error:
            if len(sheets) == 1:
                raise
            columns = {} if sheet.empty else {"sheet": unreadable(f"sheet {title} {error}")}
        found |= {f"{title}/{k}" if len(sheets) > 1 else k: x for k, x in columns.items()}
    return found


def nested(members: Mapping[Any, Any], prefix: str = "") -> Contents:
    """The arrays of a mapping and of those inside it, named as in "solution/t"."""
    found: Contents = {}
    for key, value in members.items():
        if isinstance(value, Mapping) and prefix.count("/") < _DEEPEST:
            found |= nested(value, f"{prefix}{key}/")
        elif value is not None and not str(key).startswith("__"):
            found[f"{prefix}{key}"] = stored(str(key), value)
    return found


def _matlab(file: Any) -> Contents:
    from scipy.io import loadmat

    return nested(loadmat(file, simplify_cells=True))


def _hdf5(source: Any, matlab: bool) -> Contents:
    import h5py

    def walk(group: Any, prefix: str, above: list[Any]) -> Iterator[tuple[str, Stored]]:
        yield from ((prefix + k, stored(k, group.attrs[k])) for k in _SCALARS if k in group.attrs)
        for name in (name for name in group if not name.startswith("#")):
            node = group.get(name)  # This follows soft and external links.
            if node is None:
                fault = f"'{name}' links to something that is missing. Keep linked files together."
                yield prefix + name, unreadable(fault)
            elif isinstance(node, h5py.Dataset):
                yield from _dataset(prefix + name, node, matlab).items()
            elif isinstance(node, h5py.Group) and node not in above and len(above) < _DEEPEST:
                yield from walk(node, f"{prefix}{name}/", [*above, node])

    with h5py.File(source, "r") as file:
        found = dict(walk(file, "", [file]))
        if {"times", "data"} <= found.keys() and "field" in file.attrs:
            found |= _py_pde(json.loads(file.attrs["field"]), found["data"].values)
    return found


def _dataset(name: str, node: Any, matlab: bool) -> Contents:
    import h5py

    folder = Path(node.file.filename).parent
    parts = [each.file_name for each in node.virtual_sources()] if node.is_virtual else []
    if node.external or any(part != "." and not (folder / part).exists() for part in parts):
        return {name: unreadable(f"'{name}' lies in raw or missing files. Save it in this one.")}
    if (node.size or 0) > _MOST_VALUES:
        return {name: unreadable(f"'{name}' has over {_MOST_VALUES:,} values. Save fewer times.")}
    bare = str(node.attrs.get("NAME", "")).count("netCDF dimension but not a netCDF variable")
    if bare or node.shape is None or node.attrs.get("MATLAB_empty"):
        return {}
    values = (node.asstr() if h5py.check_string_dtype(node.dtype) else node)[()]
    values = _decoded(stored(name, values).values, node.attrs.get)
    dims = tuple(x.label or (x[0].name.rpartition("/")[2] if len(x) else "") for x in node.dims)
    # Dedalus labels an axis, and keeps its points under another name.
    scales = {x.label: stored(x.label, x[0][()]) for x in node.dims if len(x) == 1 and x.label}
    # MATLAB stores its axes in reverse.
    return scales | _columns(name, Stored(values.T) if matlab else Stored(values, dims))


def _py_pde(field: Mapping[str, str], data: np.ndarray) -> Contents:
    """py-pde describes its grid and its fields' labels in JSON, inside JSON."""
    members = json.loads(field["fields"]) if "fields" in field else [field]
    grid, found = json.loads(members[0]["grid"]), {}
    if grid["class"] not in ("CartesianGrid", "UnitGrid"):
        raise InputError(f"is on py-pde's {grid['class']}. Only Cartesian grids can be compared.")
    bounds = grid.get("bounds") or [(0, cells) for cells in grid["shape"]]
    for axis, ((low, high), cells) in enumerate(zip(bounds, grid["shape"], strict=True)):
        found[f"axis {axis}"] = Stored(low + (np.arange(cells) + 0.5) * (high - low) / cells)
    dims = ("t", *["field"] * ("fields" in field), *found)
    if "fields" in field:
        found["field"] = Stored(np.array([str(json.loads(x["label"])) for x in members]))
    return found | {"data": Stored(data, dims if len(dims) == data.ndim else ())}


def _netcdf(source: Any) -> Contents:
    import xarray as xr

    with xr.open_dataset(
        source, engine="scipy", decode_times=False, decode_timedelta=False
    ) as file:
        scalars = {name: file.attrs[name] for name in _SCALARS if name in file.attrs}
        return nested(scalars | dict(file.variables))


def _decoded(values: np.ndarray, attribute: Callable[[str], Any]) -> np.ndarray:
    """NetCDF 4's conventions: fill values become NaN, and packed integers are scaled."""
    if values.dtype.kind not in "iuf":
        return values
    for name in ("_FillValue", "missing_value"):
        if attribute(name) is not None:
            values = np.where(np.isin(values, attribute(name)), np.nan, values)
    scale, offset = attribute("scale_factor"), attribute("add_offset")
    values = values if scale is None else values * np.float64(np.ravel(scale)[0])
    return values if offset is None else values + np.float64(np.ravel(offset)[0])
