"""`apic_control` against closed forms and the backward Kolmogorov equation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bridge_numerics as bn
from bridge_numerics.apic.planning import guided
from bridge_numerics.apic.sampler import Sampler
from bridge_numerics.checks.kolmogorov import kolmogorov_value
from bridge_numerics.discretise.build import task_of
from bridge_numerics.optimise.solver import find_bridge
from bridge_numerics.paper.landscape_studies import WELL, exact_control
from tests.apic.linear import relative
from tests.support import ROOT, case, fitted_order, landscape

WELLS = [5.221, 5.780, 5.613, 4.803, 3.613, 2.363, 1.329, 0.650, 0.291, 0.129]
# Heun's bias in the control of WELL, (8 Δt)², as a share of it.
BIAS = (8 * 0.3 / 60) ** 2


@pytest.fixture(scope="module", params=[-0.9, 0.1])
def well(request):
    """A guided sampler of one noisy double well, and the exact costate."""
    problem = bn.load_problem(WELL, overrides={"states.initial": [request.param]})
    task = task_of(problem)
    sampler = guided(Sampler(task, 2 * problem.noise, 256, 0), find_bridge(task))
    return sampler, -exact_control(problem, problem.initial)[0]


def costates(sampler, seeds, **changes):
    estimates = [
        replace(sampler, seed=s, **changes).estimate(0, sampler.task.initial) for s in seeds
    ]
    return np.array([(e.costate.item(), e.costate_error.item()) for e in estimates]).T


@pytest.mark.deep
def test_free_25_guided_and_as_printed():
    problem = case("free-25")
    exact = (problem.target - problem.initial) / 0.012
    step = bn.apic_control(problem, paths=256, seed=0)
    assert relative(step.control, exact) < 1e-6
    assert step.effective_samples == pytest.approx(256)
    with pytest.warns(bn.SolveWarning, match="collapsed"):
        printed = bn.apic_control(problem, paths=256, guided=False)
    assert printed.effective_samples < 2 and relative(printed.control, exact) > 1


def test_kolmogorov_reference_reproduces_the_case():
    exact = exact_control(bn.load_problem(WELL), case("noisy-wells-10").initial)
    assert exact == pytest.approx(WELLS, abs=1e-3)


@pytest.mark.deep
def test_noisy_wells_10():
    step = bn.apic_control(case("noisy-wells-10"), paths=4096, seed=0)
    assert relative(step.control, WELLS) < 0.03
    assert np.abs((step.control - WELLS) / np.hypot(step.standard_error, 5e-4)).max() < 4


@pytest.mark.deep
def test_the_error_falls_as_the_root_of_the_paths(well):
    """A median of 100 is good to 12%, and so the slope over a factor of 16 to 0.06."""
    sampler, exact = well
    counts = [256, 1024, 4096]
    errors = [np.median(abs(costates(sampler, range(100), paths=n)[0] - exact)) for n in counts]
    assert fitted_order(counts, errors) == pytest.approx(0.5, abs=3 * 0.06)


@pytest.mark.deep
def test_intervals_cover_the_exact_control_95_times_in_100(well):
    sampler, exact = well
    found, errors = costates(sampler, range(400), paths=512)
    covered = int(np.sum(np.abs(found - exact) <= 1.96 * errors))
    assert stats.binomtest(covered, 400, 0.95).pvalue > 1e-3
    assert stats.binomtest(int(np.sum(np.abs(found - exact) <= errors)), 400, 0.95).pvalue < 1e-3


def test_a_poor_guide_changes_the_variance_and_not_the_answer(well):
    sampler, exact = well
    (guide,) = sampler.guides
    poor = guide._replace(forcing=0.7 * guide.forcing, gain=0 * guide.gain)
    good, bad = (
        replace(sampler, paths=65536, guides=(each,)).estimate(0, sampler.task.initial)
        for each in (guide, poor)
    )
    assert bad.effective_samples < 0.7 * good.effective_samples
    found, error = bad.costate.item(), bad.costate_error.item()
    assert abs(found - exact) < 4 * error + BIAS * abs(exact) < 0.03 * abs(exact)


def test_a_later_time_and_another_state():
    problem = bn.load_problem(WELL)
    step = bn.apic_control(problem, 4096, t=0.1, state=[-0.7])
    exact = exact_control(problem.replace({"control.horizon": 0.2}), np.array([-0.7]))
    assert abs(step.control - exact) < 4 * step.standard_error + BIAS * exact


def test_the_seed_decides_the_estimate():
    first, again, other = (
        bn.apic_control(bn.load_problem(WELL), 256, s).control for s in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.deep
def test_running_and_terminal_costs_against_the_riccati_solution():
    """For V = Ψ = x²/2 with no drift, F = x²/2 + D(T − t) and u = −x."""
    costs = {"running_cost": "x^2/2", "terminal_cost": "x^2/2"}
    step = bn.apic_control(landscape([1.5], None, drift=["0"], noise=0.5, **costs), 64)
    assert step.control == pytest.approx([-1.5], rel=1e-4)
    assert step.value == pytest.approx(1.5**2 / 2 + 0.5, rel=1e-4)


@pytest.mark.deep
def test_soc_matching_double_well():
    def alone(kappa, nu):
        drift, cost = lambda x: -4 * kappa * x * (x**2 - 1), lambda x: nu * (x**2 - 1) ** 2
        return kolmogorov_value(drift, cost, 0.5, 1.0, 1.0, (-2.5, 2.5))(0.0)

    exact = 3 * alone(5, 3) + 7 * alone(1, 1)
    assert exact == pytest.approx(2.0874, abs=2e-4)
    step = bn.apic_control(bn.load_problem(ROOT / "examples/soc-double-well.toml"), 8192)
    # Heun's bias in the stiff wells, (40 Δt)²/4 of their cost, is under 0.003.
    assert abs(step.value - exact) < 4 * step.value_error + 0.003 < 0.03 * exact


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"control.gamma_v": 4.0}, r"reaction_noise = 0\.25.*noise = 4.*gamma_v = 1"),
        ({"control.noise": 0}, r"control\.noise"),
        ({"control.terminal_weight": None}, r"control\.terminal_weight"),
    ],
)
def test_a_problem_without_a_path_integral_is_refused(overrides, words):
    with pytest.raises(bn.InputError, match=words):
        bn.apic_control(bn.load_problem("reaction-diffusion", overrides=overrides))


@pytest.mark.parametrize("arguments", [{"t": 0.3}, {"state": [1, 2]}, {"paths": 0}, {"seed": -1}])
def test_bad_arguments_are_refused_by_name(arguments):
    with pytest.raises(bn.InputError, match=next(iter(arguments))):
        bn.apic_control(bn.load_problem(WELL), **arguments)


def test_a_few_unguided_paths_warn_even_if_their_weights_are_even():
    with pytest.warns(bn.SolveWarning, match="paths"):
        bn.apic_control(
            bn.load_problem(WELL, overrides={"control.terminal_weight": 0.1}), 8, guided=False
        )


def test_a_key_that_the_sampler_does_not_use_is_named():
    with pytest.warns(bn.UnusedKeyWarning, match=r"control\.tolerance") as caught:
        bn.apic_control(bn.load_problem(WELL, overrides={"control.tolerance": 1e-3}))
    assert caught[0].filename == __file__


@pytest.mark.deep
def test_a_rough_guide_and_the_full_one_give_the_same_control(monkeypatch):
    overrides = {"particles.count": 100, "particles.width": 0.25}
    problem = bn.load_problem("allen-cahn", overrides=overrides)
    rough = bn.apic_control(problem)
    monkeypatch.setattr("bridge_numerics.apic.planning._GOOD_LOOSE_GUIDE", -1.0)
    full = bn.apic_control(problem)
    assert 31 < rough.effective_samples < full.effective_samples
    errors = np.hypot(rough.standard_error, full.standard_error)
    assert np.linalg.norm(rough.control - full.control) < 2 * np.linalg.norm(errors)
