"""Programs for round domains, auxiliary and typed fields, and integrals in walls."""

import re
from functools import partial

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.cli import main
from tests.programs.consumers import load, run, write
from tests.programs.test_functions import assert_same_stencils, field_point, gradient_defect
from tests.support import fitted_order

BALL = 'geometry = "spherical", coordinates = ["r"], bounds = [[0, 1]]'
DISC = 'geometry = "cylindrical", coordinates = ["r"], bounds = [[0, 1]]'
RING = 'geometry = "cylindrical", coordinates = ["r"], bounds = [[0.5, 1]]'
PIPE = 'geometry = "cylindrical", coordinates = ["r", "z"], bounds = [[0, 1], [0, 1]]'
LINE = 'coordinates = ["r"], bounds = [[0, 1]]'
TORUS = 'coordinates = ["r", "z"], bounds = [[0, 2], [0, 2]], boundary = "periodic"'
SOURCE, HEAT = 'fields = ["c"], controls = ["reaction"]', 'reaction = ["laplacian(c)"]'
BUMP = '"1 + cos(pi*r)/2"'

# The domain, the model, the start and any other tables.
PROBLEMS = {
    "ball": (
        BALL,
        f'{SOURCE}, reaction = ["div((1 + c^2)*grad(c))/5 - r*diff(c, r) - integral(c)*c/4"]',
        BUMP,
        'walls.c.r_high = { gradient = "(1/2 - c)*c" }',
    ),
    "flux": (
        DISC,
        'fields = ["c"], controls = ["flux"], mobility = "c", '
        'transport_energy = "c^2/10 + grad(c)^2/500"',
        BUMP,
        "",
    ),
    "fed ring": (
        RING,
        f'fields = ["c"], controls = [], {HEAT}',
        '"1"',
        'inputs.a.uniform = true\nwalls.c.r_low = { gradient = "a" }',
    ),
    "pipe": (
        PIPE,
        f'fields = ["c"], controls = [], {HEAT}, mobility = "c", velocity = ["0", "1 - r^2"]',
        '"0"',
        'inputs.a.uniform = true\nwalls.c.z_low = { value = "a*(1 - r^2)^2" }',
    ),
    "poisson": (
        BALL,
        f'{SOURCE}, reaction = ["laplacian(c)/5 - div(c*grad(psi))"]',
        BUMP,
        'auxiliary.psi.equation = "laplacian(psi) + c"',
    ),
    "screened": (
        LINE,
        'fields = ["c"], controls = [], reaction = ["laplacian(c)/5 + c*psi"]',
        BUMP,
        'inputs.a = {}\nauxiliary.psi.equation = "div(c*grad(psi)) - psi + a + c"\n'
        'walls.psi.r_high = { value = "c" }',
    ),
    "stokes": (
        TORUS,
        f'{SOURCE}, reaction = ["laplacian(c)/5 - v*diff(c, r) - w*diff(c, z)"]',
        '"1 + cos(pi*r)/2 + sin(pi*z + pi*r)/2"',
        'auxiliary.v.equation = "laplacian(v) - diff(q, r)"\n'
        'auxiliary.w.equation = "laplacian(w) - diff(q, z) + 30*c"\n'
        'auxiliary.q.equation = "diff(v, r) + diff(w, z)"',
    ),
    "integral in a wall": (
        DISC,
        f"{SOURCE}, {HEAT}",
        '"1"',
        'walls.c.r_high = { gradient = "c*(1 - integral(c^2)/pi)" }',
    ),
    "integral in a value": (
        LINE,
        f"{SOURCE}, {HEAT}",
        '"1"',
        'walls.c.r_high = { value = "2 - integral(c^2)" }',
    ),
    "complex": (
        DISC,
        'fields = { A = "complex" }, controls = ["reaction"], '
        'reaction = ["(1 + I)*laplacian(A)/5 + A - (1 - I)*Abs(A)^2*A"]',
        '["1 + I*cos(pi*r)/2"]',
        "",
    ),
    "radial vector": (
        BALL,
        'fields = { P = "vector" }, controls = ["reaction"], '
        'reaction = ["laplacian(P)/5 - dot(P, grad(P)) - dot(P, P)*P"]',
        '[["sin(pi*r/2)"]]',
        "",
    ),
    "vector": (
        TORUS,
        'fields = { P = "vector" }, controls = ["reaction"], '
        'reaction = ["laplacian(P)/5 - dot(P, grad(P)) - dot(P, P)*P"]',
        '[["1 + cos(pi*z)/2", "sin(pi*r)/2"]]',
        "",
    ),
}


def problem(name, folder, cells):
    domain, model, start, tables = PROBLEMS[name]
    shape = [cells] * (2 if '"z"' in domain else 1)
    (file := folder / "problem.toml").write_text(
        f'model = {{ kind = "field", {model} }}\ndomain = {{ {domain}, shape = {shape} }}\n'
        "control = { horizon = 0.3, terminal_weight = 2, steps = 16 }\n"
        f"states = {{ initial = {start}, target = [0] }}\n{tables}\n"
    )
    return file


def volumes(name, program):
    """Of the cells, from the formulas for a disc and a ball."""
    domain, r, step = PROBLEMS[name][0], program.r, program.GRID.discretization
    inner, outer = r - step[0] / 2, r + step[0] / 2
    if "spherical" in domain:
        return 4 * np.pi / 3 * (outer**3 - inner**3)
    radial = np.pi * (outer**2 - inner**2) if "cylindrical" in domain else outer - inner
    return radial * np.prod(step[1:])


@pytest.mark.deep
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_gradient_converges_to_the_derivative_of_the_cost(name, tmp_path):
    cells, defects = [6, 12] if PROBLEMS[name][0] in (TORUS, PIPE) else [12, 24], []
    for count in cells:
        program = load(write(problem(name, tmp_path, count), "numpy", tmp_path))
        shape = program.control(0, program.INITIAL, program.INITIAL).shape
        if len(shape) == 1:
            defects.append(gradient_defect(program, np.ones(shape), np.sum))
            continue
        profile = 1 + np.cos(np.pi * program.r)
        if name in ("flux", "radial vector"):
            profile = np.sin(np.pi * program.r)
        weights = volumes(name, program)
        direction = profile + np.zeros(shape)
        defects.append(gradient_defect(program, direction, lambda g, w=weights: np.sum(g * w)))
    # The central difference and the integrator leave less than 1e-4.
    assert defects[1] < 1e-4 or (fitted_order(cells, defects) > 1.7 and defects[1] < 0.02)


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("poisson", "matlab"),
        pytest.param("pipe", "matlab", marks=pytest.mark.deep),
        pytest.param("flux", "matlab", marks=pytest.mark.deep),
        pytest.param("screened", "matlab", marks=pytest.mark.deep),
        pytest.param("poisson", "py-pde", marks=pytest.mark.deep),
        pytest.param("pipe", "py-pde", marks=pytest.mark.deep),
        pytest.param("fed ring", "py-pde", marks=pytest.mark.deep),
    ],
)
def test_the_targets_agree(name, target, tmp_path):
    assert_same_stencils(problem(name, tmp_path, 6), target, tmp_path)


def test_a_flux_keeps_the_mass_of_a_disc(tmp_path):
    program = load(write(problem("flux", tmp_path, 12), "numpy", tmp_path))
    masses = program.optimal_rates(0, *field_point(program)[:2])[0] * volumes("flux", program)
    assert abs(masses.sum()) < 1e-12 * np.abs(masses).sum()


def test_a_uniform_expansion_of_a_ball_has_no_laplacian(tmp_path):
    settings = ["model.reaction=laplacian(P)", "walls.P.r_high.value=[1]"]
    program = load(write(problem("radial vector", tmp_path, 8), "numpy", tmp_path, *settings))
    expansion = program.r[None]
    assert program.state_rate(0, expansion, 0 * expansion) == pytest.approx(0, abs=1e-11)


def test_a_floating_potential_in_a_ball_is_of_second_order(tmp_path):
    """ψ = r⁴ − 2r² has no slope at r = 1, the mean −27/35 and the Laplacian 20r² − 12."""
    errors = []
    for count in (16, 32):
        program = load(write(problem("poisson", tmp_path, count), "numpy", tmp_path))
        r = program.r
        found = program.auxiliary_fields(0, -20 * r[None] ** 2)[0]
        errors.append(np.abs(found - (r**4 - 2 * r**2 + 27 / 35)).max())
    assert fitted_order([16, 32], errors) > 1.9


@pytest.mark.deep
@pytest.mark.parametrize("target", ["numpy", "matlab", "py-pde"])
def test_the_slowest_mode_of_a_ball_has_its_cost(target, tmp_path):
    """Its square has the integral 2π, and it decays at the rate π²."""
    (file := tmp_path / "ball.toml").write_text(
        f'model = {{ kind = "field", {SOURCE}, {HEAT} }}\ndomain = {{ {BALL}, shape = [32] }}\n'
        "control = { horizon = 0.1, steps = 24 }\nwalls.c.r_high = { value = 0 }\n"
        'states = { initial = "0", target = "sin(pi*r)/r" }'
    )
    done, saved = run(write(file, target, tmp_path))
    assert done.returncode == 0, done.stderr
    cost = float(re.search(r"at the cost (\S+)\. ", done.stdout)[1])
    assert cost == pytest.approx(2 * np.pi**3 / (1 - np.exp(-(np.pi**2) / 5)), rel=4e-3)
    if target == "numpy":
        assert bn.verify(file, saved).verdict == "pass"


@pytest.mark.deep
def test_a_large_grid_solves_for_its_potential(tmp_path):
    """cos x cos y has the norm π², and decays at the rate 1/2."""
    (file := tmp_path / "plane.toml").write_text(
        f'model = {{ kind = "field", {SOURCE}, reaction = ["-psi"] }}\n'
        'domain = { coordinates = ["x", "y"], bounds = [[0, "2*pi"], [0, "2*pi"]], '
        'shape = [24, 24], boundary = "periodic" }\n'
        'auxiliary.psi.equation = "laplacian(psi) + c"\ncontrol = { horizon = 1, steps = 20 }\n'
        'states = { initial = "0", target = "cos(x)*cos(y)" }'
    )
    done, _ = run(write(file, "numpy", tmp_path))
    assert done.returncode == 0, done.stderr
    cost = float(re.search(r"at the cost (\S+)\. ", done.stdout)[1])
    # The stencil's rate is h²/12 = 0.6% too high, which adds 0.24% to the cost.
    assert cost == pytest.approx(np.pi**2 / 2 / (1 - np.exp(-1)), rel=4e-3)


@pytest.mark.deep
@pytest.mark.parametrize("equation", ["", "laplacian(w) - diff(q, z) + 30*c - integral(w*c)"])
def test_the_sparse_solve_of_a_large_grid_is_the_dense_one(equation, tmp_path):
    settings = [f"auxiliary.w.equation={equation}"] * bool(equation)
    large = load(write(problem("stokes", tmp_path, 22), "numpy", tmp_path, *settings))
    (other := tmp_path / "small").mkdir()
    small = load(write(problem("stokes", other, 6), "numpy", other, *settings))
    dense = small.auxiliary_fields(0, small.INITIAL)
    sparse = large.solve_linear(
        small.GRID, partial(small.auxiliary_defect, 0, small.INITIAL), [1, not equation, 1], 1
    )
    assert sparse == pytest.approx(dense, abs=1e-6 * np.abs(dense).max())


@pytest.mark.deep
@pytest.mark.parametrize("name", ["poisson", "complex"])
def test_verify_passes_the_result(name, tmp_path):
    file = problem(name, tmp_path, 24)
    done, saved = run(write(file, "numpy", tmp_path))
    assert done.returncode == 0, done.stderr
    assert bn.verify(file, saved).verdict == "pass"


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        ("ball", "model.reaction=laplacian(c) - c/r^2", "singular on the axis"),
        ("poisson", "control.terminal_cost=psi^2", "terminal cost depends on the auxiliary"),
        ("screened", "auxiliary.psi.equation=diff(psi, r) + c*psi + a", "twice along r"),
        ("screened", "control.running_cost=psi^2", "explicit control law"),
        ("integral in a value", "walls.c.r_high.value=1 + c*integral(c)/9", "holds a value"),
    ],
)
def test_what_a_program_cannot_do_is_refused(name, setting, message, tmp_path, capsys):
    file = problem(name, tmp_path, 8)
    assert main(["derive", str(file), "--code", "numpy", f"--set={setting}"]) == 2
    assert message in capsys.readouterr().err


def test_a_coefficient_that_jumps_has_a_note(tmp_path):
    file = problem("integral in a value", tmp_path, 8)
    assert "arithmetic mean" not in write(file, "numpy", tmp_path).read_text()
    setting = "model.reaction=div(where(r < 0.5, 1, 0.01)*grad(c))"
    assert "arithmetic mean" in write(file, "numpy", tmp_path, setting).read_text()
