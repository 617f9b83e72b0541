"""A file's type, and the arrays in NumPy, MATLAB and Excel files. Nothing is ever unpickled."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from bridge_numerics.io import meshes
from bridge_numerics.io.hdf5 import read_hdf5
from bridge_numerics.io.mesh_frames import HEAD
from bridge_numerics.io.netcdf import read_classic
from bridge_numerics.io.shapes import DEEPEST, UNNAMED, Contents, columns_of, stored, unreadable
from bridge_numerics.io.text import read_text
from bridge_theory.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MOST_BYTES = 2**31
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_NOT_READ = {
    b"\x80": "a pickle, which is never loaded",
    b"\xd0\xcf\x11\xe0": "an Excel 97 workbook",
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"\x89PNG": "an image",
    b"%PDF": "a PDF",
}
_FORMATS = "Save t and state as .npz, .mat, HDF5, NetCDF, VTU, XDMF, CSV, JSON or .xlsx."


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
    head = file.read(HEAD)
    file.seek(0)
    for mark, kind in _NOT_READ.items():
        if head.startswith(mark):
            raise InputError(f"is {kind}. {_FORMATS}")
    for mark, module in _COMPRESSED.items():
        if head.startswith(mark) and not packed:
            return _unpacked(module.open(file), path.with_suffix(""))
    if meshes.kind_of(head):
        if packed:
            raise InputError("is a mesh inside a compressed file. Unpack it first.")
        return meshes.read_meshes([path])
    if head.startswith(b"PK\x03\x04"):
        return _zip(file)
    if head.startswith(b"\x93NUMPY"):
        return _npy(UNNAMED, file)
    if _HDF5 in (head[:8], head[512:520]):  # Links are followed from the file's own folder.
        return read_hdf5(file if packed else path, matlab=head.startswith(b"MATLAB"))
    if head.startswith(b"CDF") and head[3:4] < b"\x09":
        return read_classic(file)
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


def _npy(name: str, file: Any) -> Contents:
    try:
        return columns_of(name, stored(name, np.lib.format.read_array(file, allow_pickle=False)))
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
        if isinstance(value, Mapping) and prefix.count("/") < DEEPEST:
            found |= nested(value, f"{prefix}{key}/")
        elif value is not None and not str(key).startswith("__"):
            found[f"{prefix}{key}"] = stored(str(key), value)
    return found


def _matlab(file: Any) -> Contents:
    from scipy.io import loadmat

    return nested(loadmat(file, simplify_cells=True))
