"""How far noise can move a mean, against Kolmogorov's equations and Gaussian bridges."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.io import read_trajectory
from bridge_numerics.verification.noise.reach import noise_reach
from bridge_numerics.verification.subject.space import Minimum
from bridge_numerics.verification.subject.subject import subject_of
from tests.verification.samplers import PLACES, WELL, landscape, well_chain

T = np.linspace(0, 1, 41)


def space_of(tables, path):
    problem = bn.load_problem(tables)
    return subject_of(read_trajectory(problem, (T * problem.horizon, path))).space


def test_it_is_zero_without_noise_and_falls_as_the_root_of_the_noise():
    best = Minimum(T, 0.75 * T[:, None], np.full((41, 1), -0.75), 0.375)
    reaches = [
        noise_reach(space_of(landscape(["0"], [0], [1], noise=noise), best.path), best)[0]
        for noise in (0, 1e-6, 1e-4)
    ]
    assert reaches[0] == 0 and reaches[2] == pytest.approx(10 * reaches[1]) and reaches[2] < 0.05


def test_it_covers_the_spread_that_unstable_physics_causes():
    """With next to no terminal cost, ẋ = 4x has the variance 2D (e⁸ − 1)/8."""
    best = Minimum(T, np.zeros((41, 1)), np.zeros((41, 1)), 0.0)
    space = space_of(landscape(["4*x"], [0], [0], noise=1e-4, terminal_weight=1e-9), best.path)
    assert 2 < noise_reach(space, best)[0] / np.sqrt(2e-4 * np.expm1(8) / 8) < 4


def test_it_covers_the_paths_that_go_to_another_minimum():
    best = Minimum(T, 0.75 * T[:, None], np.full((41, 1), -0.75), 0.375)
    space = space_of(landscape(["0"], [0], [1], noise=1e-6), best.path)
    twin = best._replace(path=-best.path)
    assert noise_reach(space, best, [twin]) > 0.75
    assert noise_reach(space, best, [twin._replace(cost=0.5)]) < 0.01
    assert noise_reach(space, best._replace(saddles=1)) == np.inf


@pytest.mark.deep
@pytest.mark.filterwarnings("ignore:.*not used")
def test_it_covers_the_exact_mean_in_a_double_well():
    tables = WELL | {"control": WELL["control"] | {"noise": 0.02, "steps": 40}}
    run, (step, psi) = bn.solve(bn.load_problem(tables)), well_chain(noise=0.02)
    densities = [1.0 * np.isclose(PLACES, -1)]
    for _ in psi[1:]:
        densities.append(densities[-1] @ step)
    law = (np.array(densities) * psi)[::10]
    shift = np.abs(law @ PLACES / law.sum(axis=1) - run.state[:, 0]).max()
    best = Minimum(run.t, run.state, run.costate, run.cost)
    assert 0 < shift < noise_reach(space_of(tables, run.state), best)[0] < np.ptp(run.state)
