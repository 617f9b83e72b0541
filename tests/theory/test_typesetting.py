"""Names, line breaks, and what TeX makes of them."""

import os
import re
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge_theory import InputError, LandscapeModel, derive
from bridge_theory.latex.layout import broken, width
from bridge_theory.latex.notation import Notation
from bridge_theory.latex.pdf import compile_latex
from bridge_theory.latex.printer import Printer
from bridge_theory.reading.document import BUILT_IN
from tests.theory.reader import read
from tests.theory.symbolic import equal, field, finite

FOLDER = Path(__file__).parents[2] / "derivations"
NAMES = (
    *("D", "T", "F", "u", "I", "N", "lambda", "gamma", "beta", "Delta", "Lambda", "R", "mu"),
    *("eps", "varepsilon", "a__b", "my_long_name", "x0", "x_0", "exp", "pi", "e", "i", "Symbol"),
)
PRODUCT = "*".join(NAMES)
SERIES = " + ".join(f"{k}*x**{k}*y" for k in range(1, 30))
AWKWARD = {
    "field names": field(
        parameters=NAMES, fields=["S", "E"], reaction=[f"{PRODUCT}*S*E", "laplacian(E)*cosh(S)"]
    ),
    "landscape names": finite("landscape", ["S", "E"], NAMES, potential=f"{PRODUCT}*S**2*erf(E)"),
    "particle names": finite(
        "particles", ["S"], NAMES, states=["E"], pair_energy=f"{PRODUCT}*(S_i - S_j)**2*E_i"
    ),
    "wide parts": finite(
        "landscape", drift=[f"1/({SERIES}) + 1e-300*x", f"sqrt({SERIES}) + x**({SERIES})"]
    ),
    "kinks": field(
        "xyz",
        reaction=[f"where(0 < x < phi, {SERIES}, Abs(phi)) + where(phi < 0, phi**2, Max(x, phi))"],
    ),
    "smoothed": field(
        parameters=["a", "K", "i", "sigma"],
        fields=["rho", "M"],
        mobility=["a*K*i*sigma*rho", "1"],
        velocity=["y", "M"],
        reaction=["laplacian(rho)", "0"],
        reaction_weight=["rho", "2"],
        control={"running_cost": "rho*x**2"},
    )
    | {"particles": {"count": 4}},
    "coupled": field(
        fields=["rho", "phi"],
        functions=["U", "m"],
        transport_energy="U(rho, phi) + m(rho)*grad(phi)**2 + laplacian(rho)**2",
        mobility="m(rho + phi)",
        advected=["phi"],
    ),
}
x, y = sp.symbols("x y", real=True)


@pytest.fixture
def overflow():
    """Compiles a document, and returns TeX's complaints about the margin."""
    if shutil.which("pdflatex") is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("pdflatex is missing")
    return lambda source: re.findall(r"Overfull \\[hv]box.*", compile_latex(source).log)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.tex")), ids=lambda path: path.stem)
def test_committed_derivations_compile_within_the_margin(path, overflow):
    assert overflow(path.read_text()) == []


@pytest.mark.deep
def test_fragments_of_awkward_models_fit_a_standard_article(overflow):
    odd = sp.Add(*(sp.Symbol(name) * x**2 for name in ("a%b", r"\input{x}", "$&#~^", "é", "名")))
    models = [*AWKWARD.values(), LandscapeModel([x], odd)]
    body = "".join(derive(model).latex(fragment=True) for model in models)
    start = r"\documentclass{article}\usepackage{amsmath,amssymb}\allowdisplaybreaks"
    assert overflow(f"{start}\\begin{{document}}\n{body}\\end{{document}}") == []


@pytest.mark.parametrize(
    ("width", "start"),
    [("article", r"\documentclass{article}"), ("column", r"\documentclass[twocolumn]{revtex4-2}")],
)
@pytest.mark.deep
def test_the_examples_fit_both_widths(width, start, overflow):
    kpsewhich = ["kpsewhich", "revtex4-2.cls"]
    if width == "column" and subprocess.run(kpsewhich, capture_output=True).returncode:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("revtex4-2 is missing")
    start += r"\usepackage{amsmath,amssymb}\begin{document}"

    def complaints(problems, width):
        body = "".join(each.latex(fragment=True, width=width) for each in problems)
        return [x for x in overflow(f"{start}\n{body}\\end{{document}}") if "hbox" in x]

    assert complaints(examples(), width) == []
    assert complaints(examples()[-3:], 500)


@cache
def examples():
    files = sorted((Path(__file__).parents[1] / "cases" / "typeset").glob("*.toml"))
    return [derive(problem) for problem in (*BUILT_IN, *files)]


def test_a_title_stays_text(overflow):
    source = derive("allen-cahn", title='50% of {a_b} & \\input{secret} #1 ~ ^ $ "é" φ').latex()
    assert r"\input{" not in source
    assert overflow(source) == []


def test_the_compile_check_can_fail(overflow):
    document = r"\documentclass{{article}}\begin{{document}}{}\end{{document}}".format
    assert overflow(document(r"\[" + "x + " * 80 + r"x\]"))
    with pytest.raises(InputError, match="Undefined control sequence"):
        overflow(document(r"\nonsense"))


@pytest.mark.parametrize(
    ("name", "glyph"),
    [
        ("eps", r"\varepsilon"),
        ("lambda", r"\lambda"),
        ("M_122", "M_{122}"),
        ("x0", "x_{0}"),
        ("delta_mu", r"\delta_{\mu}"),
        ("k_on_rate", r"k_{\mathrm{on},\mathrm{rate}}"),
        ("Delta", r"\varDelta"),
    ],
)
def test_glyphs(name, glyph):
    assert Notation([name]).glyph(name) == glyph


@given(st.sets(st.from_regex(r"(x|eps|varepsilon|S|lam|lambda)(_{0,2}[01]){0,2}", fullmatch=True)))
def test_no_two_names_share_a_glyph(names):
    notation = Notation(names)
    glyphs = [*map(notation.glyph, names), notation.own("S"), notation.own("S", "0")]
    assert len(set(glyphs)) == len(glyphs)


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.deep
def test_json_strings_parse_back(name):
    derivation = derive(AWKWARD[name])
    result = derivation.to_dict()
    names = {each: sp.Symbol(each) for each in result["symbols"]}
    names |= {each: sp.Function(each) for each in result["functions"]}
    for key in ("hamiltonian", "costate", "hjb") if "names" in name else ("hamiltonian",):
        texts = sp.flatten([result["equations"][key]["sympy"]])
        for text, expr in zip(texts, sp.flatten([derivation.equations[key].sympy]), strict=True):
            parsed = sp.sympify(text, locals=names)
            assert set(map(str, parsed.free_symbols)) == set(map(str, expr.free_symbols))
            if not expr.has(sp.Sum, sp.Integral, sp.Subs):
                assert equal(parsed, expr)


def test_our_names_give_way_to_the_users():
    derivation = derive(finite("landscape", "x", ["D", "F", "x_dot"], potential="D*F*x_dot*x**2"))
    assert {"D", "D_", "F", "F_"} <= set(derivation.symbols)
    assert derivation.velocities[0].name == "x_dot_"
    assert r"\tilde{D}\, \partial_{x}^{2} \tilde{F}" in derivation.equations["hjb"].latex


leaves = st.sampled_from([x, y, x - y, 1 - x, *map(sp.Rational, ("-3", "2/3", "-0.0375", "2e12"))])
expressions = st.recursive(
    leaves,
    lambda inner: st.one_of(
        st.lists(inner, min_size=2, max_size=4).map(lambda terms: sp.Add(*terms)),
        st.lists(inner, min_size=2, max_size=3).map(lambda factors: sp.Mul(*factors)),
        st.tuples(inner, st.sampled_from([-2, -1, 2, sp.S.Half, -sp.Rational(3, 2), y])).map(
            lambda pair: (pair[0] ** 2 + x) ** pair[1]
        ),
        inner.map(lambda argument: sp.exp(-sp.tanh(argument * y))),
    ),
    max_leaves=14,
)


@settings(max_examples=120)
@given(expressions)
def test_printing_and_breaking_keep_the_value(expr):
    lines = broken(Printer(Notation("xy"))(expr), 220)
    assert max(map(width, lines)) <= 220
    assert equal(read(r" \\ ".join(lines), {"x": x, "y": y}, ()), expr)
