"""py-pde's fields. It describes their grid and their labels in JSON, inside JSON."""

import json
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from bridge_numerics.io.beside import require_geometry
from bridge_numerics.io.components import entry_names
from bridge_numerics.io.pool import Pool
from bridge_numerics.io.shapes import Contents, Stored
from bridge_numerics.io.vocabulary import CONTROLS, COSTATES, STATES, folded
from bridge_theory.calculus.geometry import Geometry
from bridge_theory.errors import InputError
from bridge_theory.models.field_types import FieldType

# The entry that holds the description of the grid, until it has been compared with the problem's.
GRID = "py-pde grid"
# Each kind of grid, with its geometry and its axes. A vector has a component along each axis, and
# after those one along each angle.
_GRIDS = {
    "CartesianGrid": (Geometry.CARTESIAN, "xyz", ""),
    "UnitGrid": (Geometry.CARTESIAN, "xyz", ""),
    "PolarSymGrid": (Geometry.CYLINDRICAL, "r", "φ"),
    "CylindricalSymGrid": (Geometry.CYLINDRICAL, "rz", "φ"),
    "SphericalSymGrid": (Geometry.SPHERICAL, "r", "θφ"),
}
# A component along an angle is none if it is under this fraction of its field: round-off.
_NO_COMPONENT = 1e-12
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
    return {
        k: x if k == GRID else Stored(x.values[0], x.dims[1:], x.fault) for k, x in found.items()
    }


def fields(attributes: Mapping[str, str], data: np.ndarray, unlabelled: str = "data") -> Contents:
    """An array for each component of each field, under its label. `data` has time first."""
    members = json.loads(attributes["fields"]) if "fields" in attributes else [attributes]
    grid = json.loads(members[0]["grid"])
    if grid["class"] not in _GRIDS:
        raise InputError(f"is on py-pde's {grid['class']}. Solve on one of {', '.join(_GRIDS)}.")
    axes, angles = _axes_of(grid), _GRIDS[grid["class"]][2]
    rest = data.reshape(len(data), -1, *grid["shape"]).swapaxes(0, 1)
    dims, labels = ("t", *(f"axis {n}" for n in range(len(axes)))), list[str]()
    found: Contents = {}
    for number, member in enumerate(members):
        label = (json.loads(member["label"]) or "").replace("/", "_")
        if not label or label in labels:
            label = f"field_{number}" if len(members) > 1 else unlabelled
        labels.append(label)
        rank = _RANKS[json.loads(member["class"])]
        ends = ["".join(each) for each in product(axes + angles, repeat=rank)]
        own, rest = dict(zip(ends, rest, strict=False)), rest[len(ends) :]
        names = {end: f"{label}_{end}" if end else label for end in own if set(end) <= set(axes)}
        fault = _fault_in_angles(label, own, names)
        found |= {name: Stored(own[end], dims, fault) for end, name in names.items()}
    return found | {GRID: Stored(np.array(json.dumps(grid)))}


def _axes_of(grid: Mapping[str, Any]) -> str:
    return _GRIDS[grid["class"]][1][: len(grid["shape"])]


def _fault_in_angles(label: str, parts: Mapping[str, np.ndarray], kept: Mapping[str, str]) -> str:
    """A problem's vector has no component along an angle, so the file's must be zero."""
    sizes = {end: np.abs(values).max() for end, values in parts.items()}
    for end, size in sizes.items():
        if end not in kept and size > _NO_COMPONENT * max(sizes.values()):
            return (
                f"{label} has a component {end} of up to {size:.3g}, but a problem's fields have "
                "none along an angle. State it as a field of its own, and save it so."
            )
    return ""


def _sides_of(grid: Mapping[str, Any]) -> list[tuple[Sequence[float], bool]]:
    """The bounds of each axis, and whether it is periodic."""
    if "radius" not in grid:
        bounds = grid.get("bounds") or [(0, cells) for cells in grid["shape"]]
        return list(zip(bounds, grid["periodic"], strict=True))
    radii = grid["radius"] if np.ndim(grid["radius"]) else (0, grid["radius"])
    height = [(grid["bounds_z"], grid["periodic_z"])] if "bounds_z" in grid else []
    return [(radii, False), *height]


def apply_grid(pool: Pool, needs_state: bool) -> None:
    """Compare the grid of any fields from py-pde with the problem's, and give them coordinates."""
    key = pool.key([GRID])
    if key is None:
        return
    described = np.unique(pool.left.pop(key).values)
    domain, grid = pool.problem.domain, json.loads(described[0])
    if len(described) > 1:
        raise InputError("has frames on different grids. Save them all on one.")
    if pool.axes:
        require_geometry(pool, _GRIDS[grid["class"]][0], f"py-pde's {grid['class']}")
    if domain is None or len(grid["shape"]) != len(pool.axes):
        held = f"a field in {len(pool.axes)}" if pool.axes else "no field"
        raise InputError(
            f"is on a grid in {len(grid['shape'])} dimensions, but the problem is {held}. "
            "Check that they belong together."
        )
    # A box's axes go by name if the problem has the same names. Any others go in order.
    own = list(_axes_of(grid))
    names = own if sorted(pool.axes) == own and not domain.geometry.is_round else pool.axes
    for name, (ends, periodic), cells in zip(names, _sides_of(grid), grid["shape"], strict=True):
        axis = pool.axes.index(name)
        _require_same(name, ends, periodic, domain.bounds[axis], domain.periodic[axis])
        shift = ends[0] - domain.lower[axis] if periodic else 0.0
        centres = domain.lower[axis] + (np.arange(cells) + 0.5) / cells * domain.lengths[axis]
        pool.left[name] = Stored(centres + shift)
    keys = _name_axes(pool, own, names)
    if needs_state:
        _in_order(pool, keys, names)


def _name_axes(pool: Pool, own: Sequence[str], names: Sequence[str]) -> list[str]:
    """Give the fields' axes and the vectors' components these `names`. Returns the fields' keys."""
    dims = {f"axis {n}": name for n, name in enumerate(names)}
    components = dict(zip(own, names, strict=True))
    components |= {a + b: components[a] + components[b] for a, b in product(own, repeat=2)}
    found: Contents = {}
    for key in [k for k, x in pool.left.items() if "axis 0" in x.dims]:
        array, (label, _, end) = pool.left.pop(key), key.rpartition("_")
        if label and end in components and (key not in pool.declared or label in pool.declared):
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
            f"its grid has {name} from {own[0]:.12g} to {own[1]:.12g}, but the problem has "
            f"{stated[0]:.12g} to {stated[1]:.12g}. Change the grid, or domain.bounds."
        )
    if periodic != wraps:
        kinds = {True: "periodic", False: "between walls"}
        raise InputError(
            f"its grid is {kinds[periodic]} in {name}, but the problem is {kinds[wraps]}. "
            "Change the grid, or domain.boundary."
        )


def _in_order(pool: Pool, keys: Sequence[str], axes: Sequence[str]) -> None:
    """If no label means anything to the problem, the fields are its own, in the same order."""
    known = set(map(folded, (*pool.declared, *STATES, *CONTROLS, *COSTATES)))
    labels = {folded(part) for key in keys for part in (key, *key.split("_"))} - set(pool.axes)
    if labels & known or set(keys) & pool.declared:
        return
    wanted: list[str] = []
    for field in pool.fields:
        ahead = keys[len(wanted) :]
        stem = ahead[0].rpartition("_")[0] if ahead else ""
        tensor, vector = entry_names(stem, axes), [f"{stem}_{x}" for x in axes]
        if field.type is FieldType.COMPLEX and ahead and _is_complex(pool.left[ahead[0]]):
            wanted.append(field.name)
        elif field.type is FieldType.NEMATIC and ahead[: len(tensor)] == tensor:
            wanted += entry_names(field.name, axes)
        elif field.type is FieldType.VECTOR and ahead[: len(vector)] == vector:
            wanted += [f"{field.name}_{x}" for x in axes]
        else:
            wanted += field.parts
    if len(keys) != len(wanted):
        return
    if not all(key.partition("_")[0] in ("data", "field") for key in keys):
        pool.notes.append(f"Its fields {', '.join(keys)} were read as {', '.join(wanted)}.")
    pool.left |= {name: pool.left.pop(key) for name, key in zip(wanted, keys, strict=True)}


def _is_complex(array: Stored) -> bool:
    return array.values.dtype.kind == "c"
