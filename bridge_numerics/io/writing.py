"""A run as labelled arrays, in xarray and in NetCDF, MATLAB and CSV files that `verify` reads back.

Each variable has its own array, under its own name. Its costate is p_NAME, or Lambda_NAME on a
grid. An input keeps its name. Any other control is u_NAME, but S_NAME for the source of a field.
If the problem has taken such a name, as a velocity u_x does, it is control_NAME or costate_NAME.
A constraint's multiplier is multiplier_NAME, and a variable's value at a transition state is
transition_NAME. Each real component of a field or of an auxiliary field has its own array. A round
grid has its geometry as an attribute, and the array cell_volume. The switching times and the
stability of steady end states are attributes.
"""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bridge_numerics.io.shapes import axis_names, unknown_names
from bridge_numerics.io.vocabulary import CELL_VOLUME, GEOMETRY
from bridge_numerics.problem import Problem
from bridge_theory.errors import InputError
from bridge_theory.files import atomic
from bridge_theory.models.constraints import is_local

if TYPE_CHECKING:
    import xarray as xr

FORMATS = (".nc", ".mat", ".csv")
_SWITCHES = "switching_times"
_STABILITY = ("initial_stability", "target_stability")
_Labelled = tuple[str, tuple[str, ...], np.ndarray]


def dataset_of(
    problem: Problem,
    arrays: Mapping[str, np.ndarray],
    attributes: Mapping[str, Any],
    auxiliary: Mapping[str, np.ndarray],
) -> "xr.Dataset":
    """`arrays` holds a run's t, state, control, costate and error, and its details."""
    import xarray as xr

    coordinates = {"t": arrays["t"]}
    if problem.domain is not None:
        coordinates |= dict(zip(axis_names(problem), problem.domain.axes(), strict=False))
    axes = tuple(axis_names(problem))
    variables = {name: (("t", *axes), values) for name, values in auxiliary.items()}
    for name, dims, values in _labelled(problem, arrays):
        prefix, _, rest = name.partition("_")
        role = "costate" if prefix in ("p", "Lambda") else "control"
        variables[f"{role}_{rest}" if name in variables else name] = (dims, values)
    if "squared_error" not in variables and np.isfinite(arrays["error"]).all():
        variables["squared_error"] = (("t",), arrays["error"])
    for name, dims, values in (*_multipliers(problem, arrays), *_transition_state(problem, arrays)):
        variables.setdefault(name, (dims, values))
    if problem.domain is not None and problem.domain.geometry.is_round:
        variables.setdefault(CELL_VOLUME, (axes, problem.domain.volumes))
        attributes = {**attributes, GEOMETRY: problem.domain.geometry.value}
    attributes = {**attributes, **{key: str(arrays[key]) for key in _STABILITY if key in arrays}}
    if np.size(arrays.get(_SWITCHES, ())):
        attributes = {**attributes, _SWITCHES: arrays[_SWITCHES]}
    found = xr.Dataset(variables, coordinates, dict(attributes) | {"hbridge_seed": problem.seed})
    return (
        found.assign_coords(body=np.arange(found.sizes["body"])) if "body" in found.dims else found
    )


def _labelled(problem: Problem, arrays: Mapping[str, np.ndarray]) -> Iterator[_Labelled]:
    names, axes = unknown_names(problem), axis_names(problem)
    inputs = [each.name for each in problem.model.inputs]
    grid = problem.domain.shape if axes and problem.domain else ()
    rows = ("t", "body") if problem.count else ("t",)

    def fields(values: np.ndarray, labels: list[str]) -> Iterator[_Labelled]:
        parts = values.reshape(len(values), -1, *grid).swapaxes(0, 1)
        return ((x, ("t", *axes), part) for x, part in zip(labels, parts, strict=True))

    def columns(values: np.ndarray, labels: list[str]) -> Iterator[_Labelled]:
        parts = np.moveaxis(values, -1, 0)
        return ((x, rows, part) for x, part in zip(labels[-len(parts) :], parts, strict=False))

    yield from (fields if axes else columns)(arrays["state"], names)
    direct = arrays.get("direct_control") if inputs else arrays["control"]
    if inputs and all(each.uniform for each in problem.model.inputs):
        yield from ((x, ("t",), part) for x, part in zip(inputs, arrays["control"].T, strict=True))
    elif inputs:
        yield from (fields if axes else columns)(arrays["control"], inputs)
    if not problem.on_grid:
        names = [*axes, *names]
        if "particles" in arrays:
            yield from columns(arrays["particles"], [f"particle_{x}" for x in names])
        if axes and arrays["costate"].shape[-1] < len(names):
            names = names[: len(axes)] if problem.model.controls == ("flux",) else names
        if direct is not None:
            yield from columns(direct, [f"u_{x}" for x in names])
        yield from columns(arrays["costate"], [f"p_{x}" for x in names])
        return
    if "reaction_control" in arrays:
        yield from fields(arrays["reaction_control"], [f"S_{x}" for x in names])
    for axis, flux in zip(
        axes, np.moveaxis(arrays.get("flux_control", np.zeros(0)), -1, 0), strict=False
    ):
        own = flux.ndim > len(grid) + 1
        yield from fields(flux, [f"u_{axis}_{x}" for x in names] if own else [f"u_{axis}"])
    yield from fields(arrays["costate"], [f"Lambda_{x}" for x in names])


def _multipliers(problem: Problem, arrays: Mapping[str, np.ndarray]) -> Iterator[_Labelled]:
    places = ("body",) if problem.count else tuple(axis_names(problem))
    for each in problem.model.constraints:
        dims: tuple[str, ...] = ("t",) if each.kind == "path" else ()
        dims += places if is_local(each, problem.model) else ()
        for name in (f"multiplier_{each.name}", f"accumulated_multiplier_{each.name}"):
            if name in arrays:
                yield name, dims, arrays[name]


def _transition_state(problem: Problem, arrays: Mapping[str, np.ndarray]) -> Iterator[_Labelled]:
    if "transition_state" not in arrays:
        return
    state = arrays["transition_state"].reshape(problem.start.values.shape)
    dims = ("body",) if problem.count else tuple(axis_names(problem))
    for name, values in zip(
        unknown_names(problem), state.T if problem.count else state, strict=True
    ):
        yield f"transition_{name}", dims, values


def write_dataset(dataset: "xr.Dataset", path: str | PathLike[str]) -> list[str]:
    """Write the format that `path` ends in. Returns the names of the arrays that it cannot hold."""
    suffix, left_out = Path(path).suffix.lower(), []
    if suffix not in FORMATS:
        raise InputError(f"{path}: has an unknown format. End its name in {', '.join(FORMATS)}.")
    with atomic(path) as temporary:
        if suffix == ".nc":  # Its integers have 32 bits, and a seed has 63.
            text = dataset.assign_attrs(hbridge_seed=str(dataset.attrs["hbridge_seed"]))
            text.to_netcdf(temporary, engine="scipy")
        elif suffix == ".mat":
            from scipy.io import savemat

            arrays = {name: each.values for name, each in dataset.variables.items()}
            savemat(temporary, dataset.attrs | arrays, appendmat=False, oned_as="column")
        else:  # One row for each time and place. Particles have their own places.
            if "body" in dataset.dims:
                places = [x for x in dataset.dims if x not in ("t", "body")]
                left_out = [
                    str(k) for k, x in dataset.data_vars.items() if set(x.dims) & set(places)
                ]
                dataset = dataset.drop_dims(places)
            order = max((x.dims for x in dataset.data_vars.values()), key=len)
            with temporary.open("w", encoding="utf-8", newline="") as file:
                if seed := dataset.attrs["hbridge_seed"]:
                    file.write(f"# hbridge_seed = {seed}\n")
                if GEOMETRY in dataset.attrs:
                    file.write(f"# {GEOMETRY} = {dataset.attrs[GEOMETRY]}\n")
                if _SWITCHES in dataset.attrs:
                    file.write(f"# {_SWITCHES} = {dataset.attrs[_SWITCHES].tolist()}\n")
                dataset.to_dataframe(dim_order=order).to_csv(file)
    return left_out
