"""Smoothed particles against the PDE on its grid."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.discretise.build import task_of
from bridge_numerics.simulation import simulate
from tests.grid.problems import tables

FILM = {"controls": ["flux"], "mobility": "phi**3", "transport_energy": "0.005*grad(phi)**2"}
WAVES = ("1 + 0.5*cos(pi*x)", "1 + 0.4*cos(2*pi*x)")


def carried(stated, count, closure, overlap=1.3):
    particles = {"count": count, "width": overlap / count, "closure": closure}
    return bn.load_problem(stated | {"particles": particles})


@pytest.mark.deep
def test_the_consistent_closure_converges_to_the_grid_bridge():
    stated = tables(FILM, [48], "no-flux", WAVES, horizon=0.05, steps=24)
    grid = bn.solve(bn.load_problem(stated))
    runs = [bn.solve(carried(stated, count, "consistent")) for count in (6, 11)]
    errors = [np.abs(run.state - grid.state).max() for run in runs]
    # The solution is analytic, so the error falls faster than any power: here, than the fourth.
    assert all(run.converged for run in runs) and errors[1] < errors[0] * (6 / 11) ** 4
    # The cost is stationary, so it errs by the square of the path's error.
    assert runs[1].cost == pytest.approx(grid.cost, rel=1e-4)
    assert np.ptp(runs[1].state.sum(axis=1)) < 1e-10 * grid.state[0].sum()

    x, (places, amplitudes) = grid.problem.domain.axes()[0], runs[1].details["particles"][-1].T
    images = np.stack([places, -places, 2 - places])[..., None]
    kernels = np.exp(-(((x - images) * 11 / 1.3) ** 2)).sum(axis=0)
    np.testing.assert_allclose(amplitudes @ kernels, runs[1].state[-1], atol=1e-6)


@pytest.mark.parametrize("closure", ["paper", "consistent"])
@pytest.mark.deep
def test_only_the_consistent_closure_reacts_at_the_rate_of_the_pde(closure):
    model = {"controls": ["reaction"], "reaction_energy": "phi**2/2"}
    stated = tables(model, [48], "periodic", ("1", "0"), horizon=1.0, steps=4)
    run = simulate(carried(stated, 12, closure))
    rate = 12 * np.pi * (1.3 / 12) ** 2 if closure == "paper" else 1.0  # n (∫K)², against 1.
    np.testing.assert_allclose(run.state.T, np.tile(np.exp(-rate * run.t), (48, 1)), atol=1e-5)


@pytest.mark.deep
def test_the_mean_of_noisy_particles_diffuses():
    noise, count = 0.02, 3
    bodies = {"bodies": [[0.1, 1.0], [0.45, -0.5], [0.6, 2.0]]}
    stated = tables({}, [64], "no-flux", (bodies, "0"), horizon=0.5, steps=4, noise=noise)
    mean = simulate(carried(stated, count, "paper", overlap=0.3), paths=8000)

    heat = {"reaction": ["D*laplacian(phi)"]}
    stated = tables(heat, [64], "no-flux", (mean.state[0].tolist(), "0"), horizon=0.5, steps=4)

    def deviation(diffusion):
        field = simulate(
            bn.load_problem(stated | {"parameters": {"D": diffusion}}), space_error=False
        ).state
        # The grid's Laplacian errs by up to (h/σ)²/12 of the peak of 2.
        allowed = 4 * mean.details["standard_error"] + 2 * (1 / 64 / 0.1) ** 2 / 12
        return np.max(np.abs(mean.state - field) / allowed)

    assert deviation(noise) < 1 < min(deviation(0.8 * noise), deviation(1.25 * noise))


def test_what_the_consistent_closure_cannot_do_is_refused():
    stated = tables({"controls": ["flux"]}, [48], "no-flux", WAVES, horizon=1.0, steps=4)
    with pytest.raises(bn.InputError, match=r"particles\.width.*Gram matrix"):
        task_of(carried(stated, 24, "consistent", overlap=4))
    stated["states"]["target"] = "2"
    with pytest.raises(bn.InputError, match="flux control conserves mass"):
        task_of(carried(stated, 6, "consistent"))
    stated["states"]["target"] = "1 + cos(20*pi*x)"
    with pytest.warns(bn.SolveWarning, match="miss 100% of the target"):
        task_of(carried(stated, 6, "consistent"))
