"""Typed expressions, against the same mathematics in SymPy's complex numbers and matrices."""

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge_theory.reading.document import read_document
from bridge_theory.reading.model import read_model

x, y, z, r = sp.symbols("x y z r", real=True)
FIELDS = {"c": "scalar", "psi": "complex", "v": "vector", "Q": "nematic"}
# Fields with no symmetry, none of whose low derivatives vanishes.
SAMPLES = {
    name: (k + 2 + x * y**2 - k * x**3 / 3 + (x - y) * (k - 3) + y**3 / (k + 1)) / 5
    for k, name in enumerate(["c", "psi_re", "psi_im", "v_x", "v_y", "Q_xx", "Q_xy"])
}
c, a, b, v_x, v_y, q_xx, q_xy = SAMPLES.values()
PLACE = {x: sp.Rational(3, 7), y: sp.Rational(-4, 5), z: sp.Rational(2, 3)}


def model_of(fields, reaction, coordinates=("x", "y"), **domain):
    model = {"kind": "field", "fields": fields, "reaction": reaction}
    tables = {"model": model, "domain": {"coordinates": list(coordinates), **domain}}
    return read_model(read_document(tables).root)


def rates(model, samples, place):
    known = {field: samples[field.func.__name__] for field in model.fields}
    written = (model.space.explicit(rate).xreplace(known).doit() for rate in model.reaction)
    return [complex(rate.xreplace(place).evalf(30)) for rate in written]


def grad(f):
    return sp.Matrix([f.diff(x), f.diff(y)])


def jacobian(u):
    return u.jacobian([x, y]).T


def laplacian(f):
    return f.diff(x, 2) + f.diff(y, 2)


def squares(m):
    return sum(entry**2 for entry in m)


LEAVES = {
    "S": [("c", c), ("Q_yy", -q_xx), ("psi_im", b), ("x", x)],
    "C": [("psi", a + sp.I * b), ("(2 - I)*psi", (2 - sp.I) * (a + sp.I * b))],
    "V": [("v", sp.Matrix([v_x, v_y])), ("grad(c)", grad(c))],
    "T": [("Q", sp.Matrix([[q_xx, q_xy], [q_xy, -q_xx]])), ("identity", sp.eye(2))],
}
# For a scalar, a complex value, a vector and a tensor: a text, its operands, and what it means.
RULES = {
    "S": [
        ("div({})", "V", lambda u: u[0].diff(x) + u[1].diff(y)),
        ("curl({})", "V", lambda u: u[1].diff(x) - u[0].diff(y)),
        ("dot({}, {})", "VV", lambda u, w: u.dot(w)),
        ("({})**2", "V", squares),
        ("({})**2", "T", squares),
        ("grad({})**2", "T", lambda m: squares(m.diff(x)) + squares(m.diff(y))),
        ("inner({}, {})", "TT", lambda m, n: (m * n.T).trace()),
        ("trace({})", "T", lambda m: m.trace()),
        ("component({}, y, x)", "T", lambda m: m[1, 0]),
        ("Abs({})**2", "C", lambda w: w * w.conjugate()),
        ("Abs(grad({}))**2", "C", lambda w: grad(w).dot(grad(w).conjugate())),
        ("im({})", "C", lambda w: (w - w.conjugate()) / (2 * sp.I)),
    ],
    "C": [
        ("({})*({})", "CC", lambda u, w: u * w),
        ("({}) + I*({})", "CS", lambda w, s: w + sp.I * s),
        ("conjugate({})", "C", lambda w: w.conjugate()),
        ("({})**3", "C", lambda w: w**3),
        ("({})/psi", "C", lambda w: w / (a + sp.I * b)),
        ("laplacian({})", "C", laplacian),
        ("dot({}, grad({}))", "VC", lambda u, w: u.dot(grad(w))),
        ("div(psi*grad({}))", "C", lambda w: jacobian((a + sp.I * b) * grad(w)).trace()),
    ],
    "V": [
        ("({})*({})", "SV", lambda s, u: s * u),
        ("({}) - ({})", "VV", lambda u, w: u - w),
        ("grad({})", "S", grad),
        ("curl({})", "S", lambda s: sp.Matrix([s.diff(y), -s.diff(x)])),
        ("laplacian({})", "V", laplacian),
        ("div({})", "T", lambda m: (m[0, :].diff(x) + m[1, :].diff(y)).T),
        ("dot({}, {})", "TV", lambda m, u: m * u),
        ("dot({}, {})", "VT", lambda u, m: m.T * u),
        ("vector({}, {})", "SS", lambda s, w: sp.Matrix([s, w])),
        ("where(x < 0, {}, {})", "VV", lambda u, w: w),
    ],
    "T": [
        ("grad({})", "V", jacobian),
        ("outer({}, {})", "VV", lambda u, w: u * w.T),
        ("transpose({})", "T", lambda m: m.T),
        ("dot({}, {})", "TT", lambda m, n: m * n),
        ("({})*({}) + Q", "ST", lambda s, m: s * m + LEAVES["T"][0][1]),
        ("dot({}, grad({}))", "VT", lambda u, m: u[0] * m.diff(x) + u[1] * m.diff(y)),
        ("diff({}, y)", "T", lambda m: m.diff(y)),
    ],
}


@st.composite
def values(draw, kind, depth):
    if depth == 0:
        return draw(st.sampled_from(LEAVES[kind]))
    text, operands, meaning = draw(st.sampled_from(RULES[kind]))
    parts = [draw(values(each, draw(st.integers(0, depth - 1)))) for each in operands]
    return text.format(*(part[0] for part in parts)), meaning(*(part[1] for part in parts))


def require_agreement(scalar, number, vector, tensor):
    texts = [scalar[0], number[0], vector[0], f"symmetric_traceless({tensor[0]})"]
    at = [sp.Matrix([each[1]]).xreplace(PLACE) for each in (scalar, number, vector, tensor)]
    w, m = complex(at[1][0]), at[3]
    split = [at[0][0], w.real, w.imag, *at[2], (m[0, 0] - m[1, 1]) / 2, (m[0, 1] + m[1, 0]) / 2]
    found = rates(model_of(FIELDS, texts), SAMPLES, PLACE)
    assert found == pytest.approx([complex(each) for each in split], rel=1e-12, abs=1e-14)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(*(values(kind, 2) for kind in "SCVT"))
def test_a_model_has_the_rates_of_its_split_form(scalar, number, vector, tensor):
    require_agreement(scalar, number, vector, tensor)


@pytest.mark.deep
@settings(max_examples=40, deadline=None)
@given(*(values(kind, 3) for kind in "SCVT"))
def test_so_has_a_deeply_nested_one(scalar, number, vector, tensor):
    require_agreement(scalar, number, vector, tensor)


def test_a_difference_that_cancels_has_any_rank():
    scalar, number, vector, _ = (each[0] for each in LEAVES.values())
    require_agreement(scalar, number, vector, ("grad(v - v)", sp.zeros(2)))


def test_a_transposed_gradient_would_be_noticed():
    v, (scalar, number, _, tensor) = LEAVES["V"][0][1], (each[0] for each in LEAVES.values())
    require_agreement(scalar, number, ("dot(v, grad(v))", v.jacobian([x, y]) * v), tensor)
    with pytest.raises(AssertionError):
        require_agreement(scalar, number, ("dot(grad(v), v)", v.jacobian([x, y]) * v), tensor)


@pytest.mark.parametrize("value", [1 + 2j, -3 + 1j, -1 - 2j])
def test_functions_of_a_complex_value_take_the_principal_branch(value):
    names = ["exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "Abs", "arg"]
    texts = [f"{name}(w0)" for name in names] + ["w0**-2", "w0**(1 + I)", "2**w0", "w0**1.5"]
    model = model_of({f"w{k}": "complex" for k in range(len(texts))}, texts, "x")
    parts = {"re": sp.Integer(value.real), "im": sp.Integer(value.imag)}
    found = rates(model, {str(f.func): parts[str(f.func)[-2:]] for f in model.fields}, {})
    exact = [complex(sp.sympify(text).subs("w0", value)) for text in texts]
    assert [re + 1j * im for re, im in zip(found[::2], found[1::2], strict=True)] == pytest.approx(
        exact, rel=1e-13
    )


def test_the_curl_in_space():
    u = sp.Matrix([y * z**2, x**3 * z, x * y**2])
    samples = dict(zip(["v_x", "v_y", "v_z"], u, strict=True))
    exact = sp.Matrix([2 * x * y - x**3, 2 * y * z - y**2, 3 * x**2 * z - z**2]).xreplace(PLACE)
    found = rates(model_of({"v": "vector"}, ["curl(v)"], "xyz"), samples, PLACE)
    assert found == pytest.approx([complex(each) for each in exact], rel=1e-13)


@pytest.mark.parametrize("geometry", ["cylindrical", "spherical"])
@pytest.mark.parametrize(
    "text",
    [
        "laplacian(v)",
        "dot(v, grad(v)) + grad(div(v))",
        "div(v**2*symmetric_traceless(grad(v))) + div(outer(v, v))",
        "(grad(v)**2 + trace(dot(grad(v), grad(v) + identity)))*v",
    ],
)
def test_a_vector_in_a_round_domain_has_the_rate_that_it_has_in_space(geometry, text):
    is_ball = geometry == "spherical"
    radius = sp.sqrt(x**2 + y**2 + (z**2 if is_ball else 0))
    radial, axial = r * (1 + r**2 * (1 if is_ball else z)), r**2 * z**3
    outward = radial.subs(r, radius) / radius
    in_space = {"v_x": x * outward, "v_y": y * outward}
    in_space["v_z"] = z * outward if is_ball else axial.subs(r, radius)
    height = sp.S.Zero if is_ball else PLACE[z]
    exact = rates(model_of({"v": "vector"}, [text], "xyz"), in_space, {x: 2, y: 0, z: height})
    model = model_of({"v": "vector"}, [text], "r" if is_ball else "rz", geometry=geometry)
    found = rates(model, {"v_r": radial, "v_z": axial}, {r: 2, z: height})
    assert found == pytest.approx(exact[:1] if is_ball else exact[::2], rel=1e-12)
