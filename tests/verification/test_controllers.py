"""`check_controller` on a user's own problem, with feedback laws that are known in closed form."""

import numpy as np
import pytest
import tomli_w

import bridge_numerics as bn
from bridge_numerics.testing import check_controller


def landscape(drift, initial, target, **control):
    names = ["x", "y", "z"][: len(drift)]
    return {
        "model": {"kind": "landscape", "coordinates": names, "drift": drift},
        "control": {"horizon": 1} | control,
        "states": {"initial": initial} | ({} if target is None else {"target": target}),
    }


# The second coordinate is a thousand times smaller than the first.
GOAL = np.array([2, 3e-3])
WELLS = landscape(["-x", "-2*y"], [0, 0], list(GOAL), terminal_weight=5)


def in_wells(t, x):
    k = np.array([1, 2])
    decay = np.exp(-k * (1 - t))
    return decay * (GOAL - decay * x) / (1 / 5 + (1 - decay**2) / (2 * k))


def test_a_problem_is_taken_in_any_form_and_order(tmp_path):
    (path := tmp_path / "wells.toml").write_text(tomli_w.dumps(WELLS))
    check_controller(bn.load_problem(WELLS), in_wells)
    check_controller(lambda case, t, x, _: in_wells(t, x) / case.problem.gamma_u, str(path))
    with pytest.raises(AssertionError, match=r"entry \[1\].*They differ.*Riccati"):
        check_controller(WELLS, lambda t, x, generator: in_wells(t, x) * [1, 1.1])


@pytest.mark.deep
def test_an_exact_target_under_one_input():
    problem = landscape(["y", "push"], [0, 0], [1, 0]) | {"inputs": {"push": {}}}

    def law(t, x, damping=4):
        return 6 * (1 - x[0]) / (1 - t) ** 2 - damping * x[1] / (1 - t)

    check_controller(problem, law, rtol=1e-3)
    with pytest.raises(AssertionError, match="They differ"):
        check_controller(problem, lambda t, x: law(t, x, 3.8))


@pytest.mark.deep
def test_a_law_that_ignores_its_bound_fails():
    problem = landscape(["u"], [0], [2], terminal_weight=4)
    problem["inputs"] = {"u": {"bounds": [-1, 1.5]}}
    check_controller(problem, lambda t, x: np.clip((2 - x) / (1.25 - t), -1, 1.5), examples=2)
    with pytest.raises(AssertionError, match="noise-free optimum"):
        check_controller(problem, lambda t, x: (2 - x) / (1.25 - t), examples=2)


def two_wells(count, noise):
    """Free motion towards either of two wells in x. The other coordinates have one well."""
    cost = " + ".join(["2*(x**2 - 1)**2", "(y - 1)**2", "(z - 1)**2"][:count])
    return landscape(["0"] * count, [0.2] * count, None, terminal_cost=cost, noise=noise)


def by_quadrature(noise):
    def law(t, x):
        ends = np.linspace(-3, 3, 2001)
        exponent = ((ends - x[0]) ** 2 / (2 * (1 - t)) + 2 * (ends**2 - 1) ** 2) / (2 * noise)
        end = np.average(ends, weights=np.exp(exponent.min() - exponent))
        return np.append((end - x[0]) / (1 - t), (1 - x[1:]) / (1.5 - t))

    return law


@pytest.mark.parametrize(
    ("count", "noise", "method"),
    [
        (1, 0.2, "Kolmogorov"),
        pytest.param(2, 0.2, "Kolmogorov", marks=pytest.mark.deep),
    ],
)
def test_a_law_for_another_noise_fails(count, noise, method):
    check_controller(two_wells(count, noise), by_quadrature(noise), examples=3)
    with pytest.raises(AssertionError, match=method):
        check_controller(two_wells(count, noise), by_quadrature(noise / 2), examples=3)


@pytest.mark.parametrize(
    ("problem", "controller", "message"),
    [
        (WELLS, lambda x: x, "Let it take"),
        (WELLS, WELLS, "Give a function"),
        ("missing.toml", in_wells, "missing.toml"),
        (landscape(["-x**3"], [0], [1], noise=0.1), in_wells, "never hit an exact target"),
    ],
)
def test_what_cannot_be_judged_is_refused(problem, controller, message):
    with pytest.raises(bn.InputError, match=message):
        check_controller(problem, controller)
