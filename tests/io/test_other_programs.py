"""Files as other programs write them, and every array in them accounted for."""

import gzip
import json

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import bridge_numerics as bn
from bridge_numerics.io import Reading, read_trajectories, read_trajectory
from tests.verification.solvers import plant

T = np.linspace(0, 1, 5)
STATE = np.array([[1, 0], [0.875, -0.125], [0.75, 0.375], [0.8125, 0.625], [1, 1]])
CONTROL = np.arange(10.0).reshape(5, 2) ** 2
TABLE = pd.DataFrame(np.c_[T, STATE], columns=["t", "x", "y"])


def read(source, **options):
    return read_trajectory(plant("bent-path").problem, source, Reading(**options))


def npz(path, **arrays):
    with path.open("wb") as file:
        np.savez(file, **arrays)


def npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def linked(path):
    with h5py.File(path.with_name("other.h5"), "w") as file:
        file["deep/times"] = T
    with h5py.File(path, "w") as file:
        file["raw/q"] = STATE
        file["state"] = h5py.SoftLink("/raw/q")
        file["t"] = h5py.ExternalLink("other.h5", "/deep/times")
        file["raw/loop"] = h5py.SoftLink("/raw")


def workbook(path):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame({"about": ["a first try"]}).to_excel(book, sheet_name="notes", index=False)
        TABLE.to_excel(book, sheet_name="path", startrow=2, startcol=1)


POINT_FILES = {
    **{
        f"pandas' JSON by {orient}": lambda path, orient=orient: TABLE.to_json(path, orient=orient)
        for orient in ("columns", "records", "index", "split", "table", "values")
    },
    "JSON with time as its index": lambda path: TABLE.set_index("t").to_json(path),
    "JSON lines": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "GEKKO": lambda path: path.write_text(
        json.dumps({"time": [*T], "x": [*STATE[:, 0]], "y": [*STATE[:, 1]]})
    ),
    "a workbook": workbook,
    "gzip": lambda path: path.write_bytes(gzip.compress(TABLE.to_csv().encode())),
    "Julia": lambda path: TABLE.set_axis(["timestamp", "value1", "value2"], axis=1).to_csv(path),
    "Julia's u": lambda path: npz(path, t=T, u=STATE.T),
    "SciPy": lambda path: npz(path, t=T, y=STATE.T),
    "a tidy table": lambda path: TABLE.melt("t").sample(frac=1, random_state=0).to_csv(path),
    "a .npy table": lambda path: npy(path, TABLE.values),
    "a .npy of records": lambda path: npy(path, TABLE.to_records(index=False)),
    "a .npy state": lambda path: npy(path, STATE),
    "HDF5 links": linked,
    "a labelled axis": lambda path: xr.DataArray(
        STATE[:, ::-1], {"time": T, "coordinate": ["y", "x"]}, name="state"
    ).to_netcdf(path, engine="h5netcdf"),
}


@pytest.mark.parametrize("name", POINT_FILES)
def test_a_point_is_read(name, tmp_path):
    POINT_FILES[name](tmp_path / "mine")
    found = read(tmp_path / "mine")
    np.testing.assert_array_equal(np.c_[found.t, found.state], TABLE)
    assert not found.optional


def test_results_in_memory_are_read():
    shot = solve_ivp(lambda t, x: [0, 1], (0, 1), [1, 0], t_eval=T)
    np.testing.assert_allclose(read(shot).state, np.c_[1 + 0 * T, T])
    for source in (TABLE, TABLE.set_index("t"), TABLE.set_index("t").to_xarray()):
        np.testing.assert_array_equal(read(source).state, STATE)


@pytest.mark.parametrize(
    "arrays",
    [
        *({name: CONTROL} for name in ("u", "U", "S", "controls", "Control")),
        {"u": CONTROL.T},
        {"u": CONTROL.ravel()},
        {"u1": CONTROL[:, 0], "u2": CONTROL[:, 1]},
        {"ux": CONTROL[:, 0], "uy": CONTROL[:, 1]},
    ],
)
def test_a_control_is_found_under_its_usual_names(arrays):
    found = read({"t": T, "state": STATE} | arrays)
    assert [each.role for each in found.optional] == ["control"]
    np.testing.assert_array_equal(found.readings(*found.optional, (2,))[0], CONTROL)


def test_what_is_left_is_listed_or_suspected():
    found = read({"t": T, "state": STATE, "cost": 3, "H": T**2, "push": CONTROL, "force": T**3})
    assert found.unused == ("cost", "H")
    assert {(each.name, each.role) for each in found.optional} == {("push", ""), ("force", "")}


def test_any_name_can_be_mapped(tmp_path):
    TABLE.set_axis(["zeit", "a", "b"], axis=1).assign(f1=1, f2=T, g=T**2).to_csv(tmp_path / "m.csv")
    rename = {"zeit": "t", "a": "x", "b": "y", "f": "control"}
    found = read(tmp_path / "m.csv", rename=rename, ignore=["g"])
    np.testing.assert_array_equal(found.state, STATE)
    np.testing.assert_array_equal(found.readings(*found.optional, (2,))[0], np.c_[1 + 0 * T, T])
    with pytest.raises(bn.InputError, match=r"no 'zeitt' to rename.*zeit"):
        read(tmp_path / "m.csv", rename={"zeitt": "t"})


def test_bodies_are_read_from_a_long_table():
    problem = plant("trio").problem
    t, state = T * 0.7, problem.initial + T[:, None, None] * np.arange(6).reshape(3, 2)
    rows = [(t[k], n, *state[k, n]) for n in range(3) for k in range(5)]
    found = read_trajectory(problem, pd.DataFrame(rows, columns=["t", "id", "x", "phi"]))
    np.testing.assert_array_equal(found.state, state)


def pattern(t, x, y):
    return np.sin(2 * np.pi * x) * (1 - t) + t * np.cos(np.pi * y) + 0.3 * np.sin(np.pi * y)


PLANE = bn.load_problem(
    {
        "model": {"kind": "field", "fields": ["phi"], "controls": ["reaction"]},
        "domain": {
            "coordinates": ["x", "y"],
            "bounds": [[0, 1], [0, 2]],
            "shape": [8, 6],
            "boundary": "periodic",
        },
        "control": {"horizon": 1},
        "states": {
            "initial": "sin(2*pi*x) + 0.3*sin(pi*y)",
            "target": "cos(pi*y) + 0.3*sin(pi*y)",
        },
    }
)
X, Y = np.arange(10) / 10, np.arange(7) / 3.5
PHI = xr.DataArray(
    pattern(*np.meshgrid(T, X, Y, indexing="ij")), {"t": T, "x": X, "y": Y}, name="phi"
)
MESH = dict(zip("xy", np.meshgrid(X, Y), strict=True))


def folder(write):
    def frames(path):
        path.mkdir()
        for k, frame in enumerate(PHI):
            write(path / f"frame_{4 * k}", frame)

    return frames


def groups(path):
    with h5py.File(path, "w") as file:
        file.update({"x": X, "y": Y})
        for k, frame in enumerate(PHI):
            file[f"step{4 * k}/phi"] = frame.values
            file[f"step{4 * k}"].attrs["time"] = float(frame.t)


def py_pde(path):
    import pde

    grid = pde.CartesianGrid([(0, 1), (0, 2)], [10, 7], periodic=True)
    storage, field = pde.FileStorage(path), pde.ScalarField(grid)
    storage.start_writing(field)
    for t in T:
        field.data = pattern(t, *np.moveaxis(grid.cell_coords, -1, 0))
        storage.append(field, t)
    storage.close()


FIELD_FILES = {
    "NetCDF 3": lambda path: PHI.transpose("y", "t", "x").to_netcdf(path, engine="scipy"),
    "NetCDF 4": lambda path: PHI[:, :, ::-1].T.rename(t="time").to_netcdf(path, engine="h5netcdf"),
    "py-pde": py_pde,
    "a long table": lambda path: PHI.to_dataframe().sample(frac=1, random_state=0).to_csv(path),
    "meshgrid": lambda path: npz(path, t=T, phi=PHI.values.swapaxes(1, 2), **MESH),
    "a list of points": lambda path: npz(
        path, t=T, phi=PHI.values.T.reshape(-1, 5), **{k: x.ravel() for k, x in MESH.items()}
    ),
    "flat, in C order": lambda path: npz(path, t=T, x=X, y=Y, phi=PHI.values.reshape(5, -1)),
    "flat, in Fortran order": lambda path: npz(path, t=T, x=X, y=Y, u=PHI.values.T.reshape(-1, 5)),
    "no coordinates": lambda path: npz(path, t=T, state=PHI.values),
    "HDF5 groups": groups,
    "frames": folder(lambda path, x: npz(path, t=x.t, x=X, y=Y, phi=x)),
    "tables as frames": folder(lambda path, x: x.to_dataframe().to_csv(path)),
    "bare frames": folder(npy),
}


@pytest.mark.parametrize("name", FIELD_FILES)
def test_a_field_is_read_on_its_own_grid(name, tmp_path):
    FIELD_FILES[name](tmp_path / "mine")
    found = read_trajectory(PLANE, tmp_path / "mine")
    exact = pattern(found.t[:, None, None], *PLANE.domain.mesh())
    assert found.state.shape == (5, 10, 7)
    np.testing.assert_allclose(found.on_centres(found.state), exact, atol=1e-12)
    assert not found.optional


def test_frames_may_be_listed_one_by_one(tmp_path):
    FIELD_FILES["frames"](tmp_path / "mine")
    (found,) = read_trajectories(PLANE, sorted((tmp_path / "mine").iterdir()))
    np.testing.assert_array_equal(found.state, PHI)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: PHI.to_dataframe()[:-1].to_csv(path), "349 rows.* 5 × 70 values"),
        (lambda path: npz(path, t=T, x=3 * X, y=Y, phi=PHI), "x runs from 0 to 2.7, outside"),
        (lambda path: npz(path, t=T, x=X[:-1], y=Y, phi=PHI), "9 values of x"),
        (lambda path: npz(path, t=T, phi=PHI**2), "the grid's coordinates"),
        (lambda path: path.write_bytes(b"PAR1..."), "is a Parquet file"),
    ],
)
def test_a_refusal_names_its_cause(write, message, tmp_path):
    write(tmp_path / "mine")
    with pytest.raises(bn.InputError, match=message):
        read_trajectory(PLANE, tmp_path / "mine")
