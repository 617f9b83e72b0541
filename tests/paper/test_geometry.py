"""`hbridge geometry`, against paths that are known in closed form."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import bridge_numerics as bn
from bridge_numerics.cli import main
from bridge_numerics.path_geometry.solving import solve_geometry
from tests.grid.problems import posed
from tests.support import CASES, landscape


@pytest.mark.deep
def test_a_quadratic_well_with_noise():
    keys = {"potential": "x**2 + y**2", "noise": 0.02, "terminal_weight": 50.0, "steps": 48}
    found = solve_geometry(landscape([1.0, 0.0], [0.0, 1.0], **keys), paths=512)
    t, sites = found.driven.sites.t[:, None], found.driven.sites
    # ẍ = 4x, with the end at which the costate is the terminal cost's slope. The step errs by 2e-4.
    end = (np.array([0, 50]) + np.array([2, 0]) / np.sinh(2)) / (52 + 2 / np.tanh(2))
    exact = (np.sinh(2 - 2 * t) * [1, 0] + np.sinh(2 * t) * end) / np.sinh(2)
    assert sites.theory == pytest.approx(exact, abs=1e-3)
    assert sites.mean == pytest.approx(exact, abs=2e-3)
    # Under a constant control, x relaxes as exp(−2t) to a constant.
    frozen = [1, 0] + (end - [1, 0]) * np.expm1(-2 * t) / np.expm1(-2)
    assert sites.interpolant == pytest.approx(frozen, abs=2e-3)
    # Without physics the paths form a Brownian bridge, which a soft end widens.
    middle = 2 * 0.02 * (1 / 4 + 1 / (4 * 51))
    assert found.free.sites.deviation[24] == pytest.approx([middle**0.5] * 2, rel=4 / 512**0.5)
    (x, y), (vx, vy) = exact[1:-1].T, np.gradient(exact, t[:, 0], axis=0)[1:-1].T
    kappa = np.abs(4 * (vx * y - vy * x)) / np.hypot(vx, vy) ** 3
    curvature = found.driven.curvature
    kappa = np.interp(curvature.t, t[1:-1, 0], kappa)
    for values in (curvature.theory, curvature.differences):
        assert values == pytest.approx(kappa, rel=0.02)
    window = (0.12 - np.abs(curvature.t - curvature.t[20])).clip(0)
    assert curvature.mean[20] == pytest.approx(np.average(kappa, weights=window), rel=0.02)
    assert np.abs(found.free.curvature.theory).max() < 1e-6
    x, y, values = found.potential
    assert values == pytest.approx(-2 * (x**2 + y[:, None] ** 2))


@pytest.mark.deep
def test_a_density_in_a_trap_is_carried_along_the_characteristics():
    model = {"controls": ["flux"], "mobility": "phi", "velocity": [["1/2 - x"]]}
    ends = [f"0.002 + exp(-100*(x - {centre})**2)" for centre in (0.4, 0.6)]
    found = solve_geometry(posed(model, [48], "no-flux", ends, horizon=2.0, steps=16))
    t, paths = found.driven.paths.t[:, None], found.driven.paths.theory[:, 2:-2, 0] - 0.5
    exact = (np.sinh(2 - t) * paths[0] + np.sinh(t) * (paths[0] + 0.2)) / np.sinh(2)
    assert paths == pytest.approx(exact, abs=0.5 / 48)
    x, _, values = found.potential  # |v|² is a mean over two faces, which adds h²/4.
    assert values[0] == pytest.approx(-((x - 0.5) ** 2 + 1 / 96**2) / 2)
    assert any("(8) is not drawn" in note for note in found.notes)


@pytest.mark.deep
@pytest.mark.parametrize("floor", [0.0005, 0.001, 0.002, 0.003])
def test_the_search_does_not_jam_where_a_trap_empties_a_density(floor):
    model = {"controls": ["flux"], "mobility": "phi", "velocity": [["1/2 - x"]]}
    ends = [f"{floor} + exp(-100*(x - {centre})**2)" for centre in (0.4, 0.6)]
    run = bn.solve(posed(model, [48], "no-flux", ends, horizon=2.0, steps=16))
    assert run.converged, run.message


def test_the_command_draws_and_saves_and_the_call_returns_the_figure(tmp_path, capsys):
    problem, out = CASES / "bent-path.toml", tmp_path / "figure.png"
    options = ["--out", str(out), "--data", str(tmp_path / "data.npz"), "--json"]
    assert main(["geometry", str(problem), *options]) == 0
    assert json.loads(capsys.readouterr().out)["written"][0] == str(out) and out.exists()
    figure = bn.plot_geometry(problem)
    with np.load(tmp_path / "data.npz") as data:
        drawn = [line.get_ydata() for axes in figure.get_axes() for line in axes.lines]
        assert isinstance(figure, Figure)
        assert any(np.array_equal(y, data["driven.error.theory"]) for y in drawn)


def test_a_model_that_needs_its_physics_says_so():
    source = landscape([0, 0], [1, 0], drift=["y", "0"]).document.root.values | {
        "inputs": {"push": {}}
    }
    source["model"] = source["model"] | {"drift": ["y", "push"]}
    found = solve_geometry(bn.load_problem(source))
    assert found.free is None and found.notes[0].startswith("Without the physics")
    t = found.driven.sites.t
    assert found.driven.sites.theory[:, 0] == pytest.approx(3 * t**2 - 2 * t**3, abs=1e-3)
    curvature = found.driven.curvature
    assert curvature.differences == pytest.approx(curvature.theory, rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--out", "figure.txt"], "is not the name of a picture"),
        (["--out", "figure.png", "--data", "data.csv"], "End its name in .npz"),
        (["--out", "figure.png", "--paths", "5"], "cannot give error bars"),
        (["--out", "figure.png", "--set", "control.steps=3"], "control.steps"),
    ],
)
def test_bad_input_is_refused(options, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["geometry", str(CASES / "bent-path.toml"), *options]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.deep
def test_the_mean_error_in_a_ball_is_over_its_volume():
    changes = {"domain.shape": [6], "control.steps": 6, "states.target": "2", "walls": {}}
    problem = bn.load_problem(CASES / "sphere.toml", overrides=changes)
    assert solve_geometry(problem).driven.error.theory[0] == pytest.approx(2**2)
