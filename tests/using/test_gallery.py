"""The gallery's pages show the shipped files, the derived equations and the computed values."""

import pytest
from matplotlib.figure import Figure

import bridge_numerics as bn
from bridge_numerics.cli import main
from bridge_numerics.cli.init import GALLERY
from examples.gallery import pages
from examples.gallery.study import Comparison, file_of
from tests.support import ROOT

CHEAP = ("adjoint-hunt", "heated-rod")


def shown(name):
    text = (pages.FOLDER / f"{name}.md").read_text(encoding="utf-8")
    return {kind: block.strip() for kind, block in pages.BLOCK.findall(text)}


def test_every_shipped_study_is_listed():
    assert {path.stem for path in file_of("").parent.glob("*.toml")} == set(GALLERY)
    for page in ("docs/gallery/index.md", "mkdocs.yml"):
        text = (ROOT / page).read_text(encoding="utf-8")
        assert all(f"{name}.md" in text for name in GALLERY)


@pytest.mark.parametrize("name", GALLERY)
def test_init_gives_the_file_that_the_page_shows_and_derives(name, tmp_path):
    path = tmp_path / "mine.toml"
    assert main(["init", str(path), "--from", name]) == 0
    assert bn.load_problem(path).horizon > 0
    assert shown(name)["problem"] == f"```toml\n{path.read_text(encoding='utf-8')}```"
    assert shown(name)["equations"] == pages.equations(name), "run make gallery STUDIES=--text"


def test_init_does_not_take_a_study_for_a_file_name(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "drop"]) == 2
    assert "--from drop" in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "name", [x if x in CHEAP else pytest.param(x, marks=pytest.mark.deep) for x in GALLERY]
)
def test_the_values_meet_their_references_and_are_those_shown(name):
    rows = pages.compute(name, Figure())
    table = [line.split("|")[1:4] for line in shown(name)["values"].splitlines()[2:]]
    for row, (quantity, *numbers) in zip(rows, table, strict=True):
        assert row.agrees and row.allowed < 0.05 * abs(row.reference), row
        assert quantity.strip() == row.quantity
        # The page has five significant digits.
        assert list(map(float, numbers)) == pytest.approx([row.value, row.reference], rel=1e-4)


@pytest.mark.parametrize("value", [1.2, 0.8, float("nan")])
def test_a_wrong_value_does_not_agree(value):
    assert not Comparison("Cost", value, 1.0, 0.1).agrees
