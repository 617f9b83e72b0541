"""A derivation keeps the notation of complex, vector and nematic fields, and checks it."""

import json
import re
from functools import cache

import pytest
import sympy as sp

from bridge_theory import derive
from bridge_theory.analysis import phase
from bridge_theory.calculus.typed import nodes
from bridge_theory.calculus.typed.algebra import TypedAlgebra
from bridge_theory.calculus.typed.variation import TypedCalculus
from bridge_theory.checking import Outcome
from bridge_theory.notation.equations import TypedEquations


def problem(fields, reaction, axes="x", parameters="", boundary="periodic", model=(), **tables):
    stated = {"kind": "field", "fields": fields, **dict(model)}
    stated |= {"reaction": reaction} if reaction else {}
    if "inputs" not in tables:
        stated.setdefault("controls", ["reaction"])
    domain = {"coordinates": list(axes), "bounds": [[0, 2]] * len(axes), "boundary": boundary}
    values = {name: 0.5 + k / 4 for k, name in enumerate(parameters.split())}
    domain |= tables.pop("domain", {})
    return {"model": stated, "domain": domain, "parameters": values, **tables}


def wave(rate, **tables):
    return problem({"psi": "complex"}, [rate], **tables)


LANDAU = "psi + (1 + I*b)*laplacian(psi) - (1 + I*c)*Abs(psi)**2*psi"
STOKES = {
    "v": {"type": "vector", "equation": "laplacian(v) - v - grad(p) - div(a*Q)"},
    "p": {"equation": "div(v)"},
}
PROBLEMS = {
    "landau": wave(LANDAU, parameters="b c"),
    "walled": wave(
        "(1 + I*b)*laplacian(psi)",
        parameters="b k",
        boundary="no-flux",
        walls={"psi": {"x_low": {"value": "1 + 2*I"}, "x_high": {"gradient": "-k*psi"}}},
    ),
    "flock": problem(
        {"P": "vector"}, ["(1 - P**2)*P - dot(P, grad(P)) + K*grad(div(P))"], "xy", "K"
    ),
    "nematic": problem(
        {"Q": "nematic"},
        ["-dot(v, grad(Q)) + dot(Q, W) - dot(W, Q) + E + laplacian(Q)"],
        "xy",
        definitions={
            "E": "(grad(v) + transpose(grad(v)))/2",
            "W": "(grad(v) - transpose(grad(v)))/2",
        },
        auxiliary=STOKES,
        inputs={"a": {}},
    ),
}


@cache
def derived(name):
    return derive(PROBLEMS[name])


def plain(latex):
    """LaTeX without its spaces, typefaces and sizes of brackets."""
    latex = re.sub(r"\\(?:mathbf|boldsymbol|mathrm|operatorname)\{(\\?\w+)\}", r"\1", latex)
    return re.sub(r"\\,|\\bigg?[lr]|\s", "", latex)


def terms(latex):
    """The terms outside every bracket, each with its sign."""
    found, depth = [""], 0
    for letter in plain(latex):
        depth += (letter in "([{") - (letter in ")]}")
        if letter in "+-" and not depth:
            found.append("")
        found[-1] += letter
    return {term.removeprefix("+") for term in found if term}


def typed_checks(derivation, *names):
    """Only those on some results, since the analyses take long."""
    for name in names:
        assert derivation.equations[name].latex
    return derivation._typed.in_components


def test_the_costate_of_ginzburg_landau_is_one_line_in_it_and_its_conjugate():
    costate = derived("landau").equations["costate"]
    assert costate.unknowns == ["Lambda_psi"]
    assert terms(costate.latex[0]) == {
        r"-\Lambda",
        r"-(1-ib)\partial_{x}^{2}\Lambda",
        r"2(1-ic)\lvert\psi\rvert^{2}\Lambda",
        r"(1+ic)\bar{\Lambda}\psi^{2}",
    }


def test_the_json_has_a_complex_field_and_its_components():
    result = json.loads(json.dumps(derived("landau").to_dict()))
    names = {name: sp.Symbol(name, real=True) for name in result["symbols"]}
    names |= {name: sp.Function(name) for name in result["functions"]}
    t, x, b, c, gamma = (names[name] for name in ("t", "x", "b", "c", "gamma_v"))
    psi, costate = names["psi"](t, x), names["Lambda_psi"](t, x)
    bar, square = sp.conjugate, psi * sp.conjugate(psi)
    wanted = {
        "state": psi + (1 + sp.I * b) * psi.diff(x, 2) - (1 + sp.I * c) * square * psi,
        "costate": -costate - (1 - sp.I * b) * costate.diff(x, 2),
    }
    wanted["state"] -= costate / gamma
    wanted["costate"] += 2 * (1 - sp.I * c) * square * costate
    wanted["costate"] += (1 + sp.I * c) * psi**2 * bar(costate)
    for name, rate in wanted.items():
        (entry,) = result["equations"][name]["sympy"]
        assert sp.expand(sp.sympify(entry, locals=names) - rate) == 0
    assert result["components"]["costate"]["unknowns"] == ["Lambda_psi_re", "Lambda_psi_im"]
    passed = {each["name"] for each in result["checks"] if each["passed"]}
    assert passed >= {f"typed_{x}" for x in ("state", "costate", "hamiltonian", "hjb", "cost")}
    assert not result["in_components"]


def test_the_document_is_in_the_fields_own_notation():
    source = plain(derived("landau").latex())
    assert r"\Lambda_{re}" not in source.partition("Waves")[0]
    assert r"Re(\bar{\Lambda}R)-\frac{\lvert\Lambda\rvert^{2}}{2\gamma_{v}}" in source
    assert r"2\frac{\delta\mathcal{C}}{\delta\bar{S}}=\Lambda+\gamma_{v}S" in source
    assert r"\bar{\psi}_{re}" not in source  # The uniform state is no conjugate.


def test_the_costate_of_a_flock_is_in_vectors():
    costate = derived("flock").equations["costate"]
    assert terms(costate.latex[0]) == {
        r"-(1-\lVertP\rVert^{2})\Lambda",
        r"2(\Lambda\cdotP)P",
        r"-(P\cdot\nabla)\Lambda",
        r"-(\nabla\cdotP)\Lambda",
        r"(\nablaP)\cdot\Lambda",
        r"-K\nabla(\nabla\cdot\Lambda)",
    }
    assert costate.sympy == [sp.Tuple(*derived("flock").components["costate"].sympy)]


def test_an_active_nematic_and_its_flow_are_in_tensors():
    nematic = derived("nematic")
    assert not typed_checks(nematic, "costate", "auxiliary_adjoint", "hamiltonian", "hjb")
    assert plain(nematic.equations["control"].latex[0]) == r"-Q:\nabla\Lambda_{v}"
    flow, pressure = nematic.equations["auxiliary_adjoint"].latex
    assert terms(flow.removesuffix("= 0")) == {
        r"\Delta\Lambda_{v}",
        r"-\Lambda_{v}",
        r"-\nabla\Lambda_{p}",
        r"-\frac{1}{2}(\nablaQ):\Lambda_{Q}",
        r"-\frac{1}{2}\nabla\cdot(\Lambda_{Q}-\Lambda_{Q}\cdotQ+Q\cdot\Lambda_{Q})",
    }
    assert plain(pressure) == r"\nabla\cdot\Lambda_{v}=0"


def test_wall_conditions_are_joined():
    walled = derived("walled")
    boundary = walled.equations["boundary"]
    assert list(map(plain, boundary.latex)) == [r"\Lambda=0", r"k\Lambda+\partial_{x}\Lambda=0"]
    t, x, k = (walled.symbols[name] for name in "txk")
    costate = walled.symbols["Lambda_psi"](t, x)
    assert boundary.sympy == [costate, k * costate + costate.diff(x)]
    psi = walled.symbols["psi"](t, x)
    assert walled.equations["state_boundary"].sympy[0] == psi - 1 - 2 * sp.I


def test_unlike_wall_conditions_stay_apart():
    walls = {"P_x": {"x_low": {"value": 0}}, "P_y": {"x_low": {"gradient": 0}}}
    sliding = problem({"P": "vector"}, ["laplacian(P)"], "xy", "", ["no-flux", "periodic"])
    boundary = derive(sliding | {"walls": walls}).equations["boundary"]
    assert boundary.unknowns == ["x_low", "x_low", "x_high"]


def test_a_field_that_is_solved_for_keeps_its_type():
    molecular = {"H": {"type": "nematic", "equation": "2*H - laplacian(Q)"}}
    solved = problem({"Q": "nematic"}, ["H"], "xy", "", "no-flux", auxiliary=molecular)
    formula = derive(solved).equations["auxiliary_formula"]
    assert plain(formula.display).endswith(r"H&=\frac{1}{2}\DeltaQ\end{aligned}")


def _without_conjugates(monkeypatch):
    right = TypedCalculus._adjoint

    def wrong(self, node, slot, m):
        return right(self, node.subs(sp.I, -sp.I) if node.is_Mul and slot > 0 else node, slot, m)

    monkeypatch.setattr(TypedCalculus, "_adjoint", wrong)


def _without_the_transpose(monkeypatch):
    right = TypedCalculus._across_a_dot

    def wrong(self, slot, other, m, rank):
        return right(self, 1 - slot if nodes.rank(other) == 2 else slot, other, m, rank)

    monkeypatch.setattr(TypedCalculus, "_across_a_dot", wrong)


def _without_the_projection(monkeypatch):
    monkeypatch.setattr(TypedAlgebra, "symmetric_traceless", lambda self, value: value)


def _a_thousandth_off(monkeypatch):
    right = TypedEquations.costate

    def wrong(self, entry):
        return (x + sp.Add.make_args(x)[0] / 1000 for x in right(self, entry))

    monkeypatch.setattr(TypedEquations, "costate", wrong)


@pytest.mark.parametrize(
    ("stated", "corrupt"),
    [
        (wave("I*psi*re(psi)"), _without_conjugates),
        (problem({"P": "vector"}, ["dot(P, grad(P))"], "xy"), _without_the_transpose),
        (
            problem({"Q": "nematic", "c": "scalar"}, ["0", "div(dot(Q, grad(c)))"], "xy"),
            _without_the_projection,
        ),
        (wave("psi**2 - psi"), _a_thousandth_off),
    ],
)
def test_a_wrong_typed_formula_is_caught(monkeypatch, stated, corrupt):
    corrupt(monkeypatch)
    derivation = derive(stated)
    assert "failed its check" in typed_checks(derivation, "costate")["costate"]
    assert derivation.components["costate"].latex[0] in derivation.equations["costate"].latex[0]


def test_the_document_says_that_a_typed_formula_failed(monkeypatch):
    _a_thousandth_off(monkeypatch)
    derivation = derive(wave("-psi"))
    (failed,) = (each for each in derivation.checks if each.outcome is Outcome.FAILED)
    assert failed.name == "typed_costate" and derivation.passed
    source = plain(derivation.latex())
    assert "Componentsareprintedforthecostateequation" in source
    assert r"\partial_{t}\Lambda_{re}&=\Lambda_{re}" in source and "1001" not in source


def test_a_model_with_no_typed_form_is_derived_in_components():
    one_source = {"controls": {"P_x": ["reaction"]}}
    derivation = derive(problem({"P": "vector"}, ["-P"], "xy", model=one_source))
    assert "All that follows is in components" in " ".join(derivation.latex().split())
    assert derivation.equations["state"].sympy == [sp.Tuple(*derivation.components["state"].sympy)]


def charges(stated):
    conserved = derive(stated).equations["conserved"]
    others = [x for name, x in zip(conserved.unknowns, conserved.latex, strict=True) if name != "H"]
    return [plain(x).removeprefix(r"\int_{\Omega}") for x in others if "partial" not in x]


CHARGE = r"Im(\bar{\Lambda}\psi)dx"
CUBIC = "I*laplacian(psi) - Abs(psi)**2*psi"


@pytest.mark.parametrize(
    "stated",
    [
        wave(CUBIC, boundary="no-flux", walls={"psi": {"x_low": {"value": 0}}}),
        wave("I*V*psi + laplacian(psi)", inputs={"V": {"bounds": [-1, 1]}}),
        wave("a + I*b - psi", inputs={"a": {}, "b": {}}),
    ],
)
def test_phase_symmetry_gives_its_charge(stated):
    assert charges(stated) == [CHARGE]


def test_fields_that_turn_together_have_one_charge():
    fields, rates = {"A": "complex", "B": "complex"}, ["I*conjugate(A)*B", "I*A**2"]
    (charge,) = charges(problem(fields, rates))
    assert terms(charge[1:-3]) == {r"Im(\bar{\Lambda}_{A}A)", r"2Im(\bar{\Lambda}_{B}B)"}


def test_an_auxiliary_field_turns_with_its_source():
    screened = {"w": {"type": "complex", "equation": "laplacian(w) - w + psi**2"}}
    assert len(charges(wave("conjugate(psi)*w", auxiliary=screened))) == 1
    assert not charges(wave("conjugate(psi)**2*w", auxiliary=screened))


BROKEN = [
    wave(f"{CUBIC} + conjugate(psi)"),
    wave(CUBIC, control={"running_cost": "re(psi)"}),
    wave(CUBIC, boundary="no-flux", walls={"psi": {"x_low": {"value": 1}}}),
    wave(CUBIC, boundary="no-flux", walls={"psi_re": {"x_low": {"value": 0}}}),
    wave("a + I*b - psi", inputs={"a": {}, "b": {"weight": 2}}),
]


@pytest.mark.parametrize("stated", BROKEN)
def test_a_broken_phase_symmetry_is_not_claimed_and_would_be_caught(monkeypatch, stated):
    assert not charges(stated)
    monkeypatch.setattr(phase, "_distributed", lambda *_: sp.S.Zero)
    monkeypatch.setattr(phase, "_on_the_walls", lambda *_: [])
    with pytest.raises(KeyError, match="failed its check"):
        charges(stated)


ENERGY = "Abs(grad(psi))**2 + Abs(psi)**4 + P**2*Abs(psi)**2 + div(P)**2 + curl(P)**2"
VARIED = {
    "energy": problem(
        {"psi": "complex", "P": "vector"},
        None,
        "xy",
        model={"controls": ["flux", "reaction"], "transport_energy": ENERGY},
    ),
    "nonlocal": wave(
        "(1 + I*a)*laplacian(psi) + s*exp(I*x)*conjugate(psi) + psi*integral(Abs(psi)**2)"
        " + convolve(exp(-x**2)*(1 + I*x), psi)",
        inputs={"a": {"uniform": True}, "s": {"sparsity": 0.1, "bounds": [-1, 1]}},
    ),
    "functions": wave(
        "exp(psi) + sqrt(psi)*sin(arg(psi)) + I*im(psi**2)*psi_re + where(Abs(psi) > 1, -psi, 1)",
        control={"horizon": 1, "terminal_weight": 2, "terminal_cost": "re(psi**3)"},
    ),
    "constraints": wave(
        "I*laplacian(psi) + a*psi",
        inputs={"a": {"weight": 0, "bounds": [-1, 1]}},
        constraints={
            "top": {"path": "Abs(psi)**2 <= 2"},
            "norm": {"final": "integral(Abs(psi)**2) >= 1"},
            "slope": {"total": "Abs(grad(psi))**2 <= 3"},
        },
    ),
    "space": problem({"B": "vector"}, ["curl(B) + div(outer(B, B)) + grad(Abs(B))"], "xyz"),
    "carried": problem(
        {"rho": "scalar", "P": "vector"},
        ["0", "vector(-P_y, P_x) + grad(rho)"],
        "xy",
        model={"mobility": ["rho", "P"], "velocity": ["P", "P"], "controls": {"rho": ["flux"]}},
    ),
    "advected": problem(
        {"rho": "scalar", "psi_1": "complex", "u": "vector"},
        ["0", "I*psi_1*rho", "-u"],
        model={"mobility": ["rho", "1", "1"], "controls": ["flux", "reaction"]}
        | {"shared_flux": True, "advected": ["psi_1", "u"]},
    ),
    "noisy": wave("-psi", control={"horizon": 1, "terminal_weight": 1, "noise": 0.1}),
    "stresses": problem(
        {"Q": "nematic"},
        ["symmetric_traceless(dot(Q, grad(v)) - div(outer(v, Q))) + H"],
        "xy",
        "K",
        definitions={"H": "Q - Q*Q**2 + K*laplacian(Q)"},
        auxiliary=STOKES
        | {"v": {"type": "vector", "equation": "laplacian(v) - grad(p) + div(Q + dot(Q, H))"}},
        control={"horizon": 1, "terminal_cost": "v**2"},
    ),
    "cylinder": problem(
        {"P": "vector", "psi": "complex"},
        ["laplacian(P) - dot(P, grad(P))", "I*laplacian(psi) + diff(psi, r)*div(P)"],
        "rz",
        boundary=["no-flux", "periodic"],
        domain={"geometry": "cylindrical", "bounds": [[1, 2], [0, 2]]},
    ),
    **PROBLEMS,
}


@pytest.mark.deep
@pytest.mark.parametrize("name", VARIED)
def test_every_result_has_a_typed_form_that_passes(name):
    derivation = derive(VARIED[name])
    result = derivation.to_dict()
    assert not result["in_components"] and all(each["passed"] for each in result["checks"])
    assert "typed_costate" in {each["name"] for each in result["checks"]}
    assert len(result["equations"]["costate"]["sympy"]) == len(VARIED[name]["model"]["fields"])
    assert "Components are printed" not in derivation.latex()


def test_landau_lifshitz_keeps_its_cross_products():
    """Λ·(H × m) gives H × Λ through m, and Δ(Λ × m) through H = Δm."""
    magnet = derive(problem({"m": "vector"}, ["-cross(m, laplacian(m))"], "xyz"))
    costate = magnet.equations["costate"]
    assert terms(costate.latex[0]) == {r"(\Deltam)\times\Lambda", r"\Delta(\Lambda\timesm)"}
    t, *axes = sp.symbols("t x y z", real=True)
    m, dual = (
        sp.Matrix([sp.Function(f"{name}_{x}", real=True)(t, *axes) for x in axes])
        for name in ("m", "Lambda_m")
    )

    def laplacian(value):
        return sum((value.diff(x, 2) for x in axes), sp.zeros(3, 1))

    wanted = laplacian(m).cross(dual) + laplacian(dual.cross(m))
    assert (sp.Matrix(costate.sympy[0]) - wanted).expand().is_zero_matrix


def test_the_costate_of_a_rotating_quintic_wave_is_as_a_textbook_has_it():
    rate = "x*diff(psi, y) + (1 + I*b)*Abs(psi)**2*psi - (1 + I*c)*Abs(psi)**4*psi"
    costate = derive(wave(rate, axes="xy", parameters="b c")).equations["costate"]
    assert terms(costate.latex[0]) == {
        r"x\partial_{y}\Lambda",
        r"-2(1-ib)\lvert\psi\rvert^{2}\Lambda",
        r"-(1+ib)\bar{\Lambda}\psi^{2}",
        r"3(1-ic)\lvert\psi\rvert^{4}\Lambda",
        r"2(1+ic)\bar{\Lambda}\lvert\psi\rvert^{2}\psi^{2}",
    }
