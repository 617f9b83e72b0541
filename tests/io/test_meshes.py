"""VTK and XDMF files, written from a real finite-element solver."""

import re
import struct
from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem
from skfem.io.meshio import to_meshio

import bridge_numerics as bn
from bridge_numerics.io import Reading, read_trajectories, read_trajectory
from bridge_numerics.io.controls import read_control
from bridge_numerics.runs.foreign import run_of_trajectory
from tests.io.finite_elements import PLATE, solve

PROBLEM = bn.load_problem(PLATE)
SOLVED = solve(cells=8)
ROWS = [0, 3, 10, 16, 20]  # The times are uneven, so they must be read.


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # meshio writes the data of an XDMF series to the current folder.
    Path("run").mkdir()


def frame(row, solved=SOLVED, names=("c", "f", "Lambda")):
    mesh = solved.basis.mesh
    if mesh.nvertices < solved.basis.N:
        mesh = skfem.MeshTri2.from_mesh(mesh)
    found = to_meshio(mesh, {name: solved.fields[name][row] for name in names})
    found.points = np.c_[found.points, np.zeros(len(found.points))]
    return found


def collection(entries, path="run/all.pvd"):
    lines = "".join(f'<DataSet timestep="{t}" file="{name}"/>' for t, name in entries)
    text = f'<VTKFile type="Collection"><Collection>{lines}</Collection></VTKFile>'
    Path(path).write_text(f'<?xml version="1.0"?>\n{text}')
    return path


def pvd(solved=SOLVED, rows=ROWS, make=frame, stem="all"):
    for row in rows:
        make(row, solved).write(f"run/{stem}{row}.vtu")
    return collection([(solved.t[row], f"{stem}{row}.vtu") for row in rows], f"run/{stem}.pvd")


def xdmf(solved=SOLVED, rows=ROWS, names=("c", "f", "Lambda"), stem="all", data_format="HDF"):
    with meshio.xdmf.TimeSeriesWriter(f"{stem}.xdmf", data_format) as writer:
        writer.write_points_cells(frame(0, solved).points, frame(0, solved).cells)
        for row in rows:
            writer.write_data(solved.t[row], frame(row, solved, names).point_data)
    for path in Path().glob(f"{stem}*"):
        path.rename(f"run/{path}")
    return f"run/{stem}.xdmf"


def replace(path, old, new):
    data = Path(path).read_bytes()
    assert old in data
    Path(path).write_bytes(data.replace(old, new, 1))


def timed_vtu():
    Path(pvd()).unlink()
    for row in ROWS:
        time = f'<DataArray type="Float64" Name="TimeValue">{SOLVED.t[row]}</DataArray>'
        replace(f"run/all{row}.vtu", b"<Piece", f"<FieldData>{time}</FieldData><Piece".encode())
        replace(f"run/all{row}.vtu", b'version="0.1"', b'version="2.2"')
    return "run"


def timed_vtk(binary):
    for row in ROWS:
        frame(row).write(path := f"run/{row}.vtk", binary=binary, file_format="vtk42")
        time = struct.pack(">d", SOLVED.t[row]) if binary else str(SOLVED.t[row]).encode()
        replace(path, b"POINTS", b"FIELD FieldData 1\nTIME 1 1 double\n" + time + b"\nPOINTS")
    return "run"


def a_series_for_each_function():
    """As FEniCS writes several functions to one file."""
    first, second = xdmf(names=["c"], stem="a"), Path(xdmf(names=["f", "Lambda"], stem="b"))
    series = re.search(
        rb'<Grid Name="TimeSeries.*</Grid>(?=<Grid Name="mesh")', second.read_bytes()
    )
    replace(first, b"</Domain>", series[0] + b"</Domain>")
    return first


def a_file_for_each_function():
    for name in SOLVED.fields:
        pvd(make=lambda row, solved, name=name: frame(row, solved, [name]), stem=name)
    return "run"


def pieces():
    for row in ROWS:
        whole = frame(row)
        for n, cells in enumerate(np.array_split(whole.cells[0].data, 2)):
            used, own = np.unique(cells, return_inverse=True)
            data = {k: x[used] for k, x in whole.point_data.items()}
            piece = meshio.Mesh(whole.points[used], {"triangle": own.reshape(-1, 3)}, data)
            piece.write(f"run/{row}_{n}.vtu")
        listed = "".join(f'<Piece Source="{row}_{n}.vtu"/>' for n in range(2))
        Path(f"run/{row}.pvtu").write_text(f'<VTKFile type="PUnstructuredGrid">{listed}</VTKFile>')
    collection([(SOLVED.t[row], f"{row}.pvtu") for row in ROWS])
    return "run"


SERIES = {
    "PVD": pvd,
    "the folder of a PVD": lambda: Path(pvd()).parent,
    "XDMF": xdmf,
    "the folder of an XDMF": lambda: Path(xdmf()).parent,
    "XDMF with its data inside": lambda: xdmf(data_format="XML"),
    "XDMF with raw data": lambda: xdmf(data_format="Binary"),
    "a series for each function": a_series_for_each_function,
    "a file for each function": a_file_for_each_function,
    "VTU with times": timed_vtu,
    "legacy text": lambda: timed_vtk(False),
    "legacy binary": lambda: timed_vtk(True),
    "pieces": pieces,
}


@pytest.mark.parametrize("name", SERIES)
def test_a_series_gives_what_its_arrays_give(name, capsys):
    source = SERIES[name]()
    capsys.readouterr()
    found = read_trajectory(PROBLEM, source)
    arrays = {k: x[ROWS] for k, x in SOLVED.fields.items()}
    plain = read_trajectory(PROBLEM, arrays | {"t": SOLVED.t[ROWS], "points": SOLVED.basis.doflocs})
    np.testing.assert_allclose(found.t, SOLVED.t[ROWS])
    np.testing.assert_allclose(found.state, plain.state, atol=1e-9)
    for given, own in zip(found.optional, plain.optional, strict=True):
        np.testing.assert_allclose(given.array.values, own.array.values, atol=1e-9)
    assert (found.unused, found.doubt, *capsys.readouterr()) == ((), "", "", "")


def test_frames_with_no_times_are_ordered_by_their_numbers():
    listed = read_trajectory(PROBLEM, pvd(rows=range(21)))
    (found,) = read_trajectories(PROBLEM, sorted(Path("run").glob("*.vtu")))
    np.testing.assert_array_equal(found.state, listed.state)
    assert "It has no times" in found.notes[-1]


def test_a_file_that_the_series_does_not_name_is_listed_and_not_read():
    pvd()
    Path("run/all21.vtu").write_text("left from an earlier run")
    assert read_trajectory(PROBLEM, "run").unused == ("all21.vtu",)


@pytest.mark.parametrize("structured", [False, True])
def test_a_flux_on_cells_goes_with_a_state_on_nodes(structured):
    model = {"kind": "field", "fields": ["c"], "controls": ["flux"]}
    problem = bn.load_problem(
        {k: PLATE[k] for k in ("domain", "control", "states")} | {"model": model}
    )
    mesh = skfem.MeshTri().refined(3) if structured else SOLVED.basis.mesh
    x, y = mesh.p[:, mesh.t].mean(axis=1)

    def make(row, solved):
        flux = {"u": [np.c_[x * y, row - y, 0 * x]]} if row < 20 else {}  # It lies on the steps.
        cells = flux | {"gmsh:physical": [np.ones(len(x), int)]}
        return to_meshio(mesh, {"c": mesh.p[0] ** 2 + row}, cells)

    found = read_trajectory(problem, pvd(make=make))
    X, Y = np.meshgrid(*(found.points or problem.domain.axes()), indexing="ij")
    # A spline reproduces a polynomial of low degree.
    np.testing.assert_allclose(found.state, [X**2 + row for row in ROWS], atol=1e-9)
    exact = [np.stack([X * Y, row - Y], -1) for row in ROWS[:-1]]
    np.testing.assert_allclose(found.readings(*found.optional, (16, 16, 2))[0], exact, atol=1e-9)
    assert (bool(found.points), found.doubt) == (structured, "")
    assert found.interpolation_of(*found.optional, (16, 16, 2)).shape == (16, 16, 2)
    assert "gmsh:physical" in found.unused


def cut(path):
    Path(path).write_bytes(Path(path).read_bytes()[:-200])


DAMAGE = {
    "names all3.vtu, which is missing": (pvd, lambda: Path("run/all3.vtu").unlink()),
    "all3.vtu: is damaged": (pvd, lambda: cut("run/all3.vtu")),
    "all3.vtu: is no VTK file": (pvd, lambda: Path("run/all3.vtu").write_text("t,c\n0,1")),
    "all3.vtu: is damaged.*'c'": (
        pvd,
        lambda: replace("run/all3.vtu", b'Name="c"', b'Name="c" NumberOfComponents="2"'),
    ),
    "all3.vtu: holds VTK's ImageData": (
        pvd,
        lambda: replace("run/all3.vtu", b'type="UnstructuredGrid"', b'type="ImageData"'),
    ),
    "frame 1: .* is not shaped as in frame 0": (
        pvd,
        lambda: frame(3, solve(cells=4)).write("run/all3.vtu"),
    ),
    "frame 1: has no f": (pvd, lambda: frame(3, names=["c"]).write("run/all3.vtu")),
    "all.pvd: is itself a list": (pvd, lambda: collection([(0, "all.pvd")])),
    "two different arrays": (pvd, lambda: collection([(0, "all0.vtu"), (0, "all3.vtu")])),
    "lists no frames": (pvd, lambda: collection([])),
    "all.pvd: is damaged": (pvd, lambda: cut("run/all.pvd")),
    "names all.h5, which is missing": (xdmf, lambda: Path("run/all.h5").unlink()),
    "all.h5: is damaged": (xdmf, lambda: cut("run/all.h5")),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_bad_series_gives_one_error_and_prints_nothing(message, capsys):
    write, damage = DAMAGE[message]
    source = write()
    damage()
    capsys.readouterr()
    with pytest.raises(bn.InputError, match=message):
        read_trajectory(PROBLEM, source)
    assert tuple(capsys.readouterr()) == ("", "")


@pytest.mark.deep
@pytest.mark.parametrize(
    ("write", "settings", "verdict"),
    [
        (pvd, {"degree": 1, "cells": 40}, "pass"),
        (xdmf, {"degree": 2, "cells": 8}, "pass"),
        (pvd, {"degree": 2, "cells": 8, "adjoint_decay": 0.0}, "fail"),
    ],
)
def test_a_finite_element_solver_is_judged(write, settings, verdict):
    assert bn.verify(PROBLEM, write(solve(**settings), range(21))).verdict == verdict


def test_a_series_can_be_replayed_and_drawn():
    source = pvd(rows=range(21))
    run = run_of_trajectory(read_trajectory(PROBLEM, source), (1, 16, 16))
    with pytest.warns(UserWarning, match="scattered points|Not used: Lambda"):
        _, control = read_control(PROBLEM, source, Reading(), (1, 16, 16))
    np.testing.assert_array_equal(control, run.control)
    assert control.min() == SOLVED.fields["f"].min() == PLATE["inputs"]["f"]["bounds"][0]
