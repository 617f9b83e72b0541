"""Right results pass their checks, and a small error in any one term of one fails."""

from dataclasses import replace

import pytest
import sympy as sp

from bridge_theory.checking import Outcome, check, optimality
from tests.checking.auxiliary import AUXILIARY, LARGER_AUXILIARY
from tests.checking.general import GENERAL, LARGER_GENERAL
from tests.checking.problems import (
    REACTION,
    assert_all_pass,
    claiming,
    fails,
    field,
    finite,
    slope,
    subject_of,
    value,
    with_outcome,
)

BOUNDED = {"f": {"bounds": ["-b", "a"], "weight": "1 + x**2"}}
PROBLEMS = (
    GENERAL
    | AUXILIARY
    | {
        "a noisy well": finite(
            "landscape",
            "xy",
            control={"noise": 0.1, "running_cost": "b*x*y", "terminal_cost": "a*x**4"},
            states={"initial": ["a", 1], "target": ["a*b", "free"]},
            potential="(1 - x**2)**2 + a*y**2 + b*x*y*sin(t)",
        ),
        "a bounded input": finite(
            "landscape", "xy", BOUNDED, {"noise": 0.1}, drift=["y", "-a*sin(x) + f*(1 + y**2)"]
        ),
        "a string with an absorbing end": field(
            walls={"c": {"x_low": value("a*sin(t)"), "x_high": slope("-b*w")}},
            fields=["c", "w"],
            controls={"w": REACTION},
            reaction=["w", "laplacian(c)"],
        ),
        "a Robin wall beside a flux control": field(
            walls={"c": {"x_low": slope("-a*c**2"), "x_high": value("b")}},
            control={"terminal_weight": 3},
            states={"initial": "a*x", "target": "b + x"},
            mobility="c",
            velocity=["1 + b*x"],
            reaction=["a*laplacian(c)"],
        ),
    }
)
LARGER = (
    LARGER_GENERAL
    | LARGER_AUXILIARY
    | {
        "bodies": finite(
            "particles",
            "x",
            control={"noise": 0.1, "terminal_cost": "a*x*s"},
            variables=["s"],
            energy="b*x**4",
            pair_energy="a*s_j*log(r_ij)",
        ),
        "bodies with inputs": finite(
            "particles",
            "x",
            BOUNDED | {"g": {"uniform": True}},
            {"noise": 0.1},
            velocity=["f + x*g"],
            pair_velocity=["b*sin(x_j - 2*x_i)*(1 + f)"],
        ),
        "an input at a wall": field(
            walls={"c": {"x_low": slope("f*(1 + c)"), "x_high": slope("-b*c")}},
            inputs={"f": {"uniform": True, "bounds": ["-b", "a"]}},
            reaction=["a*laplacian(c)"],
        ),
        "a nonlocal flux through open walls": field(
            walls={"c": {"x_low": slope("b")}},
            controls=REACTION,
            reaction=["laplacian(c) + diff(c*convolve(exp(a*x), c), x) + integral(c**2)"],
        ),
        "a density in the plane": field(
            "xy", controls=["flux"], mobility="2*c", velocity="-grad(a*x**4 + b*x*y)"
        ),
        "a reacting field": field(
            control={"terminal_cost": "b*grad(c)**2"}, controls=REACTION, reaction=["a*c**2"]
        ),
    }
)
CONDITIONS = ("boundary", "adjoint_boundary", "state_boundary", "terminal_boundary")


def wrong_versions(entries):
    """The entries, with each term in turn too large by a thousandth."""
    for index, entry in enumerate(entries):
        for term in sp.Add.make_args(entry):
            if term != 0:
                yield [*entries[:index], entry + term / 1000, *entries[index + 1 :]], term


@pytest.mark.parametrize(
    "problem",
    [
        *(pytest.param(problem, id=name) for name, problem in PROBLEMS.items()),
        *(pytest.param(x, id=name, marks=pytest.mark.deep) for name, x in LARGER.items()),
    ],
)
def test_an_error_in_any_term_fails(problem):
    subject = subject_of(problem)
    assert_all_pass(subject)
    missed = [
        (name, term)
        for name, claim in subject.claims.items()
        for entries, term in wrong_versions(list(claim.compact))
        if name not in CONDITIONS or term not in claim.compact
        if not fails(claiming(subject, name, entries), name)
    ]
    assert not missed


def test_those_problems_have_every_result_that_is_checked():
    subjects = map(subject_of, (PROBLEMS | LARGER).values())
    assert {name for subject in subjects for name in subject.claims} == set(optimality.CHECKS)


@pytest.mark.parametrize("size", ["1e-9", "1e-15"])
def test_a_term_under_a_tiny_parameter_counts_as_much_as_any(size):
    tables = finite("landscape", "x", potential="x**4 + b*sin(x)")
    subject = subject_of(tables | {"parameters": {"b": float(size)}})
    (rate,) = subject.claims["costate"].compact
    without = rate.subs(sp.Symbol("b", real=True), 0)
    assert fails(claiming(subject, "costate", [without]), "costate")


def test_a_model_in_nanometres_is_checked_where_its_terms_act():
    subject = subject_of(finite("landscape", "x", potential="4e-21*exp(-x**2/1e-18) + 1e-3*x**2"))
    assert_all_pass(subject)
    (rate,) = subject.claims["adjoint"].compact
    without = rate.replace(sp.exp, lambda _: sp.S.Zero)
    assert fails(claiming(subject, "adjoint", [without]), "adjoint")


@pytest.mark.parametrize("scale", ["1e-12", "1e9"])
def test_either_bound_is_reached_in_any_units(scale):
    inputs = {"f": {"bounds": [f"2*{scale}", f"3*{scale}"]}}
    subject = subject_of(finite("landscape", "x", inputs, drift=["f - x"]))
    assert_all_pass(subject)
    (law,) = subject.claims["control"].compact
    low, high = sorted(x for x in law.atoms(sp.Number) if x > 0)
    for wrong in (law.subs(low, low / 2), law.subs(high, 2 * high), low, high):
        assert fails(claiming(subject, "control", [wrong]), "control")


def test_a_narrow_mask_is_not_missed():
    subject = subject_of(field(controls=REACTION, reaction=["where(0.3 < x < 0.35, c**2, 0)"]))
    assert fails(claiming(subject, "adjoint", [0]), "adjoint")


def test_a_mask_is_not_missed_beside_terms_on_the_walls():
    reaction = ["a*laplacian(c) + where(x < 0.3, b*c**2, 0)"]
    subject = subject_of(field("xy", controls=REACTION, reaction=reaction))
    by_a, _ = subject.claims["sensitivity"].compact
    assert check(subject, "sensitivity").outcome is Outcome.PASSED
    assert fails(claiming(subject, "sensitivity", [by_a, 0]), "sensitivity")


def test_the_written_out_and_the_displayed_forms_are_checked_too():
    subject = subject_of("cahn-hilliard")
    claim = subject.claims["costate"]
    kinds = {
        "explicit": {"write_out": lambda expr: 2 * claim.write_out(expr)},
        "displayed": {"shown": [2 * claim.compact[0]]},
    }
    for form, changes in kinds.items():
        wrong = replace(subject, claims=subject.claims | {"costate": replace(claim, **changes)})
        assert check(wrong, "costate").reason.startswith(f"its {form} form differs")


def test_entries_under_each_others_names_fail():
    subject = subject_of(PROBLEMS["a noisy well"])
    for name in ("state", "control"):
        claim = subject.claims[name]
        assert fails(claiming(subject, name, claim.compact, claim.unknowns[::-1]), name)


def test_an_undefined_value_is_no_pass():
    subject = subject_of(PROBLEMS["a noisy well"])
    assert fails(claiming(subject, "hamiltonian", [sp.nan]), "hamiltonian")


@pytest.mark.parametrize(
    ("name", "left_out", "judged"),
    [
        ("a Robin wall beside a flux control", "wall_hamiltonian", "hamiltonian"),
        ("a Robin wall beside a flux control", "adjoint_boundary", "costate"),
        ("a Robin wall beside a flux control", "initial_sensitivity", "sensitivity"),
        ("a Robin wall beside a flux control", "final_sensitivity", "sensitivity"),
        ("a string with an absorbing end", "wall_costate", "boundary"),
    ],
)
def test_a_result_that_is_left_out_is_missed(name, left_out, judged):
    assert fails(claiming(subject_of(PROBLEMS[name]), left_out, []), judged)


def test_given_physics_is_checked_as_such():
    frozen = subject_of("cahn-hilliard", given_physics=True)
    assert_all_pass(frozen)
    assert fails(replace(frozen, given_physics=False), "costate")


def test_the_checks_own_names_give_way_to_the_users():
    tables = finite("landscape", "x", control={"noise": 1}, potential="F*D*x**4 + u_x*Z*x + x_dot")
    names = dict.fromkeys(["F", "D", "u_x", "Z", "x_dot"], 2.0)
    assert_all_pass(subject_of(tables | {"parameters": names}))


@pytest.mark.parametrize(
    "problem",
    [
        finite("landscape", "x", potential="sqrt(x - 250) + log(273.15 - x)"),
        finite(
            "landscape", "pqrsuv", potential="log(q-p) + log(r-q) + log(s-r) + log(u-s) + log(v-u)"
        ),
        field(controls=REACTION, reaction_weight="where(x < 0.5, 1, 0)", reaction=["c**2"]),
    ],
    ids=["a narrow range", "ordered coordinates", "a weight that vanishes in places"],
)
def test_states_are_found_in_an_awkward_domain(problem):
    subject = subject_of(problem)
    assert check(subject, "costate").outcome is Outcome.PASSED
    assert not with_outcome(subject, Outcome.FAILED)


def test_a_model_with_no_real_value_is_not_checked():
    subject = subject_of(finite("landscape", "x", potential="x*log(sin(x) - 2)"))
    assert with_outcome(subject, Outcome.NOT_CHECKED).keys() == subject.claims.keys()


@pytest.mark.parametrize("name", ["pde-allen-cahn", "droplets", "pde-cell-fate"])
@pytest.mark.deep
def test_the_papers_models_pass_every_check(name):
    assert_all_pass(subject_of(name))
