"""One mesh and its data, as meshio reads them.

A frame has `points`, an array for each of its data, and `centroids` if any lie on cells.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from bridge_numerics.io.shapes import Contents, Stored, stored
from bridge_numerics.io.vocabulary import CELL, PLACES, POINT, VECTOR

HEAD = 4096  # So many bytes show the kind of a file.
POINTS, _CENTROIDS = PLACES[POINT][0], PLACES[CELL][0]
_VERSION = re.compile(rb"""(<VTKFile\b[^>]*?\sversion\s*=\s*["'])2\.\d""")
_TIME_NAMES = ("timevalue", "time", "t")
_LEGACY_TIME = re.compile(rb"(?im)^(?:timevalue|time|t) 1 1 (double|float)\r?\n")


def read_vtu(path: Path) -> tuple[float | None, Contents]:
    """The time, if the field data give one, and the arrays."""
    import meshio

    with path.open("rb") as file:
        newer = _VERSION.search(file.read(HEAD))
    if newer:  # Version 2 renumbers the nodes within some cells, which matters to no value here.
        with TemporaryDirectory() as folder:
            copy = Path(folder, path.name)
            copy.write_bytes(_VERSION.sub(rb"\g<1>1.0", path.read_bytes(), count=1))
            return read_vtu(copy)
    mesh = meshio.vtu.read(str(path))
    times = [k for k, x in mesh.field_data.items() if k.lower() in _TIME_NAMES and x.size == 1]
    others = {k: stored(k, x) for k, x in mesh.field_data.items() if k not in times}
    time = float(mesh.field_data[times[0]].item()) if times else None
    return time, others | frame_of(mesh.points, mesh.cells, mesh.point_data, mesh.cell_data)


def read_legacy(path: Path) -> tuple[float | None, Contents]:
    """meshio reads the field data of a legacy file, which hold its time, but does not keep them."""
    import meshio

    mesh, data, time = meshio.vtk.read(str(path)), path.read_bytes(), None
    if found := _LEGACY_TIME.search(data):
        value = data[found.end() : found.end() + 64]
        if data.split(b"\n", 3)[2].strip().upper() == b"ASCII":
            time = float(value.split()[0])
        else:
            time = float(np.frombuffer(value, ">f8" if found[1] == b"double" else ">f4", 1)[0])
    return time, frame_of(mesh.points, mesh.cells, mesh.point_data, mesh.cell_data)


def frame_of(
    points: np.ndarray,
    cells: Sequence[Any],
    on_points: Mapping[str, np.ndarray],
    on_cells: Mapping[str, Sequence[np.ndarray]],
) -> Contents:
    """A cell's value lies at the mean of its nodes. The facets that mark walls are no cells."""
    found = {k.replace("/", "_"): _data(x, POINT) for k, x in on_points.items()}
    if on_cells:
        highest = max(block.dim for block in cells)
        kept = [n for n, block in enumerate(cells) if block.dim == highest]
        for name, blocks in on_cells.items():
            key = f"cell:{name}" if name in on_points else name
            found[key.replace("/", "_")] = _data(np.concatenate([blocks[n] for n in kept]), CELL)
        centroids = np.concatenate([points[cells[n].data].mean(axis=1) for n in kept])
        found[_CENTROIDS] = Stored(centroids, (CELL, ""))
    return found | {POINTS: Stored(points, (POINT, ""))}


def _data(values: np.ndarray, dim: str) -> Stored:
    values = values.reshape(len(values), -1)
    return Stored(values[:, 0], (dim,)) if values.shape[1] == 1 else Stored(values, (dim, VECTOR))
