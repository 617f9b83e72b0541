"""A divergence carries nothing through a no-flux wall, however it is spelled."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bridge_numerics as bn
from bridge_numerics.discretise.grid.equation import equation_of
from tests.grid.problems import tables
from tests.support import CASES, case

# Diffusion in the potential V. It is quadratic, so its differences are its exact slopes.
V, VX, VY = "(a*x**2/2 + b*y)", "a*x", "b"
SPELLINGS = [
    {"reaction": [f"div(D*grad(phi) + phi*grad({V}))"]},
    {"reaction": [f"D*laplacian(phi) + div(phi*grad({V}))"]},
    {"reaction": [f"diff(D*diff(phi, x) + {VX}*phi, x) + diff(D*diff(phi, y) + {VY}*phi, y)"]},
    {"reaction": ["D*(diff(phi, x, 2) + diff(phi, y, 2)) + a*diff(x*phi, x) + b*diff(phi, y)"]},
    {"reaction": [f"2*(laplacian(D*phi + 1) + div(phi*grad({V})) + diff(3, x) - diff(3, x))/2"]},
    {"reaction": ["D*laplacian(phi)"], "mobility": "phi", "velocity": [f"-{VX}", f"-{VY}"]},
    {"reaction_energy": "D*grad(phi)**2/2", "mobility": "phi", "transport_energy": f"{V}*phi"},
    {"mobility": "phi", "velocity": f"-D*grad(phi)/phi - grad({V})"},
]


def rate(model, state, **parameters):
    stated = tables(model, list(state.shape), "no-flux", ("1", "1"), horizon=1.0)
    problem = bn.load_problem(stated | {"parameters": parameters})
    return np.asarray(equation_of(problem).rate(0.0, state[None]))[0]


@settings(max_examples=5)
@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(0.1, 2), st.integers(0, 99))
def test_every_spelling_gives_the_finite_volume_rate(a, b, diffusion, seed):
    state = np.random.default_rng(seed).uniform(0.5, 2, (6, 6))
    expected = 0
    for turn, slope in ((np.asarray, a * np.arange(1, 6)[:, None] / 6), (np.transpose, b)):
        c = turn(state)
        inner = diffusion * 6 * np.diff(c, axis=0) + slope * (c[1:] + c[:-1]) / 2
        expected += turn(6 * np.diff(inner, axis=0, prepend=0, append=0))
    for model in SPELLINGS:
        np.testing.assert_allclose(rate(model, state, a=a, b=b, D=diffusion), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("reaction", "weight"),
    [
        ("diff(diff(phi, x) + 1, x)", 1),
        ("diff(phi, x, y) + diff(phi**2, y)", 1),
        ("diff(x*(diff(phi, x) + phi), x)/x", (np.arange(6)[:, None] + 0.5) / 6),
    ],
)
def test_other_divergences_keep_their_mass(reaction, weight):
    state = np.random.default_rng(0).uniform(0.5, 2, (6, 6))
    change = weight * rate({"reaction": [reaction]}, state)
    assert abs(change.sum()) < 1e-13 * np.abs(change).sum()


def test_advection_by_a_varying_speed_leaves_a_uniform_field_alone():
    model = {"reaction": ["x*diff(phi, x) + phi*diff(phi**2, y) + phi*diff(phi + x, x) - phi"]}
    assert rate(model, np.ones((6, 6))) == pytest.approx(0, abs=1e-14)


@pytest.mark.deep
def test_an_equilibrium_in_a_trap_costs_nothing_and_attracts():
    # The discrete equilibrium is off by O(Δx²) = 1e-3, and the cost is of its square.
    assert bn.solve(case("drift-at-a-wall", steps=20)).cost < 1e-6
    overrides = {"states.initial": "1", "control.horizon": 5}
    run = bn.simulate(
        bn.load_problem(CASES / "drift-at-a-wall.toml", overrides=overrides), space_error=False
    )
    np.testing.assert_allclose(run.state.mean(axis=1), 1, rtol=1e-12)
    np.testing.assert_allclose(run.state[-1], run.problem.target / run.problem.target.mean(), 1e-3)
