"""The generated documents: fresh, complete, and checked as they are written."""

import runpy
import sys
from pathlib import Path

import pytest
import sympy as sp

from bridge_theory.paper import (
    DerivationError,
    documents,
    errata_assumed,
    errata_printed,
    interpolation,
    stochastic,
    witnesses,
    write_derivations,
)
from bridge_theory.paper.chain import PHI, same

FOLDER = Path(__file__).parents[2] / "derivations"
REMEDY = "stale: run python -m bridge_theory.paper derivations"


def contents(folder):
    return {path.name: path.read_text() for path in folder.glob("*.tex")}


def test_the_committed_derivations_are_fresh_and_need_no_tex(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(sys, "argv", ["paper", str(tmp_path)])
    runpy.run_module("bridge_theory.paper", run_name="__main__")
    assert sorted(map(Path, capsys.readouterr().out.splitlines())) == sorted(tmp_path.iterdir())
    assert len(contents(tmp_path)) == 7
    assert contents(tmp_path) == contents(FOLDER), REMEDY


def test_every_erratum_has_all_four_parts():
    text = (FOLDER / "errata.tex").read_text()
    for part in ("Printed.", "Derived.", "They agree", "Witness."):
        assert text.count(rf"\paragraph{{{part}}}") == 19


@pytest.mark.parametrize(
    ("entry", "figures"),
    [
        (errata_printed.field_hjb, ["$0.25$"]),
        (errata_printed.adjoint_sign, ["$-0.0945$", "$-0.698$"]),
        (errata_printed.monge_ampere, ["$-1.386$", "$-2$"]),
        (errata_printed.convexity, ["$0.5$", "$0.34$"]),
        (errata_assumed.constant_control, ["$0.003$", "$24$", "$112$"]),
    ],
)
def test_witnesses_match_values_found_apart_from_the_package(entry, figures):
    witness = entry().witness
    assert [figure for figure in figures if figure not in witness] == []


def test_a_false_identity_raises():
    x = PHI.args[1]
    same(sp.sin(x) ** 2 + sp.cos(x) ** 2, 1)
    with pytest.raises(DerivationError):
        same(PHI.diff(x), PHI)
    with pytest.raises(DerivationError):
        same(sp.Matrix([0, x]), sp.zeros(2, 1))


def test_a_wrong_law_breaks_the_chains_that_use_it(monkeypatch):
    b, g, gamma, p = sp.symbols("b g gamma p")
    wrong = sp.Lambda((b, g, gamma, p), g * p / gamma)
    monkeypatch.setattr(stochastic, "channel_control", lambda: wrong)
    with pytest.raises(DerivationError):
        stochastic.particle_hjb.__wrapped__()
    monkeypatch.setattr(interpolation, "interpolant", lambda: lambda t, _, start, *rest: start + t)
    with pytest.raises(DerivationError):
        interpolation.given_reaction.__wrapped__()


def test_a_failed_witness_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(witnesses, "riccati_control", lambda _: 0.0)
    monkeypatch.setattr(documents, "BUILT_IN", ())
    with pytest.raises(DerivationError, match="derived sign"):
        write_derivations(tmp_path)
    assert list(tmp_path.iterdir()) == []
