"""Which way a verdict is reached, the time limit, and the one rule that decides."""

import json
import subprocess
import sys
from itertools import permutations
from threading import Event

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.cli import main
from bridge_numerics.verification import procedure
from bridge_numerics.verification.evidence.findings import Evidence
from bridge_numerics.verification.verdict.judgement import verdict_of
from tests.support import CASES, python
from tests.verification.marks import by_solving
from tests.verification.solvers import plant, pontryagin

PROBLEM = CASES / "bent-path.toml"


@pytest.fixture
def files(tmp_path):
    answer = pontryagin(plant("bent-path"))
    t, state = answer["t"], answer["state"]
    np.savez(tmp_path / "right.npz", t=t, state=state)
    np.savez(tmp_path / "wrong.npz", t=t, state=np.linspace(state[0], state[-1], len(t)))
    np.savez(tmp_path / "elsewhere.npz", t=t, state=state + 1)
    return tmp_path


def test_a_landscape_is_judged_by_its_residuals_with_no_optimiser(files):
    code = f"""
import sys, bridge_numerics as bn
for name in ("right", "wrong"):
    result = bn.verify({str(PROBLEM)!r}, {str(files)!r} + f"/{{name}}.npz")
    print(result.verdict, result.as_dict()["method"], "without solving" in str(result))
print({{"jax", "casadi", "pandas", "matplotlib"}} & set(sys.modules))
"""
    assert python(code).split() == [
        *(["pass", "residuals", "True", "fail", "residuals", "True"]),
        "set()",
    ]


def test_the_report_sets_apart_the_checks_whose_tolerances_are_raised(files):
    deciding, explaining = str(bn.verify(PROBLEM, files / "right.npz")).split(
        "tolerances are raised"
    )
    for name in ("distance", "excess cost", "end points"):
        assert f"  {name}  " in deciding and name not in explaining
    for name in ("derived costate equation", "constant H", "curvature"):
        assert name in explaining and name not in deciding


def test_both_ways_measure_the_same_distance(files):
    first = bn.verify(PROBLEM, files / "wrong.npz").worst
    with by_solving():
        second = bn.verify(PROBLEM, files / "wrong.npz").worst
    assert (first.method, second.method) == ("residuals", "solving")
    assert "could not decide" in " ".join(second.notes)
    # An error in the optimum moves the unit as well as the departure.
    unknown = 2 * (1 + first.distance) * (first.uncertainty + second.uncertainty)
    assert first.distance == pytest.approx(second.distance, abs=unknown)


@pytest.mark.parametrize(("name", "verdict"), [("right", "inconclusive"), ("elsewhere", "fail")])
def test_a_time_limit_leaves_what_has_been_shown(files, monkeypatch, name, verdict):
    """The limit comes while the search for a reference is held up."""
    released, search = Event(), procedure.by_residuals

    def held_up(subject, rtol, monitor, settles):
        released.wait()
        return search(subject, rtol, monitor, settles)

    bn.verify(PROBLEM, files / "right.npz")  # So that the limit is not spent on the derivation.
    monkeypatch.setattr(procedure, "by_residuals", held_up)
    try:
        result = bn.verify(PROBLEM, files / f"{name}.npz", time_limit=2)
    finally:
        released.set()
    assert result.verdict == verdict
    assert ("time limit" in result.worst.reason) == (verdict == "inconclusive")


def test_a_generous_limit_changes_nothing(files):
    for name in ("right", "wrong"):
        limited, free = (
            bn.verify(PROBLEM, files / f"{name}.npz", time_limit=x) for x in (600, None)
        )
        assert str(limited) == str(free)


def test_the_command_ends_at_its_limit_with_one_json_object(files):
    words = ["verify", PROBLEM, files / "right.npz", "--time-limit", "1e-3", "--json"]
    done = subprocess.run(
        [sys.executable, "-m", "bridge_numerics.cli", *words], capture_output=True
    )
    assert (done.returncode, json.loads(done.stdout)["verdict"]) == (3, "inconclusive")
    assert not done.stderr


def test_bad_input_is_still_refused_under_a_limit(files):
    with pytest.raises(bn.InputError, match="absent"):
        bn.verify(PROBLEM, files / "absent.npz", time_limit=600)
    for limit in ("0", "-1", "nan"):
        assert main(["verify", str(PROBLEM), str(files / "right.npz"), "--time-limit", limit]) == 2


PARTS = {
    "support": Evidence(support=["Near."]),
    "fault": Evidence(faults=["Wrong."]),
    "doubt": Evidence(doubts=["Unsure."]),
    "misgiving": Evidence(misgivings=["Misread."]),
}


@pytest.mark.parametrize(
    ("names", "verdict"),
    [
        ((), "inconclusive"),
        (("support",), "pass"),
        (("support", "doubt"), "inconclusive"),
        (("support", "doubt", "fault"), "fail"),
        (("support", "fault", "misgiving"), "inconclusive"),
    ],
)
def test_evidence_decides_in_any_order(names, verdict):
    for order in permutations(names):
        evidence = Evidence()
        for name in order:
            evidence |= PARTS[name]
        assert verdict_of(evidence)[0] == verdict
