"""`check_solver` and `check_controller`, as a user's own tests would call them."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp

import bridge_numerics as bn
from bridge_numerics.testing import check_controller, check_solver


def collocate(case, transpose=True, most_gamma=np.inf):
    problem, size = case.problem, len(case.problem.initial)
    gamma, weight = min(problem.gamma_u, most_gamma), problem.terminal_weight

    def rates(t, z):
        x, p = z[:size], z[size:]
        pull = np.einsum("jin,jn->in" if transpose else "ijn,jn->in", case.jacobian(t, x), p)
        return np.vstack([case.drift(t, x) - p / gamma, -pull])

    def ends(a, b):
        miss = b[:size] - problem.target
        return np.r_[
            a[:size] - problem.initial, miss if weight is None else b[size:] - weight * miss
        ]

    t, line = (
        np.linspace(0, problem.horizon, 41),
        np.linspace(problem.initial, problem.target, 41).T,
    )
    return t, solve_bvp(rates, ends, t, np.vstack([line, 0 * line])).sol(t)[:size].T


@pytest.mark.deep
def test_scipy_passes_on_every_landscape():
    seen = []
    check_solver(lambda case: seen.append(case) or collocate(case), examples=4)
    assert len({case.solution.name for case in seen}) == 5
    assert len({repr(case) for case in seen}) >= 15


@pytest.mark.deep
def test_a_failure_is_shrunk_to_the_one_parameter_that_matters_and_diagnosed():
    with pytest.raises(AssertionError) as raised:
        check_solver(lambda case: collocate(case, most_gamma=1.0), "spiral")
    defaults = "'k': 0.5, 'omega': 2.0, 'delta': 5.0, 'a': 0.0, 'b': -1.0, 'T': 1.0"
    assert f"{{{defaults}, 'gamma': 1.1875}}" in str(raised.value)
    assert "wrong gamma" in str(raised.value)


def test_an_untransposed_jacobian_is_caught_where_it_matters():
    check_solver(lambda case: collocate(case, False), "ornstein-uhlenbeck", examples=2)
    with pytest.raises(AssertionError, match="Jacobian not transposed"):
        check_solver(lambda case: collocate(case, False), "spiral")


@pytest.mark.deep
def test_fields_and_particles_are_drawn_too():
    def exact(case):
        t = np.linspace(0, case.problem.horizon, 41)
        return t, case.state(t)

    check_solver(exact, ["particles", "field"], examples=1)
    with pytest.raises(AssertionError, match="nan at index"):
        check_solver(lambda case: (exact(case)[0], np.nan * exact(case)[1]), "particles")


def test_a_crash_says_how_to_repeat_it():
    with pytest.raises(ZeroDivisionError) as raised:
        check_solver(lambda case: 1 / 0, "shear")
    assert "exact_case('shear'" in raised.value.__notes__[0]


def path_integral(case, t, x, generator, paths=4000, temperature=1.0):
    """The weighted mean of −∇Ψ's pull-back, over exact samples of the uncontrolled end."""
    problem, k = case.problem, case.parameters["k"]
    decay = np.exp(-k * (problem.horizon - t))
    spread = np.sqrt(problem.noise * (1 - decay**2) / k)
    ends = decay * x[:, None] + spread * generator.standard_normal((1, paths))
    costs = case.terminal_cost(ends)
    weights = np.exp((costs.min() - costs) / (2 * problem.gamma_u * problem.noise * temperature))
    slopes = (case.terminal_cost(ends + 1e-5) - case.terminal_cost(ends - 1e-5)) / 2e-5
    return -decay * np.average(slopes, weights=weights, keepdims=True) / problem.gamma_u


def test_a_path_integral_controller_passes():
    check_controller(path_integral, examples=4)


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (lambda *args: path_integral(*args, temperature=0.5), "They differ"),
        (lambda *args: -path_integral(*args), "They differ"),
        (lambda case, t, x, draw: case.feedback(t, x) + 10 * draw.normal(), "too noisy to tell"),
        (lambda case, t, x, draw: np.nan * x, "must be finite"),
    ],
)
def test_a_wrong_or_uninformative_controller_fails(controller, message):
    with pytest.raises(AssertionError, match=message):
        check_controller(controller, most_calls=64)


def test_noise_alone_does_not_fail_an_unbiased_controller():
    check_controller(lambda case, t, x, draw: case.feedback(t, x) + 0.1 * draw.normal(), examples=3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: check_solver(collocate, "noisy-linear-quadratic"),
        lambda: check_solver(collocate, []),
        lambda: check_solver(collocate, examples=0),
        lambda: check_controller(path_integral, "field"),
        lambda: check_controller(path_integral, most_calls=1),
    ],
)
def test_a_request_that_would_check_nothing_is_refused(call):
    with pytest.raises(bn.InputError):
        call()
