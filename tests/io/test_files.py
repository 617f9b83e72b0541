"""Trajectories in the files that people save."""

import pickle

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file, savemat

import bridge_numerics as bn
from bridge_numerics.io import read_trajectory
from tests.verification.solvers import plant

T = np.linspace(0, 1, 5)
STATE = np.array([[1, 0], [0.875, -0.125], [0.75, 0.375], [0.8125, 0.625], [1, 1]])
ROWS = [",".join(f"{x:g}" for x in row) for row in np.column_stack([T, STATE])]
PLAIN = "\n".join(["t,x,y", *ROWS]) + "\n"


def read(source, name="bent-path"):
    problem = plant(name).problem
    return read_trajectory(problem, source)


def columns(order, header):
    return "\n".join([header, *(",".join(row.split(",")[k] for k in order) for row in ROWS)])


TABLES = {
    "plain": PLAIN.encode(),
    "JSON under a comment": f'// run 3\n{{"t": {T.tolist()}, "state": {STATE.tolist()}}}'.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "CRLF": PLAIN.replace("\n", "\r\n").encode(),
    "CR": PLAIN.replace("\n", "\r").encode(),
    "code page title": ("Résultats, essai 3\n\n" + PLAIN).encode("cp1252"),
    "decimal comma": PLAIN.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal comma": "\n".join(
        ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(","))
        for line in PLAIN.split()
    ).encode(),
    "spaces and a commented header": ("# " + PLAIN.replace(",", "   ")).encode(),
    "case, units and order": columns([2, 0, 1], "Y [m], Time (s), X [m]").encode(),
    "an index and more columns": columns([0, 0, 1, 2, 1], ",t,x,y,speed").encode(),
    "a row of units": PLAIN.replace("y\n", "y\ns,m,m\n").encode(),
    "blank lines": PLAIN.replace("\n", "\n\n,,\n").encode(),
    "Unicode minus": PLAIN.replace("-", "−").encode(),
    "Fortran exponents": PLAIN.replace("0.75,0.375", "7.5D-01,3.75d-1").encode(),
    "no header": "\n".join(ROWS).encode(),
    "on its side with no header": "\n".join(
        map(",".join, zip(*(x.split(",") for x in ROWS), strict=True))
    ).encode(),
    "R's row numbers": "\n".join(
        ['"t" "x" "y"', *(f'"{n}" {row.replace(",", " ")}' for n, row in enumerate(ROWS, 1))]
    ).encode(),
    "Julia's names": columns([0, 1, 2], "timestamp,x(t),y(t)").encode(),
    "units after a stroke": columns([0, 1, 2], "t / s,x / m,y (10^-3 m)").encode(),
    "a comment that mentions time": PLAIN.replace("y\n", "y\n# made at time 12:00\n").encode(),
    "a closing line": (PLAIN + "\ncost,3.2\n").encode(),
    "on its side": "\n".join(
        map(",".join, zip(*(x.split(",") for x in PLAIN.split()), strict=True))
    ).encode(),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_gives_the_same_numbers(name, tmp_path):
    (tmp_path / "mine.csv").write_bytes(TABLES[name])
    found = read(tmp_path / "mine.csv")
    np.testing.assert_array_equal(np.column_stack([found.t, found.state]), np.c_[T, STATE])


def test_a_control_may_lack_its_last_row(tmp_path):
    rows = [f"{row},1,2" for row in ROWS[:-1]]
    (tmp_path / "mine.csv").write_text("\n".join(["t,x,y,u_x,u_y", *rows, f"{ROWS[-1]},,NaN"]))
    found = read(tmp_path / "mine.csv")
    np.testing.assert_array_equal(found.readings(*found.optional, (2,))[0], [[1, 2]] * 4)
    assert not read({"t": T, "state": STATE, "control": []}).optional


def npz(path, **arrays):
    with path.open("wb") as file:
        np.savez(file, **arrays)


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update({f"results/{name}": values for name, values in arrays.items()})


def matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: np.atleast_2d(values).T for name, values in arrays.items()})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def netcdf(path, **arrays):
    with netcdf_file(path, "w") as file:
        for name, values in arrays.items():
            axes = [f"{name}{axis}" for axis in range(values.ndim)]
            for axis, size in zip(axes, values.shape, strict=True):
                file.createDimension(axis, size)
            packed = file.createVariable(name, "h", axes)
            packed[:], packed.scale_factor = 16 * values, 1 / 16


WRITERS = {
    "npz": npz,
    "MATLAB 4": lambda path, **arrays: savemat(path, arrays, format="4"),
    "MATLAB 7": lambda path, **arrays: savemat(path, arrays, do_compression=True),
    "MATLAB struct": lambda path, **arrays: savemat(path, {"sol": arrays}),
    "MATLAB 7.3": matlab_73,
    "HDF5": hdf5,
    "NetCDF": netcdf,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_an_archive_gives_the_same_numbers(writer, tmp_path):
    layouts = ({"state": STATE}, {"State": STATE.T}, {"x": STATE[:, 0], "y": STATE[:, 1]})
    for arrays in layouts:
        WRITERS[writer](tmp_path / "mine.mat", t=T, **arrays)
        found = read(tmp_path / "mine.mat")
        np.testing.assert_array_equal(np.column_stack([found.t, found.state]), np.c_[T, STATE])


@pytest.mark.parametrize("writer", WRITERS)
def test_an_archive_that_is_cut_short_is_refused(writer, tmp_path):
    WRITERS[writer](path := tmp_path / "mine.mat", t=T, state=STATE)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(bn.InputError, match=r"mine\.mat: is damaged"):
        read(path)


def test_matlab_73_keeps_the_axes_of_a_square_array(tmp_path):
    t, state = np.linspace(0, 0.4, 32), np.random.default_rng(0).random((32, 32))
    matlab_73(tmp_path / "mine.mat", t=t, state=state)
    np.testing.assert_array_equal(read(tmp_path / "mine.mat", "allen-cahn").state, state)


def test_as_many_times_as_cells_and_transposed_is_settled_by_the_end_states():
    problem = plant("allen-cahn").problem
    state = np.linspace(problem.initial, problem.target, 32)
    found = read((np.linspace(0, 0.4, 32), state.T), "allen-cahn")
    np.testing.assert_array_equal(found.state, state)
    assert "another order" in found.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("t,x,y\n", "two or more times"),
        (PLAIN.replace("t,", "step,"), "no column t"),
        (PLAIN.replace(",y", ",z"), "neither state nor all of x, y"),
        (PLAIN.replace(",y", ",x"), "two columns named 'x'"),
        (PLAIN.replace("0.375", "nan"), "line 4, column y: is nan"),
        (PLAIN.replace("0.375", ""), "line 4, column y"),
        (PLAIN.replace("0.5,", "#DIV/0!,"), "line 4, column t"),
        (PLAIN.replace("0.375", "0,375"), "line 4 has 4 cells"),
        (PLAIN.replace("0.5,", "0.1,"), "t goes from 0.25 to 0.1"),
        (PLAIN.replace("0.5,", "0.25,"), "different states at t = 0.25"),
        (PLAIN.replace("1,1,1", "2,1,1"), "outside the problem's 0 to 1"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(text, message, tmp_path):
    (tmp_path / "mine.csv").write_text(text)
    with pytest.raises(bn.InputError, match=f"mine.csv: .*{message}"):
        read(tmp_path / "mine.csv")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ((T, STATE[:-1]), r"shape \[4, 2\], but 5 times"),
        ((T, STATE + 1j), "real numbers"),
        ((T, np.where(STATE == 0.375, np.inf, STATE)), r"inf at index \[2, 1\]"),
        ((T, [[0, 1], [2]]), "unequal length"),
        (STATE, "is no trajectory"),
        ("absent.npz", "cannot read"),
    ],
)
def test_bad_arrays_are_refused(source, message):
    with pytest.raises(bn.InputError, match=message):
        read(source)


class Tripwire:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    wire, path = Tripwire(tmp_path / "loaded"), tmp_path / "mine.npz"
    npz(path, t=T, state=STATE, options=np.array([wire]))
    np.testing.assert_array_equal(read(path).state, STATE)
    npz(path, t=T, state=np.array([wire]))
    with pytest.raises(bn.InputError, match="pickled"):
        read(path)
    path.write_bytes(pickle.dumps(wire))
    with pytest.raises(bn.InputError, match="pickle"):
        read(path)
    assert not wire.path.exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"t": 0, "x": 1, "y": 0}\n{"t": 1, "x": 1, "y"', "line 2: is not valid JSON"),
        ('{"t": ["0", "1"], "x": [1, 1], "y": [0, 1]}', "t holds text"),
    ],
)
def test_bad_json_is_refused_for_its_true_cause(text, message, tmp_path):
    (tmp_path / "mine.json").write_text(text)
    with pytest.raises(bn.InputError, match=message):
        read(tmp_path / "mine.json")
