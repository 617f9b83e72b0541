"""Runs of complex and vector fields, against their hand-split forms and against py-pde."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import bridge_numerics as bn
import bridge_theory as bt
from tests.support import fitted_order

pytestmark = pytest.mark.deep

# Each term of a rate, and its two components as one would split them by hand.
COMPLEX_TERMS = [
    (
        "(1 + 2*I)*laplacian(w)/9",
        "(laplacian(a) - 2*laplacian(b))/9",
        "(laplacian(b) + 2*laplacian(a))/9",
    ),
    ("(I - 1)*Abs(w)**2*w", "-(a**2 + b**2)*(a + b)", "(a**2 + b**2)*(a - b)"),
    ("conjugate(w)**2", "a**2 - b**2", "-2*a*b"),
    ("I*diff(w, x)", "-diff(b, x)", "diff(a, x)"),
    ("integral(I*w)/40", "-integral(b)/40", "integral(a)/40"),
]
VECTOR_TERMS = [
    ("div((1 + w**2)*grad(w))/9", *(f"div((1 + a**2 + b**2)*grad({f}))/9" for f in "ab")),
    ("-dot(w, grad(w))", *(f"-a*diff({f}, x) - b*diff({f}, y)" for f in "ab")),
    ("grad(w**2)/4", *(f"diff(a**2 + b**2, {x})/4" for x in "xy")),
    ("-div(w)*w", *(f"-(diff(a, x) + diff(b, y))*{f}" for f in "ab")),
]
START = ["0.3*cos(x) + 0.1*sin(y)", "0.2*sin(x + y)"]


def posed(fields, reaction, initial, size, **control):
    model = {"kind": "field", "fields": fields, "controls": ["reaction"], "reaction": reaction}
    domain = {"coordinates": ["x", "y"], "bounds": [[0, "2*pi"]] * 2, "shape": [size] * 2}
    tables = {
        "domain": domain | {"boundary": "periodic"},
        "control": {"horizon": 0.5, "steps": 8, "terminal_weight": 2} | control,
        "states": {"initial": initial, "target": [0] * len(fields)},
    }
    return bn.load_problem({"model": model} | tables)


@pytest.mark.parametrize(("kind", "terms"), [("complex", COMPLEX_TERMS), ("vector", VECTOR_TERMS)])
@settings(max_examples=2, deadline=None)
@given(data=st.data())
def test_a_model_and_its_split_form_have_one_cost_and_one_costate_equation(kind, terms, data):
    drawn = data.draw(st.lists(st.sampled_from(terms), min_size=2, max_size=3, unique=True))
    whole, *parts = (" + ".join(f"({x})" for x in column) for column in zip(*drawn, strict=True))
    cost = "Abs(w)**4 + Abs(grad(w))**2", "(a**2 + b**2)**2 + grad(a)**2 + grad(b)**2"
    typed = posed({"w": kind}, [whole], [START], 8, running_cost=cost[0])
    split = posed(["a", "b"], parts, START, 8, running_cost=cost[1])
    control = np.random.default_rng(data.draw(st.integers(0, 99))).normal(size=(9, 2, 8, 8))
    costs = [bn.simulate(p, control, rtol=1e-9, space_error=False).cost for p in (typed, split)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-7)
    first, second = bt.derive(typed.model), bt.derive(split.model)
    unknowns = [(*p.model.fields, *d.costates) for p, d in ((typed, first), (split, second))]
    renamed = dict(zip(*unknowns, strict=True))
    for one, other in zip(*(d.components["costate"].sympy for d in (first, second)), strict=True):
        for old, new in renamed.items():
            one = one.replace(old.func, new.func)
        assert (one - other).doit(integrals=False).expand() == 0


def test_a_saved_run_keeps_its_types(tmp_path):
    run = bn.simulate(posed({"w": "complex"}, ["I*w"], "exp(I*x)", 8), space_error=False)
    run.save(tmp_path / "run.npz")
    problem = bn.load_run(tmp_path / "run.npz").problem
    assert problem.model == run.problem.model and problem.model.types
    assert problem.replace({"domain.shape": [4, 4]}).initial.shape == (2, 4, 4)


def ginzburg_landau(pde, grid, values):
    psi = pde.ScalarField(grid, values[0] + 1j * values[1])
    rate = psi + (1 + 0.5j) * psi.laplace("periodic") - (1 - 1.5j) * psi * psi.conjugate() * psi
    return np.stack([rate.data.real, rate.data.imag])


def toner_tu(pde, grid, values):
    v = pde.VectorField(grid, values)
    slopes = v.gradient("periodic")  # Its entries are ∂ⱼvᵢ, the transpose of ours.
    pressure = v.dot(v).gradient("periodic")
    return ((1 - v.dot(v)) * v - 2 * slopes.dot(v) + pressure + 0.3 * v.laplace("periodic")).data


def distance_from_py_pde(kind, reaction, rate, size):
    import pde

    problem = posed({"w": kind}, [reaction], [START], size, horizon=1.0)
    grid, start = pde.CartesianGrid([[0, 2 * np.pi]] * 2, size, periodic=True), problem.initial
    reference = solve_ivp(
        lambda _, y: rate(pde, grid, y.reshape(start.shape)).ravel(),
        (0, 1),
        start.ravel(),
        rtol=1e-9,
        atol=1e-10,
    )
    final = bn.simulate(problem, rtol=1e-9, space_error=False).state[-1]
    return np.abs(final - reference.y[:, -1].reshape(start.shape)).max()


def test_a_run_of_ginzburg_landau_is_that_of_py_pde():
    """The stencils are the same, so only the time steps differ: up to 100, each by 1e-9."""
    reaction = "w + (1 + I/2)*laplacian(w) - (1 - 1.5*I)*Abs(w)**2*w"
    assert distance_from_py_pde("complex", reaction, ginzburg_landau, 24) < 1e-7


def test_a_run_of_toner_tu_converges_to_that_of_py_pde():
    """The two difference a product in different ways, each at second order."""
    reaction = "(1 - w**2)*w - 2*dot(w, grad(w)) + grad(w**2) + 0.3*laplacian(w)"
    distances = [distance_from_py_pde("vector", reaction, toner_tu, size) for size in (24, 48)]
    assert fitted_order((24, 48), distances) == pytest.approx(2, abs=0.1)


def test_a_radial_vector_diffuses_in_a_ball_at_second_order():
    """It is the gradient of the heat kernel, r exp(−r²/s)/s^(5/2) with s = 0.3 + 4t."""
    model = {"kind": "field", "fields": {"v": "vector"}, "reaction": ["laplacian(v)"]}
    ends = {"control": {"horizon": 0.05}, "states": {"initial": "r*exp(-r**2/0.3)", "target": 0}}
    errors = []
    for size in (24, 48):
        domain = {"coordinates": ["r"], "bounds": [0, 3], "shape": [size], "geometry": "spherical"}
        problem = bn.load_problem({"model": model, "domain": domain} | ends)
        (r,), run = problem.domain.mesh(), bn.simulate(problem, rtol=1e-9, space_error=False)
        errors.append(np.abs(run.state[-1] - r * np.exp(-(r**2) / 0.5) * 0.6**2.5).max())
    assert fitted_order((24, 48), errors) == pytest.approx(2, abs=0.1)


def real_wave(rate, cells, **tables):
    """The states are real, and so is the `rate` that is added."""
    rate = f"laplacian(w)/4 + w - Abs(w)**2*w + {rate}"
    model = {"kind": "field", "fields": {"w": "complex"}, "controls": ["reaction"]}
    domain = {"coordinates": ["x"], "bounds": [0, 8], "shape": [cells], "boundary": "periodic"}
    states = {"initial": "1 + cos(pi*x/4)/2", "target": "1 + sin(pi*x/4)/2"}
    stated = {"model": model | {"reaction": rate}, "domain": domain, "states": states}
    return bn.load_problem(stated | {"control": {"horizon": 1}} | tables)


def test_a_component_that_holds_only_round_off_does_not_shorten_the_steps():
    problem = real_wave("exp(I*a)*exp(-I*b)*w**3/2", 24, parameters={"a": 0.7, "b": 0.7})
    run = bn.simulate(problem)
    assert run.details["explicit_steps"] + run.details["stiff_steps"] <= 2 * problem.steps
    assert run.details["space_error"] < 0.01


def test_a_component_that_holds_only_the_error_of_the_grid_passes_the_checks():
    run = bn.solve(real_wave("I*(diff(w**2, x) - 2*w*diff(w, x))", 48))
    assert 0 < np.abs(run.state[:, 1]).max() < 0.01
    assert run.converged
