"""Each rule of the engine is corrupted in turn, and a check must then fail."""

from functools import cached_property
from pathlib import Path

import pytest
import sympy as sp

from bridge_theory import LandscapeModel, ParticleModel, checking, derive
from bridge_theory.calculus import operators
from bridge_theory.calculus.operators import convolution
from bridge_theory.derivation import controls
from bridge_theory.derivation.measures import Bodies, Point
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.derivation.value import ValueFunction
from bridge_theory.derivation.walls.side import Side
from bridge_theory.derivation.walls.state import StateConditions
from bridge_theory.derivation.walls.traces import Face
from bridge_theory.derivation.walls.weak_form import WeakForm
from tests.checking.problems import REACTION, field, finite, slope, value

WELL = finite(
    "landscape",
    "xy",
    control={"noise": 0.1, "terminal_weight": 2, "terminal_cost": "x**4"},
    states={"initial": [0, 0], "target": [1, "a"]},
    potential="(1 - x**2)**2 + a*x*y",
)
SATURATED = finite("landscape", "x", {"f": {"bounds": ["-a", 1]}}, drift=["f - x**3"])
BODIES = finite(
    "particles", "x", energy="x**4", pair_energy="exp(x_i - 2*x_j)", pair_velocity=["sin(x_j)"]
)
OPERATORS = field(
    "xy",
    domain={"boundary": "periodic"},
    velocity=["y", "c**2"],
    controls=REACTION,
    reaction=[
        "laplacian(c**2) + div(c*grad(c)) + dot(grad(c**3), grad(c)) + c*diff(c, y)"
        " + convolve(exp(x), c) + c*integral(c**2)"
    ],
)
WALLED = field(
    walls={"c": {"x_low": slope("-a*c"), "x_high": value("b")}},
    mobility="c",
    velocity=["1 + x"],
    reaction=["laplacian(c)"],
)
PLATE = field("xy", controls=REACTION, reaction=["-laplacian(laplacian(c))"])
FED = field(
    walls={"c": {"x_low": slope("f")}}, inputs={"f": {"uniform": True}}, reaction=["laplacian(c)"]
)
NONLOCAL = field(
    walls={"c": {"x_low": slope("0")}},
    controls=REACTION,
    reaction=["laplacian(c) + diff(convolve(exp(x), c), x)"],
)
STRING = Path(__file__).parents[1] / "cases" / "faults" / "derive" / "damped-string.toml"


def scaled(factor):
    def change(found):
        if isinstance(found, dict):
            return {key: factor * each for key, each in found.items()}
        if isinstance(found, list | tuple):
            return type(found)(factor * each for each in found)
        return factor * found

    return change


def instead(other):
    return lambda _: other


def first_only(found):
    return found[:1]


def with_the_costate_zero(found):
    return [*found, sp.Function("Lambda_c", real=True)(*sp.symbols("t x", real=True))]


def with_opposite_signs(pairs):
    return [(-coefficient, operand) for coefficient, operand in pairs]


def with_a_factor_of_two(law):
    return sp.Lambda(law.variables, 2 * law.expr)


# The owner of a rule, its name, what is done to its value, a problem, and a result that must fail.
CORRUPTIONS = [
    *(
        (kind, "adjoints", scaled(-1), OPERATORS, "adjoint")
        for kind in (
            *(operators.Grad, operators.Div, operators.Laplacian, operators.Partial),
            *(operators.Dot, operators.Vector, operators.Convolve, operators.DomainIntegral),
        )
    ),
    (convolution, "reflected", lambda kernel: 1 / kernel, OPERATORS, "costate"),
    (operators.Laplacian, "written_out", scaled(2), PLATE, "state"),
    (LandscapeModel, "passive_drift", scaled(sp.S.Half), WELL, "state"),
    (ParticleModel, "self_drift", scaled(sp.S.Half), BODIES, "state"),
    (ParticleModel, "neighbour_drift", scaled(sp.S.Half), BODIES, "state"),
    (ParticleModel, "pair_drift", scaled(sp.S.Half), BODIES, "dynamics"),
    (Bodies, "both_ways", scaled(sp.S.Half), BODIES, "costate"),
    (Bodies, "exchanged", scaled(2), BODIES, "costate"),
    (Bodies, "curvature", scaled(2), BODIES | {"control": {"noise": 1}}, "hjb"),
    (Point, "vary", scaled(-1), WELL, "adjoint"),
    (Point, "curvature", scaled(2), WELL, "hjb"),
    (controls.ControlLaws, "vertices", scaled(-1), WELL, "control"),
    (controls.ControlLaws, "vertices", scaled(-1), WALLED, "control"),
    (controls.ControlLaws, "gradient", scaled(2), WELL, "gradient"),
    (controls, "projected", lambda law: law.args[-1], SATURATED, "control"),
    (controls, "channel_hamiltonian", with_a_factor_of_two, WELL, "hamiltonian"),
    (controls.ControlLaws, "_indicator", instead(sp.S.One), SATURATED, "jacobi"),
    (controls.ControlLaws, "_indicator", instead(sp.S.One), SATURATED, "riccati"),
    (controls.ControlLaws, "through_bounds", lambda x: type(x)(0, 0), SATURATED, "sensitivity"),
    (OptimalitySystem, "_final_slopes", scaled(-1), WELL, "terminal"),
    (OptimalitySystem, "miss", scaled(-1), WELL, "transversality"),
    (OptimalitySystem, "potential_of", scaled(-1), WELL, "effective_potential"),
    (
        ValueFunction,
        "temperature",
        scaled(2),
        WELL | {"control": {"noise": 1, "running_cost": "x"}},
        "cole_hopf",
    ),
    (Side, "conditions", first_only, PLATE, "boundary"),
    (Side, "conditions", with_the_costate_zero, WALLED, "boundary"),
    (Side, "conditions", instead([]), WALLED, "costate"),
    (Face, "left_by", with_opposite_signs, WALLED, "boundary"),
    (StateConditions, "is_closed", instead(True), WALLED, "boundary"),
    (StateConditions, "prescribed", lambda x: {k: 2 * e for k, e in x.items()}, WALLED, "boundary"),
    (Side, "_is_local", instead(False), STRING, "boundary"),
    (Side, "wall_costates", scaled(-1), STRING, "wall_costate"),
    (Side, "hamiltonian", scaled(-1), WALLED, "wall_hamiltonian"),
    (Side, "hamiltonian", scaled(0), WALLED, "hjb"),
    (Side, "slope", scaled(0), STRING, "sensitivity"),
    (Side, "force", scaled(-1), FED, "control"),
    (WeakForm, "interior", scaled(0), NONLOCAL, "costate"),
]


def corrupt(monkeypatch, owner, name, change):
    """Pass the value of a function, a method or a property through `change`."""
    rule = getattr(owner, name)
    is_property = isinstance(rule, property | cached_property)
    function = (rule.fget if isinstance(rule, property) else rule.func) if is_property else rule

    def wrong(*args, **options):
        return change(function(*args, **options))

    monkeypatch.setattr(owner, name, property(wrong) if is_property else wrong)


@pytest.mark.parametrize(
    ("owner", "name", "change", "problem", "result"),
    CORRUPTIONS,
    ids=[f"{owner.__name__}.{name}-{result}" for owner, name, *_, result in CORRUPTIONS],
)
def test_a_corrupted_rule_withdraws_its_result(monkeypatch, owner, name, change, problem, result):
    assert result in derive(problem).equations
    corrupt(monkeypatch, owner, name, change)
    with pytest.raises(KeyError, match=f"{result} failed its check"):
        derive(problem).equations[result]


def test_the_checks_call_no_derived_method_of_a_model():
    derived = ("passive_drift", "self_drift", "own_drift", "neighbour_drift", "pair_drift")
    for path in Path(checking.__file__).parent.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not [name for name in (*derived, "self_energy") if f".{name}(" in text], path
