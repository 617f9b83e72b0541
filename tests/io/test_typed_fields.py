"""Complex, vector and nematic fields as programs save them, and the files that must be refused."""

import h5py
import numpy as np
import pandas as pd
import pde
import pytest
import xarray as xr
from scipy.io import savemat

import bridge_numerics as bn
from bridge_numerics.io import Reading, read_trajectory
from bridge_numerics.io.ensembles import read_ensemble

T, SHAPE = np.linspace(0, 1, 5), (6, 7)
X, Y = (np.arange(6) + 0.5) / 6, (np.arange(7) + 0.5) / 7
A, B, C, D = np.random.default_rng(0).uniform(1, 2, (4, 5, *SHAPE)) * T[:, None, None]
Z, PAIR = A + 1j * B, np.stack([A, B], 1)
TENSOR = np.stack([PAIR, np.stack([B, -A], 1)], 1)
GRID = pde.CartesianGrid([(0, 1), (0, 1)], SHAPE, periodic=True)


def problem(fields, domain=None, **tables):
    box = {"coordinates": ["x", "y"], "bounds": [[0, 1]] * 2, "shape": list(SHAPE)}
    model = {"kind": "field", "fields": fields, "controls": ["reaction"]}
    domain = domain or box | {"boundary": "periodic"}
    parts = {"scalar": "0", "complex": "0", "nematic": ["0", "0"]}
    rest = [parts.get(kind, ["0"] * len(domain["shape"])) for kind in fields.values()]
    stated = {
        "model": model | {"reaction": [f"-{name}" for name in fields]} | tables.pop("model", {}),
        "domain": domain,
        "control": {"horizon": 1.0, "steps": 4, "terminal_weight": 1.0} | tables.pop("control", {}),
        "states": {"initial": rest, "target": rest},
    }
    return bn.load_problem(stated | tables)


COMPLEX, VECTOR, NEMATIC = (
    problem(x) for x in ({"psi": "complex"}, {"P": "vector"}, {"Q": "nematic"})
)
MIXED = problem({"n": "scalar", "psi": "complex"})


def read(stated, source, **reading):
    if isinstance(source, dict):
        source = {"t": T} | source
    return read_trajectory(stated, source, Reading(**reading))


def table(**columns):
    t, x, y = np.meshgrid(T, X, Y, indexing="ij")
    return pd.DataFrame({k: v.ravel() for k, v in ({"t": t, "x": x, "y": y} | columns).items()})


def labelled(name, values, dims, **labels):
    return xr.Dataset({name: (dims, values)}, {"t": T, "x": X, "y": Y} | labels)


def storage(make, count=5):
    frames = [make(k) for k in range(count)]
    return pde.MemoryStorage.from_fields(T, frames)


@pytest.mark.parametrize(
    ("stated", "source"),
    [
        (COMPLEX, {"state": Z}),
        (COMPLEX, {"psi": Z}),
        (COMPLEX, {"y": Z.reshape(5, -1).T}),
        (COMPLEX, {"psi": np.moveaxis(Z, 0, -1)}),
        (COMPLEX, {"psi_re": A, "psi_im": B}),
        (COMPLEX, {"psi_imag": B, "psi_real": A}),
        (COMPLEX, {"re_psi": A, "im_psi": B}),
        (COMPLEX, {"real": A, "imag": B}),
        (COMPLEX, {"psi": np.stack([A, B], -1)}),
        (COMPLEX, {"state": np.stack([A, B], -1)}),
        (COMPLEX, labelled("psi", np.stack([B, A]), ("part", "t", "x", "y"), part=["im", "re"])),
        (COMPLEX, table(psi=Z).sample(frac=1, random_state=0)),
        (COMPLEX, table(psi=Z).astype({"psi": object})),
        (COMPLEX, storage(lambda k: pde.ScalarField(GRID, Z[k]))),
        (COMPLEX, storage(lambda k: pde.ScalarField(GRID, Z[k], label="psi"))),
        (VECTOR, {"P": PAIR}),
        (VECTOR, {"P": np.stack([A, B])}),
        (VECTOR, {"P": np.stack([A, B], -1)}),
        (VECTOR, {"Py": B, "Px": A}),
        (VECTOR, {"P_0": A, "P_1": B}),
        (VECTOR, labelled("P", PAIR[:, ::-1], ("t", "along", "x", "y"), along=["y", "x"])),
        (VECTOR, labelled("state", PAIR[:, ::-1], ("t", "along", "x", "y"), along=["y", "x"])),
        (VECTOR, storage(lambda k: pde.VectorField(GRID, PAIR[k]))),
        (VECTOR, storage(lambda k: pde.VectorField(GRID, PAIR[k], label="P"))),
        (NEMATIC, {"Q": PAIR}),
        (NEMATIC, {"Q": TENSOR}),
        (NEMATIC, {"state": TENSOR}),
        (NEMATIC, {"state": np.moveaxis(TENSOR, (1, 2), (-2, -1))}),
        (NEMATIC, {"Q": TENSOR.reshape(5, 4, *SHAPE)}),
        (NEMATIC, {"Q_xx": A, "Q_xy": B, "Q_yx": B, "Q_yy": -A}),
        (NEMATIC, labelled("Q", TENSOR, ("t", "i", "j", "x", "y"), i=["x", "y"], j=["x", "y"])),
        (NEMATIC, storage(lambda k: pde.Tensor2Field(GRID, TENSOR[k]))),
        (NEMATIC, storage(lambda k: pde.Tensor2Field(GRID, TENSOR[k], label="Q"))),
    ],
)
def test_a_field_is_split_into_its_components(stated, source):
    found = read(stated, source)
    assert np.array_equal(found.state, PAIR)
    assert set(found.unused) <= {"index"} and not found.optional and not found.doubt


def collection(k):
    return pde.FieldCollection([pde.ScalarField(GRID, C[k]), pde.ScalarField(GRID, Z[k])])


@pytest.mark.parametrize(
    "source",
    [
        {"n": C, "psi": Z},
        {"state": np.stack([C, Z], 1)},
        {"state": np.stack([C, Z], -1)},
        {"y": np.stack([C, Z], 1).reshape(5, -1).T},
        table(n=C, psi=Z).melt(["t", "x", "y"]),
        storage(collection),
    ],
)
def test_fields_of_mixed_types_keep_the_order_of_the_problem(source):
    assert np.array_equal(read(MIXED, source).state, np.stack([C, A, B], 1))


def test_a_collection_of_a_tensor_and_a_vector_is_read_whole_or_by_its_members():
    stated = problem({"Q": "nematic", "P": "vector", "R": "vector"})
    both = np.stack([C, D], 1)

    def frame(k):
        members = [
            pde.Tensor2Field(GRID, TENSOR[k]),
            *(pde.VectorField(GRID, x[k]) for x in (both, PAIR)),
        ]
        return pde.FieldCollection(members)

    for source in (storage(frame), {"state": np.array(storage(frame).data)}):
        assert np.array_equal(read(stated, source).state, np.stack([A, B, C, D, A, B], 1))


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        parts = np.rec.fromarrays([A.T, B.T], names="real,imag")
        file["t"], file["psi"] = T[None], parts
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3")


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["t"], file["psi"] = T, Z


def text(spelled, separator=","):
    def write(path):
        cells = np.vectorize(lambda z: spelled.format(z.real, z.imag))(Z)
        table(psi=cells).to_csv(path, index=False, sep=separator)

    return write


def saved(save, **arrays):
    def write(path):
        with path.open("wb") as file:
            save(file, **arrays)

    return write


ROWS = np.c_[T, Z.reshape(5, -1)]
PARTS = labelled("psi", np.stack([A, B], -1), ("t", "x", "y", "ri"))
FILES = {
    "npz": saved(np.savez, t=T, state=Z),
    "npy": saved(np.save, arr=Z),
    "npy table": saved(np.save, arr=ROWS),
    "mat": saved(savemat, mdict={"t": T, "psi": Z}),
    "mat 7.3": matlab_73,
    "hdf5": hdf5,
    "netcdf 3": lambda path: PARTS.to_netcdf(path, engine="scipy"),
    "netcdf 4": lambda path: labelled("psi", Z, ("t", "x", "y")).to_netcdf(
        path, engine="h5netcdf", invalid_netcdf=True
    ),
    "savetxt": lambda path: np.savetxt(path, ROWS),
    "savetxt with commas": lambda path: np.savetxt(path, ROWS, delimiter=","),
    "pandas": lambda path: table(psi=Z).to_csv(path, index=False),
    "wide": lambda path: pd.DataFrame(ROWS, columns=["t", *(f"psi_{n}" for n in range(42))]).to_csv(
        path, index=False
    ),
    "parts": lambda path: table(**{"Im(psi)": B, "Re(psi)": A}).to_csv(path, index=False),
    "MATLAB's text": text("{:.17g}{:+.17g}i"),
    "Julia's text": text("{:.17g} + {:.17g}im", "\t"),
}


@pytest.mark.parametrize("form", FILES)
def test_complex_values_are_read_from_every_format(form, tmp_path):
    FILES[form](tmp_path / "path.data")
    assert np.array_equal(read(COMPLEX, tmp_path / "path.data").state, PAIR)


def test_complex_numbers_in_text_keep_their_signs(tmp_path):
    line = {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [5]}
    (tmp_path / "a.csv").write_text(
        "t;psi_1;psi_2;psi_3;psi_4;psi_5\n0;0j;0i;(0+0j);0 + 0im;-0-0i\n"
        "1;-2j;1,5e-1-2e+1i;(-1+-3j);1 - 2im;4+0*I\n"
    )
    last = read(problem({"psi": "complex"}, line), tmp_path / "a.csv").state[-1]
    assert list(last[0] + 1j * last[1]) == [-2j, 0.15 - 20j, -1 - 3j, 1 - 2j, 4]


@pytest.mark.parametrize(
    ("stated", "state", "given"),
    [
        (COMPLEX, Z, {"control": C + 1j * D}),
        (COMPLEX, Z, {"S_psi": (C + 1j * D)}),
        (COMPLEX, Z, {"costate_re": C, "costate_im": D}),
        (COMPLEX, Z, {"Lambda_psi": C + 1j * D}),
        (VECTOR, PAIR, {"Lambda_P": np.stack([C, D], -1)}),
        (NEMATIC, PAIR, {"control": np.stack([C, D, D, -C], 1).reshape(TENSOR.shape)}),
    ],
)
def test_controls_and_costates_are_split_too(stated, state, given):
    found = read(stated, {"state": state} | given)
    (array,) = found.optional
    assert array.role == ("control" if {"control", "S_psi"} & given.keys() else "costate")
    assert np.array_equal(found.readings(array, (2, *SHAPE))[0], np.stack([C, D], 1))


def test_scattered_complex_values_keep_their_imaginary_part():
    points = np.random.default_rng(0).uniform(0, 1, (300, 2))
    wave = T[:, None] * np.exp(2j * np.pi * points[:, 0])
    found = read(COMPLEX, {"points": points, "psi": wave})
    assert found.state[-1, 1, :, 0] == pytest.approx(np.sin(2 * np.pi * X), abs=1e-3)


def test_an_ensemble_keeps_its_imaginary_parts():
    noisy = problem({"psi": "complex"}, control={"noise": 0.1})
    paths = np.stack([k * Z for k in range(1, 8)])
    for source in ({"t": T, "psi": paths}, labelled("state", paths, ("path", "t", "x", "y"))):
        found = read_ensemble(noisy, [source], Reading())
        assert np.array_equal(found.state, np.stack([paths.real, paths.imag], 2))


def test_a_real_array_for_a_complex_field_is_remarked_on():
    found = read(COMPLEX, {"psi": A})
    assert np.array_equal(found.state, np.stack([A, 0 * A], 1))
    assert "imaginary part was taken to be zero" in found.notes[0]


NARROW = problem(
    {"P": "vector"}, {"coordinates": ["x", "y"], "bounds": [[0, 1]] * 2, "shape": [6, 2]}
)
SKEW, TRACE = (TENSOR + 1e-3 * np.reshape(x, (2, 2, 1, 1)) for x in ([0, 1, 0, 0], [1, 0, 0, 1]))


@pytest.mark.parametrize(
    ("stated", "source", "message"),
    [
        (problem({"c": "scalar"}), {"c": Z}, "c holds complex values"),
        (VECTOR, {"P": PAIR + 1e-6j}, "P holds complex values"),
        (MIXED, {"state": np.stack([Z, C], 1)}, "imaginary part in n, which is a real field"),
        (MIXED, {"state": Z}, "no axis runs over n, psi"),
        (COMPLEX, {"psi": Z, "psi_re": B}, "holds both psi and psi_re"),
        (COMPLEX, {"psi": PAIR.reshape(5, -1)}, "no axis runs over psi_re, psi_im"),
        (COMPLEX, {"wave": Z}, "--rename pos=psi\\."),
        (VECTOR, {"P": np.stack([A, B, C], 1)}, "no axis runs over P_x, P_y"),
        (NARROW, {"P": PAIR[..., :2]}, "more than one axis could run over P_x, P_y"),
        (NEMATIC, {"Q": SKEW}, "is not symmetric"),
        (NEMATIC, {"state": SKEW}, "is not symmetric"),
        (NEMATIC, {"state": TRACE}, "is not traceless"),
        (NEMATIC, {"Q_xx": A, "Q_xy": B, "Q_yy": A}, "is not traceless"),
        (NEMATIC, storage(lambda k: pde.Tensor2Field(GRID, TRACE[k])), "is not traceless"),
        (VECTOR, {"P": PAIR, "geometry": "spherical"}, "spherical grid, but the problem's"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(stated, source, message):
    with pytest.raises(bn.InputError, match=message):
        read(stated, source)


def test_auxiliary_fields_are_read_and_are_no_controls():
    flow = {
        "u": {"type": "vector", "equation": "laplacian(u) - u - grad(p) + P"},
        "p": {"equation": "div(u)"},
    }
    stated = problem({"P": "vector"}, model={"reaction": ["u - P"]}, auxiliary=flow)
    found = read(stated, {"P": PAIR, "u": 2 * PAIR, "p": C, "Lambda_p": D})
    assert not found.optional and set(found.unused) == {"u", "p", "Lambda_p"}
    flow, pressure = found.auxiliary
    assert np.array_equal(flow.array.values, 2 * PAIR) and np.array_equal(pressure.array.values, C)


def round_problem(fields, geometry, shape, low=0):
    bounds = [[low, 2], [0, 1]][: len(shape)]
    domain = {"coordinates": ["s", "h"][: len(shape)], "bounds": bounds, "shape": shape}
    return problem(fields, domain | {"geometry": geometry})


@pytest.mark.parametrize(
    ("geometry", "grid"),
    [
        ("spherical", pde.SphericalSymGrid(2, 6)),
        ("cylindrical", pde.PolarSymGrid((1, 2), 6)),
        ("cylindrical", pde.CylindricalSymGrid(2, (0, 1), SHAPE)),
    ],
)
def test_round_grids_of_py_pde_are_read_with_their_own_components(geometry, grid):
    shape, low = list(grid.shape), grid.axes_bounds[0][0]
    stated = round_problem({"c": "scalar", "v": "vector"}, geometry, shape, low)
    c, *v = np.stack([C, A, B]).reshape(3, 5, -1)[: 1 + len(shape), :, : np.prod(shape)]
    values = np.stack([c, *v], 1).reshape(5, -1, *shape)

    def frame(k, swirl=0.0):
        vector = pde.VectorField(grid, swirl)
        for axis, part in zip(grid.axes, values[k, 1:], strict=True):
            vector[axis] = part
        return pde.FieldCollection([pde.ScalarField(grid, values[k, 0]), vector])

    found = read(stated, storage(frame))
    assert np.array_equal(found.state, values) and not found.points
    with pytest.raises(bn.InputError, match="none along an angle"):
        read(stated, storage(lambda k: frame(k, 0.1)))


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (pde.PolarSymGrid(2, 6), "PolarSymGrid, but the problem's geometry is spherical"),
        (pde.CartesianGrid([(0, 2)], 6), "CartesianGrid, but the problem's geometry is spherical"),
        (pde.SphericalSymGrid((1, 2), 6), "s from 1 to 2"),
    ],
)
def test_a_grid_of_another_geometry_is_refused(grid, message):
    with pytest.raises(bn.InputError, match=message):
        ball = round_problem({"c": "scalar"}, "spherical", [6])
        read(ball, storage(lambda k: pde.ScalarField(grid, T[k])))
