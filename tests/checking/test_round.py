"""Derivations in cylinders and balls: the known results, and checks that catch a wrong measure."""

import pytest
import sympy as sp

from bridge_theory import derive
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.checking import Outcome, check
from bridge_theory.derivation.walls.traces import Face
from tests.checking.problems import claiming, fails, subject_of
from tests.theory.round_cases import CASES, HEAT, TUBE, ends, round_problem

t, r = sp.symbols("t r", real=True)
c, costate = (sp.Function(name, real=True)(t, r) for name in ("c", "Lambda_c"))
QUICK = ("sphere", "pipe", "annulus", "typed by hand", "tracer")


def on_the_axis(derivation, name):
    found = derivation.equations[name]
    return [x for wall, x in zip(found.unknowns, found.sympy, strict=True) if wall == "r_low"]


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.deep) for x in CASES]
)
def test_every_result_passes_its_check(name):
    derivation = derive(CASES[name])
    assert [(x.name, x.reason) for x in derivation.checks if x.outcome is not Outcome.PASSED] == []
    assert "element of volume" in derivation.latex()
    assert "growth_rate" not in derivation.equations


@pytest.mark.parametrize(
    ("name", "state", "adjoint"),
    [
        ("sphere", [c.diff(r)], [costate.diff(r)]),
        ("model alone", [c.diff(r)], [costate.diff(r)]),
        ("swift-hohenberg", [c.diff(r), c.diff(r, 3)], [costate.diff(r), costate.diff(r, 3)]),
        ("settling", [c + c.diff(r)], [costate.diff(r)]),
        ("annulus", [c**3 - c.diff(r)], [costate.diff(r) - 3 * c**2 * costate]),
    ],
)
def test_the_conditions_at_the_low_end(name, state, adjoint):
    derivation = derive(CASES[name])
    assert on_the_axis(derivation, "state_boundary") == state
    assert on_the_axis(derivation, "boundary") == adjoint


def test_a_vortex_vanishes_on_the_axis():
    derivation = derive(CASES["vortex"])
    assert on_the_axis(derivation, "state_boundary")[0] == c
    assert on_the_axis(derivation, "boundary")[0] == costate


def test_a_vector_has_no_radial_component_on_the_axis():
    model = {"fields": {"P": "vector"}, "reaction": ["laplacian(P)"]}
    found = derive(round_problem("spherical", model)).components["state_boundary"]
    assert found.sympy[-1] == sp.Function("P_r", real=True)(t, r)
    assert found.assumption == ""


def test_physics_with_no_taylor_series_on_the_axis_gets_no_condition_there():
    derivation = derive(round_problem("spherical", {"reaction": ["diff(c, r, 2)"]}))
    assert on_the_axis(derivation, "boundary") == []
    assert "too singular" in derivation.equations["boundary"].assumption
    outcomes = {found.name: found.outcome for found in derivation.checks}
    assert outcomes["boundary"] is Outcome.NOT_CHECKED


def test_the_slowest_mode_of_a_ball_has_its_cost():
    derivation = derive(CASES["sphere"])
    values = {derivation.symbols["T"]: 0.1, derivation.symbols["gamma_v"]: 1}
    cost = derivation.equations["least_cost"].sympy
    assert float(cost.subs(values)) == pytest.approx(72.01644, rel=1e-7)
    subject = derivation._vetting._subject
    compact = subject.claims["least_cost"].compact[0]
    assert fails(claiming(subject, "least_cost", [compact / (4 * sp.pi)]), "least_cost")


@pytest.mark.parametrize(
    "problem",
    [
        round_problem("spherical", HEAT, **ends("0", "cos(pi*r)")),
        round_problem("cylindrical", HEAT, **ends("0", "cos(pi*r)")),
    ],
)
def test_a_cosine_is_no_mode_of_a_round_domain(problem):
    assert "least_cost" not in derive(problem).equations


def test_the_cartesian_costate_equation_fails():
    subject = subject_of(CASES["sphere"])
    assert fails(claiming(subject, "adjoint", [-costate.diff(r, 2)]), "adjoint")
    cylinder = -costate.diff(r, 2) - costate.diff(r) / r
    assert fails(claiming(subject, "adjoint", [cylinder]), "adjoint")


@pytest.mark.parametrize(
    ("name", "result", "conditions"),
    [
        ("sphere", "adjoint_boundary", [costate]),
        ("sphere", "adjoint_boundary", [costate.diff(r), costate]),
        ("sphere", "state_boundary", [c]),
        ("swift-hohenberg", "adjoint_boundary", [costate.diff(r)]),
        ("swift-hohenberg", "adjoint_boundary", [costate.diff(r, 3)]),
        ("swift-hohenberg", "adjoint_boundary", [costate.diff(r), costate.diff(r, 2)]),
        ("phase-field crystal", "adjoint_boundary", [costate.diff(r), costate.diff(r, 3)]),
        ("settling", "state_boundary", [c.diff(r)]),
        ("vortex", "adjoint_boundary", [costate.diff(r)]),
    ],
)
def test_a_wrong_condition_on_the_axis_fails(name, result, conditions):
    subject = subject_of(CASES[name])
    claim = subject.claims[result]
    walls = [x for x in zip(claim.unknowns, claim.compact, strict=True) if x[0] != "r_low"]
    names, entries = zip(*walls, *(("r_low", x) for x in conditions), strict=True)
    found = check(claiming(subject, result, entries, names), result)
    assert found.outcome is Outcome.FAILED
    assert "on the axis" in found.reason


@pytest.mark.parametrize("radius", [1e-6, 1e4])
def test_the_check_on_the_axis_does_not_depend_on_the_unit_of_length(radius):
    model = {"reaction": ["-laplacian(laplacian(c))"]}
    subject = subject_of(round_problem("cylindrical", model, [(0, radius)]))
    claim = subject.claims["adjoint_boundary"]
    assert check(subject, claim.name).outcome is Outcome.PASSED
    assert fails(claiming(subject, claim.name, claim.compact[:-1], claim.unknowns[:-1]), claim.name)


SLIDING = round_problem(
    "cylindrical",
    {"reaction": ["laplacian(c) + diff(r**2*diff(c, r), z)"]},
    TUBE,
    control={"running_cost": "c*integral(c)"},
    walls={"c": {"z_high": {"gradient": 0}}},
)


@pytest.mark.deep
@pytest.mark.parametrize(
    ("owner", "name", "cartesian"),
    [
        (VectorCalculus, "weight", property(lambda _: sp.S.One)),
        (VectorCalculus, "curvature", property(lambda _: sp.S.Zero)),
        (VectorCalculus, "div_along", VectorCalculus.partial),
        (Face, "_moved_onto", lambda face, x, y: -face.space.partial(x, y)),
    ],
)
def test_an_engine_that_forgets_the_measure_fails(owner, name, cartesian, monkeypatch):
    assert derive(SLIDING).passed
    monkeypatch.setattr(owner, name, cartesian)
    assert not derive(SLIDING).passed
