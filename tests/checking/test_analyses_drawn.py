"""On drawn models, no analysis that is derived fails its check."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge_theory import derive
from bridge_theory.checking import Outcome, analyses
from tests.analysis.stating import field, point

few = settings(max_examples=max(4, settings().max_examples // 25))
values = st.sampled_from([-2.0, -0.5, 0.0, 0.3, 1.0, 2.5])
parameters = st.fixed_dictionaries({"p": values, "q": st.sampled_from([0.2, 1.0, 3.0])})
endings = st.sampled_from([{}, {"terminal_weight": 4.0}, {"horizon": 0.1}, {"gamma_u": 3.0}])


def sums(*terms):
    return st.lists(st.sampled_from(terms), min_size=1, max_size=3, unique=True).map(" + ".join)


@st.composite
def lines(draw):
    drift = draw(sums("p*x", "-q*x**3", "p", "-x", "p*sin(x)", "q*x**2", "cos(t)"))
    cost = draw(st.sampled_from(["0", "0", "q*x**2", "(x - p)**2"]))
    ends = draw(st.sampled_from([([-1], [1]), (["p"], ["q"]), ([2], [0.5])]))
    keys = {"drift": [drift], "running_cost": cost, "parameters": draw(parameters)}
    return point(*ends, **keys, **draw(endings))


@st.composite
def planes(draw):
    drifts = st.tuples(sums("y", "p*x", "-x**3", "q"), sums("-q*x", "-y", "p*y", "x*y")).map(list)
    potentials = sums("q*(x**2 + y**2)", "p*x*y", "(1 - x**2)**2 + y**2", "p*x")
    physics = draw(
        st.one_of(drifts.map(lambda x: {"drift": x}), potentials.map(lambda x: {"potential": x}))
    )
    target = draw(st.sampled_from([[-0.5, 0.5], ["p", "free"]]))
    return point([-1, 0], target, parameters=draw(parameters), **physics, **draw(endings))


@st.composite
def fields(draw):
    terms = "q*laplacian(c)/9", "p*c", "-c**3", "p*diff(c, x)", "c*diff(c, x)", "p*integral(c)", "q"
    energies = sums("q*grad(c)**2/50", "p*c**2", "c**4", "p*cos(2*pi*x)*c", "laplacian(c)**2/900")
    key = draw(st.sampled_from(["reaction", "reaction_energy", "transport_energy"]))
    keys = {key: [draw(sums(*terms))] if key == "reaction" else draw(energies)}
    keys["controls"] = draw(st.sampled_from([["reaction"], ["flux"], ["flux", "reaction"]]))
    if key == "reaction" and (push := draw(st.sampled_from(["", "", "h", "c*h", "diff(h, x)"]))):
        keys["reaction"] = [f"{keys['reaction'][0]} + {push}"]
        keys["inputs"] = {"h": {"uniform": push != "diff(h, x)" and draw(st.booleans())}}
    keys["mobility"] = draw(st.sampled_from(["1", "c"]))
    boundary = draw(st.sampled_from(["periodic", "no-flux"]))
    walls = [None, None, {"value": 1}, {"gradient": "-q*(c - 1)"}, {"gradient": 0}]
    if boundary == "no-flux" and (wall := draw(st.sampled_from(walls))):
        keys["walls"] = {"c": {"x_high": wall}}
    ends = draw(st.sampled_from([("1", "2 + cos(2*pi*x)"), ("1", "1 + sin(pi*x)**4")]))
    return field(*ends, boundary, parameters=draw(parameters), **keys, **draw(endings))


@st.composite
def pairs(draw):
    first = sums("laplacian(a)", "p*b", "a*(1 - a)", "-a*b", "q*diff(a, x)", "laplacian(b)")
    second = sums("q*laplacian(b)", "a", "-b", "p*a*b", "q*diff(b, x)")
    controls = draw(st.sampled_from([["reaction"], ["flux"], {"b": ["reaction"]}]))
    keys = {"reaction": [draw(first), draw(second)], "controls": controls}
    boundary = draw(st.sampled_from(["periodic", "no-flux"]))
    walls = [None, {"a": {"x_low": {"value": 1}}}, {"b": {"x_low": {"gradient": "a - b"}}}]
    if boundary == "no-flux" and (wall := draw(st.sampled_from(walls))):
        keys["walls"] = wall
    return field(
        ["1", "1"], ["1", "2"], boundary, parameters=draw(parameters), **keys, **draw(endings)
    )


@pytest.mark.parametrize(
    "models", [lines, *(pytest.param(x, marks=pytest.mark.deep) for x in (planes, pairs)), fields]
)
@few
@given(st.data())
def test_no_derived_analysis_fails(models, data):
    vetting = derive(data.draw(models()))._vetting
    findings = [x for x in map(vetting.finding, analyses.CHECKS) if x is not None]
    assert [x for x in findings if x.outcome is Outcome.FAILED] == []
