"""The arrays in an HDF5 file, which NetCDF 4, MATLAB 7.3 and py-pde write too."""

import errno
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from bridge_numerics.io import netcdf, py_pde
from bridge_numerics.io.shapes import DEEPEST, Contents, Stored, columns_of, stored, unreadable
from bridge_numerics.io.vocabulary import ATTRIBUTES
from bridge_theory.errors import InputError

_MOST_VALUES = 2**29


def read_hdf5(source: Any, matlab: bool) -> Contents:
    """Every dataset, named by its path. `source` is a path or an open file."""
    with _opened(source) as file:
        found = dict(_walk(file, "", [file], matlab))
        if {"times", "data"} <= found.keys() and "field_attributes" in file.attrs:
            # A storage may have set aside more rows than it has filled.
            rows = slice(json.loads(file.attrs.get("data_length", "null")))
            t, data = (found.pop(key) for key in ("times", "data"))
            if t.fault or data.fault:
                raise InputError(t.fault or data.fault)
            attributes = json.loads(file.attrs["field_attributes"])
            found |= {"t": Stored(t.values[rows])} | py_pde.fields(attributes, data.values[rows])
    return found


def require_readable(path: Path, datasets: Sequence[str]) -> None:
    """Say why another reader would fail on these `datasets`, if the file is sound."""
    with _opened(path) as file:
        for name in datasets:
            if name not in file:
                raise InputError(f"has no dataset {name}. Keep the files of one run together.")
            if fault := _missing_filter(name, file[name]):
                raise InputError(fault)


def _opened(source: Any) -> Any:
    """A file that is being written may be inconsistent, so its lock is respected."""
    import h5py

    try:
        return h5py.File(source, "r")
    except OSError as error:
        if "already open for write" in str(error):
            raise InputError(
                "is marked as open for writing. Close it in the program that writes it. If that "
                "program has died, clear the mark with h5clear -s."
            ) from None
        if "unable to lock" not in str(error):
            raise
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise InputError(
                "is locked, because another program has it open for writing. "
                "Close it there, or wait until that program ends."
            ) from None
        raise InputError(
            "lies on a file system that cannot lock files. Copy it to a local disk, or set "
            "HDF5_USE_FILE_LOCKING=FALSE."
        ) from None


def _walk(group: Any, prefix: str, above: list[Any], matlab: bool) -> Iterator[tuple[str, Stored]]:
    import h5py

    yield from ((prefix + k, stored(k, group.attrs[k])) for k in ATTRIBUTES if k in group.attrs)
    for name in (name for name in group if not name.startswith("#")):
        node = group.get(name)  # This follows soft and external links.
        if node is None:
            fault = f"'{name}' links to a file that is missing or locked. Keep them together."
            yield prefix + name, unreadable(fault)
        elif isinstance(node, h5py.Dataset):
            yield from _dataset(prefix + name, node, matlab).items()
        elif isinstance(node, h5py.Group) and node not in above and len(above) < DEEPEST:
            yield from _walk(node, f"{prefix}{name}/", [*above, node], matlab)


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
    fault = _missing_filter(name, node)
    try:
        values = (node.asstr() if h5py.check_string_dtype(node.dtype) else node)[()]
    except OSError:
        if not fault:
            raise
        return {name: unreadable(fault)}
    if {"class", "grid", "label", "dtype"} <= node.attrs.keys():  # A field of py-pde's.
        return py_pde.single_field(name, node.attrs, values)
    dims = tuple(x.label or (x[0].name.rpartition("/")[2] if len(x) else "") for x in node.dims)
    # Dedalus labels an axis, and keeps its points under another name.
    scales = {x.label: stored(x.label, x[0][()]) for x in node.dims if len(x) == 1 and x.label}
    array = stored(name, values)._replace(dims=dims)
    if matlab:  # It stores its axes in reverse.
        return columns_of(name, Stored(array.values.T))
    if array.values.dtype.names:
        return scales | columns_of(name, array)
    return scales | netcdf.decoded(name, array, node.attrs)


def _missing_filter(name: str, node: Any) -> str:
    """What to say if a dataset is compressed by a filter that is not installed."""
    import h5py

    settings = node.id.get_create_plist()
    for code, _, _, title in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")  # That registers its filters.
        if not h5py.h5z.filter_avail(code):
            known = f" ({title.decode(errors='replace')})" if title else ""
            return (
                f"'{name}' is compressed by the HDF5 filter {code}{known}, which is not installed. "
                "Install hdf5plugin, or save it with gzip or no compression."
            )
    return ""
