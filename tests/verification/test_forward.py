"""`--forward`, on paths from solvers that share no code with ours."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from bridge_numerics import Problem, load_problem, simulate
from bridge_numerics.io import read_trajectory
from bridge_numerics.monitor import Monitor
from bridge_numerics.runtime import with_runtime
from bridge_numerics.verification.evidence.forward import forward_evidence

CASES = Path(__file__).parents[1] / "cases"


@with_runtime
def judged(problem, arrays, rtol=1e-2):
    """The verdict, and all that was said."""
    problem = problem if isinstance(problem, Problem) else load_problem(problem)
    found = forward_evidence(read_trajectory(problem, arrays), rtol, Monitor())
    said = " ".join(found.faults + found.doubts + found.misgivings + found.support + found.notes)
    if found.faults and not found.misgivings:
        return "fail", said
    return "inconclusive" if found.doubts or found.misgivings else "pass", said


def landscape(drift, initial, horizon, control=(), **tables):
    model = {"kind": "landscape", "coordinates": list("xyz"[: len(drift)]), "drift": drift}
    control = {"horizon": horizon, "terminal_cost": 0, **dict(control)}
    return {"model": model, "control": control, "states": {"initial": initial}, **tables}


def field(reaction, initial, horizon, shape, boundary=None, model=(), **tables):
    domain = {
        "coordinates": list("xy"[: len(shape)]),
        "bounds": [[0, 1]] * len(shape),
        "shape": shape,
    }
    return {
        "model": {"kind": "field", "fields": ["c"], "reaction": [reaction], **dict(model)},
        "domain": domain | ({"boundary": boundary} if boundary else {}),
        "control": {"horizon": horizon, "terminal_cost": 0},
        "states": {"initial": initial},
        **tables,
    }


def integrated(rate, start, t, **options):
    options = {"rtol": 1e-9, "atol": 1e-13} | options
    return solve_ivp(rate, t[[0, -1]], np.array(start, float), t_eval=t, **options).y.T


def stepped(rate, start, t, controls):
    """The path under a control that is constant on each step."""
    path = [start]
    for k, u in enumerate(controls):
        path.append(integrated(lambda s, x, u=u: rate(x, u), path[-1], t[k : k + 2])[-1])
    return np.array(path)


PENDULUM = landscape(["y", "-sin(x) - 0.2*y + f"], [1, 0], 6, inputs={"f": {"bounds": [-1, 1]}})


def swing(x, u, gravity=1.0, friction=0.2):
    return [x[1], -gravity * np.sin(x[0]) - friction * x[1] + u]


def pendulum(times=41, push=lambda t: 0.5 * np.sin(2 * t), gain=1.0, start=(1, 0), **physics):
    t = np.linspace(0, 6, times)
    state = integrated(lambda s, x: swing(x, gain * push(s), **physics), start, t)
    return {"t": t, "state": state, "f": push(t)}


def test_a_right_path_passes_however_it_was_saved():
    whole = pendulum(401)
    uneven = np.unique(np.r_[0, np.random.default_rng(0).integers(1, 400, 60), 400])
    for arrays in (
        pendulum(),
        {name: x.round(4) for name, x in whole.items()},
        {name: x.astype(np.float32) for name, x in whole.items()},
        {name: x[uneven] for name, x in whole.items()},
    ):
        assert judged(PENDULUM, arrays)[0] == "pass"
    verdict, said = judged(PENDULUM, {name: x[100:300] for name, x in whole.items()})
    assert verdict == "pass" and "Only t = 1.5 to" in said


@pytest.mark.parametrize("padding", [(0, 0), (0, 1), (1, 0)])
@pytest.mark.parametrize("gravity, verdict", [(1.0, "pass"), (1.04, "fail")])
def test_a_control_may_be_constant_on_each_step(padding, gravity, verdict):
    t, u = np.linspace(0, 6, 31), np.random.default_rng(1).uniform(-1, 1, 30)
    state = stepped(lambda x, u: swing(x, u, gravity), [1, 0], t, u)
    assert judged(PENDULUM, {"t": t, "state": state, "f": np.pad(u, padding)})[0] == verdict


@pytest.mark.parametrize(
    "fault, words",
    [
        ({"gravity": 1.03}, "misses y by"),
        ({"friction": 0.0}, "misses y by"),
        ({"gain": -1.0}, "were -1 times"),
        ({"start": (1.1, 0)}, "from the initial state"),
        ({"push": lambda t: 1.2 * np.sin(t)}, "f leaves its bounds"),
    ],
)
def test_a_wrong_path_fails(fault, words):
    verdict, said = judged(PENDULUM, pendulum(**fault))
    assert verdict == "fail" and words in said


def test_one_wrong_node_is_placed():
    arrays = pendulum(61)
    arrays["state"][30, 0] += 0.05
    verdict, said = judged(PENDULUM, arrays)
    assert verdict == "fail" and re.search("misses x .* t = (2.9 and 3|3 and 3.1)", said)


def test_what_a_file_cannot_show_is_inconclusive():
    t = np.linspace(0, 6, 31)
    euler = [np.array([1.0, 0.0])]
    for now in t[:-1]:
        euler.append(euler[-1] + t[1] * np.array(swing(euler[-1], 0.5 * np.sin(now))))
    for arrays, remedy in (
        (pendulum(3), "too few samples"),
        (pendulum(13, lambda t: np.sin(9 * t)), "Save more times"),
        (pendulum(21, lambda t: np.sign(2.47 - t)), "Save more times"),
        (
            pendulum()
            | {
                "state": pendulum(push=np.zeros_like, friction=0.2)["state"].round(2),
                "f": np.zeros(41),
            },
            "more digits",
        ),
        ({"t": t, "state": np.array(euler), "f": 0.5 * np.sin(t)}, "Euler's rule"),
        (pendulum() | {"forcing": np.ones((41, 3))}, "may be a control"),
        (pendulum() | {"f": np.ones((41, 3)).cumsum(1)}, "could not be read"),
    ):
        verdict, said = judged(PENDULUM, arrays, 3e-3)
        assert verdict == "inconclusive" and remedy in said, said


def test_no_target_costate_or_control_is_needed():
    problem = landscape(["-x", "f"], [1, 0], 1, inputs={"f": {}})
    problem["states"]["target"], t = [5, 0], np.linspace(0, 1, 11)
    state = np.c_[np.exp(-t), 0 * t]
    verdict, said = judged(problem, {"t": t, "state": state, "costate": state})
    assert verdict == "pass" and "Not used: costate" in said and "under none" in said
    assert judged(problem, {"t": t, "state": state + np.c_[0 * t, t]})[0] == "fail"


@pytest.mark.deep
@pytest.mark.parametrize("rho, verdict", [(28.0, "pass"), (28.8, "fail")])
def test_chaos_does_not_defeat_the_replay(rho, verdict):
    def lorenz(_, s):
        return [10 * (s[1] - s[0]), s[0] * (rho - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    t = np.linspace(0, 30, 301)
    problem = landscape(["10*(y - x)", "x*(28 - z) - y", "x*y - 8/3*z"], [1, 1, 20], 30)
    state = integrated(lorenz, [1, 1, 20], t, rtol=1e-7, method="DOP853")
    assert judged(problem, {"t": t, "state": state})[0] == verdict


@pytest.mark.deep
@pytest.mark.parametrize("rate, verdict", [(3e7, "pass"), (3.3e7, "fail")])
def test_a_small_stiff_variable_is_judged_on_its_own_scale(rate, verdict):
    def robertson(_, s):
        slow, fast = -0.04 * s[0] + 1e4 * s[1] * s[2], rate * s[1] ** 2
        return [slow, -slow - fast, fast]

    t = np.linspace(0, 100, 21)
    drift = ["-0.04*x + 1e4*y*z", "0.04*x - 3e7*y^2 - 1e4*y*z", "3e7*y^2"]
    state = integrated(robertson, [1, 0, 0], t, method="LSODA", rtol=1e-6)
    found, said = judged(landscape(drift, [1, 0, 0], 100), {"t": t, "state": state})
    assert found == verdict and (verdict == "pass" or "misses y" in said)


@pytest.mark.parametrize("length, time", [(1, 1), (1e-9, 1e4), (1e7, 1e-6)])
@pytest.mark.parametrize("gain, verdict", [(1.0, "pass"), (0.0, "fail")])
def test_a_small_control_must_act_in_any_units(length, time, gain, verdict):
    t = np.linspace(0, 6, 61)
    state = integrated(lambda s, x: [x[1], -x[0] + gain * 1e-3 * np.sin(s)], [1, 0], t)
    problem = landscape([f"{length}*y/{time}", f"-x/{length}/{time} + f"], [length, 0], 6 * time)
    arrays = {"t": time * t, "state": state * [length, 1], "f": 1e-3 * np.sin(t) / time}
    assert judged(problem | {"inputs": {"f": {}}}, arrays)[0] == verdict


def test_a_state_may_be_held_at_rest_and_a_pulse_may_fall_between_the_times():
    t = np.linspace(0, 28, 15)
    held = {"t": t, "state": np.ones((15, 1)), "control": np.full((15, 1), -5.0)}
    unstable = landscape(["5*x"], [1], 28)
    assert judged(unstable, held)[0] == "pass"
    assert judged(unstable, held | {"control": held["control"] * 0.97})[0] != "pass"
    dosed = landscape(["-0.1*x + where(13.9 < t < 13.92, 50, 0)"], [0], 28)
    state = (t > 13.92) * 500 * (np.exp(0.1 * (13.92 - t)) - np.exp(0.1 * (13.9 - t)))
    assert judged(dosed, {"t": t, "state": state})[0] == "pass"
    assert judged(dosed, {"t": t, "state": 0.9 * state})[0] == "fail"


def test_noise_is_never_a_fault():
    t, generator = np.linspace(0, 1, 101), np.random.default_rng(0)
    problem, path = landscape(["-x"], [1], 1, {"noise": 0.02}), [1.0]
    for kick in generator.standard_normal(100):
        path.append(0.99 * path[-1] + 0.02 * kick)
    verdict, said = judged(problem, {"t": t, "state": np.array(path)})
    assert verdict == "inconclusive" and "noise" in said
    assert judged(problem, {"t": t, "state": np.exp(-1.1 * t)})[0] == "fail"


def test_bodies_are_named():
    def charges(t, x, slip):
        apart = x[:, None] - x + np.diag([np.inf] * 3)
        return np.sum(1 / apart, axis=1) - x0 * np.cos(t) * [1, 1, slip]

    t, x0 = np.linspace(0, 1, 21), np.array([-1.0, 0.0, 1.0])
    control = -np.cos(t)[:, None] * x0
    right, wrong = (integrated(partial(charges, slip=x), x0, t) for x in (1.0, 0.9))
    assert judged(CASES / "log-gas.toml", {"t": t, "state": right, "control": control})[0] == "pass"
    verdict, said = judged(CASES / "log-gas.toml", {"t": t, "state": wrong, "control": control})
    assert verdict == "fail" and "x of body 3" in said


def heated(nodes, steps=40, diffusion=0.2, far_wall_is_cold=False, lumped=False):
    """Linear elements on a rod whose near end is held at g, which jumps on each step."""
    x, t, h = np.linspace(0, 1, nodes), np.linspace(0, 1, steps + 1), 1 / (nodes - 1)
    g, beside = 1 + 0.3 * np.cos(5 * t[:-1]), np.eye(nodes, k=1) + np.eye(nodes, k=-1)
    own = np.diag(np.r_[0.5, np.ones(nodes - 2), 0.5])
    mass = h * own if lumped else h * (4 * own + beside) / 6
    stiffness, free = diffusion * (2 * own - beside) / h, slice(1, nodes - far_wall_is_cold)
    step = expm(-t[1] * np.linalg.solve(mass[free, free], stiffness[free, free]))
    steady = -np.linalg.solve(stiffness[free, free], stiffness[free, 0])
    c = np.zeros((steps + 1, nodes))
    for k, value in enumerate(g):
        c[k + 1, 0], c[k + 1, free] = value, value * steady + step @ (c[k, free] - value * steady)
    return {"t": t, "x": x, "c": c, "g": g}


ROD = field(
    "0.2*laplacian(c)",
    "0",
    1,
    [32],
    inputs={"g": {"uniform": True}},
    walls={"c": {"x_low": {"value": "g"}}},
)


@pytest.mark.parametrize(
    "solver, verdict",
    [
        ({"nodes": 65}, "pass"),
        pytest.param({"nodes": 65, "far_wall_is_cold": True}, "fail", marks=pytest.mark.deep),
        pytest.param({"nodes": 65, "diffusion": 0.21}, "fail", marks=pytest.mark.deep),
        pytest.param({"nodes": 25, "lumped": True}, "pass", marks=pytest.mark.deep),
    ],
)
def test_elements_with_an_input_at_a_wall(solver, verdict):
    assert judged(ROD, heated(**solver))[0] == verdict


def separated(points, width=4e-4, gain=1.0, times=41):
    """Cahn-Hilliard on an FFT grid, with a velocity that carries the field."""
    x, t = np.arange(points) / points, np.linspace(0, 0.02, times)
    ik = 2j * np.pi * np.arange(points // 2 + 1)

    def velocity(t):
        return 5 * np.cos(100 * t) * np.sin(4 * np.pi * x)

    def rate(t, c):
        potential = np.fft.rfft(c**3 - c) - width * ik**2 * np.fft.rfft(c)
        return np.fft.irfft(ik**2 * potential - gain * ik * np.fft.rfft(velocity(t)))

    c = integrated(rate, 0.3 * np.cos(2 * np.pi * x), t, method="LSODA", rtol=1e-7, atol=1e-9)
    return {"t": t, "x": x, "c": c, "u": velocity(t[:, None])}


MIXTURE = field(
    "0",
    "0.3*cos(2*pi*x)",
    0.02,
    [48],
    "periodic",
    {
        "controls": ["flux"],
        "mobility": "1",
        "transport_energy": "(1 - c**2)**2/4 + 4e-3/2*grad(c)**2",
    },
)


@pytest.mark.deep
@pytest.mark.parametrize(
    "fault, verdict", [({}, "pass"), ({"width": 4.4e-3}, "fail"), ({"gain": 0.9}, "fail")]
)
def test_a_stiff_spectral_solver_with_a_flux(fault, verdict):
    assert judged(MIXTURE, separated(64, **{"width": 4e-3} | fault))[0] == verdict


@pytest.mark.deep
def test_a_coarse_grid_is_allowed_its_error():
    verdict, said = judged(ROD, heated(6))
    assert verdict == "inconclusive" and "Refine your grid" in said


@pytest.mark.deep
@pytest.mark.parametrize(
    "steps, rate, verdict", [(400, 3, "pass"), (40, 3, "inconclusive"), (400, 3.15, "fail")]
)
def test_a_semi_implicit_solver_with_a_source(steps, rate, verdict):
    x, t, k = np.arange(32) / 32, np.linspace(0, 1, steps + 1), 2 * np.pi * np.arange(17)
    sources, c = np.cos(3 * t[:-1, None]) * np.cos(4 * np.pi * x), [0.3 * np.sin(2 * np.pi * x)]
    for source in sources:
        explicit = c[-1] + t[1] * (rate * (c[-1] - c[-1] ** 3) + source)
        c.append(np.fft.irfft(np.fft.rfft(explicit) / (1 + t[1] * 0.02 * k**2)))
    reaction, model = "0.02*laplacian(c) + 3*(c - c**3)", {"controls": ["reaction"]}
    problem = field(reaction, "0.3*sin(2*pi*x)", 1, [64], "periodic", model)
    assert judged(problem, {"t": t, "x": x, "c": np.array(c), "S": sources})[0] == verdict


@pytest.mark.deep
@pytest.mark.filterwarnings("ignore:.*not used")
def test_smoothed_particles_and_their_field():
    problem = load_problem("allen-cahn").replace({"control.steps": 10, "control.noise": 0})
    control = 20 * np.cos(np.linspace(0, 1, 11))[:, None, None] * np.linspace(-1, 1, 25)[:, None]
    run = simulate(problem, control, space_error=False)
    arrays = {"t": run.t, "state": run.state, "particles": run.details["particles"], "S": control}
    assert judged(problem, arrays)[0] == "pass"
    assert judged(problem, arrays | {"S": 0.9 * control})[0] == "fail"
    verdict, said = judged(problem, arrays | {"state": run.state[[0, *range(10)]]})
    assert verdict == "fail" and "that its particles carry" in said
