"""NetCDF's conventions for packed, unsigned and missing values and for times, decoded by xarray."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from bridge_numerics.io.shapes import Contents, Stored, stored
from bridge_numerics.io.vocabulary import ATTRIBUTES
from bridge_numerics.tables import TIME_NAMES
from bridge_theory.errors import InputError

_ENCODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
# The entry that holds a file's times as the seconds that have passed, if they have a unit.
SECONDS = "t in seconds"


def read_classic(source: Any) -> Contents:
    """The variables of a NetCDF 3 file."""
    import xarray as xr

    if source.read(4) == b"CDF\x05":
        raise InputError("is in NetCDF's CDF-5 format. Convert it, as with nccopy -k nc4.")
    source.seek(0)
    with xr.open_dataset(source, engine="scipy", decode_cf=False) as file:
        found = {name: stored(name, file.attrs[name]) for name in ATTRIBUTES if name in file.attrs}
        for name, variable in file.variables.items():
            found |= decoded(str(name), Stored(variable.values, variable.dims), variable.attrs)  # type: ignore[arg-type]
    return found


def decoded(name: str, array: Stored, attributes: Mapping[str, Any]) -> Contents:
    """The variable `name` as its `attributes` describe it. Times keep the numbers in the file."""
    group, slash, leaf = name.rpartition("/")
    encoding = {k: _plain(attributes[k]) for k in _ENCODING if k in attributes}
    values = array.values
    letters = values.dtype.kind in "SU" and values.ndim == 2 and (np.char.str_len(values) < 2).all()
    if letters or (encoding and values.dtype.kind in "iuf"):
        values = _by_xarray(values.astype("S1") if letters else values, encoding, times=False)
    found = {name: stored(name, values)._replace(dims=array.dims[: values.ndim])}
    if leaf.lower() in TIME_NAMES and "units" in attributes and values.dtype.kind in "iuf":
        # Only differences matter, so the date and its calendar do not.
        unit, since, _ = str(_plain(attributes["units"])).lower().partition(" since ")
        passed = values - values.min() if since else values
        passed = _by_xarray(passed, {"units": unit.strip().removesuffix("s") + "s"}, times=True)
        if passed.dtype.kind == "m":
            found[group + slash + SECONDS] = stored(name, passed)
    return found


def _by_xarray(values: np.ndarray, attributes: Mapping[str, Any], times: bool) -> np.ndarray:
    import xarray as xr

    dims = [f"axis {n}" for n in range(values.ndim)]
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        dataset = xr.Dataset({"array": (dims, values, attributes)})
        return xr.decode_cf(dataset, decode_times=times, decode_timedelta=times)["array"].values


def _plain(value: Any) -> Any:
    """HDF5 gives a number as an array of one, and text as bytes."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value
