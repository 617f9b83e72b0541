"""Right solvers pass, and seeded faults fail under their own names."""

import re

import pytest

import bridge_numerics as bn
from tests.support import ROOT
from tests.verification.marks import deep
from tests.verification.seeded import FAULTS, RIGHT

SLOW = [name for name in FAULTS if name.startswith("field") and "adjoint" not in name]
SLOW += [name for name in FAULTS if name.startswith("particles") and "cross" not in name]


@pytest.mark.parametrize("name", deep(RIGHT, "POT, gaussian-transport", "POT, two humps"))
def test_a_right_solver_passes_every_check(name):
    result = bn.verify(*RIGHT[name]())
    assert result.verdict == "pass", str(result)
    assert all(check.passed for check in result.checks)
    assert not result.diagnosis


@pytest.mark.parametrize("name", deep(FAULTS, *SLOW))
def test_a_fault_fails_and_only_its_own_mistake_is_named(name):
    solver, mistakes = FAULTS[name]
    result = bn.verify(*solver())
    assert result.verdict == "fail", str(result)
    assert list(result.diagnosis) == mistakes
    assert not all(check.passed for check in result.checks)
    distance, named = _documented()[name]
    assert named == ", ".join(mistakes)
    slack = 0.005 + 2 * result.worst.uncertainty  # The table has whole percents.
    assert result.worst.distance == pytest.approx(distance, abs=slack)


def test_the_manual_lists_no_other_faults():
    assert _documented().keys() == FAULTS.keys()


def _documented():
    text = (ROOT / "docs" / "checks.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (landscape|particles|field) \| (.+?) \| (\d+)% \|(.*)\|$", text, re.M)
    return {f"{kind}: {fault}": (int(x) / 100, named.strip()) for kind, fault, x, named in rows}
