"""Derivations with auxiliary fields, against answers that were found by hand or by exact solves."""

from dataclasses import replace

import pytest
import sympy as sp

from bridge_theory import InputError, derive
from bridge_theory.checking import Claim, Outcome, check
from tests.checking.auxiliary import POTENTIAL
from tests.checking.problems import assert_all_pass, claiming, fails, subject_of
from tests.theory.auxiliary_cases import ADVECTION, POISSON, problem, stokes

t, x, y, k, chi, c_bar = sp.symbols("t x y k chi c_bar", real=True)
KELLER_SEGEL = {
    "reaction": "laplacian(c)",
    "model": {"mobility": "c", "velocity": "chi*grad(psi)", "controls": ["flux"]},
    "parameters": {"chi": 2},
}


def function(name, *axes):
    return sp.Function(name, real=True)(t, *(axes or [x]))


def entries(derivation, name):
    return derivation.components[name].sympy


def is_same(found, expected):
    return all(sp.simplify(a - b) == 0 for a, b in zip(found, expected, strict=True))


def test_keller_segel_between_closed_walls():
    derivation = derive(problem(POISSON, **KELLER_SEGEL))
    c, costate, multiplier = map(function, ("c", "Lambda_c", "Lambda_psi"))
    adjoint = multiplier.diff(x, 2) - chi * (c * costate.diff(x)).diff(x)
    assert is_same(entries(derivation, "auxiliary_adjoint"), [adjoint])
    assert set(entries(derivation, "adjoint_boundary")) == {costate.diff(x), multiplier.diff(x)}
    assert derivation.components["auxiliary_mean"].unknowns == ["psi", "Lambda_psi"]
    assert is_same([entries(derivation, "growth_rate")], [chi * c_bar - k**2])
    assert all(each.outcome is Outcome.PASSED for each in derivation.checks)
    assert "auxiliary fields" in derivation.to_dict()["left_out"]["jacobi"]
    assert entries(derivation, "conserved")[1] == sp.Integral(c, x)


def polynomial_solving(unknown, equations, known):
    """The polynomial in x for which all `equations` vanish. A pair holds at its place alone."""
    letters = sp.symbols("w0:9")
    ansatz, conditions = sum(w * x**n for n, w in enumerate(letters)), []
    for equation, place in equations:
        value = evaluated(equation, known | {unknown: ansatz})
        conditions += sp.Poly(value, x).coeffs() if place is None else [value.subs(x, place)]
    (solution,) = sp.linsolve(conditions, letters)
    return ansatz.subs(dict(zip(letters, solution, strict=True)))


def evaluated(expr, known):
    for name, value in known.items():
        expr = expr.replace(function(name).func, sp.Lambda((t, x), value))
    return sp.expand(expr.doit())


@pytest.mark.parametrize("is_grounded", [False, True])
def test_the_final_costate_is_the_slope_of_a_cost_in_the_potential(is_grounded):
    """ψ″ + c = 0 on [0, 1] with ψ′(1) = 0, and ψ(0) = 0 or ψ′(0) = 0, is integrated directly."""
    walls = {"psi": {"x_low": {"value": 0}}} if is_grounded else {}
    tables = problem(POISSON, "-c", walls=walls, control={"terminal_cost": "psi**2 + x*psi"})
    tables["domain"]["bounds"] = [[0, 1]]
    derivation, step, change = derive(tables), sp.Symbol("step"), x**3 - 2 * x

    def potential(c):
        source = c if is_grounded else c - sp.integrate(c, (x, 0, 1))
        slope = sp.integrate(source, x).subs(x, 1) - sp.integrate(source, x)
        psi = sp.integrate(slope, x)
        return psi if is_grounded else psi - sp.integrate(psi, (x, 0, 1))

    psi = potential(1 + x**2 + step * change)
    expected = sp.integrate(psi**2 + x * psi, (x, 0, 1)).diff(step).subs(step, 0)
    conditions = derivation.components["terminal_boundary"]
    equations = [(entries(derivation, "terminal_adjoint")[0], None)]
    equations += zip(
        conditions.sympy, [int(w == "x_high") for w in conditions.unknowns], strict=True
    )
    if not is_grounded:
        equations.append((entries(derivation, "auxiliary_mean")[-1], 0))
    known = {"c": 1 + x**2, "psi": psi.subs(step, 0)}
    assert evaluated(entries(derivation, "auxiliary")[0], known) == 0
    known["Lambda_psi_final"] = polynomial_solving("Lambda_psi_final", equations, known)
    costate = evaluated(entries(derivation, "transversality")[0], known)
    assert sp.integrate(costate * change, (x, 0, 1)) == expected


def test_the_least_cost_of_a_mode_that_its_own_potential_damps():
    """The mode decays at the rate 1/2, so its cost is π²/(2 (1 − 1/e))."""
    ends = {"control": {"horizon": 1}, "states": {"initial": "0", "target": "cos(x)*cos(y)"}}
    derivation = derive(problem(POISSON, axes="xy", boundary="periodic", **ends))
    cost = entries(derivation, "least_cost")
    assert is_same([cost.subs(dict.fromkeys(cost.free_symbols, 1))], [sp.pi**2 / (2 - 2 / sp.E)])
    subject = derivation._vetting._subject
    for name in ("least_cost", "growth_rate", "control_matrix"):
        assert check(subject, name).outcome is Outcome.PASSED
        assert fails(claiming(subject, name, [subject.claims[name].compact[0] * 1.001]), name)


@pytest.mark.deep
def test_only_the_transverse_part_of_a_force_makes_a_flow():
    ends = {
        "control": {"horizon": 1},
        "states": {"initial": ["0", "0"], "target": ["sin(x) + sin(y)", "0"]},
    }
    tables = problem(stokes("1", ("3*c", "3*d")), axes="xy", boundary="periodic", **ends)
    tables["model"] |= {"fields": ["c", "d"], "reaction": ["vx - c", "vy - d"]}
    derivation, wave = derive(tables), sp.Matrix(sp.symbols("k_x k_y", real=True))
    square = wave.dot(wave)
    projector = sp.eye(2) - wave * wave.T / square
    assert is_same(entries(derivation, "growth_matrix"), 3 * projector / (1 + square) - sp.eye(2))
    assert is_same(entries(derivation, "growth_rate"), [3 / (1 + square) - 1, -1])
    cost = entries(derivation, "least_cost")
    assert cost.subs(dict.fromkeys(cost.free_symbols, 1.0)).n() == pytest.approx(28.57262, abs=1e-5)
    assert entries(derivation, "auxiliary_adjoint")[2].atoms(sp.Integral) == set()


@pytest.mark.deep
def test_the_adjoint_flow_in_a_channel_does_not_slip():
    still = {"x_low": {"value": 0}, "x_high": {"value": 0}}
    tables = problem(stokes(), ADVECTION, "xy", ["no-flux", "periodic"])
    derivation = derive(tables | {"walls": {"vx": still, "vy": still}})
    expected = {function("Lambda_c", x, y).diff(x), *(function(f"Lambda_v{a}", x, y) for a in "xy")}
    assert set(entries(derivation, "adjoint_boundary")) == expected
    assert all(each.outcome is Outcome.PASSED for each in derivation.checks)


@pytest.mark.deep
def test_a_potential_in_a_ball_has_conditions_at_the_centre():
    tables = problem(POISSON, axes="r", **KELLER_SEGEL)
    tables["domain"]["geometry"] = "spherical"
    derivation, r = derive(tables), sp.Symbol("r", real=True)
    conditions = derivation.components["adjoint_boundary"]
    at_the_centre = ("r_low", function("Lambda_psi", r).diff(r))
    assert at_the_centre in zip(conditions.unknowns, conditions.sympy, strict=True)
    assert all(each.outcome is Outcome.PASSED for each in derivation.checks)


def test_a_missing_or_swapped_wall_condition_fails():
    subject, name = subject_of(POTENTIAL), "adjoint_boundary"
    assert_all_pass(subject)
    conditions, walls = list(subject.claims[name].compact), list(subject.claims[name].unknowns)
    for index in range(len(walls)):
        kept = [n for n in range(len(walls)) if n != index]
        fewer = claiming(subject, name, [conditions[n] for n in kept], [walls[n] for n in kept])
        assert fails(fewer, name)
    assert fails(claiming(subject, name, conditions, walls[::-1]), name)


def test_a_mean_that_is_not_removed_or_not_zero_fails():
    subject = subject_of(problem(POISSON, boundary="periodic"))
    for name in ("auxiliary", "auxiliary_adjoint"):
        (equation,) = subject.claims[name].compact
        local = [term for term in equation.args if not term.as_numer_denom()[1].args]
        assert len(local) == 2
        assert fails(claiming(subject, name, [sp.Add(*local)]), name)
    assert fails(claiming(subject, "auxiliary_mean", []), "auxiliary")


def test_births_at_a_wall_are_a_source_of_the_costate_at_every_age():
    """For c_t + c_x = 0 and c(0) = ∫ b c, the adjoint is −Λ_t = Λ_x + b(x) Λ(0), with Λ(L) = 0."""
    walls = {"c": {"x_low": {"value": "integral(x**2*c)"}, "x_high": {"gradient": 0}}}
    derivation, costate = derive(problem({}, "-diff(c, x)", walls=walls)), function("Lambda_c")
    expected = -costate.diff(x) - x**2 * costate.subs(x, 0)
    assert is_same(entries(derivation, "adjoint"), [expected])
    assert entries(derivation, "adjoint_boundary") == [costate]
    assert derivation.components["adjoint_boundary"].unknowns == ["x_high"]


@pytest.mark.parametrize(
    ("source", "name"), [("t*c", "H"), ("c", "the total costate")], ids=["time", "shift"]
)
def test_an_auxiliary_equation_can_break_a_symmetry(source, name):
    """Diffusion alone conserves H, and the integral of the costate."""
    tables = problem(f"laplacian(psi) - psi + {source}", "laplacian(c) - psi", boundary="periodic")
    derivation = derive(tables)
    subject, system = derivation._vetting._subject, derivation._system
    density = system.least.density if name == "H" else system.costates[0]
    claimed = Claim("conserved", [name], [system.measure.total(density)], system.space.explicit)
    found = derivation._vetting.sources["conserved"].conserved
    assert claimed.compact[0] not in [each.right for each in found]
    claims = {"conserved": claimed, "hamiltonian": subject.claims["hamiltonian"]}
    assert fails(replace(subject, claims=claims), "conserved")


def test_given_physics_is_refused():
    with pytest.raises(InputError, match="auxiliary fields"):
        derive(problem(POISSON), given_physics=True)
