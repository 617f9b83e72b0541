"""py-pde's fields. It describes their grid and their labels in JSON, inside JSON."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bridge_numerics.io.pool import Pool, stacked
from bridge_numerics.io.shapes import Contents, Stored
from bridge_numerics.io.vocabulary import CONTROLS, COSTATES, STATES, folded
from bridge_theory.errors import InputError

# The entry that holds the description of the grid, until it has been compared with the problem's.
GRID = "py-pde grid"
_AXES = "xyz"
_RANKS = {"ScalarField": 0, "VectorField": 1, "Tensor2Field": 2}
# Bounds agree within this fraction of their distance, which allows for 2π typed to five digits.
_SAME_BOUND = 1e-5


def from_storage(storage: Any) -> Contents:
    """A storage in memory or on a file, or a view of one."""
    frames = list(storage)
    if not frames:
        raise InputError("is an empty storage. Give its tracker to the solver.")
    t, data = np.array(storage.times[: len(frames)]), np.array([frame.data for frame in frames])
    return {"t": Stored(t)} | fields(frames[0].attributes_serialized, data)


def single_field(name: str, attributes: Mapping[str, str], data: np.ndarray) -> Contents:
    """What a field's `to_file` writes. With no label, it keeps the `name` of its dataset."""
    found = fields(attributes, data[None], unlabelled=name)
    return {k: x if k == GRID else Stored(x.values[0], x.dims[1:]) for k, x in found.items()}


def fields(attributes: Mapping[str, str], data: np.ndarray, unlabelled: str = "data") -> Contents:
    """An array for each component of each field, under its label. `data` has time first."""
    members = json.loads(attributes["fields"]) if "fields" in attributes else [attributes]
    grid = json.loads(members[0]["grid"])
    if grid["class"] not in ("CartesianGrid", "UnitGrid"):
        raise InputError(
            f"is on py-pde's {grid['class']}, but a problem's domain is a Cartesian box. "
            "Solve on a CartesianGrid."
        )
    axes, names = _AXES[: len(grid["shape"])], list[str]()
    for number, member in enumerate(members):
        label = json.loads(member["label"])
        if not label or label in names:
            label = f"field_{number}" if len(members) > 1 else unlabelled
        rank = _RANKS[json.loads(member["class"])]
        ends = [[""], [f"_{x}" for x in axes], [f"_{x}{y}" for x in axes for y in axes]][rank]
        names += [label.replace("/", "_") + end for end in ends]
    components = data.reshape(len(data), len(names), *grid["shape"]).swapaxes(0, 1)
    dims = ("t", *(f"axis {n}" for n in range(len(axes))))
    found = {name: Stored(x, dims) for name, x in zip(names, components, strict=True)}
    return found | {GRID: Stored(np.array(json.dumps(grid)))}


def apply_grid(pool: Pool, needs_state: bool) -> None:
    """Compare the grid of any fields from py-pde with the problem's, and give them coordinates."""
    key = pool.key([GRID])
    if key is None:
        return
    described = np.unique(pool.left.pop(key).values)
    domain, grid = pool.problem.domain, json.loads(described[0])
    if len(described) > 1:
        raise InputError("has frames on different grids. Save them all on one.")
    if domain is None or len(grid["shape"]) != len(pool.axes):
        held = f"a field in {len(pool.axes)}" if pool.axes else "no field"
        raise InputError(
            f"is on a grid in {len(grid['shape'])} dimensions, but the problem is {held}. "
            "Check that they belong together."
        )
    # The axes are x, y and z. They go by name if the problem has those names, or else in order.
    own = list(_AXES[: len(pool.axes)])
    names = own if sorted(pool.axes) == own else pool.axes
    bounds = grid.get("bounds") or [(0, cells) for cells in grid["shape"]]
    for name, ends, cells, periodic in zip(
        names, bounds, grid["shape"], grid["periodic"], strict=True
    ):
        axis = pool.axes.index(name)
        _require_same(name, ends, periodic, domain.bounds[axis], domain.periodic[axis])
        shift = ends[0] - domain.lower[axis] if periodic else 0.0
        centres = domain.lower[axis] + (np.arange(cells) + 0.5) / cells * domain.lengths[axis]
        pool.left[name] = Stored(centres + shift)
    keys = _name_axes(pool, names)
    if needs_state:
        _in_order(pool, keys)


def _name_axes(pool: Pool, names: Sequence[str]) -> list[str]:
    """Give the fields' axes and the vectors' components these `names`. Returns the fields' keys."""
    dims = {f"axis {n}": name for n, name in enumerate(names)}
    components = dict(zip(_AXES, names, strict=False))
    found: Contents = {}
    for key in [k for k, x in pool.left.items() if "axis 0" in x.dims]:
        array, (label, _, end) = pool.left.pop(key), key.rpartition("_")
        if label and end in components and key not in pool.declared:
            key = f"{label}_{components[end]}"
        found[key] = array._replace(dims=tuple(dims.get(x, x) for x in array.dims))
    pool.left |= found
    return list(found)


def _require_same(
    name: str, own: Sequence[float], periodic: bool, stated: Sequence[float], wraps: bool
) -> None:
    """A periodic axis may start anywhere."""
    misses = np.subtract(own, stated)
    if np.abs(np.diff(misses) if periodic and wraps else misses).max() > _SAME_BOUND * np.ptp(
        stated
    ):
        raise InputError(
            f"its grid has {name} from {own[0]:g} to {own[1]:g}, but the problem has "
            f"{stated[0]:g} to {stated[1]:g}. Change the grid, or domain.bounds."
        )
    if periodic != wraps:
        kinds = {True: "periodic", False: "between walls"}
        raise InputError(
            f"its grid is {kinds[periodic]} in {name}, but the problem is {kinds[wraps]}. "
            "Change the grid, or domain.boundary."
        )


def _in_order(pool: Pool, keys: Sequence[str]) -> None:
    """If no label means anything to the problem, the fields are its own, in the same order."""
    known = set(map(folded, (*pool.declared, *STATES, *CONTROLS, *COSTATES)))
    labels = {folded(part) for key in keys for part in (key, *key.split("_"))}
    if len(keys) != len(pool.unknowns) or labels & known:
        return
    if not all(key == "data" or key.startswith("field_") for key in keys):
        pool.notes.append(f"Its fields {', '.join(keys)} were read as {', '.join(pool.unknowns)}.")
    pool.left["state"] = stacked("the state", [pool.popped(key, False) for key in keys], 1)
