"""Fields on lists of points: grids in any order, and points that are truly scattered."""

import re

import numpy as np
import pandas as pd
import pytest
import skfem

import bridge_numerics as bn
from bridge_numerics.io import Reading, read_trajectory
from bridge_numerics.io.controls import read_control
from tests.io.finite_elements import unstructured
from tests.support import python

T = np.linspace(0, 1, 5)
NODES = unstructured(16).p.T


def box(shape, boundary="no-flux", lengths=(1, 1, 1), **tables):
    axes = list("xyz"[: len(shape)])
    bounds = [[0, x] for x in lengths[: len(shape)]]
    return bn.load_problem(
        {
            "model": {"kind": "field", "fields": ["c"], "controls": ["reaction"]},
            "domain": {"coordinates": axes, "bounds": bounds, "shape": shape, "boundary": boundary},
            "control": {"horizon": 1},
            "states": {"initial": "0", "target": "1"},
        }
        | tables
    )


def wave(points, k=np.pi):
    """A smooth field at `points`, whose last axis has their coordinates."""
    others = np.prod(np.cos(k * points[..., 1:] + 0.3), axis=-1)
    return np.array([np.cos(k * points[..., 0] + t) * others for t in T])


def centres(problem):
    return np.moveaxis(problem.domain.mesh(), 0, -1)


SQUARE, C = box([20, 18]), wave(NODES)


def long_table(points):
    rows = [np.c_[t + 0 * row, points, row] for t, row in zip(T, wave(points), strict=True)]
    return pd.DataFrame(np.concatenate(rows), columns=["t", *"xyz"[: points.shape[1]], "c"])


def csv(table, path):
    table.sample(frac=1, random_state=0).to_csv(path, index=False)
    return path


def repeated(points):
    return np.r_[points, points[::3]]


LAYOUTS = {
    "points": lambda p, path: {"t": T, "points": p, "c": wave(p)},
    "as scikit-fem holds them": lambda p, path: {"t": T, "doflocs": p.T, "state": wave(p).T},
    "columns": lambda p, path: {"t": T, "x": p[:, 0], "y": p[:, 1], "c": wave(p)},
    "three columns": lambda p, path: {"t": T, "points": np.c_[p, 0 * p[:, 0]], "c": wave(p)},
    "repeated": lambda p, path: {"t": T, "points": repeated(p), "c": wave(repeated(p))},
    "a long table": lambda p, path: csv(long_table(p).assign(z=0.0), path),
    "a long table that repeats": lambda p, path: csv(long_table(repeated(p)), path),
    "a tidy table": lambda p, path: csv(
        long_table(p).assign(energy=1.0).melt(["t", "x", "y"]), path
    ),
    "ParaView's table": lambda p, path: csv(
        long_table(p).set_axis(["Time", "Points:0", "Points:1", "c"], axis=1), path
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_scattered_points_reach_the_cells_within_their_bound(layout, tmp_path):
    found = read_trajectory(SQUARE, LAYOUTS[layout](NODES, tmp_path / "mine.csv"))
    error = np.abs(found.state - wave(centres(SQUARE)))
    assert (error <= found.interpolation).all()
    # Linear interpolation would err by up to (πh)²/4, which is 0.01.
    assert found.interpolation.max() < 0.005
    assert (found.points, found.optional, found.doubt) == ((), (), "")
    assert found.resolution == (17, 17)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_grid_in_any_order_is_that_grid_exactly(layout, tmp_path):
    axes = np.linspace(0, 1, 7) ** 1.5, np.linspace(0, 1, 9)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    points = np.random.default_rng(0).permutation(grid.reshape(-1, 2))
    found = read_trajectory(SQUARE, LAYOUTS[layout](points, tmp_path / "mine.csv"))
    np.testing.assert_allclose(found.state, wave(grid), atol=1e-15)
    np.testing.assert_allclose(np.concatenate(found.points), np.concatenate(axes), atol=1e-15)
    assert (found.interpolation, found.optional, found.doubt) == (0, (), "")


@pytest.mark.parametrize(
    ("shape", "boundary", "count"),
    [
        ([24, 24], "periodic", 600),
        ([24, 24], ["periodic", "no-flux"], 1200),
        pytest.param([14, 14, 14], "periodic", 3000, marks=pytest.mark.deep),
    ],
)
def test_random_points_fill_a_periodic_box_wherever_it_starts(shape, boundary, count):
    problem = box(shape, boundary)
    points = np.random.default_rng(0).random((count, len(shape)))
    points[:, 0] -= 0.5
    found = read_trajectory(problem, {"t": T, "points": points, "c": wave(points, 2 * np.pi)})
    error = np.abs(found.state - wave(centres(problem), 2 * np.pi))
    assert error.max() <= found.interpolation.max() < 0.02
    assert not found.doubt


def test_the_bound_does_not_depend_on_the_units():
    plain = read_trajectory(SQUARE, {"t": T, "points": NODES, "c": C})
    lengths = [1e-7, 3e4]
    source = {"t": T, "points": NODES * lengths, "c": 1e-9 * C}
    scaled = read_trajectory(box([20, 18], lengths=lengths), source)
    np.testing.assert_allclose(1e9 * scaled.state, plain.state, atol=plain.interpolation.max())
    assert 1e9 * scaled.interpolation.max() == pytest.approx(plain.interpolation.max(), rel=0.2)


def test_a_jump_between_elements_on_a_line_is_counted():
    line, x = box([32]), np.repeat(np.linspace(0, 1, 33), 2)[1:-1, None]
    exact = read_trajectory(line, {"t": T, "points": x, "c": wave(x)})
    np.testing.assert_array_equal(exact.state, wave(np.unique(x)[:, None]))
    values = wave(x)
    values[2, 31] += 0.2
    found = read_trajectory(line, {"t": T, "points": x, "c": values})
    assert found.interpolation.max() >= 0.1


@pytest.mark.parametrize("cells", [6, 20, 64])
@pytest.mark.parametrize("node", [0, 8, 144])
def test_one_wrong_value_is_not_smoothed_away(cells, node):
    problem, values = box([cells, cells]), C.copy()
    values[2, node] += 0.5
    found = read_trajectory(problem, {"t": T, "points": NODES, "c": values})
    seen = np.abs(found.state - wave(centres(problem))) + found.interpolation
    # A parabola through three centres magnifies them by up to 3.5 at a wall, and 1.25 inside.
    assert seen.max() > 0.5 / (1.25 if node == 144 else 3.5)


@pytest.mark.parametrize(
    ("kept", "doubt"),
    [
        (NODES[:, 0] < 0.85, "only from x = 0 to 0.8"),
        (np.hypot(*(NODES - 0.5).T) > 0.25, "no points near x = 0.[45]"),
        (NODES.min(axis=1) < 0.7, "no points near x = 0.9"),
    ],
)
def test_a_gap_gives_a_doubt(kept, doubt):
    found = read_trajectory(SQUARE, {"t": T, "points": NODES[kept], "c": C[:, kept]})
    assert re.search(doubt, found.doubt)


def test_stretched_elements_leave_no_gap_and_a_line_of_probes_does():
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 8), np.r_[0, np.geomspace(1e-3, 1, 60)])
    for points, covered in (mesh.p[:, mesh.t].mean(axis=1).T, True), (NODES[:, [0, 0]], False):
        found = read_trajectory(SQUARE, {"t": T, "points": points, "c": wave(points)})
        assert (not found.doubt) == covered


def test_an_abrupt_change_of_spacing_is_no_gap_but_a_missing_part_is():
    layer, line = np.linspace(0, 0.01, 200), np.linspace(0, 1, 200)
    for x, covered in (np.r_[layer, line[15::23]], True), (line[np.abs(line - 0.5) > 0.1], False):
        found = read_trajectory(box([64]), {"t": T, "x": x, "c": wave(x[:, None])})
        assert (not found.doubt) == covered


def test_a_curved_block_is_a_list_of_points():
    block = NODES.reshape(17, 17, 2)
    listed = read_trajectory(SQUARE, {"t": T, "points": NODES, "c": C})
    for places in {"points": block}, {"x": block[..., 0], "y": block[..., 1]}:
        found = read_trajectory(SQUARE, {"t": T, "c": wave(block)} | places)
        np.testing.assert_array_equal(found.state, listed.state)


@pytest.mark.parametrize("boundary", ["no-flux", "periodic"])
def test_a_grid_on_part_of_the_box_gives_a_doubt(boundary):
    x = np.linspace(0, 0.8, 30)[:, None]
    found = read_trajectory(box([32], boundary), {"t": T, "points": x, "c": wave(x)})
    assert "only from x = 0 to 0.8" in found.doubt


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"points": 2 * NODES, "c": C}, "x runs from 0 to 2, outside"),
        ({"points": NODES, "c": C[:, 1:]}, "has 289 points, and no array"),
        ({"points": np.c_[NODES, C[0]], "c": C}, "varies in 3 coordinates"),
        ({"points": NODES + T[:, None, None], "c": C}, "one list"),
        ({"points": NODES, "c": np.where(C[3, 7] == C, np.nan, C)}, r"nan at index \[3, 7\]"),
        ({"points": np.where(NODES == 1, np.nan, NODES), "c": C}, "points is nan"),
        (long_table(NODES).assign(c=None).to_dict("list"), "c is nan"),
        (long_table(NODES)[["t", "x", "y"]].to_dict("list"), "has 289 points, and no array"),
        (long_table(NODES)[:-1].to_dict("list"), "1444 rows"),
    ],
)
def test_bad_points_are_refused(source, message):
    with pytest.raises(bn.InputError, match=message):
        read_trajectory(SQUARE, {"t": T} | source)


TWO_INPUTS = box(
    [20, 18],
    model={"kind": "field", "fields": ["c"], "reaction": ["f + g*c"]},
    inputs={"f": {"bounds": [-0.5, 0.5]}, "g": {}},
)
F, G = C.clip(-0.5, 0.5), 1e3 * (2 + C)


@pytest.mark.parametrize(
    "controls",
    [{"f": F, "g": G}, {"control": np.stack([F, G], 1)}, {"control": np.stack([F, G], -1)}],
)
def test_each_input_keeps_its_own_extremes_and_bound(controls):
    found = read_trajectory(TWO_INPUTS, {"t": T, "points": NODES, "c": C} | controls)
    (given,), shape, exact = found.optional, (2, 20, 18), wave(centres(TWO_INPUTS))
    np.testing.assert_array_equal(given.extremes, [[-0.5, G.min()], [0.5, G.max()]])
    error = np.abs(
        found.readings(given, shape)[0] - np.stack([exact.clip(-0.5, 0.5), 1e3 * (2 + exact)], 1)
    )
    bound = found.interpolation_of(given, shape)
    assert (error[:, 1] <= bound[1]).all()
    assert error[:, 0].max() < 2 * bound[0].max() < 0.1


def test_a_uniform_input_is_one_function_of_time_again():
    model = {"kind": "field", "fields": ["c"], "reaction": ["f*x"]}
    problem = box([20, 18], model=model, inputs={"f": {"uniform": True}})
    found = read_trajectory(problem, long_table(repeated(NODES)).eval("f = 0.1 + t / 3"))
    np.testing.assert_array_equal(found.readings(*found.optional, (1,))[0][:, 0], 0.1 + T / 3)


def test_a_row_of_padding_is_no_extreme():
    padded = {"f": np.r_[F[:-1], 0 * F[:1]], "g": np.r_[G[:-1], 0 * G[:1]]}
    found = read_trajectory(TWO_INPUTS, {"t": T, "points": NODES, "c": C} | padded)
    assert found.optional[0].extremes[0, 1] == G[:-1].min()


def test_a_scattered_control_is_simulated_within_its_bounds():
    with pytest.warns(UserWarning, match="289 scattered points"):
        source = {"t": T, "points": NODES, "f": F, "g": G}
        _, control = read_control(TWO_INPUTS, source, Reading(), (2, 20, 18))
    assert np.abs(control[:, 0]).max() == 0.5
    np.testing.assert_allclose(control[:, 1], 1e3 * (2 + wave(centres(TWO_INPUTS))), rtol=1e-3)


@pytest.mark.deep
def test_a_small_table_or_archive_needs_no_heavy_library(tmp_path):
    (tmp_path / "a.csv").write_text("t,x,y\n0,1,0\n0.5,0.9,0.4\n1,1,1\n")
    np.savez(tmp_path / "a.npz", t=[0, 1], state=[[1, 0], [1, 1]])
    loaded = python(
        "import sys, bridge_numerics as bn\n"
        "problem, before = bn.load_problem('tests/cases/bent-path.toml'), set(sys.modules)\n"
        "from bridge_numerics.io import read_trajectory\n"
        f"for name in 'a.csv', 'a.npz': read_trajectory(problem, {str(tmp_path)!r} + '/' + name)\n"
        "print(*{name.partition('.')[0] for name in set(sys.modules) - before})"
    )
    assert not {"scipy", "pandas", "h5py", "xarray", "meshio", "jax"} & set(loaded.split())
