"""Wall conditions fail if one is missing, wrong or one too many."""

from pathlib import Path

import pytest
import sympy as sp

from bridge_theory.checking import Outcome, check
from tests.checking.problems import (
    REACTION,
    assert_all_pass,
    claiming,
    fails,
    field,
    slope,
    subject_of,
    value,
    with_outcome,
)

FAULTS = Path(__file__).parents[1] / "cases" / "faults" / "derive"
NAME = "adjoint_boundary"
WAVE = {"fields": ["c", "w"], "controls": {"w": REACTION}}
PROBLEMS = {
    "a nonlinear Robin wall": field(
        walls={"c": {"x_low": slope("-a*c**2")}}, reaction=["div((1 + c**2)*grad(c))"]
    ),
    "Cahn-Hilliard with a contact angle": field(
        walls={"c": {"x_low": slope("a*(1 - c**2)")}},
        controls=["flux"],
        mobility="1 + c**2",
        transport_energy="c**4 + b*grad(c)**2",
    ),
    "oblique diffusion": field(
        "xy",
        controls=REACTION,
        reaction=["laplacian(c) + a*(1 + x*y)*diff(c, x, y) + diff(c, y, x)"],
    ),
    "cross-diffusion": field(
        walls={"c": {"x_low": slope("w")}},
        fields=["c", "w"],
        reaction=["div(grad(c) - a*c*grad(w))", "laplacian(w + b*c)"],
    ),
    "a wall that adsorbs": field(
        walls={"c": {"x_low": slope("-a*(c - w*p)")}},
        fields=["c", "w", "p"],
        controls={"c": REACTION},
        reaction=["laplacian(c)", "c - w**2", "w - a*p"],
    ),
    "a viscous string": field(reaction=["w", "laplacian(c + a*w)"], **WAVE),
    "a tiny fourth-order term": field(
        controls=["flux"], transport_energy="c**4 + 1e-14*grad(c)**2"
    ),
    "a cost of the slope": field(
        control={"running_cost": "a*grad(c)**2"}, controls=REACTION, reaction=["b*laplacian(c)"]
    ),
}
LARGER = {
    "a damped beam": field(
        walls={"c": {"x_low": slope("-a*w**3"), "x_high": value(0)}},
        reaction=["w", "-diff(c, x, 4)"],
        **WAVE,
    ),
    "a membrane with an absorbing edge": field(
        "xy", {"c": {"x_low": slope("-a*w*(1 + y)")}}, reaction=["w", "laplacian(c)"], **WAVE
    ),
    "sixth order in a box": field(
        "xyz", controls=["flux"], transport_energy="(laplacian(c) + a*c)**2 + c**4"
    ),
    "a rod in nanometres": field(
        walls={"c": {"x_low": slope("-1e7*c")}},
        domain={"bounds": [[0, 1e-8]]},
        controls=REACTION,
        reaction=["1e-18*laplacian(c)"],
    ),
}


def on_first_wall(subject, conditions):
    """The subject, with other conditions on the wall x_low."""
    claim = subject.claims[NAME]
    pairs = [(x, at) for x, at in zip(claim.compact, claim.unknowns, strict=True) if at != "x_low"]
    pairs += [(x, "x_low") for x in conditions]
    return claiming(subject, NAME, [x for x, _ in pairs], [at for _, at in pairs])


def costates_of(subject):
    fields = subject.model.fields
    return [sp.Function(f"Lambda_{each.func}", real=True)(*each.args) for each in fields]


@pytest.mark.parametrize(
    "problem",
    [
        *(pytest.param(problem, id=name) for name, problem in PROBLEMS.items()),
        *(pytest.param(x, id=name, marks=pytest.mark.deep) for name, x in LARGER.items()),
    ],
)
def test_too_few_conditions_fail_and_so_do_too_many(problem):
    subject = subject_of(problem)
    assert_all_pass(subject)
    claim, x = subject.claims[NAME], subject.model.coordinates[0]
    right = [each for each, at in zip(claim.compact, claim.unknowns, strict=True) if at == "x_low"]
    for index in range(len(right)):
        fewer = on_first_wall(subject, right[:index] + right[index + 1 :])
        assert check(fewer, NAME).reason == "on the wall x_low, a condition is missing"
    for costate in costates_of(subject):
        extra = costate + costate.diff(x, 2)
        assert "one too many" in check(on_first_wall(subject, [*right, extra]), NAME).reason


def test_the_same_conditions_in_another_form_pass():
    subject = subject_of(PROBLEMS["Cahn-Hilliard with a contact angle"])
    first, second = subject.claims[NAME].compact[:2]
    mixed = [first + second, (1 + subject.model.fields[0] ** 2) * (first - second), first]
    assert check(on_first_wall(subject, mixed), NAME).outcome is Outcome.PASSED


def test_a_tangential_term_is_needed():
    subject = subject_of(PROBLEMS["oblique diffusion"])
    (costate,), (x, y) = costates_of(subject), subject.model.coordinates
    right = subject.claims[NAME].explicit[0]
    assert right.has(costate.diff(y))
    assert fails(on_first_wall(subject, [right.subs(costate.diff(y), 0)]), NAME)
    assert fails(on_first_wall(subject, [costate.diff(x)]), NAME)


@pytest.mark.parametrize("name", ["damped-string", "velocity-at-a-wall"])
def test_a_value_and_a_slope_at_once_are_too_many_at_second_order(name):
    subject = subject_of(FAULTS / f"{name}.toml")
    assert_all_pass(subject)
    costate, (x,) = costates_of(subject)[-1], subject.model.coordinates
    conditions = [subject.claims[NAME].compact[0], costate, costate.diff(x)]
    for base in (subject, claiming(subject, "wall_costate", [])):
        wrong = claiming(base, NAME, conditions, ["x_low", "x_high", "x_high"])
        assert "one too many" in check(wrong, NAME).reason
        assert fails(wrong, "boundary")


@pytest.mark.parametrize(
    "problem",
    [
        field(walls={"c": {"x_low": value(0)}}, controls=REACTION, reaction=["laplacian(c**2)"]),
        field("xy", controls=REACTION, reaction=["div(grad(c)**2*grad(c))"]),
        field(walls={"c": {"x_low": value(0)}}, mobility="c", transport_energy="c*log(c)"),
        field(walls={"c": {"x_low": value(1)}}, controls=["flux"], mobility="c", velocity=["a"]),
        field(walls={"c": {"x_low": value(0)}}, inputs={"f": {}}, reaction=["-diff(f, x)"]),
        field(control={"running_cost": "grad(c)**2"}, controls=REACTION, reaction=["-c"]),
        field(inputs={"f": {"uniform": True}}, mobility="c", transport_energy="c*(log(c) - f*x)"),
        field(
            walls={"c": {"x_low": slope("b")}},
            fields=["c", "w"],
            controls=["flux"],
            reaction=["laplacian(c + a*w**2)", "laplacian(w)"],
        ),
        field(
            walls={"c": {"x_low": slope("a*c")}},
            mobility="integral(c)",
            velocity="grad(x*c*integral(c))",
            reaction=["laplacian(exp(c*integral(c)))"],
        ),
        field(
            walls={"c": {"x_high": slope("-5.67e-8*(c**4 - 290**4)")}},
            domain={"bounds": [[0, 0.01]]},
            controls=REACTION,
            reaction=["div(sqrt(c)*grad(c))"],
        ),
    ],
    ids=[
        *("a vanishing coefficient", "a flux that is cubic in the slope", "a singular entropy"),
        *("transport alone", "an input that is the flux", "a condition on the state"),
        *("an input in an energy", "a flux control that is given", "integrals under derivatives"),
        "a radiating wall in kelvins",
    ],
)
def test_degenerate_walls_raise_no_false_alarm(problem):
    assert_all_pass(subject_of(problem))


def test_a_condition_below_round_off_is_not_called_one_too_many():
    problem = field(
        walls={"c": {"x_low": slope("b")}},
        fields=["c", "w"],
        reaction=["laplacian(3*c + b*w**2) - div(c*grad(w))/3", "1e-13*laplacian(w)"],
        mobility=["1", "1 + w**2"],
    )
    assert not with_outcome(subject_of(problem), Outcome.FAILED)


def test_advection_is_judged_if_its_value_stands_where_it_enters():
    def ageing(speed):
        walls = {"c": {"x_low": value("integral(x*c)"), "x_high": slope("0")}}
        reaction = f"-diff({speed}*c, x) - c*integral(c)"
        return subject_of(field(walls=walls, controls=REACTION, reaction=[reaction]))

    subject = ageing("(1 + x**2)")
    assert {NAME, "boundary"} <= with_outcome(subject, Outcome.PASSED).keys()
    (costate,) = subject.claims[NAME].compact
    assert fails(claiming(subject, NAME, [costate + 1]), NAME)
    assert "odd order" in with_outcome(ageing("(-1)"), Outcome.NOT_CHECKED)[NAME]


@pytest.mark.parametrize(
    ("reaction", "reason"),
    [("-diff(c, x, 3)", "odd order"), ("diff(x*diff(c, x), x)/x", "singular on a wall")],
)
def test_conditions_that_cannot_be_judged_are_marked_so(reaction, reason):
    walls = {"c": {"x_high": slope("-a*c")}}
    subject = subject_of(field(walls=walls, controls=REACTION, reaction=[reaction]))
    assert not with_outcome(subject, Outcome.FAILED)
    doubts = with_outcome(subject, Outcome.NOT_CHECKED)
    assert doubts.keys() == {NAME, "boundary"} and reason in doubts[NAME]
