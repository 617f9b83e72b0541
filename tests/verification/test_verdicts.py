"""Where pass, fail and inconclusive part, on landscapes."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp, solve_ivp

import bridge_numerics as bn
from bridge_numerics.optimise import newton
from bridge_numerics.verification.evidence.explaining import NAMES
from tests.checks.faults import derivation_changed, dropped_term, halved_drift
from tests.support import landscape
from tests.verification.marks import by_solving, deep
from tests.verification.seeded import FAULTS, RIGHT, off_axis
from tests.verification.solvers import path, plant, pontryagin, transcribe

T = np.linspace(0, 1, 101)
TIMES = {
    "seven": np.linspace(0, 1, 7),
    "crowded": np.linspace(0, 1, 15) ** 3,
    "random": np.r_[0, np.sort(np.random.default_rng(0).random(300)), 1],
    "in segments": np.r_[T[:51], T[50:]],
    "descending": T[::-1],
}
BUMPS = {
    "arch": np.sin(np.pi * T),
    "ripple": np.sin(10 * np.pi * T),
    "spike": 1.0 * (np.arange(101) == 37),
    "noise": np.random.default_rng(0).choice([-1.0, 1.0], 101),
    "ramp": T,
}


def failed(result):
    return {check.name for check in result.checks if not check.passed}


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("name", ["bent-path", "spiral"])
def test_uneven_times_and_four_decimals_pass(name, times):
    model = plant(name)
    answer = pontryagin(model, t=TIMES[times] * model.problem.horizon)
    answer["control"] = -model.gain * answer["costate"]
    result = bn.verify(model.problem, {key: x.round(4) for key, x in answer.items()})
    assert result.verdict == "pass", str(result)
    assert {"control", "costate", "replayed path"} <= {x.name for x in result.checks if x.passed}


@pytest.mark.parametrize("rtol", [1e-3, 1e-2])
@pytest.mark.parametrize("bump", BUMPS)
@pytest.mark.parametrize("name", ["bent-path", "spiral"])
def test_the_verdict_turns_at_rtol(name, bump, rtol):
    model, answer = plant(name), pontryagin(plant(name))
    t, state = answer["t"], answer["state"]
    passive = solve_ivp(lambda _, z: model.drift(z), t[[0, -1]], state[0], t_eval=t, rtol=1e-8).y
    unit = min(np.ptp(state[:, 1]), np.abs(state[:, 1] - passive[1]).max())
    for fraction in (0.95, 1.05):
        moved = state + fraction * rtol * unit * np.outer(BUMPS[bump], [0, 1])
        result = bn.verify(model.problem, (t, moved), rtol=rtol)
        assert result.worst.distance == pytest.approx(fraction * rtol, rel=0.01)
        assert ("distance" in failed(result)) == (fraction > 1)
        if fraction < 1 and bump == "noise":  # Whether it passes rests on its cost.
            assert failed(result) <= {"excess cost"}
        assert result.verdict == ("fail" if failed(result) else "pass"), str(result)
        assert not failed(result) or fraction > 1 or bump == "noise"


@pytest.mark.parametrize(
    ("t", "why"),
    [
        ([0, 1], "too coarse"),
        ([0, 0.5, 1], "too coarse"),
        ([0, 0.001, 0.002, 0.003, 0.999, 1], "too coarse"),
        (T[:60], "Include 0 and the horizon"),
    ],
)
def test_too_few_right_samples_are_inconclusive(t, why):
    result = bn.verify(
        plant("bent-path").problem, path(pontryagin(plant("bent-path"), t=np.array(t)))
    )
    assert result.verdict == "inconclusive"
    assert why in result.worst.reason


def test_few_wrong_samples_still_fail():
    result = bn.verify(plant("bent-path").problem, ([0, 0.5, 1], [[1, 0], [1, 0.5], [1, 1]]))
    assert result.verdict == "fail"
    assert not result.diagnosis


def test_rounding_that_could_explain_the_distance_is_inconclusive():
    answer = pontryagin(plant("bent-path"))
    result = bn.verify(plant("bent-path").problem, (T, answer["state"].round(2)), rtol=1e-3)
    assert result.verdict == "inconclusive"
    assert "more digits" in result.worst.reason


def test_a_reference_that_does_not_converge_is_never_a_pass(monkeypatch):
    problem, answer = RIGHT["solve_bvp, bent-path"]()
    monkeypatch.setattr(
        newton, "_iterate", lambda _, region: region.outcome.fill(newton.Outcome.STALLED)
    )
    assert bn.verify(problem, answer).verdict == "pass"  # The residuals need no optimiser.
    with by_solving():
        result = bn.verify(problem, answer)
        assert result.verdict == "inconclusive"
        assert "did not converge" in result.worst.reason
        assert bn.verify(problem, (T, answer["state"] + 1)).verdict == "fail"


@pytest.mark.parametrize("fault", [halved_drift, dropped_term])
def test_a_reference_that_breaks_the_derived_equations_is_never_a_pass(fault):
    problem, answer = RIGHT["solve_bvp, bent-path"]()
    with fault():
        result = bn.verify(problem, answer)
    assert result.verdict == "inconclusive"
    assert "misses the derived equations" in result.worst.reason


@pytest.mark.parametrize(
    "name", ["solve_bvp, bent-path", "solve_bvp, trio", "solve_bvp, allen-cahn"]
)
def test_nothing_verifies_without_the_derivation(name):
    def refuse(*_):
        raise NotImplementedError

    with derivation_changed(costate=refuse), pytest.raises(NotImplementedError):
        bn.verify(*RIGHT[name]())


@pytest.mark.parametrize("every", [1, 20])
def test_the_maier_stein_saddle_fails_with_the_cost_of_the_detour(every):
    problem, answer = FAULTS["landscape: saddle on the axis"][0]()
    result = bn.verify(problem, {key: x[::every].round(4) for key, x in answer.items()})
    assert result.verdict == "fail"
    assert "saddle" in result.worst.reason
    assert result.worst.optimal_cost == pytest.approx(0.34409, abs=1e-3)


def test_a_mirror_image_of_equal_cost_is_not_called_cheaper():
    model = plant("maier-stein")
    result = bn.verify(model.problem, transcribe(model, 100, off_axis(-1)))
    assert (result.verdict, result.worst.cheaper_cost) == ("pass", None)


def round_an_obstacle(side, wind=lambda t: np.sin(3 * t)):
    """An obstacle just above the straight line, in a wind that changes with time."""
    problem = landscape(
        [-1, 0], [1, 0], drift=["sin(3*t)", "0"], running_cost="30*exp(-4*(x**2 + (y - 0.05)**2))"
    )

    def running_cost(z):
        return 30 * np.exp(-4 * (z[0] ** 2 + (z[1] - 0.05) ** 2))

    def rates(t, z):
        return np.vstack(
            [wind(t) - z[2], -z[3], 8 * z[0] * running_cost(z), 8 * (z[1] - 0.05) * running_cost(z)]
        )

    bend = [side * np.sin(np.pi * T), 0 * T - 2, -side * np.pi * np.cos(np.pi * T)]
    found = solve_bvp(
        rates,
        lambda a, b: [a[0] + 1, a[1], b[0] - 1, b[1]],
        T,
        np.vstack([2 * T - 1, *bend]),
        tol=1e-6,
    )
    assert found.success
    z = found.sol(T)
    cost = np.trapezoid((z[2] ** 2 + z[3] ** 2) / 2 + running_cost(z), T)
    return bn.verify(problem, (T, z[:2].T)), cost


def test_a_costlier_minimum_passes_and_the_cheaper_one_is_reported():
    (above, costlier), (below, cheaper) = round_an_obstacle(1), round_an_obstacle(-1)
    assert above.verdict == below.verdict == "pass"
    assert above.worst.optimal_cost == pytest.approx(costlier, rel=1e-3)
    assert above.worst.cheaper_cost == pytest.approx(cheaper, rel=1e-3)
    assert "cheaper optimum" in str(above)
    assert below.worst.cheaper_cost is None


def test_the_path_over_the_obstacle_is_a_saddle():
    result, _ = round_an_obstacle(0.05)
    assert result.verdict == "fail"
    assert "saddle" in result.worst.reason


def test_explicit_time_is_followed():
    result, _ = round_an_obstacle(-1, wind=lambda t: 0 * t)
    assert result.verdict == "fail"
    assert "depends on time" in result.worst.not_applicable["constant H"]


@pytest.mark.parametrize("count", deep([2, 10], 10))
def test_an_unknown_fault_is_not_given_a_name(count):
    answer, generator = pontryagin(plant("bent-path")), np.random.default_rng(0)
    for _ in range(count):
        bend = np.sin(np.pi * np.outer(T, [1, 2, 3])) @ generator.normal(0, 0.05, (3, 2))
        result = bn.verify(plant("bent-path").problem, (T, answer["state"] + bend))
        assert (result.verdict, result.diagnosis) == ("fail", {})


def test_each_check_is_made_or_explained():
    judgement = bn.verify(*RIGHT["IPOPT, bent-path"]()).worst
    deciding = ["distance", "end points", "excess cost", "control", "costate"]
    made = [check.name for check in judgement.checks]
    assert sorted([*made, *judgement.not_applicable]) == sorted([*deciding, *NAMES])
    assert {"mass", "interpolant", "costate"} <= set(judgement.not_applicable)


@pytest.mark.parametrize(
    ("fault", "checks"),
    [
        ("no drift", {"derived costate equation", "constant H", "excess cost", "curvature"}),
        ("shot short of the target", {"end points"}),
        ("control saved as +p/gamma", {"control", "replayed path"}),
        ("costate saved without gamma", {"costate"}),
    ],
)
def test_each_check_can_fail(fault, checks):
    assert checks <= failed(bn.verify(*FAULTS[f"landscape: {fault}"][0]()))


def test_a_noisy_sample_path_is_inconclusive_and_an_error_beyond_the_noise_is_not():
    problem = plant("bent-path").problem.replace({"control.noise": 0.01})
    walk = np.random.default_rng(0).normal(0, np.sqrt(2 * 0.01 / 100), (101, 2)).cumsum(axis=0)
    state = pontryagin(plant("bent-path"))["state"]
    bridge = walk - np.linspace(walk[0], walk[-1], 101)
    assert bn.verify(problem, (T, state + bridge)).verdict == "inconclusive"
    assert bn.verify(problem, (T, state + BUMPS["arch"][:, None])).verdict == "fail"


def test_under_linear_physics_only_the_error_of_sampling_excuses_a_mean():
    problem = landscape([0, 0], [1, 1], drift=["0", "0"], noise=0.5)
    walks = np.random.default_rng(0).normal(0, 0.1, (100, 101, 2)).cumsum(axis=1).mean(axis=0)
    line, bridge = np.c_[T, T], walks - np.linspace(walks[0], walks[-1], 101)
    assert bn.verify(problem, (T, line + bridge)).verdict == "inconclusive"
    assert bn.verify(problem, (T, line + 0.05 * BUMPS["arch"][:, None])).verdict == "fail"


def test_a_mean_between_two_minima_is_not_failed():
    problem, answer = FAULTS["landscape: saddle on the axis"][0]()
    assert bn.verify(problem.replace({"control.noise": 1e-4}), answer).verdict == "inconclusive"


@pytest.mark.parametrize(("scheme", "order"), [("trapezoid", 2), ("euler", 1)])
def test_the_order_of_a_scheme_is_observed(scheme, order):
    runs = [transcribe(plant("bent-path"), steps, scheme=scheme) for steps in (80, 20, 40)]
    result = bn.verify(plant("bent-path").problem, *runs)
    assert result.order == pytest.approx(order, abs=0.1)  # The next term is of order 1/20.
    assert result.verdict == ("pass" if order == 2 else "fail")


def test_runs_that_converge_to_the_wrong_path_are_told_so():
    model = plant("bent-path")
    wrong = model.changed(drift=lambda z: [b / 2 for b in model.drift(z)])
    result = bn.verify(model.problem, *(transcribe(wrong, steps) for steps in (10, 20, 40)))
    assert result.verdict == "fail"
    assert "order 2.0 to something else" in result.convergence.reason


def test_equal_resolutions_give_no_order():
    problem, answer = RIGHT["IPOPT, bent-path"]()
    result = bn.verify(problem, answer, answer)
    assert result.order is None
    assert "same time step" in result.convergence.reason


@pytest.mark.parametrize("rtol", [0, -1, 1, np.nan, "0.1", True])
def test_a_senseless_rtol_is_refused(rtol):
    with pytest.raises(bn.InputError, match="rtol"):
        bn.verify(plant("bent-path").problem, (T, T), rtol=rtol)
