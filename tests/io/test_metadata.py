"""What py-pde, NetCDF and HDF5 files say about their own arrays."""

import subprocess
import sys

import h5py
import numpy as np
import pde
import pytest
import xarray as xr

import bridge_numerics as bn
from bridge_numerics.io import Reading, read_trajectory
from tests.support import case

T = np.linspace(0, 1, 5)
STATE = np.array([[1, 0], [0.875, 0.125], [0.75, 0.375], [0.8125, 0.625], [1, 1]])
POINT = case("bent-path")


def strip(fields=("a", "b"), coordinates=("x", "y")):
    bounds, periodic = {"x": [0, 1], "y": [0, 2], "z": [0, 2]}, {"x": "periodic"}
    return bn.load_problem(
        {
            "model": {"kind": "field", "fields": list(fields), "controls": ["flux", "reaction"]},
            "domain": {
                "coordinates": list(coordinates),
                "bounds": [bounds[x] for x in coordinates],
                "shape": [6, 6],
                "boundary": [periodic.get(x, "no-flux") for x in coordinates],
            },
            "control": {"horizon": 1},
            "states": {"initial": ["0"] * len(fields), "target": ["1"] * len(fields)},
        }
    )


STRIP, SINGLE = strip(), strip(["a"])
GRID = pde.CartesianGrid([(0, 1), (0, 2)], [6, 6], periodic=[True, False])
A, B, U, V = np.random.default_rng(0).random((4, 5, 6, 6))


@pytest.fixture(params=["memory", "file", "open file", "frames"])
def store(request, tmp_path):
    """Saves fields in one of py-pde's ways. A file has more rows than are filled."""

    def saved(fields):
        if request.param == "frames":
            for t, field in zip(T, fields, strict=True):
                field.to_file(tmp_path / f"at {t}.h5")
            return tmp_path
        path = tmp_path / "mine.h5"
        in_memory = request.param == "memory"
        storage = pde.MemoryStorage() if in_memory else pde.FileStorage(path, max_length=9)
        storage.start_writing(fields[0])
        for t, field in zip(T, fields, strict=True):
            storage.append(field, t)
        storage.end_writing()
        return path if request.param == "file" else storage

    return saved


def collections(labels):
    pairs = ([pde.ScalarField(GRID, x) for x in pair] for pair in zip(B, A, strict=True))
    return [pde.FieldCollection(pair, labels=labels) for pair in pairs]


def test_labels_say_which_field_is_which(store):
    found = read_trajectory(STRIP, store(collections(["b", "a"])))
    np.testing.assert_array_equal(found.state, np.stack([A, B], 1))
    assert (found.notes, found.unused, found.points) == ((), (), ())


@pytest.mark.parametrize("labels", [[None, None], ["prey", "predator"]])
def test_other_labels_are_read_in_order(store, labels):
    source = store(collections(labels))
    found = read_trajectory(STRIP, source)
    np.testing.assert_array_equal(found.state, np.stack([B, A], 1))
    if labels[0]:
        assert "were read as" in found.notes[0]
        renamed = read_trajectory(STRIP, source, Reading({"prey": "b", "predator": "a"}))
        np.testing.assert_array_equal(renamed.state, np.stack([A, B], 1))


@pytest.mark.parametrize("coordinates", ["xy", "yx", "xz"])
def test_axes_go_by_name_and_a_vector_is_a_flux(store, coordinates):
    fields = [
        pde.FieldCollection(
            [pde.VectorField(GRID, [u, v], label="u"), pde.ScalarField(GRID, a, label="a")]
        )
        for a, u, v in zip(A, U, V, strict=True)
    ]
    found = read_trajectory(strip(["a"], coordinates), store(fields))
    state, flux = A, np.stack([U, V], -1)
    if coordinates == "yx":
        state, flux = A.swapaxes(1, 2), flux.swapaxes(1, 2)[..., ::-1]
    np.testing.assert_array_equal(found.state, state)
    np.testing.assert_array_equal(found.readings(*found.optional, (6, 6, 2))[0], flux)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (pde.CartesianGrid([(0, 50), (0, 2)], 6, [True, False]), "x from 0 to 50"),
        (pde.CartesianGrid([(0, 1), (0, 1.9)], 6, [True, False]), "y from 0 to 1.9"),
        (pde.UnitGrid([6, 6], [True, False]), "x from 0 to 6"),
        (pde.CartesianGrid([(0, 1), (0, 2)], 6, True), "is periodic in y"),
        (pde.CartesianGrid([(0, 1), (0, 2)], 6), "is between walls in x"),
        (pde.CartesianGrid([(0, 1)], 36), "grid in 1 dimensions"),
        (pde.PolarSymGrid(1, 36), "PolarSymGrid"),
        (pde.CylindricalSymGrid(1, (0, 2), 6), "CylindricalSymGrid"),
    ],
)
def test_another_domain_is_refused(store, grid, message):
    with pytest.raises(bn.InputError, match=message):
        read_trajectory(SINGLE, store([pde.ScalarField(grid, t) for t in T]))


@pytest.mark.parametrize(("engine", "group"), [("scipy", None), ("h5netcdf", "runs/first")])
def test_packed_unsigned_and_missing_values_are_decoded(engine, group, tmp_path):
    packing = {"_Unsigned": "true", "scale_factor": 1 / 128, "add_offset": -0.5}
    packed = (128 * (STATE + 0.5)).astype("u1").view("i1")
    assert packed.min() < 0
    control = np.r_[STATE[:-1], [[-999, -999]]]
    variables = {
        "state": (("t", "axis"), packed, packing),
        "control": (("t", "axis"), control, {"missing_value": -999.0}),
    }
    xr.Dataset(variables, {"t": T}).to_netcdf(tmp_path / "a.nc", engine=engine, group=group)
    found = read_trajectory(POINT, tmp_path / "a.nc")
    np.testing.assert_array_equal(found.state, STATE)
    np.testing.assert_array_equal(found.optional[0].array.values, STATE[:-1])


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf", "memory"])
@pytest.mark.parametrize("kind", ["durations", "dates", "days"])
def test_times_may_have_a_unit(engine, kind, tmp_path):
    passed = (1000 * T).astype("timedelta64[ms]")
    times = {
        "durations": passed,
        "dates": np.datetime64("2020-01-01") + passed,
        "days": ("time", T, {"units": "days since 2020-01-01"}),
    }
    labelled = {"time": times[kind], "name": np.array([b"y", b"x"])}
    source = xr.Dataset({"state": (("time", "name"), STATE[:, ::-1])}, labelled)
    if engine != "memory":
        source.to_netcdf(source := tmp_path / "a.nc", engine=engine)
    found = read_trajectory(POINT, source)
    np.testing.assert_array_equal(np.c_[found.t, found.state], np.c_[T, STATE])
    assert not found.unused


@pytest.mark.parametrize("swmr", [False, True])
def test_a_file_that_is_being_written_is_not_called_damaged(swmr, tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    with h5py.File(path := tmp_path / "a.h5", "w", libver="latest") as file:
        file.update({"t": T, "state": STATE})
    code = (
        "import h5py, sys; file = h5py.File(sys.argv[1], 'a', libver='latest')\n"
        f"if {swmr}: file.swmr_mode = True\n"
        "print(flush=True); sys.stdin.read(); file.close()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(bn.InputError, match=r"open for writing\. Close it"):
            read_trajectory(POINT, path)
    np.testing.assert_array_equal(read_trajectory(POINT, path).state, STATE)


def test_a_missing_filter_is_named_if_its_array_is_needed(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update({"t": T, "state": STATE})
        # The numbers 256 to 511 are kept for tests, so no library provides this filter.
        settings = {"chunks": (5, 2), "compression": 300, "allow_unknown_filter": True}
        file.create_dataset("energy", (5, 2), float, **settings).id.write_direct_chunk((0, 0), b"?")
    assert read_trajectory(POINT, path).unused == ("energy",)
    with pytest.raises(bn.InputError, match=r"filter 300.*not installed.*hdf5plugin"):
        read_trajectory(POINT, path, Reading({"energy": "control"}))
