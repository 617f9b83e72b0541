"""A formula is right wherever its conditions hold, and a missing one says why it is missing."""

import itertools
import re

import numpy as np
import pytest
import sympy as sp
from scipy import linalg

from bridge_theory import derive, vetting
from bridge_theory.analysis import conditions
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.checking import Finding
from tests.analysis.stating import bodies, evaluated, field, met, numbers, point, prose
from tests.support import CASES

FAULTS = CASES / "faults" / "derive"
A, B = sp.symbols("a b", real=True)
ONES = {"gamma_u": 1.0, "gamma_v": 1.0, "T": 1.0}


@pytest.mark.parametrize(
    "expr", [A * (B - 1) ** 2, -2 * A / B, 1 - A - B**2, abs(A) * (2 - B) ** 3]
)
def test_a_tidied_relation_holds_exactly_where_the_plain_one_does(expr):
    builders = {
        conditions.positive: sp.Gt,
        conditions.nonnegative: sp.Ge,
        conditions.nonzero: sp.Ne,
    }
    for (build, kind), a, b in itertools.product(builders.items(), (-1, 0, 2), (-1, 1, 2, 3)):
        tidied = all(x.func(*(side.subs({A: a, B: b}) for side in x.args)) for x in build(expr))
        plain = bool(kind(expr.subs({A: a, B: b}), 0))
        # Dropping a square from a weak inequality may lose the points where that square vanishes.
        assert tidied == plain or (kind is sp.Ge and plain and expr.subs({A: a, B: b}) == 0)


def test_conditions_that_contradict_each_other_are_refused():
    assert conditions.pruned([A >= 0, A >= 1, A * B > 0]) == [A >= 1, B > 0]
    for both in ([sp.Eq(A, 0), A > 0], [sp.Eq(A * (A - 1), 0), sp.Ne(A, 0), sp.Ne(A, 1)]):
        with pytest.raises(NoClosedFormError):
            conditions.pruned(both)


def climbing(drift, start, target):
    """Twice the climb from the start to the best equilibrium and on to the target, on a mesh."""

    def way(first, last):
        x = np.linspace(first, last, 4001)
        return 2 * np.maximum(-np.diff(np.polyval(np.polyint(drift), x)), 0).sum()

    rests = [x.real for x in np.roots(drift) if abs(x.imag) < 1e-4]
    return min(way(start, rest) + way(rest, target) for rest in rests)


@pytest.mark.parametrize(("a", "b"), [(1, 1), (0.5, 1), (0, 1), (-1, 0.5), (4, -0.5)])
def test_the_long_horizon_limit_holds_wherever_its_conditions_do(a, b):
    problem = point([-1], ["b"], potential="x**4/4 - a*x**2/2", parameters={"a": a, "b": b})
    limit = derive(problem).equations["long_horizon"]
    assert met(limit, numbers(problem))
    for a, b in itertools.product((-1, 0, 0.25, 0.5, 1, 4), (-3, -1, -0.5, 0.5, 1, 3)):
        if met(limit, values := ONES | {"a": a, "b": b}):
            # The mesh misses a crest by under U″ Δx²/8 < 1e-5.
            assert evaluated(limit.sympy, values) == pytest.approx(
                climbing([-1, 0, a, 0], -1, b), abs=1e-4
            )


def test_the_limit_of_moving_wells_names_its_range():
    derivation = derive(FAULTS / "long-horizon.toml")
    assert derivation.equations["long_horizon"].conditions == [A >= 1]
    assert r"a \ge 1" in derivation.latex()
    shallow = point([-1], [1], potential="x**4/4 - a*x**2/2", parameters={"a": 0.5})
    limit = derive(shallow).equations["long_horizon"].sympy
    assert evaluated(limit, {"a": 0.3, "gamma_u": 2}) == pytest.approx(0.3**2 + 0.7**2)


def shot(a, gain, q, start, target):
    """The least cost (p·x at 0 − p·x at 1)/2 of an exact target, by the numerical exponential."""
    n = len(start)
    flow = linalg.expm(np.block([[a, -gain], [-q, -a.T]]))
    first = np.linalg.solve(flow[:n, n:], target - flow[:n, :n] @ start)
    return (first @ start - (flow[n:] @ np.r_[start, first]) @ target) / 2


LINEAR = {
    "regulator": (
        point([1], [2], drift=["-a*x"], running_cost="b*x**2/2"),
        lambda a, b: (np.array([[-a]]), np.eye(1), np.array([[b]]), np.ones(1), np.full(1, 2)),
        [(1, -20), (0, 0)],
    ),
    "oscillator": (
        point([1, 0], [0, 1], drift=["y", "-a*x - y + b*push"], inputs={"push": {}}),
        lambda a, b: (
            np.array([[0, 1], [-a, -1]]),
            np.diag([0, b**2]),
            np.zeros((2, 2)),
            *np.eye(2),
        ),
        [(1, 0), (0.25, 1), (0.1, 1)],
    ),
}


@pytest.mark.parametrize("name", LINEAR)
def test_a_closed_form_holds_wherever_its_conditions_do(name):
    problem, matrices, excluded = LINEAR[name]
    cost = derive(problem | {"parameters": {"a": 1, "b": 1}}).equations["least_cost"]
    grid = [{"a": a, "b": b} for a, b in itertools.product((-1, 0, 0.25, 2), (-20, -1, 0, 3))]
    allowed = [x for x in grid if met(cost, ONES | x)]
    assert len(allowed) >= 3
    for x in allowed:
        assert evaluated(cost.sympy, ONES | x) == pytest.approx(shot(*matrices(**x)), rel=1e-9)
    assert not any(met(cost, ONES | {"a": a, "b": b}) for a, b in excluded)


SOURCE = {"controls": ["reaction"]}
LOGISTIC = field("1", "1", reaction=["a*c*(1 - c) + h"], inputs={"h": {"bounds": ["-b", 1]}})
BASIN = point([-1, 0], [-0.5, 0.5], potential="a*((1 - x**2)**2 + b*y**2)")
NEEDS = [
    (point([0], [1], drift=["-(a - 1)*x"]), "least_cost", {"a": 2}),
    (point([0], [1], drift=["a*h"], inputs={"h": {"weight": "b"}}), "path", {"b": -1}),
    (point([0], ["a"], potential="(1 - x**2)**2", running_cost="b*x**2"), "quadrature", {"a": -1}),
    (point([0], ["a"], potential="(1 - x**2)**2", running_cost="b*x**2"), "quadrature", {"b": -1}),
    (point([0], ["a"], potential="(1 - x**2)**2", running_cost="b*x**2"), "quadrature", {"H": 1}),
    (point([-1], [1], drift=["a/(b + x**2)"]), "short_horizon", {"b": -0.5}),
    (point([0], ["a"], drift=["sin(b*x)"]), "short_horizon", {"a": 0}),
    (point([1, 0], [0, 1], potential="a*x**2 + b*x*y + y**2"), "long_horizon", {"b": 3}),
    (BASIN, "long_horizon", {"a": -1}),
    (BASIN, "long_horizon", {"b": -1}),
    (field("0", "1", running_cost="a*c**2 + b*grad(c)**2", **SOURCE), "least_cost", {"b": -1}),
    (field("0", "cos(2*pi*a*x)", reaction=["-b*c"], **SOURCE), "least_cost", {"a": 1.5}),
    (field("0", "1", reaction=["b*convolve(exp(-99*a*x**2), c)"]), "growth_rate", {"a": 0.1}),
    (LOGISTIC, "growth_rate", {"c_bar": 0.5}),
    (LOGISTIC, "growth_rate", {"k": 0}),
    (LOGISTIC, "control_matrix", {"b": -0.5}),
    (LOGISTIC, "steering_cost", {"a": 0}),
]


@pytest.mark.parametrize(("problem", "name", "change"), NEEDS)
def test_the_conditions_admit_the_stated_values_and_not_these(problem, name, change):
    equation = derive(problem | {"parameters": {"a": 1, "b": 1}}).equations[name]
    values = ONES | {"a": 1, "b": 1, "H": -1, "k": 1, "c_bar": 1}
    assert met(equation, values)
    assert not met(equation, values | change)


@pytest.mark.parametrize(
    ("problem", "name", "reason"),
    [
        (point([0, 0], [1, 0], drift=["0", "0"], running_cost="-20*y**2"), "least_cost", "convex"),
        (field("0", "1", running_cost="c**2 - grad(c)**2", **SOURCE), "least_cost", "convex"),
        (point([0, 0], [1, 0], drift=["h", "h"], inputs={"h": {}}), "least_cost", "cannot reach"),
        (point([0], [1], drift=["h"], inputs={"h": {"bounds": [0, 2]}}), "least_cost", "bounded"),
        (point([0], [1], drift=["1"]), "long_horizon", "no state at which waiting"),
        (point([1], [2], drift=["-sqrt(1 + x**2)"]), "long_horizon", "polynomial"),
        (point([0], [1], drift=["abs(x)"]), "short_horizon", "smooth"),
        (field("0", "x", **SOURCE), "short_horizon", "does not join itself"),
        (field("0", "1", velocity=["-x"], **SOURCE), "short_horizon", "does not join itself"),
        (field("0", "abs(x - 1/2)", **SOURCE), "short_horizon", "kink"),
        (field("0", "1", reaction=["x*c"]), "growth_rate", "varies"),
        (field("1", "1", reaction=["1"], mobility="c"), "steering_cost", "steady"),
        (bodies([[0, 0], [1, 0]], [[0, 1], [1, 1]]), "least_cost", "bodies"),
    ],
)
def test_a_result_that_is_left_out_says_why(problem, name, reason):
    output = derive(problem).to_dict()
    assert name not in output["equations"]
    assert reason in output["left_out"][name]


HEAT = field("0", "cos(2*pi*x)", controls=["flux"], transport_energy="a*c**2", parameters={"a": 1})
WELL = point(["a - 2"], [1], potential="(1 - x**2)**2/a", parameters={"a": 1})


@pytest.mark.parametrize(
    ("problem", "traces"),
    [
        (
            HEAT,
            {
                "least_cost": "the least cost is $",
                "path": r"\\ c &=",
                "growth_rate": "grows at the rate",
                "control_matrix": "costate's amplitude",
                "steering_cost": "per unit volume",
                "unsteerable": "be steered",
                "cost_bound": "reversed passive path",
                "conserved": "is constant along",
                "jacobi": "neighbouring extremal",
                "sensitivity": r"\partial H}{\partial a",
            },
        ),
        pytest.param(
            WELL,
            {
                "acceleration": r"\ddot{x}",
                "quadrature": "the least cost is $",
                "short_horizon": r"\mathcal{O}",
                "long_horizon": r"\lim",
                "riccati": "equation follows",
                "riccati_final": "{T - t}",
                "initial_sensitivity": r"\partial H}{\partial a",
            },
            marks=pytest.mark.deep,
        ),
    ],
)
def test_nothing_that_rests_on_a_failed_result_is_printed(problem, traces, monkeypatch):
    def analysis(document):
        return document[re.search(r"section\{(Acceleration|The optimum)", document).start() :]

    whole = analysis(prose(problem))
    for name, trace in traces.items():

        def check(_, each, failing=name):
            return Finding(each, "a stand-in", float(each == failing), reason="it is wrong")

        monkeypatch.setattr(vetting, "check", check)
        assert trace in whole
        assert trace not in analysis(prose(problem))
