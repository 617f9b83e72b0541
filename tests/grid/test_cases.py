"""The three reference cases, and the laws that their optima obey."""

from functools import cache

import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.stats import norm

import bridge_numerics as bn
from bridge_theory import derive
from tests.grid.problems import along, path_cost
from tests.support import case


@cache
def solved(name):
    run = bn.solve(case(name))
    assert run.converged
    return run


@pytest.mark.deep
def test_allen_cahn_meets_its_cost():
    run = solved("allen-cahn-grid")
    assert run.cost == pytest.approx(1.3278, rel=1e-3)
    assert run.state.shape == run.costate.shape == (65, 64, 64)
    np.testing.assert_allclose(run.control, -run.costate)
    np.testing.assert_array_equal(run.state[-1], run.problem.target)


@pytest.mark.deep
def test_linear_mode_meets_its_gramian():
    k2 = (2 * np.pi) ** 2
    decay, response = 0.01 * k2 * (1 + 0.05 * k2), 0.01 * k2 + 1 / 2
    gramian = response * (1 - np.exp(-2 * decay)) / (2 * decay)
    run, miss = solved("linear-mode"), -0.5 - np.exp(-decay)
    assert run.cost == pytest.approx(miss**2 / gramian / 4, rel=1e-3)

    (x,) = run.problem.domain.axes()
    size = -miss / gramian * np.exp(-decay * (1 - run.t))[:, None]
    expected = {
        "reaction_control": -size * np.cos(2 * np.pi * x) / 2,
        "flux_control": (2 * np.pi * size * np.sin(2 * np.pi * x))[..., None],
    }
    for name, exact in expected.items():
        # The widest stencil, of u at a centre, errs by (kh)²/6 = 4e-4.
        np.testing.assert_allclose(run.details[name], exact, atol=1e-3 * np.abs(exact).max())


@pytest.mark.deep
def test_gaussian_transport_is_the_displacement_interpolant():
    run = solved("gaussian-transport")
    assert run.cost == pytest.approx((2**2 + 0.2**2) / 2, rel=1e-2)
    (x,), t = run.problem.domain.axes(), run.t[:, None]
    exact = norm.pdf(x, 2 * t - 1, 0.3 + 0.2 * t)
    assert np.abs(run.state - exact).max() < 1e-2 * exact.max()
    assert run.state.min() >= 0
    assert np.ptp(run.state.sum(axis=1)) < 1e-13 * run.state[0].sum()


def test_the_corrected_dual_equals_the_cost_and_the_printed_one_does_not():
    run = solved("linear-mode")
    equations = derive(run.problem.model).equations
    density, (rate,) = (equations[name].sympy for name in ("hamiltonian", "costate"))
    pairing = np.mean(run.state * run.costate, axis=1)
    correction = np.mean(along(density, run) + run.state * along(rate, run), axis=1)
    printed = pairing[0] - pairing[-1]
    assert printed + simpson(correction, x=run.t) == pytest.approx(run.cost, rel=1e-3)
    assert printed == pytest.approx(2 * run.cost, rel=1e-3)


@pytest.mark.deep
def test_the_dual_of_transport_needs_no_correction():
    run = solved("gaussian-transport")
    pairing = run.problem.domain.cell_volume * np.sum(run.state * run.costate, axis=1)
    assert pairing[0] - pairing[-1] == pytest.approx(run.cost, rel=1e-6)


def test_every_other_path_costs_more():
    run = solved("linear-mode")
    assert path_cost(run.problem, run.state) == pytest.approx(run.cost, rel=1e-12)
    arch = (run.t * (1 - run.t))[:, None]
    for shape in np.random.default_rng(0).standard_normal((4, 128)):
        for sign in (1e-3, -1e-3):
            assert path_cost(run.problem, run.state + sign * arch * shape) > run.cost


@pytest.mark.deep
def test_a_path_that_loses_mass_has_no_flux_control():
    run = solved("gaussian-transport")
    assert path_cost(run.problem, run.state * (1 - 0.1 * run.t[:, None])) == np.inf


@pytest.mark.deep
def test_replaying_transport_reaches_the_target():
    run = solved("gaussian-transport")
    # A step moves the bump by a tenth of its width, so the midpoint rule errs by 1e-2 or less.
    for control in (run, run.control):
        replay = bn.simulate(run.problem, control, space_error=False)
        assert replay.error_ratio < 1e-4
        assert replay.cost == pytest.approx(run.cost, rel=1e-3)
        assert np.ptp(replay.state.sum(axis=1)) < 1e-13 * run.state[0].sum()
    assert bn.simulate(run.problem, 0.9 * run.control, space_error=False).error_ratio > 1e-2


@pytest.mark.deep
def test_species_that_share_a_flux_are_not_sorted_into_lanes():
    """Lanes give a like cost, but their control replays at 1.29, with a density of −0.4."""
    averaged_instead = {"control.running_cost": None, "control.flux_averaging": None}
    run = bn.solve(bn.load_problem("pde-reaction-diffusion", overrides=averaged_instead))
    replay = bn.simulate(run.problem, run, rtol=1e-5, space_error=False)
    assert replay.cost == pytest.approx(run.cost, rel=0.02)
    assert run.state.min() > 0 and replay.state.min() > 0
