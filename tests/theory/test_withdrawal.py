"""A result that fails its check reaches no user: in print, in JSON, in a run or in a verdict."""

import json

import pytest

import bridge_numerics as bn
from bridge_theory import LandscapeModel, derive, hamilton
from bridge_theory.calculus.operators import Partial
from bridge_theory.derivation import controls
from bridge_theory.derivation.narration import normals
from tests.theory.symbolic import field, finite

WELL = finite("landscape", "x", "a", {"horizon": 1}, potential="a*x**4") | {
    "states": {"initial": [0], "target": [1]}
}


@pytest.fixture
def halved_drift(monkeypatch):
    whole = LandscapeModel.passive_drift
    monkeypatch.setattr(LandscapeModel, "passive_drift", lambda x: tuple(b / 2 for b in whole(x)))
    caches = (hamilton.misreading, hamilton.hamilton_equations)
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def test_a_right_derivation_ends_with_its_checks():
    derivation = derive(WELL)
    result = derivation.to_dict()
    assert derivation.passed and all(each["passed"] for each in result["checks"])
    checked = {each["name"] for each in result["checks"]} | result["not_checked"].keys()
    assert checked == result["equations"].keys()
    assert "passed" in derivation.latex().partition(r"\section{Checks}")[2]


def test_a_reversed_control_law_is_left_out_with_the_reason(monkeypatch):
    law = controls.channel_control()
    monkeypatch.setattr(controls, "channel_control", lambda: lambda *args: -law(*args))
    derivation = derive(WELL)
    result, source = derivation.to_dict(), derivation.latex(label_prefix="x")
    assert not derivation.passed and "control" not in result["equations"]
    assert result["left_out"]["control"].startswith("it failed its check")
    assert r"\label{x:control}" not in source and "This derivation is incomplete" in source
    with pytest.raises(KeyError, match="failed its check"):
        derivation.equations["control"]
    json.dumps(result, allow_nan=False)


def test_a_misread_drift_fools_neither_the_solver_nor_the_judge(halved_drift):
    assert {"state", "costate"} <= derive(WELL).to_dict()["left_out"].keys()
    problem = bn.load_problem(WELL)
    with pytest.raises(bn.SolveError, match="misread"):
        bn.solve(problem)
    with pytest.raises(bn.SolveError, match="misread"):
        bn.verify(problem, ([0, 0.5, 1], [[0], [0.5], [1]]))


@pytest.mark.parametrize(
    ("axes", "frame", "rule", "lost"),
    [
        ("xy", normals.Normals, "outward", "boundary"),
        ("x", normals.Ends, "prescribed", "state_boundary"),
    ],
)
def test_a_wrong_sign_in_the_notation_on_a_wall_is_caught(monkeypatch, axes, frame, rule, lost):
    right = getattr(frame, rule)

    def outward(self, expr, side):
        return -right(self, expr, side) if isinstance(expr, Partial) else right(self, expr, side)

    def prescribed(self, unknown, order, value, side):
        return right(self, unknown, order, -value, side)

    monkeypatch.setattr(frame, rule, {"outward": outward, "prescribed": prescribed}[rule])
    tables = field(axes, controls=["reaction"], reaction=["laplacian(phi)"])
    derivation = derive(tables | {"walls": {"phi": {"x_low": {"gradient": "-2*phi"}}}})
    assert lost not in derivation.equations and not derivation.passed
