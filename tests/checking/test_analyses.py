"""Each check of an analysis passes what is derived, and fails a result that was corrupted."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp

from bridge_theory import derive
from bridge_theory.analysis.cost_bound import PointBound
from bridge_theory.calculus.operators import DomainIntegral, Laplacian, Partial, Series
from bridge_theory.checking import Claim, Outcome, Subject, analyses, check
from bridge_theory.checking.analyses.formulas import Arrays, precisely
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, real
from tests.analysis.stating import bodies, field, point
from tests.support import CASES

FAULTS = CASES / "faults" / "derive"
T, a, k, v, x = map(real, "Takvx")
ONE = {"parameters": {"a": 1.3}}
SOURCE = {"controls": ["reaction"]}
COLD = {"c": {"x_low": {"value": 0}, "x_high": {"value": 0}}}
HEAT = {"reaction": ["a*laplacian(c)/20"], **SOURCE, **ONE}
PROBLEMS = {
    "relaxation": point([0.5], [1], potential="a*x**2/2", **ONE),
    "tracking": point(
        [0], None, drift=["-a*x"], running_cost="(x - t)**2", terminal_cost="x", **ONE
    ),
    "wells": point([-1], [1], potential="a*(1 - x**2)**2", **ONE),
    "soft wells": point([-1], [1], potential="a*(1 - x**2)**2", terminal_weight=9.0, **ONE),
    "basin": point([-1, 0], [-0.5, 0.5], potential="a*((1 - x**2)**2 + (1 + x**2)*y**2)", **ONE),
    "springs": bodies([[0, 0], [1, 0]], [[0, 1], [1, 1]], pair_energy="a*(x_i - x_j)**4", **ONE),
    "cold walls": field("sin(pi*x)", "sin(2*pi*x)", "no-flux", walls=COLD, **HEAT),
    "carried": field("0", "cos(2*pi*x)", reaction=["-a*diff(c, x) - c"], **SOURCE, **ONE),
    "kernel": field("0", "sin(2*pi*x)", reaction=["convolve(exp(-99*a*x**2), c)"], **SOURCE, **ONE),
    "phases": field(
        "0", "1", "no-flux", reaction_energy="grad(c)**2 + (a - c**2)**2", **SOURCE, **ONE
    ),
    "film": field(
        *("1", "2", "no-flux"),
        controls=["flux"],
        mobility="c**3",
        transport_energy="a*grad(c)**2",
        terminal_weight=2.0,
        **ONE,
    ),
    "pair": field(
        *(["0", "0"], ["1", "1"]),
        controls={"b": ["reaction"]},
        reaction=["laplacian(a) - b", "3*laplacian(b) + v*a"],
        parameters={"v": 2.0},
    ),
    "nanometres": field(
        *("0", "cos(pi*x*10**9)", "no-flux"),
        bounds=(0, 1e-9),
        horizon=1e-9,
        reaction=["a*laplacian(c)"],
        parameters={"a": 1e-9},
        **SOURCE,
    ),
    "microseconds": point(
        *([0, 0], [1e-9, 0]),
        drift=["y", "f - a*x"],
        inputs={"f": {"weight": 1e20}},
        horizon=1e-6,
        parameters={"a": 4e12},
    ),
}
RESULTS = {
    "relaxation": ["least_cost", "path", "costate_path", "short_horizon", "cost_bound"],
    "tracking": ["least_cost", "costate_path"],
    "free-speed": ["riccati_final"],
    "wells": ["quadrature", "long_horizon"],
    "soft wells": ["quadrature", "short_horizon", "riccati_final"],
    "basin": ["long_horizon"],
    "springs": ["cost_bound"],
    "cold walls": ["least_cost", "path", "costate_path"],
    "carried": ["path", "frequency", "steering_cost"],
    "kernel": ["least_cost", "growth_rate"],
    "phases": ["uniform_state", "growth_rate", "short_horizon", "cost_bound"],
    "film": ["control_matrix", "short_horizon", "cost_bound"],
    "pair": ["growth_matrix", "growth_rate", "control_matrix", "steering_cost"],
    "nanometres": ["least_cost", "path", "growth_rate", "steering_cost"],
    "microseconds": ["least_cost", "path", "costate_path"],
}


@cache
def derived(name):
    return derive(PROBLEMS.get(name) or FAULTS / f"{name}.toml")


def finding(derivation, name, entries=None, conditions=None, unknowns=None):
    """What the check finds, with some parts of a result replaced. It need not have been derived."""
    claims = {}
    for each in (name, "hamiltonian", "wall_hamiltonian")[: 3 if name == "conserved" else 1]:
        if (own := derivation._vetting._subject.claims.get(each)) is not None:
            claims[each] = own
    claim = claims.get(name) or Claim(name, ["cost"], [], lambda expr: expr)
    changes = {"compact": entries, "conditions": conditions, "unknowns": unknowns}
    claims[name] = replace(claim, **{key: x for key, x in changes.items() if x is not None})
    return check(Subject(derivation.model, derivation.stated, claims), name)


def fails(*args, saying="", **changes):
    found = finding(*args, **changes)
    return found.outcome is Outcome.FAILED and saying in found.reason


def test_every_analysis_has_a_check_that_is_tested():
    tested = {name for names in RESULTS.values() for name in names} | {"conserved", "unsteerable"}
    assert tested == set(analyses.CHECKS)


@pytest.mark.parametrize(
    ("problem", "name"), [(problem, name) for problem, names in RESULTS.items() for name in names]
)
def test_a_result_passes_and_fails_once_it_is_a_ten_thousandth_too_large(problem, name):
    *others, last = derived(problem).equations[name].compact
    assert finding(derived(problem), name).outcome is Outcome.PASSED
    if name == "quadrature":  # The last entry of a soft target vanishes.
        last += sp.Rational(1, 1000)
    elif isinstance(last, Series):
        last = sp.expand_mul(last.args[0] * sp.Rational(10001, 10000), deep=False)
    else:
        last *= sp.Rational(10001, 10000)
    assert fails(derived(problem), name, [*others, last])


@pytest.mark.parametrize(("problem", "power"), [("wells", 1), ("soft wells", 2)])
def test_a_series_must_hold_to_its_last_term_and_no_further(problem, power):
    series = derived(problem).equations["short_horizon"].sympy
    assert fails(derived(problem), "short_horizon", [series + T**power / 100])
    beyond = finding(derived(problem), "short_horizon", [series + T ** (power + 1)])
    assert beyond.outcome is Outcome.PASSED


def test_a_limit_fails_without_the_condition_on_its_parameter():
    derivation, formula = derived("long-horizon"), [GAMMA_U * (2 * a - 1) / 2]
    assert fails(derivation, "long_horizon", formula, [], saying="a = 0.")
    assert fails(derivation, "long_horizon", formula, [a > 0])
    assert finding(derivation, "long_horizon", formula, [a >= 1]).outcome is Outcome.PASSED
    inside = [GAMMA_U * (a**2 + (1 - a) ** 2) / 2]
    assert finding(derivation, "long_horizon", inside, [a > 0, a < 1]).outcome is Outcome.PASSED


@pytest.mark.parametrize(
    ("problem", "name"),
    [("basin", "long_horizon"), ("kernel", "growth_rate"), ("phases", "growth_rate")],
)
def test_other_results_fail_without_their_conditions(problem, name):
    assert fails(derived(problem), name, conditions=[])


def test_the_rise_of_the_potential_is_no_limit_beyond_the_basin():
    beyond = derive(point([-1, 0], [0.5, 0.5], potential="(1 - x**2)**2 + y**2"))
    rise = [2 * GAMMA_U * sp.Rational(13, 16)]
    assert fails(beyond, "long_horizon", rise, saying="another minimum")
    over_the_saddle = finding(beyond, "long_horizon", [2 * GAMMA_U * sp.Rational(5, 4)])
    assert over_the_saddle.outcome is Outcome.NOT_CHECKED


def test_a_free_speed_has_a_pole_and_does_not_end_at_zero():
    *others, last = derived("free-speed").equations["riccati_final"].compact
    for wrong in (last * (T - TIME), last / (T - TIME), -last):
        assert fails(derived("free-speed"), "riccati_final", [*others, wrong])
    zero = finding(derived("free-speed"), "riccati_final", [*others, sp.S.Zero])
    assert zero.outcome is not Outcome.PASSED


def test_steering_about_a_state_that_decays_fails_unless_it_is_steady():
    derivation = derived("decaying-density")
    d, r, bar, hat = map(real, ("D", "r", "rho_bar", "rho_hat"))
    rate = -d * k**2 - r
    cost = [GAMMA_U * hat**2 * rate / (2 * bar * k**2 * (sp.exp(2 * rate * T) - 1))]
    assert fails(derivation, "steering_cost", cost, [], saying="need not be steady")
    steady = finding(derivation, "steering_cost", cost, [sp.Eq(r * bar, 0), bar > 0])
    assert steady.outcome is Outcome.PASSED


def test_a_series_fails_without_its_term_on_the_walls():
    derivation = derived("trap-between-walls")
    start, aim = (sp.Function(f"rho_{end}", real=True)(x) for end in ("initial", "target"))
    miss = start - aim
    inside = miss * Laplacian(start) - x * start * Partial(miss, x) - miss**2 / (2 * GAMMA_V)
    series = DomainIntegral(miss**2 / 2) + T * DomainIntegral(inside)
    assert fails(derivation, "short_horizon", [series], [])
    assert finding(derivation, "short_horizon").outcome is Outcome.PASSED


def test_the_real_parts_are_not_the_eigenvalues():
    derivation = derived("advected-pair")
    assert fails(derivation, "growth_rate", [1 - k**2, -1 - k**2])
    assert fails(derivation, "frequency", [-k * v, -k * v])
    assert finding(derivation, "frequency").outcome is Outcome.PASSED


def test_waves_out_of_reach_are_those_of_the_rank_and_of_the_real_walls():
    assert fails(derived("open-walls"), "unsteerable", [k], [], saying="crosses a wall")
    assert finding(derived("film"), "unsteerable").outcome is Outcome.PASSED
    assert fails(derived("film"), "unsteerable", [k, k - 2], saying="can be steered")
    assert fails(derived("film"), "unsteerable", [sp.S.Zero], saying="can be steered")
    assert fails(derived("carried"), "unsteerable", [k], [], saying="the mean can")
    resonant = derive(field("1", "1", reaction=["laplacian(laplacian(h) + 4*h)"], inputs={"h": {}}))
    assert finding(resonant, "unsteerable", [k, k - 2], []).outcome is Outcome.PASSED
    assert fails(resonant, "unsteerable", [k - 2], [], saying="omits the mean")
    uniform = derive(field("1", "1", reaction=["h"], inputs={"h": {"uniform": True}}))
    assert finding(uniform, "unsteerable").outcome is Outcome.PASSED
    assert fails(uniform, "unsteerable", [k], saying="no drawn wave")


def test_an_extremal_beyond_a_conjugate_point_is_no_least_cost():
    def outcome(horizon):
        problem = point([0], [1], drift=["0"], running_cost="-x**2/2", horizon=horizon)
        stated = [sp.Eq(T, horizon), sp.Eq(GAMMA_U, 1)]
        return finding(derive(problem), "least_cost", [sp.cot(T) / 2], stated).outcome

    assert (outcome(2), outcome(4)) == (Outcome.PASSED, Outcome.FAILED)


c, costate = (sp.Function(name, real=True)(TIME, x) for name in ("c", "Lambda_c"))
MASS, SHIFT, MOMENTUM = map(DomainIntegral, (c, costate, costate * Partial(c, x)))
SPREADING = {"reaction": ["laplacian(c)"], "controls": ["flux"]}


@pytest.mark.parametrize(
    ("quantity", "kept", "broken"),
    [
        (MASS, {}, {"controls": ["reaction"]}),
        (MASS, {"boundary": "no-flux"}, {"boundary": "no-flux", "walls": COLD}),
        (SHIFT, {}, {"reaction": ["laplacian(c) - c"]}),
        (SHIFT, {"boundary": "no-flux"}, {"boundary": "no-flux", "walls": COLD}),
        (MOMENTUM, {"mobility": "c"}, {"mobility": "c*(2 + sin(2*pi*x))"}),
        (MOMENTUM, {}, {"boundary": "no-flux"}),
    ],
)
def test_an_integral_is_conserved_only_under_its_symmetry(quantity, kept, broken):
    outcomes = [
        finding(derive(field("1", "2", **SPREADING | keys)), "conserved", [quantity], [], ["Q1"])
        for keys in (kept, broken)
    ]
    assert [each.outcome for each in outcomes] == [Outcome.PASSED, Outcome.FAILED]


@pytest.mark.parametrize("problem", ["basin", "springs"])
def test_a_constant_of_a_point_or_of_bodies_fails_if_it_is_changed(problem):
    energy, *others = derived(problem).equations["conserved"].compact
    position = x if problem == "basin" else sp.Function("x")(1)
    assert finding(derived(problem), "conserved").outcome is Outcome.PASSED
    assert fails(derived(problem), "conserved", [energy + position / 1000, *others])


def test_a_fields_energy_is_its_hamiltonian_and_needs_static_physics():
    static = derived("carried")
    energy = static.equations["conserved"].compact[0]
    assert fails(static, "conserved", [energy + MASS], [], ["H"], saying="not the Hamiltonian")
    timed = derive(field("0", "1", reaction=["t*c"], **SOURCE))
    energy = DomainIntegral(timed.equations["hamiltonian"].compact[0])
    assert fails(timed, "conserved", [energy], [], ["H"], saying="changes with the time")


def test_the_energy_bound_fails_where_energy_passes_a_wall():
    keys = {"reaction_energy": "grad(c)**2/2", **SOURCE}
    heated = derive(field("0", "0", "no-flux", walls={"c": {"x_low": {"gradient": 1}}}, **keys))
    bound = 2 * GAMMA_V * (real("energy_final") - real("energy_initial"))
    assert fails(heated, "cost_bound", [bound])
    assert fails(derived("relaxation"), "cost_bound", [GAMMA_U * 2 * real("energy_final")])


@pytest.mark.parametrize(
    ("entries", "conditions", "reason"),
    [
        (None, [a > 1, a < 1], "no values were found"),
        ([real("unknown")], None, "unknown, which has no value"),
        ([1 / (abs(T) - T)], None, "no value"),
    ],
)
def test_what_cannot_be_decided_is_neither_passed_nor_failed(entries, conditions, reason):
    found = finding(derived("relaxation"), "least_cost", entries, conditions)
    assert found.outcome is Outcome.NOT_CHECKED
    assert reason in found.reason


def test_a_corrupted_analysis_reaches_no_user(monkeypatch):
    monkeypatch.setattr(PointBound, "weight", lambda _: GAMMA_U / 2)
    derivation = derive(PROBLEMS["relaxation"])
    assert "cost_bound" not in derivation.equations
    assert "failed its check" in derivation.to_dict()["left_out"]["cost_bound"]
    assert derivation.passed


def test_a_result_fails_if_it_changes_when_it_is_written_out():
    derivation = derived("relaxation")
    claim = Claim(
        "least_cost", ["cost"], derivation.equations["least_cost"].compact, lambda x: 2 * x, [a > 0]
    )
    found = check(Subject(derivation.model, derivation.stated, {claim.name: claim}), claim.name)
    assert found.outcome is Outcome.FAILED
    assert "plain form" in found.reason


def test_a_formula_keeps_its_digits_where_exponentials_cancel():
    formula = sp.cosh(a) ** 2 - sp.sinh(a) ** 2
    assert precisely([formula], {"a": 300.0}) == pytest.approx([1], rel=1e-15)


def test_an_integral_finds_a_jump_wherever_it_stands():
    edges = np.array([0.001, 0.13, 0.4999, 0.77])
    total = sp.Integral(sp.Piecewise((sp.exp(x), x < a), (0, True)), (x, 0, 1))
    assert Arrays({"a": edges})(total) == pytest.approx(np.expm1(edges), rel=1e-9)
