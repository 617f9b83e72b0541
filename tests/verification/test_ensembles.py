"""Ensembles of noisy paths, from samplers that share no code with the verifier."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.io import Reading
from bridge_numerics.io.ensembles import read_ensemble
from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.noise.judging import ensemble_evidence
from bridge_numerics.verification.noise.statistics import Norm
from tests.verification import samplers
from tests.verification.marks import deep
from tests.verification.samplers import WELL, judged, states_only, well_law, well_paths


def broken(evidence):
    return {name for name, x in evidence.checks.items() if not x.passed and "at most" not in name}


def test_few_paths_are_inconclusive_and_the_number_that_is_asked_for_passes():
    verdict, evidence, needed = judged(WELL, states_only(well_paths(200)))
    assert verdict == "inconclusive" and f"{needed - 200:,} more paths" in evidence.doubts[0]
    assert 2000 < needed < 20_000
    assert judged(WELL, states_only(well_paths(needed, seed=1)))[0] == "pass"


WRONG_LAWS = {
    "no control": lambda t, x: 0 * x,
    "wrong sign": lambda t, x: -well_law()(t, x).clip(-3, 3),
    "weak gain": lambda t, x: 0.8 * well_law()(t, x),
    "strong gain": lambda t, x: 1.2 * well_law()(t, x),
    "open loop": lambda t, x: np.full_like(x, np.interp(t, [0, 1, 2], [0.9, 1.1, 0.4])),
    "terminal weight": lambda t, x: well_law(weight=6.0)(t, x),
}


@pytest.mark.parametrize("name", deep(WRONG_LAWS, *list(WRONG_LAWS)[3:], "wrong sign"))
def test_a_wrong_controller_fails(name):
    verdict, evidence, _ = judged(WELL, states_only(well_paths(1500, WRONG_LAWS[name])))
    assert verdict == "fail" and broken(evidence) <= {"mean control", "feedback"}


@pytest.mark.deep
def test_the_feedback_of_a_quieter_problem_fails():
    paths = states_only(well_paths(20_000, well_law(noise=0.02)))
    assert judged(WELL, paths)[0] == "fail"


def test_an_open_loop_fails_however_weak_the_noise():
    """It wastes 1e-5 of the cost, but its paths spread too far."""
    problem = samplers.landscape(["0"], [0], [1], noise=1e-6)
    terms = (lambda x: 0 * x, lambda x, u: u, lambda t, x: 0.75 + 0 * x)
    verdict, evidence, _ = judged(problem, states_only(samplers.euler([0], *terms, 1e-6, 1, 300)))
    assert evidence.checks["feedback, at most"].value < 3  # The mean adds nothing to its error.
    assert verdict == "fail" and broken(evidence) == {"feedback"}


@pytest.mark.parametrize(("noise", "word"), [(0.1, "too weak"), (0.25, "too strong")])
def test_a_wrong_noise_is_named(noise, word):
    verdict, evidence, _ = judged(WELL, states_only(well_paths(300, noise=noise)))
    assert verdict == "fail" and any(word in fault for fault in evidence.faults)


def test_a_wrong_start_and_paths_without_noise_fail():
    paths = states_only(well_paths(60))
    paths["state"][::2] += 0.1
    assert "initial state" in broken(judged(WELL, paths)[1])
    assert "no noise" in judged(WELL, states_only(well_paths(60, noise=0)))[1].faults[0]


def test_a_control_must_drive_the_paths_and_obey_its_law():
    paths = well_paths(500)
    assert not broken(judged(WELL, paths)[1])
    evidence = judged(WELL, paths | {"control": 0.7 * paths["control"]})[1]
    assert broken(evidence) == {"dynamics", "control law"}


def test_a_costate_is_judged():
    paths = well_paths(500)
    right, wrong = (states_only(paths) | {"costate": c * paths["control"]} for c in (-1, -1.3))
    assert not broken(judged(WELL, right)[1]) and broken(judged(WELL, wrong)[1]) == {"costate"}


def test_forward_judges_only_the_dynamics_and_the_noise():
    paths = well_paths(2500, WRONG_LAWS["open loop"])
    assert judged(WELL, paths | {"control": paths["control"][0]}, forward=True)[0] == "pass"
    assert broken(judged(WELL, states_only(paths), forward=True)[1]) == {"dynamics"}


@pytest.mark.deep
def test_importance_weights_make_a_wrong_guide_right():
    paths = well_paths(2000, WRONG_LAWS["weak gain"])
    x, u = paths["state"][..., 0], paths["control"][..., 0]
    pushes = np.diff(x) - 0.02 * (x - x**3)[:, :-1]
    action = np.sum(u * pushes - 0.01 * u**2, axis=1) + 1.5 * (x[:, -1] - 1) ** 2
    verdict, evidence, _ = judged(WELL, paths | {"log_weights": -action / 0.4})
    assert verdict == "inconclusive" and "effective" in evidence.doubts[0] and not broken(evidence)
    assert judged(WELL, paths | {"weights": np.ones(2000)})[0] == "fail"


@pytest.mark.deep
def test_copies_of_a_path_count_once():
    paths = states_only(well_paths(100))
    verdict, evidence, _ = judged(WELL, paths | {"state": np.tile(paths["state"], (20, 1, 1))})
    assert verdict == "inconclusive" and "100 effective" in evidence.doubts[0]


def test_no_check_depends_on_the_units():
    paths, length, time, cost = well_paths(200), 1e-5, 1e3, 1e7
    scaled = {
        "model": WELL["model"] | {"potential": f"(x**2/{length**2} - 1)**2*{length**2 / time / 4}"},
        "control": {
            "horizon": 2 * time,
            "noise": 0.2 * length**2 / time,
            "terminal_weight": 3 * cost / length**2,
            "gamma_u": cost * time / length**2,
        },
        "states": {"initial": [-length], "target": [length]},
    }
    factors = {"t": time, "state": length, "control": length / time}
    checks = judged(scaled, {name: factors[name] * x for name, x in paths.items()})[1].checks
    for name, check in judged(WELL, paths)[1].checks.items():
        assert checks[name].value == pytest.approx(check.value, rel=1e-5, abs=1e-9)
        assert checks[name].tolerance == pytest.approx(check.tolerance, rel=1e-5)


KINDS = {
    "oscillator": samplers.oscillator,
    "saddle": samplers.saddle,
    "bridge": samplers.bridge,
    "springs": samplers.springs,
    "bounded": samplers.bounded,
    "varying gain": samplers.varying_gain,
    "field": samplers.field,
    "flux": lambda: samplers.field(flux=True),
    "walls": lambda: samplers.field(16, walls=True),
}


@pytest.mark.parametrize("kind", deep(KINDS, *list(KINDS)[1:]))
def test_each_kind_of_problem_tells_a_right_controller_from_a_wrong_one(kind):
    problem, sample = KINDS[kind]()
    verdict, evidence, needed = judged(problem, states_only(sample(300, steps=50)))
    assert verdict == "inconclusive" and needed and not broken(evidence)
    assert "mean control" in broken(judged(problem, states_only(sample(300, 0.5, steps=50)))[1])


@pytest.mark.deep
@pytest.mark.parametrize("kind", ["bridge", "bounded"])
def test_each_kind_of_problem_passes_with_enough_paths(kind):
    problem, sample = KINDS[kind]()
    assert judged(problem, sample(10_000))[0] == "pass"


@pytest.mark.deep
def test_the_adjoint_feels_a_noise_that_depends_on_the_state():
    """Without Itô's term in the adjoint, this control would seem 15% wrong."""
    problem, sample = samplers.varying_gain()
    assert judged(problem, sample(2000, steps=50))[1].checks["control law, at most"].passed


def test_an_exact_target_and_bounds_must_be_kept():
    problem, sample = samplers.bridge()
    assert "target" in broken(judged(problem, sample(60, 0.2))[1])
    problem, sample = samplers.bounded()
    assert "bounds" in broken(judged(problem, sample(60, 1.1))[1])


def test_a_variable_without_a_control_must_follow_its_drift():
    problem, sample = samplers.oscillator()
    paths = states_only(sample(100))
    paths["state"][..., 0] *= 1.2
    assert "dynamics" in broken(judged(problem, paths)[1])


@pytest.mark.parametrize(
    ("paths", "nodes", "remedy"),
    [(5, slice(None), "too few"), (60, slice(0, None, 25), "times"), (60, slice(50), "horizon")],
)
def test_too_little_is_inconclusive(paths, nodes, remedy):
    arrays = well_paths(paths)
    verdict, evidence, _ = judged(WELL, {"t": arrays["t"][nodes], "x": arrays["state"][:, nodes]})
    assert verdict == "inconclusive" and remedy in evidence.doubts[0]


def test_the_time_limit_leaves_a_doubt():
    ensemble = read_ensemble(bn.load_problem(WELL), [well_paths(60)], Reading())
    evidence = ensemble_evidence(ensemble, 1e-2, Monitor(time_limit=0)).evidence
    assert "time limit" in evidence.doubts[0] and "optimality" in evidence.skipped


@pytest.mark.deep
def test_a_right_ensemble_does_not_fail_on_any_seed():
    """Each fails with a probability under 1e-3, so all of these pass in 99 runs of 100."""
    problem = bn.load_problem(WELL)
    for seed in range(12):
        options = {"steps": 200, "every": (4, 10, 20)[seed % 3], "seed": seed}
        assert judged(problem, well_paths((50, 500)[seed % 2], **options))[0] != "fail"


@pytest.mark.parametrize("norm", [0.0, 0.3])
def test_the_bounds_on_a_norm_hold_as_often_as_they_claim(norm):
    generator, scales = np.random.default_rng(0), 1 / np.arange(1, 21) ** 0.5
    draws = generator.standard_normal((200, 64, 20)) * scales + norm * np.eye(20)[0]
    found = [Norm.of(each) for each in draws]
    assert np.mean([x.least(2.3) > norm for x in found]) < 0.1
    assert np.mean([x.most(2.3) < norm for x in found]) < 0.1
    assert np.median([x.most(2.3) - x.least(2.3) for x in found]) < 0.8
