"""Series of meshes in PVD and XDMF files, and frames that are split into pieces.

A series has the groups "frame 0", "frame 1", ..., each with its time `t`.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from io import StringIO
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from bridge_numerics.io import hdf5
from bridge_numerics.io.mesh_frames import HEAD, POINTS, frame_of, read_legacy, read_vtu
from bridge_numerics.io.shapes import Contents, Stored, stored
from bridge_theory.errors import InputError

# The kinds of file that name others, with the tag and the attribute that do so.
_LISTS = {"Collection": ("DataSet", "file"), "PUnstructuredGrid": ("Piece", "Source")}
_XML = re.compile(rb"""<(Xdmf)\b|<VTKFile\b[^>]*?\stype\s*=\s*["'](\w+)""")


def kind_of(head: bytes) -> str:
    """The type of the VTK or XDMF file that starts so, as in "UnstructuredGrid", or else ""."""
    if head.startswith(b"# vtk"):
        return "legacy"
    found = _XML.search(head) if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<") else None
    return (found[1] or found[2]).decode() if found else ""


def kind_of_file(path: Path) -> str:
    """`kind_of` a file. One that cannot be opened has none, and reading it will say why."""
    with suppress(OSError), path.open("rb") as file:
        return kind_of(file.read(HEAD))
    return ""


def is_series(path: Path) -> bool:
    """Whether this is a PVD file, or an XDMF file with times."""
    kind = kind_of_file(path)
    return kind == "Collection" or (kind == "Xdmf" and b"Temporal" in path.read_bytes())


def listed_files(paths: Sequence[Path]) -> set[Path]:
    """The files that `paths` name, and that those name, which are read as parts of them."""
    found: set[Path] = set()
    while paths:
        named = set()
        for path in paths:
            with _reported(path.name):
                named |= {_named(path, name).resolve() for name in _names_in(path)}
        paths, found = list(named - found), found | named
    return found


def _names_in(path: Path) -> list[str]:
    kind = kind_of_file(path)
    if kind in _LISTS:
        tag, key = _LISTS[kind]
        return [entry.get(key, "") for entry in ElementTree.parse(path).iter(tag)]
    items = ElementTree.parse(path).iter("DataItem") if kind == "Xdmf" else ()
    return [(x.text or "").partition(":")[0] for x in items if x.get("Format") in ("HDF", "Binary")]


def read_meshes(paths: Sequence[Path]) -> Contents:
    """One frame, or a series whose variables may lie in several files."""
    parts: dict[float | None, list[Contents]] = {}
    for path in paths:
        with _reported(path.name if len(paths) > 1 else ""):
            for time, part in _parts(path):
                parts.setdefault(time, []).append(part)
    if not parts:
        raise InputError("lists no frames. Save the series again.")
    if None in parts and len(parts) > 1:
        raise InputError("gives a time to only some of its frames. Give one to each.")
    frames = [_merged(x) | ({} if t is None else {"t": stored("t", t)}) for t, x in parts.items()]
    if len(frames) == 1:
        return frames[0]
    return {f"frame {n}/{k}": x for n, frame in enumerate(frames) for k, x in frame.items()}


@contextmanager
def _reported(name: str) -> Iterator[None]:
    """Turn whatever meshio prints or raises into one error."""
    printed, prefix = StringIO(), f"{name}: " if name else ""
    try:
        with redirect_stdout(printed), redirect_stderr(printed):
            yield
        if "Skipping" in printed.getvalue():  # It has left out an array.
            raise ValueError(" ".join(printed.getvalue().split()).removesuffix(" Skipping."))
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{prefix}is damaged, or in a form that meshio does not read "
            f"({str(error)[:200] or type(error).__name__}). Save it again."
        ) from None


def _parts(path: Path) -> Iterator[tuple[float | None, Contents]]:
    """Each piece of each frame, with its time if it has one."""
    kind = kind_of_file(path)
    if kind == "Xdmf":
        yield from _xdmf(path)
    elif kind in _LISTS:
        yield from _listed(path, *_LISTS[kind])
    elif kind in ("UnstructuredGrid", "legacy"):
        yield read_legacy(path) if kind == "legacy" else read_vtu(path)
    else:
        held = f"holds VTK's {kind}" if kind else "is no VTK file"
        raise InputError(f"{held}. Save an unstructured grid, as .vtu or .vtk.")


def _named(source: Path, name: str) -> Path:
    path = source.parent / name.strip().replace("\\", "/")
    if not path.is_file():
        raise InputError(f"names {name.strip()}, which is missing. Keep the files together.")
    return path


def _listed(path: Path, tag: str, key: str) -> Iterator[tuple[float | None, Contents]]:
    for entry in ElementTree.parse(path).getroot().iter(tag):
        named, stated = _named(path, entry.get(key, "")), entry.get("timestep")
        with _reported(entry.attrib[key]):
            if kind_of_file(named) in ("Collection", "Xdmf", kind_of_file(path)):
                raise InputError("is itself a list of files. Name the frames directly.")
            found = list(_parts(named))
        yield from ((float(stated) if stated else time, part) for time, part in found)


def _xdmf(path: Path) -> Iterator[tuple[float | None, Contents]]:
    import meshio

    root = ElementTree.parse(path).getroot()
    heavy: dict[Path, list[str]] = {}
    for item in root.iter("DataItem"):
        if item.get("Format") == "HDF":
            name, _, dataset = (item.text or "").strip().partition(":")
            heavy.setdefault(_named(path, name), []).append(dataset)
    for file, datasets in heavy.items():
        with _reported(file.name):
            hdf5.require_readable(file, datasets)
    if not is_series(path):
        mesh = meshio.xdmf.read(path)
        yield None, frame_of(mesh.points, mesh.cells, mesh.point_data, mesh.cell_data)
        return
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        for item in reader.domain.iter("DataItem"):
            if item.get("Format") == "Binary":  # meshio would look in the current folder.
                item.text = str(_named(path, item.text))
        # FEniCS writes a series for each function, and meshio would read only the last.
        grids = [x for x in reader.domain if x.get("CollectionType") == "Temporal"]
        reader.collection = [step for grid in grids for step in grid]
        points, cells = reader.read_points_cells()
        for index, step in enumerate(reader.collection):
            if step.find("Geometry") is not None:
                reader.mesh_grid = step
                points, cells = reader.read_points_cells()
            time, on_points, on_cells = reader.read_data(index)
            yield time, frame_of(points, cells, on_points, on_cells)


def _merged(parts: Sequence[Contents]) -> Contents:
    """The parts of one frame may be pieces of its mesh, or hold different variables."""
    alike: dict[frozenset[str], list[Contents]] = {}
    for part in parts:
        pieces = alike.setdefault(frozenset(part), [])
        same = (x for x in pieces if np.array_equal(x[POINTS].values, part[POINTS].values))
        if (twin := next(same, None)) is None:
            pieces.append(part)
        else:
            _require_alike(twin, part)
    found: Contents = {}
    for pieces in alike.values():
        whole = dict(pieces[0])
        for key in (k for k, x in whole.items() if x.dims and len(pieces) > 1):
            whole[key] = Stored(np.concatenate([x[key].values for x in pieces]), whole[key].dims)
        _require_alike(found, whole)
        found |= whole
    return found


def _require_alike(first: Contents, second: Contents) -> None:
    for key in first.keys() & second.keys():
        if not np.array_equal(first[key].values, second[key].values, equal_nan=True):
            raise InputError(
                f"holds two different arrays '{key}' for one time. "
                "Save each time once, with every variable on the same mesh."
            )
