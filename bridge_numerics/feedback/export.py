"""A controller as labelled arrays, from which another program can rebuild it.

States and controls are flat, with their last axis running fastest. No name comes from the user's
problem, so none can clash. docs/controllers.md gives the formulas.
"""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bridge_numerics.feedback.law import Controller, Table
from bridge_numerics.io.writing import write_dataset
from bridge_theory.errors import InputError

# A spreadsheet holds no more.
_MOST_COLUMNS = 16_384


def write_controller(controller: Controller, seed: int, path: str | PathLike[str]) -> None:
    """Write the format that `path` ends in. `seed` is that of the problem."""
    dataset = _dataset(controller)
    if Path(path).suffix.lower() == ".csv":
        if "mode_gain" in dataset or dataset.gain.ndim > 3 or dataset.gain[0].size > _MOST_COLUMNS:
            raise InputError(f"{path}: one table cannot hold these gains. Use .nc or .mat.")
        dataset = _as_columns(dataset)
    write_dataset(dataset.assign_attrs(hbridge_seed=seed), path)


def _dataset(controller: Controller) -> xr.Dataset:
    law, sources = controller._law, controller._sources
    names = ["control", *(k for k in sources if not np.array_equal(sources[k], sources["control"]))]
    copies, size = law.control.values.shape[1:]
    pairs = np.concatenate([sources[k].reshape(2, copies, -1)[:, 0] for k in names], axis=1)

    def shown(values: Any, axis: int = -1) -> np.ndarray:
        return (values.take(pairs[0], axis) + values.take(pairs[1], axis)) / 2

    lower, upper = (shown(np.broadcast_to(each, size)) for each in law.bounds)
    arrays: dict[str, Any] = {
        "t": law.path.times,
        "state": (("t", "copy", "unknown"), law.path.values),
        "control": (("t", "copy", "input"), shown(law.control.values)),
        "lower": ("input", lower),
        "upper": ("input", upper),
    }
    if law.gain.values.size:
        gain = law.gain.values if law.modes else shown(law.gain.values, -2)
        matrix = ("row", "column") if law.modes else ("input", "unknown")
        arrays |= {"gain_t": law.gain.times, "gain": (("gain_t", "copy", *matrix), gain)}
    if law.modes and law.mode_gain:
        arrays["mode_gain_t"] = law.mode_gain.times
        arrays["mode_gain"] = (("mode_gain_t", "mode", "channel", "field"), law.mode_gain.values)
        arrays["places"] = (("side", "input"), law.modes.places[pairs])
        if law.modes.coupled.size:
            arrays["coupled"] = ("coupled_mode", law.modes.coupled)
        for a, (state, control) in enumerate(zip(*law.modes[:2], strict=True), start=1):
            arrays[f"state_modes_{a}"] = (("field", f"mode_{a}", f"cell_{a}"), state)
            arrays[f"control_modes_{a}"] = (("channel", f"point_{a}", f"mode_{a}"), control)
    attributes = {
        "description": controller.description,
        "state_shape": str(list(controller._shape)),
        "control_parts": ", ".join(f"{k} {list(sources[k].shape[1:])}" for k in names),
    }
    dataset = xr.Dataset(arrays, attrs=attributes)
    return dataset.squeeze("copy") if copies == 1 else dataset


def _as_columns(dataset: xr.Dataset) -> xr.Dataset:
    """Each entry under a name such as gain_2_1, at the times of both the path and the gain."""
    times, columns = np.union1d(dataset.t, dataset.gain_t), {}
    for name, array in dataset.data_vars.items():
        if name in ("lower", "upper"):
            values = np.tile(array.values, (len(times), 1))
        else:
            values = np.stack([*map(Table(array[array.dims[0]].values, array.values).at, times)])
        for index in np.ndindex(values.shape[1:]):
            columns["_".join([str(name), *(str(k + 1) for k in index)])] = ("t", values[:, *index])
    return xr.Dataset(columns, {"t": times})
