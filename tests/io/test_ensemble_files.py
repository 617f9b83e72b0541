"""Ensembles are read in any usual layout, and are never confused with single trajectories."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import savemat

import bridge_numerics as bn
from bridge_numerics.io import Reading
from bridge_numerics.io.ensembles import read_ensemble
from bridge_theory.errors import InputError
from tests.verification.samplers import field, landscape, springs

T = np.linspace(0, 1, 7)
PLANE = bn.load_problem(landscape(["v", "-x"], [0, 1], [1, 0]))
LINE = bn.load_problem(landscape(["-x"], [0], [1]))


def walks(problem, paths=9):
    steps = np.random.default_rng(0).normal(size=(paths, len(T), *problem.initial.shape))
    steps[:, 0] = problem.initial
    return np.cumsum(steps, axis=1)


def read(problem, source, **reading):
    return read_ensemble(problem, [source], Reading(**reading))


def table(state):
    path, t = np.meshgrid(np.arange(len(state)), T, indexing="ij")
    columns = {"sample": path, "t": t, "x": state[..., 0], "v": state[..., 1]}
    return pd.DataFrame({k: x.ravel() for k, x in columns.items()}).sample(frac=1, random_state=0)


def labelled(state):
    return xr.Dataset({"state": (("t", "c", "path"), state.transpose(1, 2, 0))}, {"t": T})


WRITERS = {
    "a.npz": lambda path, x: np.savez(path, t=T, state=x),
    "names.npz": lambda path, x: np.savez(path, time=T, x=x[..., 0], v=x[..., 1]),
    "time-first.npz": lambda path, x: np.savez(path, t=T, state=x.swapaxes(0, 1)),
    "own-times.npz": lambda path, x: np.savez(path, t=np.tile(T, (len(x), 1)), state=x),
    "a.mat": lambda path, x: savemat(path, {"t": T, "state": x}),
    "a.csv": lambda path, x: table(x).to_csv(path, index=False),
    "a.nc": lambda path, x: labelled(x).to_netcdf(path, engine="scipy"),
}


@pytest.mark.parametrize("paths", [7, 9])
@pytest.mark.parametrize("name", WRITERS)
def test_each_layout_gives_the_same_paths(name, paths, tmp_path):
    state = walks(PLANE, paths)
    WRITERS[name](tmp_path / name, state)
    found = read(PLANE, tmp_path / name)
    assert np.allclose(found.state, state, 1e-14, 0) and np.allclose(found.t, T)
    assert not found.notes and not found.first.optional


def test_names_controls_and_weights():
    state, weights = walks(LINE), np.arange(1.0, 10)
    arrays = {"t": T, "pos": state[..., 0], "u": 2 * state[:, :-1], "lw": np.log(weights)}
    found = read(LINE, arrays, rename={"pos": "x", "lw": "log_weights"})
    assert np.array_equal(found.state, state) and np.allclose(found.weights, weights / 9)
    control = found.values(found.first.optional[0], [(1,)])
    assert np.array_equal(control[:, :-1], 2 * state[:, :-1])


@pytest.mark.parametrize("problem", [springs(7)[0], field(7)[0]], ids=["bodies", "field"])
def test_bodies_and_fields_are_told_from_their_ensembles(problem):
    """Here there are as many bodies, or cells, as there are times and paths."""
    state = walks(problem, 7)
    assert np.array_equal(read(problem, (T, state)).state, state)
    assert read(problem, (T, state[0])) is None
    assert read(problem, (T, state[0].swapaxes(0, 1))) is None


def test_other_stacks_are_no_ensembles():
    state = walks(LINE)
    assert read(LINE, {"t": T, "y": np.stack([state[0, :, 0], 1 + T])}) is None
    assert read(LINE, {"t": T, "state": state[0], "solution": state}) is None
    assert read(LINE, {"t": T, "x": state[0, :, 0], "sample": np.arange(7)}) is None
    samples = xr.Dataset({"state": (("sample", "c"), walks(PLANE)[0]), "t": ("sample", T)})
    assert read(PLANE, samples) is None


def spoiled(state):
    state[3, 2, 1] = np.nan
    return {"t": T, "state": state}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (spoiled, r"nan at index \[3, 2, 1\]"),
        (lambda x: {"t": T, "state": x, "weights": -np.ones(9)}, "negative"),
        (lambda x: {"t": T, "state": x, "weights": np.ones(8)}, "each of 9 paths"),
        (lambda x: table(x).iloc[1:], "same times"),
        (lambda x: {"t": T * np.linspace(0.5, 1, 9)[:, None], "state": x}, "differs between"),
    ],
)
def test_bad_ensembles_are_refused(source, message):
    with pytest.raises(InputError, match=message):
        read(PLANE, source(walks(PLANE)))


def test_an_ensemble_needs_noise_and_comes_alone():
    source = (T, walks(PLANE))
    with pytest.raises(InputError, match="has no noise"):
        read(PLANE.replace({"control.noise": 0}), source)
    with pytest.raises(InputError, match="alone"):
        read_ensemble(PLANE, [source, source], Reading())
