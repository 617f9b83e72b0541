"""`hbridge derive --code`: its output, what it asks the user to supply, and what it refuses."""

import ast
import json

import numpy as np
import pytest

from bridge_numerics.cli import main
from bridge_theory import checking, derive
from bridge_theory.programs import Numbers, Program
from tests.programs.consumers import load, problem_file, write
from tests.support import python

WELL = str(problem_file("relaxation"))


def test_it_prints_a_program_that_imports_nothing_of_ours_and_loads_no_jax():
    arguments = ["derive", WELL, "--code", "numpy"]
    text = python(
        f"import sys; from bridge_numerics.cli import main; main({arguments}); "
        "assert 'jax' not in sys.modules"
    )
    nodes = list(ast.walk(ast.parse(text)))
    modules = [x.module for x in nodes if isinstance(x, ast.ImportFrom)]
    modules += [x.names[0].name for x in nodes if isinstance(x, ast.Import)]
    packages = {module.split(".")[0] for module in modules}
    assert packages == {"sys", "functools", "pathlib", "numpy", "scipy"}


def test_json_holds_the_program_and_its_notes(capsys):
    assert main(["derive", WELL, "--code", "matlab", "--json", "--set", "control.noise=1"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["code"].startswith("function model = optimality_system(file)")
    assert result["notes"] == ["The program holds the optimality system without the noise."]
    assert "costate" in result["equations"]


def test_the_header_gives_each_check_and_assumption(monkeypatch):
    findings = {
        "dynamics": checking.Finding("dynamics", "by sampling", 0.0, 1e-9),
        "adjoint": checking.Finding.not_checked("adjoint", "it is too long"),
    }
    for name, finding in findings.items():
        monkeypatch.setitem(checking.optimality.CHECKS, name, lambda _, found=finding: found)
    derivation = derive(problem_file("log-gas"))
    text = Program(derivation, "numpy", Numbers(), "gas").text
    assert "# - dynamics: passed (by sampling)." in text
    assert "# - adjoint: not checked, since it is too long. Assumption: no two bodies meet." in text


@pytest.mark.parametrize(("target", "mark"), [("numpy", "#"), ("matlab", "%")])
def test_a_title_stays_a_comment(target, mark):
    title = 'coding: utf-7 """\nMARK\rMARK\u2028MARK\x00\x0c\n%{\n' + "MARK " * 40
    text = Program(derive(WELL, title=title), target, Numbers(), "well").text
    lines = [line for line in text.splitlines() if "MARK" in line]
    assert text.isascii() and "\0" not in text
    assert len(lines) > 1 and all(line.startswith(f"{mark} ") for line in lines)
    assert "coding" not in "".join(text.splitlines()[:2])


def test_what_a_model_leaves_open_is_named_and_can_be_filled_in(tmp_path, capsys):
    (tmp_path / "model.toml").write_text(
        '[model]\nkind = "landscape"\ncoordinates = ["x"]\nfunctions = ["U"]\n'
        'potential = "k*U(x)"\n[parameters]\nk = { random = "normal" }'
    )
    file = write(tmp_path / "model.toml", "numpy", tmp_path)
    notes = capsys.readouterr().err
    assert "no solver" in notes and "Fill in TARGET, k" in notes and "U_d1, U_d2" in notes
    with pytest.raises(NotImplementedError, match="U_d1"):
        load(file).state_rate(0, np.ones(1), np.ones(1))
    file.write_text(file.read_text() + "k = 3\nU_d1, U_d2 = np.sin, np.cos\n")
    assert load(file).costate_rate(0, [0.5], [2.0], [0.0]) == pytest.approx([6 * np.cos(0.5)])


def test_a_control_that_is_free_on_a_wall_is_noted(tmp_path, capsys):
    settings = [
        'model.reaction=["laplacian(c) - diff(heat*c, x)"]',
        'walls.c.x_high={gradient="-c"}',
    ]
    write(problem_file("local-heater"), "numpy", tmp_path, *settings)
    assert "no smooth optimum" in capsys.readouterr().err


def test_a_field_without_a_grid_gets_one_to_edit(tmp_path, capsys):
    (tmp_path / "model.toml").write_text(
        '[model]\nkind = "field"\nfields = ["c"]\nreaction = ["laplacian(c)"]\n'
        'controls = ["reaction"]\n[domain]\ncoordinates = ["x"]'
    )
    program = load(write(tmp_path / "model.toml", "numpy", tmp_path))
    assert "Set GRID" in capsys.readouterr().err
    mode = np.cos(np.pi * program.x)[None]
    error = (np.pi / 64) ** 2 / 12
    assert program.state_rate(0, mode, 0 * mode) == pytest.approx(-(np.pi**2) * mode, rel=error)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("relaxation", ["--code", "py-pde"], "no fields. Use numpy"),
        ("relaxation", ["--code", "numpy", "--pdf"], "--pdf is for LaTeX"),
        ("relaxation", ["--code", "numpy", "--width", "column"], "--width is for LaTeX"),
        ("film", ["--code", "numpy", "--given-physics"], "would not find the optimum"),
        ("relaxation", ["--code", "matlab", "--out", "a.py"], "End its name in .m"),
        ("relaxation", ["--code", "matlab", "--out", "a-b.m"], "Name it a_b_system.m"),
        ("relaxation", ["--out", "a.py"], "add --code"),
        (
            "bodies",
            ["--code", "numpy", "--set", "states.target={ nearest = [[0, 1]] }"],
            "cannot choose the nearest site",
        ),
        (
            "string",
            ["--code", "numpy", "--set", 'walls.q.x_high={ gradient = "-w" }'],
            "x_high, the costate's condition holds a time derivative",
        ),
        (
            "nonlocal-mode",
            ["--code", "numpy", "--set", 'model.reaction=["convolve(log(x^2), c)"]'],
            "singular at the origin",
        ),
        (
            "drift-at-a-wall",
            ["--code", "numpy", "--set", 'model.reaction=["-diff(c, x)"]'],
            "no c crosses leaves no derivative free",
        ),
        (
            "strip",
            ["--code", "numpy", "--set", 'walls.rho.x_low={ gradient = "-rho" }'],
            "x_low, the condition that stops the control's flux",
        ),
    ],
)
def test_refusals(name, arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["derive", str(problem_file(name)), *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("target", "name"), [("numpy", "numpy.py"), ("matlab", "zeros.m")])
def test_a_name_that_hides_a_library_is_refused(tmp_path, capsys, target, name):
    assert main(["derive", WELL, "--code", target, "--out", str(tmp_path / name)]) == 2
    assert "would hide" in capsys.readouterr().err and not (tmp_path / name).exists()
