"""APIC on the grid, against Riccati's equation, Kolmogorov's, and the bridge's cost."""

import numpy as np
import pytest
from scipy import stats
from scipy.fft import dct

import bridge_numerics as bn
from bridge_numerics.checks.kolmogorov import kolmogorov_value
from tests.apic.linear import optimum, relative, second_difference
from tests.grid.problems import posed, tables

pytestmark = pytest.mark.filterwarnings("ignore::bridge_numerics.UnusedKeyWarning")

CELLS, STEPS, NOISE = 32, 100, 0.01
# The activator grows at a rate of up to 6, and the inhibitor's fastest mode has λΔt = 16.
TURING = {
    "fields": ["a", "b"],
    "controls": ["reaction"],
    "reaction": ["0.01*laplacian(a) + 6*a - 2*b", "0.2*laplacian(b) + 3*a - 2*b"],
}
TURING_BIAS = (6 * 2 / STEPS) ** 2


def turing(**control):
    ends = (["exp(-30*(x - 0.3)**2)", "0.5*cos(pi*x)"], ["cos(2*pi*x)", "0.2*cos(pi*x)"])
    keys = {"horizon": 2.0, "steps": STEPS, "gamma_v": 2.0, "terminal_weight": 10.0, "noise": NOISE}
    return posed(TURING, [CELLS], "no-flux", ends, **keys | control)


def turing_optimum(theta):
    problem, waves, same = turing(), second_difference(CELLS), np.eye(CELLS)
    drift = np.block([[0.01 * waves + 6 * same, -2 * same], [3 * same, 0.2 * waves - 2 * same]])
    response, ends = np.eye(2 * CELLS) * CELLS / 2, (problem.initial, problem.target)
    slope, value = optimum(drift, response, 10 / CELLS, *map(np.ravel, ends), 2.0, theta)
    return (-response @ slope).reshape(2, CELLS), value


@pytest.mark.deep
def test_two_stiff_fields_meet_riccatis_equation_mode_by_mode():
    step, (control, value) = bn.apic_control(turing()), turing_optimum(4 * NOISE)
    # Past the fifth mode the control is under a hundredth of its greatest value.
    errors = np.abs(dct(step.control) / dct(control) - 1)[:, :6]
    assert errors[0].max() < TURING_BIAS and errors[1, :4].max() < TURING_BIAS
    # From λΔt = ½ the inhibitor is slaved to the activator, and may lag it by half a step.
    assert errors[1, 4:].max() < np.sqrt(TURING_BIAS) / 2
    assert relative(step.control, control) < TURING_BIAS
    assert step.effective_samples == pytest.approx(32, rel=1e-2)
    assert abs(step.value - value) < TURING_BIAS * value < (value - turing_optimum(0)[1]) / 10


@pytest.mark.deep
def test_feedback_holds_an_unstable_path_that_a_plain_replay_loses():
    problem, cost = turing(), turing_optimum(0)[1]
    bridge = bn.solve(problem)
    assert bn.simulate(problem, bridge, feedback=True, space_error=False).cost == pytest.approx(
        cost, rel=TURING_BIAS
    )
    steered = bn.solve(problem.replace({"apic.plant_noise": False}), "apic")
    assert steered.converged and steered.cost == pytest.approx(cost, rel=TURING_BIAS)
    assert steered.state.shape == (STEPS + 1, 2, CELLS)
    with pytest.raises(bn.InputError, match="feedback: needs a bridge"):
        bn.simulate(problem, bridge.control, feedback=True)
    # The bridge's error in time is of second order, and grows by e¹⁰.
    assert bn.simulate(problem, bridge, space_error=False).cost > 1.1 * cost


def wells(count, initial, coupling="", **control):
    """Cells of length ½, so that D = 0.15 gives each the noise of a point at D = 0.3."""
    model = {"controls": ["reaction"], "reaction": [f"4*phi*(1 - phi**2){coupling}"]}
    keys = {"horizon": 0.3, "steps": 60, "noise": 0.15, "terminal_weight": 10.0} | control
    stated = tables(model, [count], "periodic", (initial, "1"), **keys)
    stated["domain"]["bounds"] = [[0, count / 2]]
    return bn.load_problem(stated)


@pytest.mark.deep
def test_256_uncoupled_cells_meet_kolmogorovs_equation_within_their_error_bars():
    problem = wells(256, "1.8*x/128 - 0.9")
    value = kolmogorov_value(
        lambda x: 4 * x * (1 - x**2), lambda x: 5 * (x - 1) ** 2, 0.3, 1, 0.3, (-3, 3)
    )
    step, exact = bn.apic_control(problem, 2048), -value(problem.initial, 1)
    assert relative(step.control, exact) < 0.03 and step.effective_samples > 100
    for width, share in ((1.0, 0.683), (1.96, 0.95)):
        covered = int(np.sum(np.abs(step.control - exact) < width * step.standard_error))
        assert stats.binomtest(covered, 256, share).pvalue > 1e-3
    total = value(problem.initial).sum() / 2
    assert abs(step.value - total) < 4 * step.value_error + (8 * 0.3 / 60) ** 2 * total


@pytest.mark.deep
def test_the_steered_field_has_white_noise_of_the_stated_strength():
    run, dt = bn.solve(wells(256, "1.8*x/128 - 0.9"), "apic", paths=64), 0.3 / 60
    drift = 4 * run.state * (1 - run.state**2)
    kicks = np.diff(run.state, axis=0) - dt * ((drift[1:] + drift[:-1]) / 2 + run.control[:-1])
    assert run.converged
    assert kicks.var() == pytest.approx(2 * 0.15 * dt / 0.5, rel=4 * np.sqrt(2 / kicks.size))


@pytest.mark.deep
def test_local_weights_on_a_chain_agree_with_whole_weights_on_one_period():
    ring, chain = (wells(n, "0.9*sin(pi*x/4)", " + 0.5*laplacian(phi)") for n in (16, 128))
    whole, local = bn.apic_control(ring, 32768), bn.apic_control(chain, 2048)
    gap = local.control.reshape(8, 16).mean(axis=0) - whole.control
    variance = np.sum(local.standard_error**2) / 64 + np.sum(whole.standard_error**2)
    assert np.sum(gap**2) < 2**2 * variance < np.sum((0.01 * whole.control) ** 2)


@pytest.mark.deep
def test_neighbourhoods_that_are_too_small_for_the_coupling_warn(monkeypatch):
    monkeypatch.setattr("bridge_numerics.apic.locality._MOST_NEIGHBOURS", 3)
    with pytest.warns(bn.SolveWarning, match="halving their neighbourhoods"):
        bn.apic_control(wells(128, "0.9*sin(pi*x/4)", " + 0.5*laplacian(phi)"), 8192)


@pytest.mark.deep
def test_a_fourth_order_flux_meets_riccatis_equation():
    model = {"controls": ["flux"], "transport_energy": "0.005/2*grad(phi)**2 - 0.2*phi**2/2"}
    keys = {"horizon": 0.5, "steps": 40, "noise": 0.01, "terminal_weight": 10.0}
    problem = posed(model, [CELLS], "no-flux", ("0.3*cos(pi*x)", "0.5*cos(2*pi*x)"), **keys)
    waves, ends = second_difference(CELLS), (problem.initial, problem.target)
    drift = -0.2 * waves - 0.005 * waves @ waves
    slope, value = optimum(drift, -CELLS * waves, 10 / CELLS, *ends, 0.5, 0.02)
    step, faces = bn.apic_control(problem), -np.diff(np.pad(slope, 1, "edge")) * CELLS**2
    assert relative(step.control[:, 0], (faces[1:] + faces[:-1]) / 2) < (2 * 0.5 / 40) ** 2
    # The value is nearly all noise, of which the last steps hold over 98% in every mode.
    assert step.value == pytest.approx(value, rel=0.02)


@pytest.mark.deep
@pytest.mark.parametrize(
    ("name", "overrides"),
    [("pde-cahn-hilliard", {}), ("pde-droplets", {"domain.shape": [16, 16], "control.steps": 24})],
)
def test_a_pde_in_closed_loop_pays_the_bridges_cost(name, overrides):
    problem = bn.load_problem(name, overrides=overrides | {"control.noise": 1e-6})
    bridge = bn.solve(problem)
    assert bn.simulate(problem, bridge, feedback=True, space_error=False).cost == pytest.approx(
        bridge.cost, rel=0.02
    )
    with pytest.warns(bn.SolveWarning, match="steered alone"):
        run = bn.solve(problem, "apic")
    assert run.converged and run.cost == pytest.approx(bridge.cost, rel=0.1)
    assert run.state[-1].mean() == pytest.approx(problem.initial.mean(), abs=1e-12)
