"""What `hbridge derive` does when a result fails its check."""

import json

import pytest

from bridge_numerics.cli import main
from bridge_theory import checking
from bridge_theory.checking import analyses, optimality
from tests.support import CASES

PROBLEM = str(CASES / "relaxation.toml")


@pytest.fixture
def fail(monkeypatch):
    def fail(name):
        finding = checking.Finding(name, "a test", 1.0, 0.0, "its sign is wrong")
        for module in (optimality, analyses):
            monkeypatch.setitem(module.CHECKS, name, lambda _: finding)

    return fail


def test_a_failure_in_the_optimality_system_exits_1(fail, capsys):
    fail("costate")
    assert main(["derive", PROBLEM, "--json"]) == 1
    out, err = capsys.readouterr()
    assert "hbridge derive: costate failed its check: its sign is wrong." in err
    assert "costate" not in json.loads(out)["equations"]


def test_no_program_is_written_from_it(fail, capsys, tmp_path):
    fail("adjoint")
    file = tmp_path / "program.py"
    assert main(["derive", PROBLEM, "--code", "numpy", "--out", str(file), "--json"]) == 1
    out, err = capsys.readouterr()
    assert "adjoint failed its check" in err
    assert json.loads(out)["files"] == []
    assert not file.exists()


def test_any_other_failure_is_a_warning(fail, capsys):
    fail("least_cost")
    assert main(["derive", PROBLEM, "--json"]) == 0
    assert "warning: least_cost failed its check: its sign is wrong." in capsys.readouterr().err
