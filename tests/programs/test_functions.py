"""The functions of a program, against formulas that were worked out apart from it."""

import math

import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp

from tests.programs.consumers import evaluate, load, problem_file, write
from tests.support import fitted_order

LANGUAGES = pytest.mark.parametrize("target", ["numpy", "matlab"])

# Every name is a keyword, or one that a program uses itself.
CLASHES = """
[model]
kind = "landscape"
coordinates = ["x", "p"]
drift = ["lambda*p + end*u - np*x^2", "gamma*I*x*sin(t) + θ*result + Ω_1*GRID"]
controls = ["flux"]

[parameters]
lambda = 2.0
end = 3.0
np = 0.5
gamma = 1.5
I = -1.0
"θ" = 0.25
"Ω_1" = 7.0
GRID = 0.1

[inputs.u]
weight = 4.0
bounds = [-0.1, 5]

[inputs.result]

[control]
horizon = 1
gamma_u = 2.0
terminal_weight = 10.0
running_cost = "x*p"

[states]
initial = [0, 0]
target = ["lambda", "free"]
"""


@LANGUAGES
def test_a_landscape_with_clashing_names(target, tmp_path):
    (tmp_path / "clashes.toml").write_text(CLASHES, encoding="utf-8")
    t, (a, b), (p, q), u = 0.3, (0.7, -0.4), (1.1, 0.6), np.array([0.2, -0.5, 0.9, 1.3])
    found = evaluate(write(tmp_path / "clashes.toml", target, tmp_path), t, [a, b], [p, q], u)
    turn = -1.5 * math.sin(t)
    expected = {
        "state_rate": [2 * b + 3 * u[0] - a**2 / 2 + u[2], turn * a + u[1] / 4 + 0.7 + u[3]],
        "costate_rate": [a * p - turn * q - b, -2 * p - a],
        "control": [-0.1, -q / 4, -p / 2, -q / 2],
        "gradient": np.array([4, 1, 2, 2]) * u + [3 * p, q / 4, p, q],
        "running_cost": a * b + np.array([4, 1, 2, 2]) @ u**2 / 2,
        "terminal_cost": 5 * (a - 2) ** 2,
        "final_condition": [p - 10 * (a - 2), q],
    }
    for name, value in expected.items():
        assert found[name] == pytest.approx(value, rel=1e-13), name


FUNCTIONS = {
    "erf(x) - erfc(2*x)": lambda x: math.erf(x) - math.erfc(2 * x),
    "x/cot(x) + sec(x)^2 - csc(x)": lambda x: x * math.tan(x) + math.cos(x) ** -2 - 1 / math.sin(x),
    "coth(x) + sech(x) + asinh(x)": lambda x: 1 / math.tanh(x) + 1 / math.cosh(x) + math.asinh(x),
    "Max(x, 0.1, x^2)*Min(x, 0.2)": lambda x: 0.2 * x,
    "where(0 < t < 1, x, log(-x)) + Heaviside(t - 1)": lambda x: x,
    "atan2(x, -2) + Abs(x - 1)^(1/3)": lambda x: math.atan2(x, -2) + (1 - x) ** (1 / 3),
    "1e30*x^40/1e12 + log10(x)*exp(1)": lambda x: 1e18 * x**40 + math.log10(x) * math.e,
}


@LANGUAGES
@pytest.mark.filterwarnings("ignore:invalid value")  # In the branch that is not taken.
def test_each_function_is_spelled_rightly(target, tmp_path):
    names = ["x", *(f"y{k}" for k in range(1, len(FUNCTIONS)))]
    text = f'[model]\nkind = "landscape"\ncoordinates = {names}\ndrift = {list(FUNCTIONS)}'
    (tmp_path / "model.toml").write_text(text)
    point = np.full(len(names), 0.37)
    file = write(tmp_path / "model.toml", target, tmp_path)
    found = evaluate(file, 0.5, point, point, 0 * point)["state_rate"]
    assert found == pytest.approx([f(0.37) for f in FUNCTIONS.values()], rel=1e-13)


@pytest.mark.parametrize("target", ["numpy", pytest.param("matlab", marks=pytest.mark.deep)])
def test_data_and_patterns_from_files_are_in_the_program(target, tmp_path):
    rng = np.random.default_rng(0)
    arrays = {
        "mask": rng.random((3, 4)),
        "drive": rng.random((3, 3, 4)),
        "goal": rng.random((3, 4)),
    }
    for name, values in arrays.items():
        np.save(tmp_path / f"{name}.npy", values)
    (tmp_path / "model.toml").write_text(
        'model = { kind = "field", fields = ["c"], controls = ["reaction"], '
        'reaction = ["mask*c + drive"] }\n'
        'parameters = { mask = { file = "mask.npy" }, drive = { file = "drive.npy" } }\n'
        'domain = { coordinates = ["x", "y"], bounds = [[0, 1], [0, 1]], shape = [3, 4] }\n'
        'control = { horizon = 2 }\nstates = { initial = "0", target = { file = "goal.npy" } }'
    )
    file = write(tmp_path / "model.toml", target, tmp_path)
    for name in arrays:
        (tmp_path / f"{name}.npy").unlink()
    c = rng.random((3, 4) if target == "matlab" else (1, 3, 4))
    found = evaluate(file, 1.5, c, c, 0 * c)
    assert found["state_rate"] == pytest.approx(arrays["mask"] * c + arrays["drive"][1:].mean(0))
    assert found["final_condition"] == pytest.approx(c - arrays["goal"])


def gradient_defect(program, direction, pair):
    """The adjoint's derivative of the cost along a direction, against a central difference."""
    shape, horizon = program.INITIAL.shape, program.HORIZON
    # Beside a wall value the costate has a slope like 1/√(T − t), which these times resolve.
    stretched = np.linspace(1, 0, 201)
    times, speed = horizon * (1 - stretched**2), 2 * horizon * stretched

    def over_time(values):
        return simpson(values * speed, x=1 - stretched)

    def integrate(rate, span, start):
        flat = solve_ivp(
            lambda t, y: rate(t, y.reshape(shape)).ravel(),
            span,
            start.ravel(),
            "LSODA",
            dense_output=True,
            rtol=1e-8,
            atol=1e-10,
        ).sol
        return lambda t: flat(t).reshape(shape)

    def forwards(size):
        def u(t):
            return size * t * direction

        x = integrate(lambda t, x: program.state_rate(t, x, u(t)), (0, horizon), program.INITIAL)
        running = over_time([program.running_cost(t, x(t), u(t)) for t in times])
        return x, u, running + program.terminal_cost(x(horizon))

    x, u, _ = forwards(0.3)
    final = program.final_costate(x(horizon))
    p = integrate(lambda t, p: program.costate_rate(t, x(t), p, u(t)), (horizon, 0), final)
    slopes = [t * pair(program.gradient(t, x(t), p(t), u(t)) * direction) for t in times]
    return abs(over_time(slopes) / ((forwards(0.301)[2] - forwards(0.299)[2]) / 0.002) - 1)


def test_the_gradient_of_bodies_is_the_derivative_of_their_cost(tmp_path):
    program = load(write(problem_file("bodies"), "numpy", tmp_path))
    direction = np.array([[1.0, 0.5], [-0.4, 0.5]])
    # The quadrature and the integrator leave far less than this.
    assert gradient_defect(program, direction, lambda g: g[:, 0].sum() + g[0, 1]) < 1e-4


@pytest.mark.deep
@pytest.mark.parametrize("name", ["swarm", "chemotaxis", "burgers"])
def test_the_gradient_of_a_field_converges_to_the_derivative_of_its_cost(name, tmp_path):
    cells, defects = [12, 24], []
    for count in cells:
        program = load(write(problem_file(name), "numpy", tmp_path, f"domain.shape=[{count}]"))
        direction = np.sin(np.pi * program.x)[None] * (1 + program.x)
        defects.append(gradient_defect(program, direction, np.mean))
    assert defects[1] < 1e-4 or fitted_order(cells, defects) > 1.7


def field_point(program):
    """A state, a costate and controls, with the fields first."""
    rng = np.random.default_rng(1)
    x, p = 1 + 0.1 * rng.random((2, *program.INITIAL.shape))
    u = program.control(0.1, x, p)
    return x, p, u + 0.1


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("strip", "matlab"),
        pytest.param("swarm", "matlab", marks=pytest.mark.deep),
        pytest.param("plate", "matlab", marks=pytest.mark.deep),
        pytest.param("plate", "py-pde", marks=pytest.mark.deep),
    ],
)
def test_the_targets_have_the_same_stencils(name, target, tmp_path):
    assert_same_stencils(problem_file(name), target, tmp_path)


def assert_same_stencils(problem, target, tmp_path):
    plain = write(problem, "numpy", tmp_path)
    point = field_point(load(plain))
    expected = evaluate(plain, 0.1, *point)
    if target == "matlab":
        point = [np.moveaxis(values, 0, -1) for values in point]
    for key, value in evaluate(write(problem, target, tmp_path), 0.1, *point).items():
        wanted = expected[key]
        if target == "matlab" and np.ndim(wanted):
            wanted = np.moveaxis(wanted, 0, -1).squeeze()
        assert value == pytest.approx(wanted, abs=1e-11 * np.abs(wanted).max()), key


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("anchored-phase", []),
        (
            "swarm",
            [],
        ),  # Its cost gives the costate a slope, so the control's flux reaches the wall.
        ("film", ["model.mobility=h", "model.transport_energy=h*log(h) + h*x^2"]),
        ("film", ["model.mobility=h", "model.transport_energy=", "model.velocity=1 + x"]),
    ],
)
def test_the_optimal_flux_keeps_the_mass_between_closed_walls(name, settings, tmp_path):
    program = load(write(problem_file(name), "numpy", tmp_path, *settings))
    rate = program.optimal_rates(0, *field_point(program)[:2])[0]
    assert abs(rate.sum()) < 1e-12 * np.abs(rate).sum()


@pytest.mark.parametrize("name", ["anchored-phase", "strip", "drift-at-a-wall"])
def test_the_coloured_jacobian_is_the_whole_one(name, tmp_path):
    program = load(write(problem_file(name), "numpy", tmp_path))
    row = np.ravel(field_point(program)[:2])
    direction = np.random.default_rng(2).normal(size=row.size)
    jacobian = program.differentiate(program.rates, [0], [row], np.ones(row.size))
    ahead, behind = (program.rates(0, row + side * 1e-5 * direction) for side in (1, -1))
    expected = (ahead - behind) / 2e-5
    assert jacobian @ direction == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@LANGUAGES
def test_the_costate_rate_of_a_saturating_drift_is_right_far_from_zero(target, tmp_path):
    drift = ["coth(x) + sech(x)", "log(cosh(y))", "1/(1 + exp(z))"]
    text = f'[model]\nkind = "landscape"\ncoordinates = ["x", "y", "z"]\ndrift = {drift}'
    (tmp_path / "model.toml").write_text(text)
    file = write(tmp_path / "model.toml", target, tmp_path)
    found = evaluate(file, 0.0, np.full(3, 800.0), np.ones(3), np.zeros(3))
    assert found["state_rate"] == pytest.approx([1, 800 - math.log(2), 0])
    assert found["costate_rate"] == pytest.approx([0, -1, 0])


def test_a_saturating_end_state_is_right_far_from_zero(tmp_path):
    target = "states.target=coth(900 + x) + 1/(1 + exp(-900 - x)) + log(cosh(900*(2 + x)))"
    program = load(write(problem_file("linear-mode"), "numpy", tmp_path, target))
    assert program.TARGET[0] == pytest.approx(2 + 900 * (2 + program.x) - math.log(2))
