"""Every example in the README, the manual, examples/ and the notebook runs, in a scratch folder."""

import json
import re
import runpy
import shlex
import shutil

import pytest

from bridge_numerics.cli import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# CI runs the main job itself, outside the tests' ten minutes.
RUN_BY_CI = "hbridge reproduce"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def execute(source, name, namespace):
    exec(compile(source, name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for language, block in BLOCK.findall(text):
        if language == "python":
            execute(block, page.name, namespace)
            continue
        for line in block.replace("\\\n", " ").splitlines():
            if line.startswith("hbridge ") and not line.startswith(RUN_BY_CI):
                expected = re.search(r"# exit (\d)", line)
                status = main(shlex.split(line, comments=True)[1:])
                assert status == (int(expected[1]) if expected else 0), line


@pytest.mark.parametrize("script", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_script(script, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [script])
    runpy.run_path(f"examples/{script}", run_name="__main__")
    assert capsys.readouterr().out


def test_notebook():
    notebook, namespace = json.loads((ROOT / "examples/tour.ipynb").read_text(encoding="utf-8")), {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            execute("".join(cell["source"]), "tour.ipynb", namespace)
    assert namespace["verdict"].verdict == "pass"
