"""A run as labelled arrays, in xarray and in NetCDF, MATLAB and CSV files that `verify` reads back.

Each variable has its own array, under its own name. Its costate is p_NAME, or Lambda_NAME on a
grid. An input keeps its name. Any other control is u_NAME, but S_NAME for the source of a field.
If the problem has taken such a name, as a velocity u_x does, it is control_NAME or costate_NAME.
A constraint's multiplier is multiplier_NAME, and a variable's value at a transition state is
transition_NAME. Each real component of a field or of an auxiliary field has its own array. A round
grid has its geometry as an attribute, and the array cell_volume. The switching times and the
stability of steady end states are attributes.

The user's names always stay. Any other of ours that they have taken gets a closing underscore.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bridge_numerics.io.pool import declared_names
from bridge_numerics.io.shapes import axis_names, unknown_names
from bridge_numerics.io.vocabulary import CELL_VOLUME, GEOMETRY, SEED, unclaimed
from bridge_numerics.problem import Problem
from bridge_theory.errors import InputError
from bridge_theory.files import atomic
from bridge_theory.models.constraints import is_local

if TYPE_CHECKING:
    import xarray as xr

FORMATS = (".nc", ".mat", ".csv")
_SWITCHES = "switching_times"
_STABILITY = ("initial_stability", "target_stability")
_ROLES = {"u": "control", "S": "control", "p": "costate", "Lambda": "costate"}
_Labelled = tuple[str, tuple[str, ...], np.ndarray]


def dataset_of(
    problem: Problem,
    arrays: Mapping[str, np.ndarray],
    attributes: Mapping[str, Any],
    auxiliary: Mapping[str, np.ndarray],
) -> "xr.Dataset":
    """`arrays` holds a run's t, state, control, costate and error, and its details."""
    import xarray as xr

    axes, declared = tuple(axis_names(problem)), declared_names(problem)
    coordinates = {"t": arrays["t"]}
    if problem.domain is not None:
        coordinates |= dict(zip(axes, problem.domain.axes(), strict=False))
    variables = {name: (("t", *axes), values) for name, values in auxiliary.items()}
    variables |= {name: (dims, values) for name, dims, values in _declared(problem, arrays)}
    ours = [*_controls_and_costates(problem, arrays)]
    if np.isfinite(arrays["error"]).all():
        ours.append(("squared_error", ("t",), arrays["error"]))
    ours += [*_multipliers(problem, arrays), *_transition_state(problem, arrays)]
    if problem.domain is not None and problem.domain.geometry.is_round:
        ours.append((CELL_VOLUME, axes, problem.domain.volumes))
        attributes = {**attributes, unclaimed(GEOMETRY, declared): problem.domain.geometry.value}
    for name, dims, values in ours:
        prefix, _, rest = name.partition("_")
        if name in declared and rest in declared and prefix in _ROLES:
            name = f"{_ROLES[prefix]}_{rest}"
        variables[unclaimed(name, {*declared, *variables})] = (dims, values)
    attributes = {**attributes, **{key: str(arrays[key]) for key in _STABILITY if key in arrays}}
    if np.size(arrays.get(_SWITCHES, ())):
        attributes = {**attributes, _SWITCHES: arrays[_SWITCHES]}
    attributes = {**attributes, unclaimed(SEED, declared): problem.seed}
    found, body = xr.Dataset(variables, coordinates, attributes), _body(problem)
    return (
        found.assign_coords({body: np.arange(found.sizes[body])}) if body in found.dims else found
    )


def _body(problem: Problem) -> str:
    """The name of the axis that runs over the bodies."""
    return unclaimed("body", declared_names(problem))


def _fields(problem: Problem, values: np.ndarray, labels: list[str]) -> Iterator[_Labelled]:
    assert problem.domain is not None
    parts = values.reshape(len(values), -1, *problem.domain.shape).swapaxes(0, 1)
    return ((x, ("t", *axis_names(problem)), part) for x, part in zip(labels, parts, strict=True))


def _columns(problem: Problem, values: np.ndarray, labels: list[str]) -> Iterator[_Labelled]:
    parts, rows = np.moveaxis(values, -1, 0), ("t", _body(problem)) if problem.count else ("t",)
    return ((x, rows, part) for x, part in zip(labels[-len(parts) :], parts, strict=False))


def _declared(problem: Problem, arrays: Mapping[str, np.ndarray]) -> Iterator[_Labelled]:
    """The variables and the inputs, which have the user's names."""
    split = _fields if axis_names(problem) else _columns
    inputs = [each.name for each in problem.model.inputs]
    yield from split(problem, arrays["state"], unknown_names(problem))
    if inputs and all(each.uniform for each in problem.model.inputs):
        yield from ((x, ("t",), part) for x, part in zip(inputs, arrays["control"].T, strict=True))
    elif inputs:
        yield from split(problem, arrays["control"], inputs)


def _controls_and_costates(
    problem: Problem, arrays: Mapping[str, np.ndarray]
) -> Iterator[_Labelled]:
    names, axes = unknown_names(problem), axis_names(problem)
    fields, columns = partial(_fields, problem), partial(_columns, problem)
    direct = arrays.get("direct_control") if problem.model.inputs else arrays["control"]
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
        own = flux.ndim > len(axes) + 1
        yield from fields(flux, [f"u_{axis}_{x}" for x in names] if own else [f"u_{axis}"])
    yield from fields(arrays["costate"], [f"Lambda_{x}" for x in names])


def _multipliers(problem: Problem, arrays: Mapping[str, np.ndarray]) -> Iterator[_Labelled]:
    places = (_body(problem),) if problem.count else tuple(axis_names(problem))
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
    dims = (_body(problem),) if problem.count else tuple(axis_names(problem))
    for name, values in zip(
        unknown_names(problem), state.T if problem.count else state, strict=True
    ):
        yield f"transition_{name}", dims, values


def write_dataset(dataset: "xr.Dataset", path: str | PathLike[str]) -> list[str]:
    """Write the format that `path` ends in. Returns the names of the arrays that it cannot hold."""
    suffix, left_out = Path(path).suffix.lower(), []
    if suffix not in FORMATS:
        raise InputError(f"{path}: has an unknown format. End its name in {', '.join(FORMATS)}.")
    seed, geometry = (unclaimed(name, dataset.variables) for name in (SEED, GEOMETRY))
    with atomic(path) as temporary:
        if suffix == ".nc":  # Its integers have 32 bits, and a seed has 63.
            text = dataset.assign_attrs({seed: str(dataset.attrs[seed])})
            text.to_netcdf(temporary, engine="scipy")
        elif suffix == ".mat":
            from scipy.io import savemat

            arrays = {name: each.values for name, each in dataset.variables.items()}
            attributes = {unclaimed(name, arrays): x for name, x in dataset.attrs.items()}
            savemat(temporary, attributes | arrays, appendmat=False, oned_as="column")
        else:  # One row for each time and place. Particles have their own places.
            body = max((str(x) for x in dataset.dims if str(x).rstrip("_") == "body"), default="")
            if body and dataset[body].dtype.kind == "i":  # An axis of the grid has floats.
                places = [x for x in dataset.dims if x not in ("t", body)]
                left_out = [
                    str(k) for k, x in dataset.data_vars.items() if set(x.dims) & set(places)
                ]
                dataset = dataset.drop_dims(places)
            order = max((x.dims for x in dataset.data_vars.values()), key=len)
            with temporary.open("w", encoding="utf-8", newline="") as file:
                for name in filter(dataset.attrs.get, (seed, geometry)):
                    file.write(f"# {name} = {dataset.attrs[name]}\n")
                if _SWITCHES in dataset.attrs:
                    file.write(f"# {_SWITCHES} = {dataset.attrs[_SWITCHES].tolist()}\n")
                dataset.to_dataframe(dim_order=order).to_csv(file)
    return left_out
