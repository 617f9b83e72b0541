"""`hbridge derive`."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import sympy as sp

from bridge_numerics.cli import main

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture
def hbridge(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *args: (main(["derive", *map(str, args)]), *capsys.readouterr())


@pytest.mark.parametrize("path", sorted(CASES.glob("*.toml")), ids=lambda path: path.stem)
def test_json_has_the_fixed_names(path, hbridge):
    status, out, _ = hbridge(path, "--json")
    equations = json.loads(out)["equations"]
    assert status == 0
    assert {"hamiltonian", "state", "costate", "hjb"} <= set(equations)
    for key in ("latex", "sympy"):
        assert len(equations["state"][key]) == len(equations["costate"]["unknowns"])
        assert isinstance(equations["hamiltonian"][key], str)
    if "[inputs" not in path.read_text():
        assert sp.sympify(equations["hjb"]["sympy"], {"N": sp.Symbol("N")}).has(
            *sp.symbols("gamma_u gamma_v")
        )


def test_a_model_alone_is_enough_and_an_override_changes_it(hbridge):
    Path("a_1%.toml").write_text('[model]\nkind="landscape"\ncoordinates=["x"]\npotential="x**2"')
    _, out, _ = hbridge("a_1%.toml", "--json", "--set", "model.potential=x**4/4")
    equations = json.loads(out)["equations"]
    assert sp.sympify(equations["effective_potential"]["sympy"]) == sp.sympify("-x**6/2")
    assert sp.sympify(equations["costate"]["sympy"]) == [sp.sympify("3*x**2*p_x")]
    assert r"\title{Optimality system of a\_1\%}" in hbridge("a_1%.toml")[1]


def test_a_fragment_and_the_papers_reading(hbridge):
    status, out, _ = hbridge("allen-cahn", "--fragment", "--given-physics", "--out", "new/a.tex")
    text = Path("new/a.tex").read_text()
    assert (status, out) == (0, "")
    assert r"\documentclass" not in text
    assert r"\partial_{t} \Lambda &= 0" in text


def test_the_options_for_pasting(hbridge):
    _, out, _ = hbridge("droplets", "--width", "8.6cm", "--label-prefix", "h", "--equations-only")
    assert "textwidth=244.69" in out and r"\label{h:costate}" in out and r"\section" not in out


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is missing")
def test_a_pdf_leaves_no_litter(hbridge, tmp_path):
    _, out, _ = hbridge("cahn-hilliard", "--out", "a.tex", "--pdf", "--fragment", "--json")
    assert json.loads(out)["files"] == ["a.tex", "a.pdf"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.pdf", "a.tex"]
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")


def test_without_tex_the_latex_is_kept_and_the_remedy_named(hbridge, monkeypatch):
    monkeypatch.setenv("PATH", "")
    status, _, err = hbridge("allen-cahn", "--out", "a.tex", "--pdf")
    assert status == 2
    assert "apt install texlive-latex-base" in err
    assert r"\end{document}" in Path("a.tex").read_text()


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["allen-kahn"], "Did you mean 'allen-cahn'"),
        (["allen-cahn", "--out", "a.pdf"], "End its name in .tex"),
        (["allen-cahn", "--out", "."], "is a folder"),
        (["allen-cahn", "--set", "model.mobility=psi"], "model.mobility"),
        (["allen-cahn", "--set", "domain.bounds=[[1, 0], [0, 1]]"], "Put the lower end first"),
        ([CASES / "spiral.toml", "--set", "states.target=[1]"], "has 1 entries but needs 2"),
        (["cell-fate", "--given-physics"], "cell-fate: given physics"),
        (["allen-cahn", "--set", "model.reaction_weight=0"], "model.reaction_weight"),
    ],
)
def test_bad_input(args, message, hbridge, tmp_path):
    status, _, err = hbridge(*args)
    assert status == 2
    assert message in err
    assert list(tmp_path.iterdir()) == []


def test_the_problem_file_is_never_overwritten(hbridge):
    shutil.copy(CASES / "spiral.toml", "model")
    assert hbridge("model", "--out", "model")[0] == 2
    assert Path("model").read_text() == (CASES / "spiral.toml").read_text()


def test_deriving_does_not_import_jax():
    script = (
        "import sys, bridge_theory.paper; from bridge_numerics.cli import main; "
        "sys.exit(main(['derive', 'droplets', '--json']) or 'jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
