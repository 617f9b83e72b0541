"""What no control can do is refused, and what fails is never called a success."""

import jax
import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.discretise.grid.conservation import conserved_fields
from bridge_numerics.discretise.grid.equation import equation_of
from bridge_numerics.generative import learn
from tests.grid.problems import posed, tables

DENSITY = {"controls": ["flux"], "mobility": "phi"}


def line(model, ends, **control):
    return posed(model, [8], "no-flux", ends, horizon=1.0, steps=4, **control)


@pytest.mark.parametrize(
    ("model", "ends", "words"),
    [
        (DENSITY, ("1", "1.1"), r"states\.target.*mass 1\.1 here and 1 .*terminal_weight"),
        (DENSITY, ("1", "1 + 2*cos(pi*x)"), r"states\.target.*at x = 0\.9375.*negative density"),
        (DENSITY, ("1 - 2*cos(pi*x)", "1"), r"states\.initial.*at x = 0\.0625"),
        (DENSITY | {"mobility": "1 - phi**2"}, ("0", "2*cos(pi*x)"), "model.mobility is negative"),
        (DENSITY, ("300 + 0.1*cos(pi*x)", "300.25"), r"mass 300\.25 here and 300 "),
        (DENSITY | {"reaction": ["laplacian(phi)"]}, ("1", "2"), "mass 2 here and 1 "),
        (DENSITY | {"mobility": "cos(pi*x)"}, ("1", "1"), r"model\.mobility: is negative"),
    ],
)
def test_an_unreachable_target_is_refused(model, ends, words):
    with pytest.raises(bn.InputError, match=words):
        bn.solve(line(model, ends))


def test_a_soft_target_may_have_another_mass():
    run = bn.solve(line({"controls": ["flux"]}, ("1", "1.5"), terminal_weight=4.0))
    assert run.converged and run.cost == pytest.approx(4 / 2 * 0.5**2)
    np.testing.assert_allclose(run.state, 1, atol=1e-12)


def test_a_mass_that_the_reaction_takes_away_is_not_a_success():
    with pytest.warns(bn.SolveWarning, match="flux control alone cannot reach"):
        run = bn.solve(line({"controls": ["flux"], "reaction": ["-phi"]}, ("1", "1")))
    assert not run.converged


def test_a_reaction_that_crosses_a_wall_does_not_conserve_mass():
    for reaction, kept in (("laplacian(phi**2)", True), ("x*diff(phi, x)", False)):
        problem = line(DENSITY | {"reaction": [reaction]}, ("1", "1"))
        with jax.enable_x64():
            assert conserved_fields(problem, equation_of(problem).terms).tolist() == [kept]


@pytest.mark.deep
def test_diffusion_as_a_reaction_allows_masses_that_differ_by_quadrature():
    model = {"controls": ["flux"], "reaction": ["0.1*laplacian(phi)"]}
    ends = ("1", "1.0001 + 0.5*cos(pi*x)")
    run = bn.solve(posed(model, [64], "no-flux", ends, horizon=1.0, steps=32))
    rate = 0.1 * np.pi**2
    gramian = np.pi**2 * (1 - np.exp(-2 * rate)) / (2 * rate)
    assert run.converged and run.cost == pytest.approx(0.5**2 / 4 / gramian, rel=1e-3)


def test_mass_does_not_cross_a_place_without_mobility():
    model = {"controls": ["flux"], "mobility": "Max(0, (x - 0.5)**2 - 0.01)"}
    with pytest.warns(bn.SolveWarning, match="where the mobility is zero"):
        assert not bn.solve(line(model, ("1", "1 + 0.5*cos(pi*x)"))).converged
    assert bn.solve(line(model, ("1", "1 + 0.5*cos(2*pi*x)"))).converged


def test_a_field_that_stays_at_zero_is_solved():
    run = bn.solve(line({"controls": ["reaction"]}, ("0", "0")))
    assert run.converged and run.cost == 0


@pytest.mark.deep
def test_a_pulse_between_the_steps_is_resolved_or_else_reported(monkeypatch):
    model = {"controls": ["reaction"], "reaction": ["2*exp(-((t - 0.5)/0.005)**2)"]}
    exact = (1 - 0.01 * np.sqrt(np.pi)) ** 2 / 2
    assert bn.solve(line(model, ("0", "1"))).cost == pytest.approx(exact, rel=1e-4)

    monkeypatch.setattr(
        "bridge_numerics.optimise.bridging.breakpoints", lambda *_, **__: np.zeros(0)
    )
    # The replay now finds the pulse. Its tolerance on the cost is 2%, and the pulse is worth 3.5%.
    run = bn.solve(line(model, ("0", "1")))
    assert run.converged and len(run.t) == 5 and run.cost == pytest.approx(exact, rel=0.02)
    assert run.details["cost_error"] == pytest.approx(run.cost - exact, abs=1e-3)


def test_a_model_that_is_undefined_on_the_way_names_the_step():
    with pytest.raises(bn.SolveError, match="not finite at step 2"):
        bn.solve(line({"controls": ["reaction"], "reaction": ["sqrt(phi)"]}, ("1", "-1")))


@pytest.mark.parametrize("k", [3, 100])
@pytest.mark.filterwarnings("ignore:the control varies", "ignore:.*steps leave an error")
@pytest.mark.deep
def test_steps_too_long_for_the_physics_are_cut(k):
    model = {"controls": ["reaction"], "reaction": ["-k*phi"]}
    stated = tables(model, [8], "no-flux", ("1", "1"), horizon=1.0, steps=4)
    run, exact = bn.solve(bn.load_problem(stated | {"parameters": {"k": k}})), k * np.tanh(k / 2)
    assert run.converged and len(run.t) == 5 and run.cost == pytest.approx(exact, rel=0.02)
    assert run.details["cost_error"] == pytest.approx(run.cost - exact, rel=0.2, abs=1e-3 * exact)


@pytest.mark.deep
def test_arrays_of_the_wrong_shape_are_refused():
    (stage,) = learn(line({"controls": ["reaction"]}, ("1", "1")), ["phi**2"])
    with pytest.raises(bn.InputError, match=r"state: has shape \[7\]"):
        stage.value_gradient(0.0, np.ones(7))
