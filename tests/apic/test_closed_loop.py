"""APIC in closed loop: seeds, noise, compilation, interruption and divergence."""

import logging

import jax
import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.apic import closed_loop
from bridge_numerics.monitor import Monitor
from bridge_numerics.status import Status
from tests.support import landscape

STEPS = 20


def relaxing(k=1.0, target=1.0, apic=None, **control):
    control = {"steps": STEPS, "noise": 0.1, "terminal_weight": 20.0} | control
    apic = {"paths": 16} | (apic or {})
    return landscape([0.0], [target], {"k": k}, apic, drift=["-k*x"], **control)


@pytest.mark.deep
def test_the_same_seed_gives_the_same_run():
    first, again, other = (bn.solve(relaxing(), "apic", seed=seed) for seed in (3, 3, 4))
    assert np.array_equal(first.state, again.state)
    assert not np.allclose(first.state, other.state)


def test_a_quiet_linear_plant_follows_the_bridge_at_any_noise():
    quiet = bn.solve(relaxing(apic={"plant_noise": False}), "apic")
    assert quiet.converged
    assert quiet.state == pytest.approx(bn.solve(relaxing()).state, abs=STEPS**-2)


@pytest.mark.deep
def test_the_mean_cost_paid_is_the_optimal_one():
    """For a held control on a free point, each kick of variance 2DΔt then costs P/2 a unit."""
    problem, dt = relaxing(k=0.0), 1 / STEPS
    stiffness = 1 / (1 / 20 + 1 - dt * np.arange(STEPS + 1))
    expected = stiffness[0] / 2 + 0.1 * dt * stiffness[1:].sum()
    costs = np.array([bn.solve(problem, "apic", seed=seed).cost for seed in range(80)])
    error = costs.std() / np.sqrt(80)
    assert abs(costs.mean() - expected) < 4 * error < expected - stiffness[0] / 2


@pytest.mark.deep
def test_new_values_reuse_compiled_code(caplog):
    def compilations(problem, seed):
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            bn.solve(problem, "apic", seed=seed)
        return sum("Compiling" in record.message for record in caplog.records)

    assert compilations(relaxing(steps=7), 0) > 0
    assert compilations(relaxing(k=2.0, target=-3.0, steps=7, horizon=0.5, noise=0.2), 5) == 0


def test_an_interrupted_solve_resumes_to_the_same_run(tmp_path, monkeypatch):
    checkpoint, whole, applied = tmp_path / "saved", bn.solve(relaxing(), "apic"), []
    apply = closed_loop._apply

    def interrupted_once(*arguments):
        applied.append(arguments[4])
        if len(applied) == 8:
            raise KeyboardInterrupt
        apply(*arguments)

    monkeypatch.setattr(closed_loop, "_apply", interrupted_once)
    with pytest.raises(KeyboardInterrupt, match="resume"):
        bn.solve(relaxing(), "apic", checkpoint=checkpoint)
    with pytest.raises(bn.InputError, match="not a checkpoint of this problem"):
        bn.solve(relaxing(k=2.0), "apic", checkpoint=checkpoint)
    resumed = bn.solve(relaxing(), "apic", checkpoint=checkpoint)
    assert applied == [*range(8), *range(7, STEPS)]
    assert np.array_equal(resumed.state, whole.state) and not checkpoint.exists()


@pytest.mark.deep
def test_divergence_names_the_step_and_a_remedy():
    with pytest.raises(bn.SolveError, match=r"step \d+.*control\.steps"):
        bn.solve(relaxing(k=1e12), "apic")


def test_collapsed_weights_are_no_success():
    with pytest.warns(bn.SolveWarning, match="collapsed"):
        run = bn.solve(relaxing(target=5.0, noise=1e-3, apic={"guide": "none"}), "apic")
    assert run.status == "check_failed" and not all(check.passed for check in run.checks)


def test_a_run_splits_the_cost_that_it_paid():
    run = bn.solve(relaxing(), "apic")
    assert run.status == "converged" and [check.passed for check in run.checks] == [True]
    effort, miss = np.sum(run.control[:-1] ** 2) / STEPS / 2, 10 * (run.state[-1, 0] - 1) ** 2
    assert run.cost_parts == pytest.approx({"control": effort, "running": 0, "terminal": miss})


@pytest.mark.deep
def test_coarse_steps_and_faint_noise_keep_even_weights():
    """The bridge's scheme is not the sampler's, and here the gap is many standard deviations."""
    keys = {"potential": "(1 - x^2)^2", "steps": STEPS, "noise": 1e-10, "terminal_weight": 1e4}
    problem = landscape([-1.0], [1.0], apic={"paths": 16, "plant_noise": False}, **keys)
    assert bn.apic_control(problem).effective_samples > 15
    with pytest.MonkeyPatch.context() as patch, pytest.warns(bn.SolveWarning, match="collapsed"):
        patch.setattr("bridge_numerics.apic.planning._REFINEMENTS", 0)
        bn.apic_control(problem)


@pytest.mark.parametrize("guide", ["bridge", "none"])
def test_the_time_limit_ends_the_sampling_and_the_solve_can_be_resumed(guide, tmp_path):
    class Hurried(Monitor):
        @property
        def expired(self):
            return self.saved("apic").get("done", 0) >= STEPS // 2

    problem, first = relaxing(apic={"guide": guide}), Hurried(checkpoint=tmp_path / "saved")
    whole, cut = (closed_loop.solve_apic(problem, each) for each in (Monitor(), first))
    assert cut.status == Status.TIME_LIMIT and "t = 0.5" in cut.message
    assert np.array_equal(cut.state[: STEPS // 2 + 1], whole.state[: STEPS // 2 + 1])
    assert cut.control[-1].any() == (guide == "bridge")
    first.flush()
    resumed = closed_loop.solve_apic(problem, Monitor(checkpoint=first.checkpoint))
    assert np.array_equal(resumed.state, whole.state)
