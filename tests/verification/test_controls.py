"""Controls and costates that come with a path. Every answer here is in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import bridge_numerics as bn
from bridge_numerics.testing import check_solver, exact_case
from bridge_theory.catalogue import NAMES, exact_solution
from tests.verification.marks import deep
from tests.verification.solvers import plant, transcribe


def linear(matrix, horizon, start, end, t):
    """ẋ = Ax + u with its exact optimum, by the Gramian of Hamilton's equations."""
    matrix, start = np.array(matrix, float), np.array(start, float)
    problem = {
        "model": {
            "kind": "landscape",
            "coordinates": ["x", "y"],
            "drift": ["a*x + b*y", "c*x + d*y"],
        },
        "parameters": dict(zip("abcd", matrix.ravel().tolist(), strict=True)),
        "control": {"horizon": horizon},
        "states": {"initial": start.tolist(), "target": end},
    }
    # W(t) = W∞ − e^{At} W∞ e^{Aᵀt} for a stable, normal A; it is t I for a rotation.
    damping = -np.diag(matrix)

    def gramian(s):
        return np.diag(-np.expm1(-2 * damping * s) / (2 * damping) if damping.all() else [s, s])

    last = np.linalg.solve(gramian(horizon), end - expm(matrix * horizon) @ start)
    u = np.array([expm(matrix.T * (horizon - s)) @ last for s in t])
    x = np.array([expm(matrix * s) @ start + gramian(s) @ v for s, v in zip(t, u, strict=True)])
    return bn.load_problem(problem), {"t": t, "state": x, "control": u}


def swing(turns=3, samples=121):
    horizon = 2 * np.pi * turns
    return linear([[0, 1], [-1, 0]], horizon, [0, 0], [1, 0], np.linspace(0, horizon, samples))


def long(horizon=1000):
    inner = np.linspace(8, horizon - 8, 20)[1:-1]
    t = np.r_[np.linspace(0, 8, 60), inner, np.linspace(horizon - 8, horizon, 60)]
    return linear([[-1, 0], [0, -1]], horizon, [1, 0], [1, 0.5], t)


def small():
    return linear([[-1, 0], [0, -5]], 1, [0, 0], [1, 1e-3], np.linspace(0, 1, 101))


def verdict(problem, answer, **changes):
    return bn.verify(problem, answer | changes).verdict


@pytest.mark.parametrize("case", deep([swing, long, small], swing, long))
def test_each_component_counts_on_its_own_scale(case):
    problem, answer = case()
    assert verdict(problem, answer) == "pass"
    for factor in (0, -1, [1, 1.2], [0.8, 1]):
        assert verdict(problem, answer, control=answer["control"] * factor) == "fail"
    assert verdict(problem, answer, costate=-answer["control"]) == "pass"
    assert verdict(problem, answer, costate=-answer["control"] * [1, 0.8]) == "fail"


def test_a_control_under_any_name_or_shape_is_judged_or_bars_a_pass():
    problem, answer = small()
    u = answer.pop("control")
    assert verdict(problem, answer, u=-3 * u) == "fail"
    assert verdict(problem, answer, u_y=2 * u[:, 1]) == "fail"
    assert verdict(problem, answer, u_y=u[:, 1]) == "pass"
    assert verdict(problem, answer, u=u[::2]) == "inconclusive"
    assert verdict(problem, answer, push=2 * u) == "inconclusive"
    assert verdict(problem, answer, push=u) == "pass"
    assert bn.verify(problem, answer | {"push": 2 * u}, ignore=["push"]).verdict == "pass"
    assert "Not used: energy" in str(bn.verify(problem, answer | {"energy": u[:, 0]}))
    assert verdict(problem, {"t": answer["t"], "y": np.c_[answer["state"], -u].T}) == "pass"


def test_rounding_is_allowed_for_but_proves_nothing():
    t = np.linspace(0, 1000, 201)
    problem, answer = linear([[-1e-3, 0], [0, -1e-3]], 1000, [0, 0], [1, 1], t)
    result = bn.verify(problem, {key: x.round(3) for key, x in answer.items()})
    assert (result.verdict, "too few digits" in result.worst.reason) == ("inconclusive", True)
    assert verdict(problem, answer, control=(3 * answer["control"]).round(3)) == "fail"


def test_a_zigzag_is_no_pass():
    problem, answer = small()
    zigzag = np.outer(np.r_[0, (-1) ** np.arange(99), 0], [0.009, 0])
    result = bn.verify(problem, (answer["t"], answer["state"] + zigzag))
    assert (result.verdict, "zigzag" in result.worst.reason) == ("fail", True)
    problem, answer = linear([[-1, 0], [0, -5]], 1, [0, 0], [1, 1], np.linspace(0, 1, 3001))
    assert bn.verify(problem, (answer["t"], answer["state"].round(2))).verdict == "pass"


def test_a_coarse_scheme_whose_control_absorbs_its_error_is_not_failed():
    problem, _ = linear([[0, 1], [-1, 0]], 6 * np.pi, [1, 0], [1.1, 0], np.zeros(1))
    rotation = plant("spiral").changed(problem=problem, drift=lambda z: [z[1], -z[0]])
    found = bn.verify(problem, transcribe(rotation.changed(gain=1.0, weight=None), 170))
    assert (found.verdict, "trapezoid rule" in found.worst.reason) == ("inconclusive", True)


def test_check_solver_judges_a_control_too():
    def solver(factor):
        return lambda case: case.answer() | {"control": factor * case.answer()["control"]}

    check_solver(solver(1), "spiral", examples=2)
    with pytest.raises(AssertionError, match="control that comes with it"):
        check_solver(solver(-1), "spiral", examples=2)


FACTORS = st.floats(-3, 0.8) | st.floats(1.2, 5)


def saved(answer, form, digits):
    """As solvers save a control: at the times, or on the steps, perhaps padded; and rounded."""
    u = answer["control"]
    steps = (u[1:] + u[:-1]) / 2
    u = {"times": u, "steps": steps, "padded": np.r_[steps, steps[-1:]]}[form]
    return answer | {"control": np.vectorize(lambda x: float(digits % x))(u)}


def scaled_fails_and_exact_does_not(problem, answer, factor, form, digits):
    assert verdict(problem, saved(answer, form, digits)) != "fail"
    wrong = answer | {"control": factor * answer["control"]}
    assert verdict(problem, saved(wrong, form, "%.6g")) == "fail"


SAVING = {
    "factor": FACTORS,
    "form": st.sampled_from(["times", "steps", "padded"]),
    "digits": st.sampled_from(["%.17g", "%.4f", "%.2f", "%.2g"]),
}


def oscillating_and_long(examples):
    cases = st.builds(swing, st.floats(0.5, 6), st.integers(121, 400))

    @settings(max_examples=examples, deadline=None, derandomize=True, database=None)
    @given(cases | st.builds(long, st.floats(30, 1000)), st.fixed_dictionaries(SAVING))
    def holds(case, saving):
        scaled_fails_and_exact_does_not(*case, **saving)

    holds()


@pytest.mark.deep
def test_a_scaled_control_fails_and_the_exact_one_does_not():
    oscillating_and_long(5)


@pytest.mark.deep
def test_the_same_on_many_oscillating_and_long_problems():
    oscillating_and_long(max(6, 3 * settings().max_examples // 10))


@pytest.mark.deep
@pytest.mark.parametrize("name", [x for x in NAMES if exact_solution(x).value is None])
@settings(max_examples=max(2, settings().max_examples // 25), derandomize=True, database=None)
@given(st.data(), st.integers(30, 200), st.fixed_dictionaries(SAVING))
def test_the_same_over_the_catalogue(name, data, steps, saving):
    ranges = {k: st.floats(x.low, x.high) for k, x in exact_solution(name).parameters.items()}
    case = exact_case(name, data.draw(st.fixed_dictionaries(ranges)), {"control.steps": steps})
    answer = case.answer()
    if "control" in answer:
        scaled_fails_and_exact_does_not(case.problem, answer, **saving)
    else:
        assert verdict(case.problem, answer) == "pass"
        assert verdict(case.problem, answer, costate=saving["factor"] * answer["costate"]) != "pass"
