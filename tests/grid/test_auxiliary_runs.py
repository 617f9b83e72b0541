"""Runs with auxiliary fields: known costs, another program's paths, and checks that must fail."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import bridge_numerics as bn
from bridge_numerics.checks import inverses
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.grid.auxiliary import preparing, values
from bridge_numerics.discretise.grid.auxiliary.transforms import Multiplier
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.evidence.auxiliary import auxiliary_check, with_checked_auxiliary
from bridge_theory.errors import InputError
from tests.grid.problems import tables
from tests.support import case

deep = pytest.mark.deep
SCREENED = "0.1*laplacian(psi) - psi"


def posed(model, equation, shape, ends, boundary="no-flux", control=None, **rest):
    """A field c and one auxiliary field psi, on the unit box."""
    model = {"fields": ["c"], "controls": ["reaction"]} | model
    stated = tables(model, shape, boundary, ends, **{"horizon": 1.0, "steps": 20} | (control or {}))
    return bn.load_problem(stated | {"auxiliary": {"psi": {"equation": equation}}} | rest)


def mode_cost(rate, gain=1.0):
    """The least cost of raising cos(πx) in unit time, by the Gramian of ȧ = −rate a + gain u."""
    return rate / (2 * gain**2 * (1 - np.exp(-2 * rate)))


@pytest.fixture(scope="module")
def decaying():
    model, equation = {"reaction": ["-k*psi"]}, "e*laplacian(psi) + c"
    return bn.solve(posed(model, equation, [48], ("0", "cos(pi*x)"), parameters={"k": 3, "e": 0.2}))


def test_a_mode_has_the_cost_and_the_sensitivities_of_its_gramian(decaying):
    def cost(e):
        return mode_cost(3 / (e * np.pi**2))

    # The stencil errs by (π/48)²/12, and the steps by (1.5/20)²/12.
    assert decaying.converged and decaying.cost == pytest.approx(cost(0.2), rel=1e-3)
    slope = (cost(0.2001) - cost(0.1999)) / 2e-4
    assert decaying.sensitivity == pytest.approx({"e": slope, "k": -slope * 0.2 / 3}, rel=3e-3)
    assert decaying.auxiliary["psi"] == pytest.approx(decaying.state / (0.2 * np.pi**2), abs=3e-4)


def test_a_run_file_keeps_the_auxiliary_fields(decaying, tmp_path):
    decaying.save(tmp_path / "run.npz")
    loaded = bn.load_run(tmp_path / "run.npz")
    np.testing.assert_array_equal(loaded.auxiliary["psi"], decaying.auxiliary["psi"])
    assert auxiliary_check(loaded).passed


@pytest.mark.parametrize("fault", [lambda x: 1.03 * x, lambda x: x + 0.02, lambda x: x * np.nan])
def test_a_wrong_solve_fails_the_run(decaying, monkeypatch, fault):
    wrong = {"psi": fault(decaying.auxiliary["psi"])}
    monkeypatch.setattr(values, "auxiliary_values", lambda *_: wrong)
    run = with_checked_auxiliary(replace(decaying, checks=()))
    assert run.status == "check_failed" and "auxiliary fields differ" in run.message


@deep
def test_the_costate_of_a_wrong_operator_misses_its_derived_equation(decaying, monkeypatch):
    right = Multiplier.inverse

    def wrong(self, null):
        return right(replace(self, symbol=1.1 * self.symbol), null)

    monkeypatch.setattr(Multiplier, "inverse", wrong)
    with pytest.raises(InputError, match="no unique solution"):
        task_of(decaying.problem)
    monkeypatch.setattr(preparing, "_RECOVERED", 1.0)
    with pytest.warns(SolveWarning, match="costate misses its derived equation"):
        assert not bn.solve(decaying.problem).converged


def test_a_floating_field_in_a_reaction_keeps_the_mass():
    def conserved(equation):
        model = {"controls": ["flux"], "reaction": ["-psi"]}
        return task_of(posed(model, equation, [8], ("1", "1 + cos(pi*x)"))).region.conserved.all()

    assert conserved("laplacian(psi) + c") and not conserved(f"{SCREENED} + c")


@deep
def test_a_path_through_a_resonance_is_no_success():
    """cos(πx) resonates at t = π²/15 − 1/3 = 0.32, though this source does not drive it."""
    model, equation = {"reaction": ["psi"]}, "laplacian(psi) + (5 + 15*t)*psi + 1"
    problem = posed(model, equation, [16], ("0", "1"))
    with pytest.raises(SolveError, match=r"between t = 0\.3 and 0\.35"):
        bn.simulate(problem)
    with pytest.warns(SolveWarning, match="matrix is singular"):
        assert bn.solve(problem).status == "not_finite"
    assert bn.solve(problem.replace({"control.horizon": 0.25})).converged


def test_smoothed_particles_are_refused():
    with pytest.raises(InputError, match="smoothed particles cannot have auxiliary fields"):
        posed({"reaction": ["psi"]}, f"{SCREENED} + c", [8], ("1", "1"), particles={"count": 4})


@deep
@pytest.mark.parametrize(
    ("name", "exact", "tolerance"),
    [("poisson-mode", 7.806742, 3e-3), ("stokes-mode", 28.57262, 5e-3)],
)
def test_the_costs_of_a_potential_and_of_a_stokes_flow(name, exact, tolerance):
    run = bn.solve(case(name))
    assert run.converged and run.cost == pytest.approx(exact, rel=tolerance)
    assert run.checks[-1].name == "derived auxiliary equations"


@deep
def test_an_input_acts_through_an_auxiliary_field():
    model, inputs = {"controls": [], "reaction": ["psi - c"]}, {"a": {}}
    run = bn.solve(posed(model, f"{SCREENED} + a", [48], ("0", "cos(pi*x)"), inputs=inputs))
    gain = 1 / (1 + 0.1 * np.pi**2)
    assert run.converged and run.cost == pytest.approx(mode_cost(1.0, gain), rel=2e-3)
    assert run.auxiliary["psi"] == pytest.approx(gain * run.control, abs=2e-3)


@deep
def test_collocation_finds_the_switch_of_an_input_that_acts_through_one():
    """ψ = a and ċ = ψ, so the input pays while the time that is left exceeds its price."""
    inputs = {"a": {"weight": 0, "bounds": [0, 1], "uniform": True}}
    costs = {"running_cost": "0.23*a - c", "terminal_cost": 0}
    model, equation = {"controls": [], "reaction": ["psi"]}, "laplacian(psi) - k*psi + a"
    run = bn.solve(
        posed(model, equation, [6], ("0",), control=costs, inputs=inputs, parameters={"k": 1.0})
    )
    assert run.converged and run.details["switching_times"] == pytest.approx([0.77], abs=1e-3)
    assert run.sensitivity["k"] == pytest.approx((1 - 0.23**2) / 2, rel=1e-3)


@deep
def test_a_path_across_a_switch_in_an_auxiliary_field_is_no_success():
    model = {"reaction": ["Heaviside(psi - 1.1)"]}
    with pytest.warns(SolveWarning, match="crosses a jump"):
        bn.solve(posed(model, f"{SCREENED} + c", [16], ("1", "1 + 0.5*cos(pi*x)")))


@deep
def test_the_checks_hold_with_walls_that_couple_the_fields():
    walls = {"psi": {"x_low": {"value": "0.3*c"}, "x_high": {"gradient": "c - 2*psi"}}}
    model, ends = {"reaction": ["0.1*laplacian(c) + 3*psi*c"]}, ("1", "1 + 0.5*cos(pi*x)")
    costs = {"terminal_weight": 10, "terminal_cost": "psi**2"}
    equation = "div((1 + c**2)*grad(psi)) + c"
    assert bn.solve(posed(model, equation, [16], ends, control=costs, walls=walls)).converged


@deep
def test_the_checks_hold_for_an_electrode_that_meets_a_soft_target():
    model = {"controls": [], "reaction": ["div(0.2*grad(c) + c*grad(psi))"]}
    ends, walls = ("1", "1 + 0.5*cos(pi*x)"), {"x_low": {"value": 0}, "x_high": {"value": "u"}}
    rest = {"inputs": {"u": {"uniform": True}}, "walls": {"psi": walls}}
    costs = {"terminal_weight": 30, "steps": 100}
    run = bn.solve(posed(model, "laplacian(psi) + c - 1", [48], ends, control=costs, **rest))
    assert run.converged
    assert all(x.value < 1e-6 for x in run.checks if x.name.startswith("derived"))


@deep
def test_darcys_velocity_is_continuous_across_a_layer_in_a_rate_and_in_a_cost():
    """In series v = ∫c/R for R = ∫dx/k. So ċ = u − c/R, at the further cost c²/R²."""
    model = {"fields": ["c"], "controls": ["reaction"], "reaction": ["-v_x"]}
    stated = tables(model, [40], "no-flux", ("0", "1"), horizon=1.0, running_cost="dot(v, v)")
    darcy = "v + (1 + 99*Heaviside(x - 0.37))*(grad(q) - vector(c))"
    stated["auxiliary"] = {"v": {"type": "vector", "equation": darcy}, "q": {"equation": "div(v)"}}
    stated["walls"] = {"q": {"x_low": {"value": 0}, "x_high": {"value": 0}}}
    run, resistance = bn.solve(bn.load_problem(stated)), 0.37 + 0.63 / 100
    rate = np.sqrt(3) / resistance
    assert run.auxiliary["v_x"][-1] == pytest.approx(1 / resistance, rel=1e-6)
    assert run.converged
    # The steps err by (rate/100)²/12.
    assert run.cost == pytest.approx((rate / np.tanh(rate) + 1 / resistance) / 2, rel=2e-4)


@deep
@pytest.mark.parametrize("most_factored", [10**6, 0])
def test_the_checks_own_solve_in_three_dimensions(monkeypatch, most_factored):
    monkeypatch.setattr(inverses, "_MOST_FACTORED_IN_SPACE", most_factored)
    ends = ("2 + cos(pi*x)*cos(pi*z)", "1")
    problem = posed({"reaction": ["psi"]}, "laplacian(psi) + c", [12, 4, 12], ends)
    state, fields = problem.initial.reshape(1, -1), problem.model.auxiliary_fields
    found = DerivedEquations(problem).values(sp.Tuple(*fields), np.zeros(1), state, 0.0)
    assert found == pytest.approx((state - 2) / (2 * (24 * np.sin(np.pi / 24)) ** 2), abs=1e-8)


@deep
def test_apic_pays_the_cost_of_the_bridge_in_faint_noise(decaying):
    soft = decaying.problem.replace({"control.terminal_weight": 20})
    run, bridge = bn.solve(soft.replace({"control.reaction_noise": 1e-7}), "apic"), bn.solve(soft)
    assert run.converged and run.cost == pytest.approx(bridge.cost, rel=0.01)
    assert run.auxiliary["psi"].shape == run.state.shape and run.checks[-1].passed


@deep
def test_keller_segel_agrees_with_py_pde_and_keeps_its_mass():
    import pde

    model = {"mobility": ["c"], "velocity": ["30*grad(psi)"], "reaction": ["laplacian(c)"]}
    start, misses = "1 + 0.3*cos(pi*x) + 0.2*cos(pi*x)*cos(2*pi*y)", []

    class KellerSegel(pde.PDEBase):
        def evolution_rate(self, c, t=0):
            closed = {"bc": {"derivative": 0}, "backend": "scipy"}
            psi = pde.solve_poisson_equation(c.average - c, {"derivative": 0})
            spreading = c.laplace(**closed) - 30 * c * psi.laplace(**closed)
            return spreading - 30 * (c.gradient(**closed) * psi.gradient(**closed)).data.sum(axis=0)

    for cells in (8, 16):
        costs = {"horizon": 0.03, "steps": 4}
        problem = posed(model, "laplacian(psi) + c", [cells] * 2, (start, "1"), control=costs)
        ours = bn.simulate(problem, space_error=False)
        field = pde.ScalarField(pde.CartesianGrid([[0, 1]] * 2, cells), problem.initial)
        solver = {"solver": "scipy", "backend": "numpy", "rtol": 1e-6, "atol": 1e-8}
        theirs = KellerSegel().solve(field, 0.03, tracker=None, **solver).data
        misses.append(np.abs(ours.state[-1] - theirs).max() / np.ptp(theirs))
        assert np.ptp(ours.state.mean(axis=(1, 2))) < 1e-12
        assert ours.auxiliary["psi"].shape == ours.state.shape
    print(misses, np.ptp(theirs))
    # py-pde's rate is not in conservation form, so the two differ at the second order.
    assert np.ptp(theirs) > 1.3 * np.ptp(problem.initial)
    assert np.log2(misses[0] / misses[1]) > 1.8 and misses[1] < (2 * np.pi / 16) ** 2 / 12
