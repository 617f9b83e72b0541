"""The derived equations in NumPy, beside automatic derivatives of the discretised models."""

from dataclasses import replace

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.build import task_of
from tests.grid.problems import posed, tables

WEIGHTS = {"horizon": 1.0, "gamma_u": 0.7, "gamma_v": 1.9, "terminal_weight": 1.0}
EVERYTHING = {
    "fields": ["a", "b"],
    "mobility": ["1 + a**2", "2 + x*b"],
    "reaction_weight": ["1 + b**2", "2"],
    "transport_energy": "a**2*b + (1 + x)*grad(a)**2/50",
    "reaction": ["t*a*b", "laplacian(b)/100"],
}
BODIES = {
    "model": {
        "kind": "particles",
        "coordinates": ["x"],
        "states": ["s"],
        "controls": ["flux"],
        "pair_energy": "s_i*cos(x_i - 2*x_j)/N",
        "reaction": ["t*s*x"],
    },
    "particles": {"count": 3},
    "control": WEIGHTS | {"running_cost": "x**4"},
    "states": {"initial": [[0, 1], [1, 2], [2, 0]], "target": [[0, 1], [1, 2], [2, 0]]},
}


STEERED_BODIES = BODIES | {
    "model": BODIES["model"]
    | {"velocity": ["s*wind"], "pair_energy": "1/r_ij**2", "pair_reaction": ["s_j*x_i*glow"]},
    "inputs": {"wind": {"uniform": True}, "glow": {"weight": "1 + x**2", "bounds": [0.01, 2]}},
}


def on_particles(model, boundary, **particles):
    count = len(model.get("fields", "a"))
    ends = [{"layout": "lattice", "states": [0.5] * count}] * 2
    field = tables(
        model, [14], boundary, ends, running_cost=f"x*{model['fields'][0]}**2", **WEIGHTS
    )
    return field | {"particles": {"count": 3, "width": 0.25, "background": 0.2} | particles}


@pytest.mark.filterwarnings("ignore:the particles miss")
@pytest.mark.parametrize(
    "source",
    [
        BODIES,
        STEERED_BODIES,
        on_particles(EVERYTHING, "no-flux"),
        on_particles({"fields": ["a"], "velocity": [["sin(a)"]]}, "periodic"),
        on_particles({"fields": ["a"], "mobility": "a"}, "no-flux", closure="consistent"),
    ],
    ids=["bodies", "inputs and pairs", "between walls", "periodic", "consistent"],
)
def test_particles_obey_the_derived_equations(source):
    problem = bn.load_problem(source)
    task = task_of(problem)
    x, p = task.initial[0] + 0.05 * np.random.default_rng(0).normal(size=(2, task.initial.size))
    assert_agreement(problem, task, x, p)


@compiled
def differentiated(system, x, p):
    return system.hamiltonian(0.3, x, p), *system.flow(0.3, x, p)


def assert_agreement(problem, task, x, p):
    volume = task.layout.volume
    for physics in (1.0, -0.5):
        system = replace(task.system, physics=np.float64(physics))
        value, by_x, by_p = map(np.asarray, differentiated(system, x, volume * p))
        derived = DerivedEquations(problem, system, physics)
        inside = derived.inside
        assert by_p[inside].size >= x.size / 3
        assert derived.state(0.3, x, p)[inside] == pytest.approx(by_p[inside], rel=1e-9)
        assert derived.costate(0.3, x, p)[inside] == pytest.approx(-by_x[inside] / volume, rel=1e-9)
        if by_p[inside].size == x.size:
            assert derived.hamiltonian(0.3, x, p) == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize(
    ("model", "boundary"),
    [
        ({"mobility": "phi**3", "transport_energy": "phi**4 + grad(phi)**2/90"}, "no-flux"),
        ({"velocity": [["1 + y", "t*x"]], "reaction": ["laplacian(phi)/9"]}, "no-flux"),
        ({"fields": ["a", "b"], "mobility": ["a*b", "2*a*b"], "shared_flux": True}, "periodic"),
    ],
    ids=["thin film", "given velocity", "shared flux"],
)
def test_a_grid_obeys_the_derived_equations(model, boundary):
    ends = [["1"] * len(model.get("fields", "a"))] * 2
    problem = posed(model, [6, 5], boundary, ends, **WEIGHTS)
    task = task_of(problem, steered=False)
    assert_agreement(problem, task, *np.random.default_rng(0).uniform(1, 2, (2, task.initial.size)))


@pytest.mark.parametrize(
    "reaction",
    [
        "div(grad(phi) + phi*grad(x**2 + y))",
        "(1 + x)*div(phi**2*grad(x*y)) + laplacian(x*phi)",
        "laplacian(x**3) - phi**2",
    ],
)
def test_a_drift_in_a_divergence_obeys_them_at_the_walls(reaction):
    problem = posed({"reaction": [reaction]}, [6, 5], "no-flux", ["1", "1"], **WEIGHTS)
    assert_agreement(problem, task_of(problem), *np.random.default_rng(0).uniform(1, 2, (2, 30)))


def test_fields_that_share_a_flux_unevenly_obey_them_at_second_order():
    """The grid smooths each field's share of the mobility, which the derivation does not."""

    def error(cells):
        model = {"fields": ["a", "b"], "mobility": ["a", "b"], "shared_flux": True}
        problem = posed(model, [cells], "periodic", [["1", "1"]] * 2, **WEIGHTS)
        task, angle = task_of(problem, steered=False), 2 * np.pi * problem.domain.axes()[0]
        x, p = 2 + np.sin([angle, 2 * angle]).ravel(), np.cos([angle, angle + 1]).ravel()
        _, by_x, by_p = differentiated(task.system, x, p / cells)
        derived = DerivedEquations(problem)
        return np.abs([derived.state(0, x, p) - by_p, derived.costate(0, x, p) + cells * by_x])

    assert error(64).max(axis=1) / error(128).max(axis=1) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
def test_inputs_data_and_nonlocal_terms_obey_them_too(boundary, tmp_path):
    np.save(tmp_path / "mask.npy", np.random.default_rng(1).random((3, 6, 4)))
    reaction = "mask*phi*light + phi*integral(phi**2) + x*pump + convolve(exp(x - y**2), phi**2)"
    source = tables({"reaction": [reaction]}, [6, 4], boundary, ["1", "1"], **WEIGHTS)
    source["parameters"] = {"mask": {"file": str(tmp_path / "mask.npy")}}
    source["inputs"] = {"light": {"bounds": [-1.0, -0.5]}, "pump": {"uniform": True, "weight": 3}}
    problem = bn.load_problem(source)
    assert_agreement(problem, task_of(problem), *np.random.default_rng(0).uniform(1, 2, (2, 24)))


@pytest.mark.parametrize(("kind", "exact"), [("gradient", -0.2), ("value", -0.2 * np.pi / 2)])
def test_the_law_of_an_input_on_a_wall_is_of_second_order(kind, exact):
    def error(cells):
        source = tables({"reaction": ["0.2*laplacian(phi)"]}, [cells], "no-flux", "00", **WEIGHTS)
        source |= {"inputs": {"a": {"uniform": True}}, "walls": {"phi": {"x_low": {kind: "a"}}}}
        problem = bn.load_problem(source)
        (x,) = problem.domain.axes()
        costate = (np.cos if kind == "gradient" else np.sin)(np.pi * x / 2) * (1 + x**2)
        return abs(DerivedEquations(problem).control(0.0, 0 * x, costate)[0] - exact)

    assert error(40) < 0.3 * error(20) < 1e-3


@pytest.mark.parametrize("name", ["allen-cahn", "cahn-hilliard", "cell-fate"])
def test_the_acceleration_descends_the_effective_potential(name):
    problem = bn.load_problem(name)
    task, generator = task_of(problem), np.random.default_rng(0)
    derived, x = DerivedEquations(problem, task.system), task.initial[0]
    velocity, direction = generator.normal(size=(2, x.size))
    found = derived.acceleration(0.0, x, velocity)
    after, before = (derived.effective_potential(0.0, x + h * direction) for h in (1e-5, -1e-5))
    assert found @ direction == pytest.approx((before - after) / 2e-5, rel=1e-6)
    unequal = DerivedEquations(replace(problem, gamma_v=2.0), task.system)
    assert (unequal.effective_potential(0.0, x) is None) == (name == "cell-fate")
