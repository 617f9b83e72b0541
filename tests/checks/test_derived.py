"""The derived equations in NumPy, beside automatic derivatives of the discretised models."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.discretise.build import optimal_control, task_of
from bridge_numerics.discretise.grid.equation import equation_of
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
        on_particles(EVERYTHING, "no-flux"),
        on_particles({"fields": ["a"], "velocity": [["sin(a)"]]}, "periodic"),
        on_particles({"fields": ["a"], "mobility": "a"}, "no-flux", closure="consistent"),
    ],
    ids=["bodies", "between walls", "periodic", "consistent"],
)
def test_particles_obey_the_derived_equations(source):
    problem = bn.load_problem(source)
    task = task_of(problem)
    system, generator = task.system, np.random.default_rng(0)
    x, p = task.initial[0] + 0.05 * generator.normal(size=(2, task.initial.size))

    def hamiltonian(x, p, physics):
        u = optimal_control(system, 0.3, x, p)
        rate = physics * system.drift(0.3, x) + system.actuate(0.3, x, u)
        return p @ rate + system.weights @ u**2 / 2 + system.running_cost(0.3, x)

    reference = jax.jit(jax.value_and_grad(hamiltonian, (0, 1)))
    for physics in (1.0, -0.5):
        derived = DerivedEquations(problem, system, physics)
        value, (by_x, by_p) = reference(x, p, physics)
        assert derived.hamiltonian(0.3, x, p) == pytest.approx(float(value), rel=1e-10)
        assert derived.state(0.3, x, p) == pytest.approx(np.asarray(by_p), rel=1e-9, abs=1e-12)
        assert derived.costate(0.3, x, p) == pytest.approx(-np.asarray(by_x), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(
    ("model", "boundary"),
    [
        ({"mobility": "phi**3", "transport_energy": "phi**4 + grad(phi)**2/90"}, "no-flux"),
        ({"velocity": [["1 + y", "t*x"]], "reaction": ["laplacian(phi)/9"]}, "no-flux"),
        ({"fields": ["a", "b"], "mobility": ["a", "x + b"], "shared_flux": True}, "periodic"),
    ],
    ids=["thin film", "given velocity", "shared flux"],
)
def test_a_grid_obeys_the_derived_equations(model, boundary):
    ends = [["1"] * len(model.get("fields", "a"))] * 2
    problem = posed(model, [6, 5], boundary, ends, **WEIGHTS)
    derived, equation = DerivedEquations(problem), equation_of(problem)
    x, p = np.random.default_rng(0).uniform(1, 2, (2, *problem.start.values.shape))
    value, (by_x, by_p) = jax.jit(jax.value_and_grad(equation.hamiltonian, (1, 2)))(0.3, x, p)
    x, p = x.ravel(), p.ravel()
    assert derived.hamiltonian(0.3, x, p) == pytest.approx(float(value) / 30, rel=1e-10)
    assert derived.state(0.3, x, p) == pytest.approx(np.ravel(by_p), rel=1e-9)
    assert derived.costate(0.3, x, p) == pytest.approx(-np.ravel(by_x), rel=1e-9)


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
