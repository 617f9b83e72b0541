"""Fields on the grids that solvers use. Every mode of the heat equation has a closed form."""

import numpy as np
import pytest
from scipy.fft import dct, idct

import bridge_numerics as bn
from bridge_numerics.io.grids import resampled
from tests.grid.problems import posed
from tests.verification.marks import deep

T = np.linspace(0, 1, 41)[:, None]
HEAT = {"controls": ["reaction"], "reaction": ["0.01*laplacian(phi)"]}


def rise(wavenumber, diffusion=0.01):
    rate = diffusion * wavenumber**2
    return np.sinh(rate * T) / np.sinh(rate), rate * np.exp(rate * T) / np.sinh(rate)


def rod(x, diffusion=0.01):
    state, control = (each * np.cos(3 * np.pi * x) for each in rise(3 * np.pi, diffusion))
    return {"t": T, "phi": state, "S": control}


ROD = posed(HEAT, [32], "no-flux", ("0", "cos(3*pi*x)"), horizon=1.0)
GRIDS = {
    "nodes": np.linspace(0, 1, 33),
    "nodes, as many as cells": np.linspace(0, 1, 32),
    "finer centres": (np.arange(100) + 0.5) / 100,
    "Chebyshev, descending": (1 + np.cos(np.linspace(0, np.pi, 25))) / 2,
    "uneven": np.linspace(0, 1, 40) ** 1.3,
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_solver_is_judged_at_its_own_points(name):
    x = GRIDS[name]
    right, labelled = rod(x), {"x": x.round(5)}
    assert bn.verify(ROD, right | labelled).verdict == "pass"
    assert bn.verify(ROD, right | labelled | {"S": 1.2 * right["S"]}).verdict == "fail"
    assert bn.verify(ROD, rod(x, 0.02) | labelled).verdict == "fail"
    assert bn.verify(ROD, right).verdict == ("inconclusive" if name == "uneven" else "pass")


def test_a_slope_at_a_wall_is_interpolated_within_the_stated_error():
    def layers(x):
        return np.array([np.exp(-x), 0.01 * np.exp(-40 * x)])

    centres, nodes = ROD.domain.axes(), GRIDS["nodes"]
    found, error = resampled(layers(centres[0]), centres, [nodes], ROD.domain)
    assert np.abs(found - layers(nodes)).max() <= error < 1e-3


def test_part_of_the_grid_shows_nothing():
    x = np.linspace(0, 0.5, 17)
    assert bn.verify(ROD, rod(x) | {"x": x}).verdict == "inconclusive"


@pytest.mark.deep
def test_end_states_that_do_not_settle_the_grid_leave_it_to_the_option():
    model = {"controls": ["reaction"], "reaction": ["sin(2*pi*x)*cos(2*pi*t)*6"]}
    problem, x = posed(model, [32], "periodic", ("0", "1"), horizon=1.0), np.arange(32) / 32
    answer = (T, T + 3 / np.pi * np.sin(2 * np.pi * T) * np.sin(2 * np.pi * x))
    result = bn.verify(problem, answer)
    assert (result.verdict, "grid 'fft'" in result.worst.reason) == ("inconclusive", True)
    assert bn.verify(problem, answer, grid="fft").verdict == "pass"
    assert bn.verify(problem, answer, grid="centres").verdict == "fail"


@pytest.mark.parametrize("boundary", deep(["periodic", "no-flux"], "no-flux"))
@pytest.mark.deep
def test_a_spectral_solver_that_starts_from_noise_does_not_fail(boundary, tmp_path):
    np.save(tmp_path / "noise.npy", noise := np.random.default_rng(0).normal(0, 0.3, 32))
    model = {"controls": ["reaction"], "reaction": ["0.002*laplacian(phi)"]}
    ends = ({"file": str(tmp_path / "noise.npy")}, "1")
    problem = posed(model, [32], boundary, ends, horizon=1.0)
    forward, back = (np.fft.fft, np.fft.ifft) if boundary == "periodic" else (dct, idct)
    waves = np.pi * (2 * np.fft.fftfreq(32, 1 / 32) if boundary == "periodic" else np.arange(32))
    rates = 0.002 * waves**2 + 1e-9
    state = T + back(forward(noise) * np.sinh(rates * (1 - T)) / np.sinh(rates)).real
    for coordinates in ({}, {"x": np.arange(32) / 32}):
        assert bn.verify(problem, {"t": T, "phi": state} | coordinates).verdict == "pass"
    assert bn.verify(problem, (T, T + (1 - T) * noise)).verdict == "fail"
    assert bn.verify(problem, (T, state + 0.2 * T * (1 - T))).verdict == "fail"


def test_runs_more_accurate_than_the_reference_have_no_order():
    answer = rod(ROD.domain.axes()[0])
    result = bn.verify(ROD, *((T[::every], answer["phi"][::every]) for every in (4, 2, 1)))
    assert (result.verdict, result.order) == ("pass", None)
