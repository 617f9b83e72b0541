"""Every example in the README, the manual, examples/ and the notebook runs, in a scratch folder.

What the text shows is checked too. A comment after `print(...)` is what it prints, up to any
semicolon, and a `text` block straight after an example is part of its output.
"""

import json
import re
import runpy
import shlex
import shutil
import sys

import pytest

from bridge_numerics.cli import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The other studies take longer, and `test_gallery.py` checks their values.
PAGES += [ROOT / "docs/gallery/index.md", ROOT / "docs/gallery/adjoint-hunt.md"]
SLOW = ("fields", "apic", "geometry", "notebooks", "generative", "deriving", "files", "accuracy")
SLOW += ("sweeps", "controllers")
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.M | re.DOTALL)
TOKEN = re.compile(r"(?P<number>-?\d+\.?(?P<decimals>\d*)(?:e(?P<power>[-+]?\d+))?)|[^\W\d]\w*")
# CI runs the main job itself, outside the tests' ten minutes.
RUN_BY_CI = "hbridge reproduce"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def shows(output, claim):
    """Whether the words and numbers of `claim` stand in `output` in order, to their last digit."""
    printed = TOKEN.finditer(output)

    def same(wanted, found):
        if not (wanted["number"] and found["number"]):
            return wanted[0] == found[0]
        unit = 10.0 ** (int(wanted["power"] or 0) - len(wanted["decimals"]))
        return abs(float(wanted[0]) - float(found[0])) <= 0.51 * unit

    return all(any(same(wanted, found) for found in printed) for wanted in TOKEN.finditer(claim))


def execute(source, name, namespace):
    def checked_print(*values, **options):
        print(*values, **options)
        caller = sys._getframe(1)
        if caller.f_code is code:
            claim = source.split("\n")[caller.f_lineno - 1].partition("  # ")[2].partition(";")[0]
            output = " ".join(map(str, values))
            assert shows(output, claim), f"{name} shows {claim!r}, but prints {output!r}"

    code, namespace["print"] = compile(source, name, "exec"), checked_print
    exec(code, namespace)


@pytest.mark.parametrize("claim", ["2.3353 pass", "2.34 fail", "pass 2.34", "-2.3", "2.3e1"])
def test_a_wrong_value_in_the_text_is_caught(claim):
    execute("print(2.33523, 'pass')  # 2.3352 pass; and a remark", "right", {})
    with pytest.raises(AssertionError, match="but prints"):
        execute(f"print(2.33523, 'pass')  # {claim}", "wrong", {})


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=pytest.mark.deep) if page.stem in SLOW else page for page in PAGES],
    ids=lambda page: page.name,
)
def test_page(page, capsys):
    namespace = {"__name__": "example"}
    for language, block, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            execute(block, page.name, namespace)
        output = capsys.readouterr().out
        for line in block.replace("\\\n", " ").splitlines():
            if line.startswith("hbridge ") and not line.startswith(RUN_BY_CI):
                expected = re.search(r"# exit (\d)", line)
                status = main(shlex.split(line, comments=True)[1:])
                assert status == (int(expected[1]) if expected else 0), line
                output += capsys.readouterr().out
        assert shows(output, shown), output


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for link in re.findall(r"\]\((?!http)([^)#\s]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), (page.name, link)


@pytest.mark.parametrize("script", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
@pytest.mark.deep
def test_script(script, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [script])
    runpy.run_path(f"examples/{script}", run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.deep
def test_notebook():
    notebook, namespace = json.loads((ROOT / "examples/tour.ipynb").read_text(encoding="utf-8")), {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            execute("".join(cell["source"]), "tour.ipynb", namespace)
    assert namespace["verdict"].verdict == "pass"
