"""Programs that are run in their real consumers, and whose results `verify` judges."""

import re

import numpy as np
import pytest

import bridge_numerics as bn
from tests.programs.consumers import load, problem_file, run, write


def deep(*values):
    return pytest.param(*values, marks=pytest.mark.deep)


def solved(name, target, folder, *settings):
    done, saved = run(write(problem_file(name), target, folder, *settings))
    assert done.returncode == 0, done.stderr
    return saved, float(re.search(r"at the cost (\S+)\. ", done.stdout)[1])


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("bent-path", "numpy"),
        ("bent-path", "matlab"),
        deep("bodies", "matlab"),
        deep("swarm", "numpy"),
        deep("strip", "matlab"),
        deep("stripes", "py-pde"),
    ],
)
def test_verify_passes_the_result(name, target, tmp_path):
    result = bn.verify(problem_file(name), solved(name, target, tmp_path)[0])
    assert result.verdict == "pass"
    assert {"control", "costate"} <= {check.name for check in result.checks if check.passed}


def test_verify_fails_a_corrupted_program(tmp_path):
    file = write(problem_file("bent-path"), "numpy", tmp_path)
    text, count = re.subn(r"(p_y_dot = )", r"\g<1>1.5*", file.read_text())
    file.write_text(text)
    done, saved = run(file)
    assert (count, done.returncode) == (1, 0)
    assert bn.verify(problem_file("bent-path"), saved).verdict == "fail"


# The rule and the stencils are of second order, and leave about the limit on a step's bend.
@pytest.mark.parametrize(
    ("name", "target", "cost"),
    [
        deep("free-speed", "numpy", 1.5),  # The force 3(1 − t).
        deep("at-rest", "numpy", 0.5),  # Only the miss is paid for.
        deep("linear-mode", "numpy", 0.474866),  # From the controllability Gramian.
        deep("string", "matlab", np.pi**2 / 2),  # The force 2π sin(πt) sin(πx).
    ],
)
def test_the_cost_is_the_exact_one(name, target, cost, tmp_path):
    assert solved(name, target, tmp_path)[1] == pytest.approx(cost, rel=4e-3)


@pytest.mark.deep
@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("epidemic", "numpy"),
        ("epidemic", "matlab"),
        ("dose", "numpy"),
        ("van-der-pol-bounded", "matlab"),
    ],
)
def test_continuation_switching_times_and_bounds_reach_the_bridges_cost(name, target, tmp_path):
    bridge = bn.solve(bn.load_problem(problem_file(name), overrides={"control.tolerance": 1e-4}))
    assert solved(name, target, tmp_path)[1] == pytest.approx(bridge.cost, rel=4e-3)


@pytest.mark.deep
@pytest.mark.parametrize("target", ["numpy", "matlab"])
def test_a_large_grid_is_solved_iteratively(target, tmp_path):
    """One mode with the rate −a costs a/(1 − exp(−2a)) times its mean square."""
    settings = [
        "domain.shape=[21, 20]",
        "control.steps=32",
        "control.horizon=1",
        "model.reaction_energy=phi^2/2 + eps/2*grad(phi)^2",
        'states={ initial = "0", target = "sin(2*pi*x)" }',
    ]
    rate = 1 + 1e-3 * (2 * np.pi) ** 2
    _, cost = solved("allen-cahn-grid", target, tmp_path, *settings)
    assert "gmres" in (tmp_path / ("program.m" if target == "matlab" else "program.py")).read_text()
    assert cost == pytest.approx(rate / (1 - np.exp(-2 * rate)) / 2, rel=4e-3)


@pytest.mark.deep
@pytest.mark.parametrize("target", ["numpy", "matlab"])
def test_a_target_out_of_reach_is_reported_and_nothing_is_saved(target, tmp_path):
    settings = ["inputs.push.bounds=[-1, 1]", "control.steps=4"]
    done, saved = run(write(problem_file("free-speed"), target, tmp_path, *settings))
    assert done.returncode == 1
    assert "Not converged" in done.stderr
    assert not saved.exists()


def test_the_sweep_of_py_pde_follows_one_mode(tmp_path):
    """Under no control, c = exp(−at) cos(πx) and Λ = κ exp(−a(2 − t)) cos(πx), with a = π²/5."""
    settings = [
        "domain.shape=[16]",
        'walls.c={ x_low = { gradient = "feed" } }',
        'states={ initial = "cos(pi*x)", target = "0" }',
    ]
    program = load(write(problem_file("wall-input"), "py-pde", tmp_path, *settings))
    times, rate, mode = np.linspace(0, 1, 3), np.pi**2 / 5, np.cos(np.pi * program.x)
    states, costates, slopes = program.sweep(times, np.zeros((3, 1)), program.INITIAL)
    error = 2 * rate * (np.pi / 16) ** 2 / 12 + (np.pi / 16) ** 2  # Of the rate, and at the wall.
    amplitudes = 100 * np.exp(-rate * (2 - times))
    assert states[:, 0] == pytest.approx(np.outer(np.exp(-rate * times), mode), rel=error)
    assert costates[:, 0] == pytest.approx(np.outer(amplitudes, mode), rel=error)
    assert slopes[:, 0] == pytest.approx(amplitudes / 5, rel=error)


@pytest.mark.parametrize("target", ["numpy", deep("matlab")])
def test_a_path_far_from_zero_costs_the_same(target, tmp_path):
    (tmp_path / "far.toml").write_text(
        'model = { kind = "landscape", coordinates = ["x"], drift = ["1"] }\n'
        "control = { horizon = 1 }\nstates = { initial = [900], target = [903] }"
    )
    done, _ = run(write(tmp_path / "far.toml", target, tmp_path))
    cost = float(re.search(r"at the cost (\S+)\. ", done.stdout)[1])
    assert cost == pytest.approx((3 - 1) ** 2 / 2, rel=4e-3)
