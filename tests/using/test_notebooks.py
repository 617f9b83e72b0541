"""A problem stated in SymPy and NumPy, and what Jupyter shows of problems and runs."""

from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import bridge_numerics as bn
import bridge_theory as bt
from bridge_theory.reading.document import BUILT_IN, read_document
from bridge_theory.reading.expressions import Scope, parse
from bridge_theory.reading.formulas import formula
from bridge_theory.reading.model import read_model
from tests.support import CASES, case

t, x, y, a = sp.symbols("t x y a", real=True)
c, goal = sp.Function("c")(t, x), sp.Function("goal")(t, x)
POINT = {"control": {"horizon": 1}, "states": {"initial": [0], "target": [1]}}
FILES = [*sorted(CASES.glob("*.toml")), *BUILT_IN]


@pytest.mark.parametrize("source", FILES, ids=lambda source: getattr(source, "stem", source))
def test_a_model_is_written_so_that_it_reads_back(source):
    root = read_document(source).root
    model = read_model(root)
    again = read_document({"model": model, "parameters": root.table("parameters").values})
    assert read_model(again.root) == model


def test_definitions_read_back():
    model = bt.LandscapeModel([x], potential=a**2, definitions={a: 1 - x**2})
    assert read_model(read_document({"model": model}).root) == model


def test_vectors_walls_and_channels_read_back():
    u, v = (sp.Function(name)(t, x, y) for name in "uv")
    model = bt.FieldModel(
        [u, v],
        [x, y],
        controls={u: ["flux"], v: ["reaction"]},
        velocity=[[y, -x], -bt.grad(u)],
        reaction=[bt.convolve(sp.exp(-(x**2)), u) - bt.integral(v), u.diff(x, 2) + a],
        inputs=[bt.Input(a, weight=2, bounds=(0, None), uniform=True)],
        walls=[bt.Wall(v, y, "high", "gradient", -2 * v)],
        periodic=[True, False],
        terminal_cost=0,
    )
    assert read_model(read_document({"model": model}).root) == model


LEAVES = st.sampled_from([x, y, sp.pi, sp.E, sp.Rational(-2, 3), sp.Float(-0.1), sp.Float(1e-20)])
RULES = [
    *(sp.Add, sp.Mul, sp.Max, sp.atan2),
    lambda p, q: p - q,
    lambda p, q: p / (1 + q**2),
    lambda p, q: (1 + p**2) ** -sp.tanh(q),
    lambda p, q: -sp.sqrt(1 + sp.Abs(p)) * sp.Heaviside(q - 5),
    lambda p, q: sp.Piecewise((p, (x < 1) & (y >= 0) | (x > 2)), (q, True)),
]
TREES = st.recursive(
    LEAVES,
    lambda part: st.tuples(st.sampled_from(RULES), part, part).map(lambda r: r[0](*r[1:])),
    max_leaves=5,
)


@settings(max_examples=60)
@given(TREES)
def test_a_formula_keeps_its_value(expr):
    point = {x: 0.37, y: 1.3}
    assume(not expr.has(sp.nan))
    read = parse(formula(expr), Scope({"x": x, "y": y}))
    assert float(read.subs(point)) == pytest.approx(float(expr.subs(point)), rel=1e-12, abs=1e-14)


@pytest.mark.parametrize(
    ("potential", "words"),
    [
        (sp.Symbol("x + 1") ** 2, "cannot name a symbol"),
        (sp.Symbol("pi") * x, "sympy.pi"),
        (sp.besselj(0, x), "model.potential: holds besselj"),
        (sp.Function("W")(x**2), "abstract"),
        (a * x, "declared under"),
    ],
)
def test_what_would_be_misread_is_refused(potential, words):
    with pytest.raises(bn.InputError, match=words):
        bn.load_problem(bt.LandscapeModel([x], potential), **POINT)


def test_a_key_is_stated_once_and_in_its_table():
    model = bt.LandscapeModel([x], x**2, running_cost=x**2)
    with pytest.raises(bn.InputError, match=r"control\.running_cost.*State it once"):
        bn.load_problem(model, control={"horizon": 1, "running_cost": 0})
    with pytest.raises(bn.InputError, match=r"control\.horizon"):
        bn.load_problem(model, horizon=1)
    with pytest.raises(bn.InputError, match="overrides"):
        bn.load_problem("allen-cahn", control={"horizon": 1})
    with pytest.raises(bn.InputError, match="cannot read a Pow"):
        bn.load_problem(x**2)


@pytest.fixture(scope="module")
def relaxed():
    model = bt.LandscapeModel([x], a * x**2 / 2)
    states = {"initial": np.zeros(1), "target": sp.Matrix([1])}
    return bn.solve(
        bn.load_problem(model, parameters={a: 1}, control={"horizon": 1}, states=states)
    )


def test_a_model_is_solved_saved_verified_and_derived(relaxed, tmp_path):
    assert relaxed.cost == pytest.approx(1 / (1 - np.exp(-2)), rel=1e-4)
    relaxed.save(tmp_path / "run.npz")
    saved = bn.load_run(tmp_path / "run.npz")
    assert saved.problem.model == relaxed.problem.model
    assert bn.verify(saved.problem, saved).verdict == "pass"
    assert bt.derive(saved.problem).to_dict()["equations"]["costate"]["sympy"] == ["a*p_x"]


def tracking(**changes):
    draw = np.random.default_rng(0).random
    arrays = {"initial": draw(80), "goal": draw((3, 80)), "guess": draw((4, 80))} | changes
    problem = bn.load_problem(
        bt.FieldModel(
            [c], [x], "reaction", reaction=a * c, running_cost=(c - goal) ** 2, data=goal
        ),
        parameters={a: sp.Rational(1, 4), goal: arrays["goal"]},
        domain={"bounds": [0, sp.pi], "shape": 80},
        control={"horizon": 1, "steps": 3},
        states={"initial": arrays["initial"], "target": sp.cos(x), "guess": arrays["guess"]},
    )
    return problem, arrays


def test_arrays_are_copied_saved_and_kept_through_changes(relaxed, tmp_path):
    problem, arrays = tracking()
    kept = {name: values.copy() for name, values in arrays.items()}
    for values in arrays.values():
        values[:] = 0
    replace(relaxed, problem=problem).save(tmp_path / "run.npz")
    saved = bn.load_run(tmp_path / "run.npz")
    assert saved.details.keys() == relaxed.details.keys()
    for each in (problem, saved.problem, saved.problem.replace({"parameters.a": 2}, seed=3)):
        np.testing.assert_array_equal(each.initial, kept["initial"])
        np.testing.assert_array_equal(each.data["goal"], kept["goal"])
        np.testing.assert_allclose(each.guess(np.linspace(0, 1, 4))[:, 0], kept["guess"])
        np.testing.assert_allclose(each.target, np.cos(each.domain.axes()[0]))
    changed = saved.problem.replace({"parameters.goal": np.ones(80)})
    assert changed.data["goal"].tolist() == [[1] * 80] and len(changed.document.arrays) == 3


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"initial": np.ones(81)}, r"states\.initial.*shape \[81\]"),
        ({"goal": np.full(80, np.nan)}, r"parameters\.goal.*holds nan"),
        ({"goal": np.ones(80, complex)}, "complex"),
        ({"initial": np.ma.masked_less(np.arange(80.0), 1)}, "masked"),
    ],
)
def test_a_bad_array_is_refused(changes, words):
    with pytest.raises(bn.InputError, match=words):
        tracking(**changes)


def shown(value):
    """The tags and the text that a browser finds."""
    tags, text, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), text.append
    parser.feed(value._repr_html_())
    return tags, " ".join(text)


def test_summaries_show_the_numbers(relaxed):
    assert "potential a*x**2/2" in shown(relaxed.problem)[1]
    assert f"bridge, converged cost {relaxed.cost:.7g}" in shown(relaxed)[1]
    assert "bounds = [-0.3, 1.0]" in shown(case("van-der-pol-bounded"))[1]
    assert "goal = array (3, 80)" in shown(tracking()[0])[1]


def test_summaries_keep_text_as_text(relaxed, tmp_path):
    path = tmp_path / "a&amp;b.toml"
    path.write_text((CASES / "relaxation.toml").read_text())
    problem = bn.load_problem(path, overrides={"control.running_cost": "where(x<t, 1, 0)"})
    failed = replace(relaxed, converged=False, message="<script>1</script>", method="<i>")
    for value, texts in [(problem, [path.name, "x<t"]), (failed, ["<script>", "<i>, NOT"])]:
        tags, text = shown(value)
        assert tags == {"div", "b", "table", "tr", "td", "code"}
        assert all(each in text for each in texts)
