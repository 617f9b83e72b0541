"""A derivation states the problem in its file, and is short enough to paste."""

import re
from pathlib import Path

import pytest
import sympy as sp

from bridge_theory import InputError, derive
from bridge_theory.analysis.sensitivity import BodySensitivity
from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators import Dot, excluded, summand
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.narration import presentation_of
from bridge_theory.derivation.narration.vector_form import VectorForm
from bridge_theory.derivation.system import OptimalitySystem
from tests.theory.symbolic import equal, field, finite

EXAMPLES = Path(__file__).parents[1] / "cases" / "typeset"


_SOURCES = {}


def source(problem):
    if (key := repr(problem)) not in _SOURCES:
        _SOURCES[key] = derive(problem).latex(label_prefix="x", width="article")
    return _SOURCES[key]


def prose(problem):
    return " ".join(re.sub(r" \\label\{.*?\}", "", source(problem)).split())


def displayed(problem, name):
    """The lines of each equation that has the label `name`, without its last sign."""
    blocks = re.findall(
        r"\\begin\{(?:align|equation)\}\n(.*?)\n\\end\{(?:al|eq)", source(problem), re.DOTALL
    )
    equations = re.findall(
        r"(.*?)[.,;]? \\label\{x:(.*?)\}.*?\n", "\n".join(blocks) + "\n", re.DOTALL
    )
    found = [text for text, label in equations if re.match(rf"{name}(:|-\d|$)", label)]
    return [line.replace("&", "").strip() for text in found for line in text.split("\n")]


def test_a_built_in_has_its_soft_target_and_its_walls():
    text = prose("cahn-hilliard")
    assert "periodic domain" not in text and "must equal the target" not in text
    assert r"\oint_{\partial \Omega}" in text
    assert displayed("cahn-hilliard", "transversality") == [
        r"\Lambda(T) = \kappa (\phi - \phi^{*})"
    ]
    conditions = [line.partition(r" \quad")[0] for line in displayed("cahn-hilliard", "boundary")]
    assert conditions[0] == r"\partial_{n} \Lambda = 0"
    assert conditions[1].startswith(r"\partial_{n} \Delta \Lambda")


def test_the_end_states_and_the_values_behind_a_figure_are_shown():
    tables = finite("landscape", "xy", "a", {"horizon": 2}, drift=["a*y", "0"])
    tables["states"] = {"initial": [0, "pi"], "target": ["a", "free"]}
    assert displayed(tables, "end-states") == [r"(x(0), y(0)) = (0, \pi)", "x^{*} = a"]
    assert r"At $a = 1$, $\gamma_{u} = 1$ and $T = 2$, the least cost" in prose(tables)
    tables["control"]["terminal_cost"] = "y**2"
    assert len(displayed(tables, "end-states")) == 1 and "target has no weight" in prose(tables)


def test_sections_that_do_not_apply_are_left_out():
    assert r"\oint" not in prose(EXAMPLES / "kobayashi.toml")
    assert "Interpolant" not in prose("allen-cahn")
    assert "Interpolant" in prose(field(controls=["reaction"], reaction=["t*x"]))


def test_noise_is_shown_only_where_there_is_some():
    def text(**control):
        return prose(finite("landscape", "x", potential="x**4", control=control))

    assert "noise" not in text() + text(horizon=1) and "D" not in text().split("maketitle")[
        1
    ].replace("Diff", "")
    assert "infinite expected cost" in text(noise=0.1)
    soft = text(noise=0.1, terminal_weight=3)
    assert "infinite" not in soft and "not the costate of the problem without noise" in soft


def test_a_pair_energy_gives_a_costate_of_one_line():
    hessian = r"\nabla^{2} W(\mathbf{x}_{i} - \mathbf{x}_{j})\, (\mathbf{p}_{i} - \mathbf{p}_{j})"
    tables = finite("particles", "xyz", functions=["w"], pair_energy="w(r_ij)")
    law = [rf"\dot{{\mathbf{{p}}}}_{{i}} = \sum_{{j\ne i}} {hessian}"]
    assert displayed(tables, "costate") == law
    own = finite("particles", functions=["W"], pair_energy="W(r_ij)/2")
    assert displayed(own, "costate") == law and len(displayed(own, "pair")) == 1


@pytest.mark.parametrize(
    "problem",
    [
        EXAMPLES / "lennard-jones.toml",
        EXAMPLES / "swarmalators.toml",
        "cell-fate",
        finite("particles", states=["s"], pair_velocity=["s_j*(x_j - x_i)", "s_j*(y_j - y_i)"]),
    ],
)
def test_the_vector_form_equals_the_components(problem):
    system = OptimalitySystem.of(derive(problem).model)
    form, space = VectorForm(system), VectorCalculus(system.model.coordinates)
    distance = {form.r: sp.sqrt(sum(part**2 for part in form.offset.value.args))}
    sums = (x for each in system.costate for x in sp.Add.make_args(each.right))
    expected = [space.explicit(summand(x)) for x in sums if x.args[3:] and excluded(x)]
    for first in filter(None, [form.pair_terms[0], form.hessian_term]):
        found = [*space.components(first), *(space.explicit(x) for x in form.pair_terms[1:])]
        assert all(equal(substitute(a, distance), b) for a, b in zip(found, expected, strict=True))
    force = space.components(form.strength * form.offset)[1]
    assert equal(substitute(force, distance), system.physics.pair_drift[1].value)


def test_a_sensitivity_in_vectors_equals_its_components():
    derivation = derive(EXAMPLES / "lennard-jones.toml")
    system = OptimalitySystem.of(derivation.model)
    form, slope = VectorForm(system), BodySensitivity(system).sensitivity[-1].right
    whole, short = (summand(summand(x)) for x in (slope, form.shortened(slope)))
    distance = {form.r: sp.sqrt(sum(part**2 for part in form.offset.value.args))}
    assert short.has(Dot(form.offset, form.p))
    assert equal(
        substitute(VectorCalculus(system.model.coordinates).explicit(short), distance), whole
    )


def test_forces_that_are_not_central_stay_in_components():
    tables = finite("particles", pair_velocity=["(y_j - y_i)/r_ij**2", "(x_i - x_j)/r_ij**2"])
    assert VectorForm(OptimalitySystem.of(derive(tables).model)).pair_terms is None
    assert displayed(tables, "costate")[0].startswith(r"\dot{p}_{x,i} =")


def test_a_tensor_keeps_its_indices():
    assert displayed("reaction-diffusion", "drift") == [
        r"b_{\phi_{k},i} = \sum_{l,n} M_{kln} \phi_{l,i}\, \phi_{n,i}, \quad k = 1, \dots, 3"
    ]
    line = displayed("reaction-diffusion", "costate")[1]
    assert r"-\sum_{l,n} \phi_{n,i}\, (M_{lkn} + M_{lnk}) p_{\phi_{l},i}" in line
    assert not re.search(r"M_\{\d", prose("reaction-diffusion"))
    assert displayed("reaction-diffusion", "sensitivity") == [
        r"\frac{\partial H}{\partial M_{kln}} = \sum_{i} \phi_{l,i} \phi_{n,i}\, p_{\phi_{k},i}"
    ]


def test_an_incomplete_sum_is_not_given_indices():
    names = [f"A_{i}{j}" for i in "123" for j in "123"]
    rows = [" + ".join(f"A_{i}{j}*x{j}" for j in "123") for i in "123"]

    def dynamics(rows):
        return displayed(finite("landscape", ["x1", "x2", "x3"], names, drift=rows), "dynamics")

    assert len(dynamics(rows)) == 1 and r"\sum_{j} A_{ij} x_{j}" in dynamics(rows)[0]
    uneven = finite("landscape", ["x1", "x2", "x3"], names, drift=[*rows[:2], rows[2] + "**2"])
    assert "x_{3}^{2}" in displayed(uneven, "sensitivity")[-1]
    changed = dynamics([*rows[:2], rows[2].replace("A_33*x3", "A_33*x2")])
    assert len(changed) == 3 and r"\sum" not in changed[2]


def test_repeated_parts_are_named_and_the_user_may_name_them():
    plain, own = (EXAMPLES / f"kobayashi{suffix}.toml" for suffix in ("", "-named"))
    assert prose(plain).count("atan2") == prose(own).count("atan2") == 1
    assert len(displayed(plain, "costate") + displayed(plain, "multiplier")) <= 10
    assert r"\sigma &= s\, \cos(4 \psi) + 1" in prose(own) and "g_{" not in prose(own)
    first, second = (OptimalitySystem.of(derive(each).model) for each in (plain, own))
    expected = first.space.explicit(first.costate[0].right)
    assert equal(second.space.explicit(presentation_of(second).rows("costate")[0].right), expected)


def test_the_entropy_cancels_against_the_mobility():
    derivation = derive(EXAMPLES / "fokker-planck.toml")
    costate, state = (derivation.equations[name] for name in ("costate", "state"))
    assert costate.latex[0].startswith(r"\nabla \Lambda \cdot \nabla V(x, y) - D\, \Delta \Lambda")
    assert r"D\, \Delta \rho" in state.latex[0]
    system = OptimalitySystem.of(derivation.model)
    for short, long in ((costate, system.costate), (state, system.state)):
        assert equal(short.sympy[0], system.space.explicit(long[0].right))


def test_labels_are_distinct_and_equations_can_stand_alone():
    derivation = derive(EXAMPLES / "heated-plate.toml")
    labels = re.findall(r"\\label\{(.*?)\}", derivation.latex(label_prefix="plate"))
    assert len(set(labels)) == len(labels) and {"plate:costate", "plate:control:feed"} <= {*labels}
    assert r"\label" not in derivation.latex()
    alone = derivation.latex(fragment=True, equations_only=True)
    outside = re.sub(r"%.*|(?s:\\begin\{(align|equation)\}.*?\\end\{\1\})", "", alone)
    assert not outside.strip() and r"\oint" not in alone
    assert r"\Lambda(T)" in alone and "K = " in alone


@pytest.mark.parametrize(
    "style", [{"width": "wide"}, {"width": 20}, {"width": "8.6"}, {"label_prefix": "}\\input{"}]
)
def test_a_bad_style_is_refused(style):
    with pytest.raises(InputError, match=next(iter(style)).replace("_", " ")):
        derive("allen-cahn").latex(**style)
