"""On drawn models no right result fails, and a wrong one does."""

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from bridge_theory import InputError
from bridge_theory.checking import Outcome, check
from tests.checking.problems import (
    claiming,
    fails,
    field,
    finite,
    slope,
    subject_of,
    value,
    with_outcome,
)

# In these, p is the field whose equation it is, and q the other or the same.
DIFFUSIONS = [
    "a*laplacian({p})",
    "div((1 + {q}**2)*grad({p}))",
    "(2 + x)*laplacian({p})",
    "laplacian(3*{p} + b*{q}**2)",
    "diff((1 + x)*diff({p}, x), x)/(1 + x) + diff({p}, {y}, 2)",
    "laplacian({p}) + b*diff({p}, x, {y})",
    "-a*laplacian(laplacian({p})) - laplacian({p})",
    "integral(1 + {q}**2)*laplacian({p})",
]
OTHER_TERMS = [
    "0",
    "{p}*{q} - b*{p}**3",
    "-a*diff({p}*{q}, x)",
    "x*diff({p}, {y})",
    "b*grad({q})**2",
    "-div({p}*grad({q}))/3",
    "sin(t)*convolve(exp(a*x), {q}**2)",
    "-diff({p}*convolve(exp(-x**2), {q}), x)",
    "where(x < 0.6, tanh({q}), abs({p}))",
]
ENERGIES = ["c**4 + b*grad(c)**2", "a*c*log(c) + x*c", "sqrt(1 + a*grad(c)**2)", "laplacian(c)**2"]
WALLS = [
    None,
    None,
    value("1"),
    value("1 + a*{y}*t"),
    slope("b"),
    slope("-a*{q}**2"),
    slope("-{p}"),
]
INPUTS = {
    "f*{p}": {"bounds": ["-a", 2], "weight": "1 + c**2"},
    "-diff(f*{p}, x)": {},
    "f*x*{p}": {"uniform": True, "bounds": [0, "a"]},
    "f*diff({p}, x)": {"uniform": True},
}


@st.composite
def field_problems(draw):
    def one(choices):
        return draw(st.sampled_from(list(choices)))

    axes, names = one(["x", "x", "xy"]), one(["c", "cw"])
    model = {"fields": list(names), "reaction": [], "walls": {}}
    for p in names:
        words = {"p": p, "q": one(names), "y": axes[-1]}
        leading = one(DIFFUSIONS if p == "c" else [*DIFFUSIONS[:4], "c - w", "c*w"])
        model["reaction"].append(f"{leading} + {one(OTHER_TERMS)}".format(**words))
        for side in (f"{x}_{end}" for x in axes for end in ("low", "high")):
            if "{p}" in leading and (wall := one(WALLS)):
                stated = {kind: expr.format(**words) for kind, expr in wall.items()}
                model["walls"].setdefault(p, {})[side] = stated
    if draw(st.booleans()):
        term = one(INPUTS)
        model["reaction"][0] += " + " + term.format(p="c")
        model["inputs"] = {"f": INPUTS[term]}
    elif draw(st.booleans()):
        model |= {one(["transport_energy", "reaction_energy"]): one(ENERGIES)}
    model["mobility"] = [one(["1", f"1 + {p}**2"]) for p in names]
    model["controls"] = one([["reaction"], ["flux"], ["flux", "reaction"]])
    return field(axes, control={"running_cost": one(["0", "a*c**2", "b*grad(c)**2"])}, **model)


ATOMS = st.sampled_from(["{0}", "{1}", "{0}", "{1}", "a", "b", "t", "2.5", "1e-9", "({0} - {1})"])
SHAPES = [
    *("({} + {})", "({} - {})", "{}*{}", "{}/(2 + ({})**2)", "({})**3*{}", "max({}, {})"),
    *("sin({})*{}", "exp({})*{}", "tanh({}) + {}", "sqrt({})*{}", "log({})*{}", "abs({})*{}"),
    *("where({0} > 0.5, {1}, {0})", "atan2({}, {})", "erf({})/{}", "({})**a*{}"),
]
FORMULAS = st.recursive(
    ATOMS,
    lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner),
    max_leaves=5,
)


@st.composite
def finite_problems(draw):
    def formula(*names):
        return draw(FORMULAS).format(*names)

    control = {"running_cost": formula("x", "y"), "terminal_cost": formula("y", "x")}
    control["noise"] = draw(st.sampled_from([0, 0.1]))
    if draw(st.booleans()):
        pair = formula("r_ij", "y_j")
        return finite("particles", "x", control=control, variables=["y"], pair_energy=pair)
    if draw(st.booleans()):
        return finite("landscape", "xy", control=control, potential=formula("x", "y"))
    inputs = {"f": {"bounds": draw(st.sampled_from([["-a", "b"], [0, "inf"], ["-inf", "inf"]]))}}
    drift = [formula("x", "y"), f"{formula('y', 'x')} + f*(3 + {formula('x', 'y')})"]
    return finite("landscape", "xy", inputs, control, drift=drift)


def derived(problem):
    try:
        return subject_of(problem)
    except InputError:  # Such as the logarithm of zero.
        assume(False)


def judge_fields(problem):
    subject = derived(problem)
    assert not with_outcome(subject, Outcome.FAILED)
    name = "adjoint_boundary"
    assume(name in subject.claims and check(subject, name).outcome is Outcome.PASSED)
    conditions, walls = list(subject.claims[name].compact), list(subject.claims[name].unknowns)
    others = [(x, wall) for x, wall in zip(conditions, walls, strict=True) if wall != walls[0]]
    fewer = claiming(subject, name, [x for x, _ in others], [wall for _, wall in others])
    assert fails(fewer, name if others else "adjoint")


def judge_finite(problem):
    subject = derived(problem)
    assert not with_outcome(subject, Outcome.FAILED)
    assume(check(subject, "control").outcome is Outcome.PASSED)
    reversed_law = [-law for law in subject.claims["control"].compact]
    assert fails(claiming(subject, "control", reversed_law), "control")


@settings(max_examples=3)
@given(field_problems())
def test_a_few_drawn_fields_between_walls(problem):
    judge_fields(problem)


@settings(max_examples=8)
@given(finite_problems())
def test_a_few_drawn_landscapes_and_bodies(problem):
    judge_finite(problem)


@pytest.mark.deep
@given(field_problems())
def test_drawn_fields_between_walls(problem):
    judge_fields(problem)


@pytest.mark.deep
@given(finite_problems())
def test_drawn_landscapes_and_bodies(problem):
    judge_finite(problem)
